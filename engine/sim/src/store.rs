//! What outlives a process, of one shard: the real log on simulated sectors, the newest snapshot,
//! and the state machine's store.

use std::collections::VecDeque;
use std::fmt;

use baton_core::protocol::Record;
use baton_core::{Position, Unreadable};
use baton_wal::simulation::{self, Log, Scanned, Volume};
use baton_wal::{LogId, Reader, Replayed, Scrubber};

use super::machine_store::MachineStore;
use super::snapshot_file::SnapshotFile;

const ID: LogId = LogId(7);

fn in_log(at: Position) -> baton_wal::Position {
    baton_wal::Position::from_bits(at.0)
}

/// A shard's directory.
pub struct Files {
    pub volume: Volume,
    pub snapshot: Option<SnapshotFile>,
    pub state: MachineStore,
}

impl Files {
    pub fn copy(&self) -> Self {
        Self {
            volume: self.volume.copy(),
            snapshot: self.snapshot.clone(),
            state: self.state.copy(),
        }
    }

    pub fn scan(&self, segment_bytes: u64, visit: impl FnMut(Replayed<'_>)) -> Scanned {
        let scanned = (self.volume).scan(ID, simulation::options(segment_bytes), visit);
        scanned.unwrap_or_else(|error| panic!("healing: a log does not open: {error}"))
    }
}

pub struct Store {
    pub files: Files,
    open: Option<(Log, Reader)>,
    unsynced: VecDeque<(Position, Record)>,
    /// The last record that a process has known to be durable.
    pub synced: Position,
}

impl fmt::Debug for Store {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_list().entries(self.files.volume.files()).finish()
    }
}

/// Memory takes any write, unless a crash has been planned.
const WRITABLE: &str = "the log can be written";

impl Store {
    pub fn new(seed: u64) -> Self {
        let volume = Volume::new(seed);
        volume.create(ID).expect(WRITABLE);
        Self {
            files: Files {
                volume,
                snapshot: None,
                state: MachineStore::default(),
            },
            open: None,
            unsynced: VecDeque::new(),
            synced: Position::default(),
        }
    }

    /// Returns whether that was done before `changes` to the files, at which the machine crashes.
    pub fn open(&mut self, scanned: Scanned, changes: usize) -> bool {
        let volume = &self.files.volume;
        volume.crash_after(changes);
        self.open = scanned.open().ok().map(|log| (log, volume.reader(ID)));
        volume.restart();
        self.open.is_some()
    }

    fn log(&mut self) -> &mut Log {
        &mut self.open.as_mut().expect("the log is open").0
    }

    pub fn append(&mut self, record: Record) {
        let (head, batch) = record.encode();
        let position = Position(self.log().append(&[&head, &batch]).to_bits());
        self.unsynced.push_back((position, record));
    }

    pub fn unsynced(&self) -> usize {
        self.unsynced.len()
    }

    pub fn seal(&mut self) {
        self.log().seal();
    }

    pub fn start_segment(&mut self) {
        self.log().start_segment().expect(WRITABLE);
    }

    pub fn release(&mut self, before: Position) {
        self.log().release(in_log(before)).expect(WRITABLE);
    }

    /// Returns whether a group is in flight.
    pub fn begin_write(&mut self) -> bool {
        self.log().begin_write().expect(WRITABLE) || self.log().is_writing()
    }

    /// Returns the records that are durable now.
    pub fn finish_write(&mut self) -> Vec<(Position, Record)> {
        let last = self.log().finish_write().expect(WRITABLE);
        self.synced = last.map_or(self.synced, |it| Position(it.to_bits()));
        let count = last.map_or(0, |_| {
            self.unsynced.partition_point(|it| it.0 <= self.synced)
        });
        self.unsynced.drain(..count).collect()
    }

    /// All must be durable.
    pub fn close(&mut self) {
        let (log, _) = self.open.take().expect("the log is open");
        log.close().expect(WRITABLE);
    }

    /// Each sector of the group in flight reaches the disk if `reaches_disk` says so.
    pub fn crash(&mut self, mut reaches_disk: impl FnMut() -> bool) {
        self.unsynced.clear();
        let (log, _) = self.open.take().expect("the log is open");
        log.crash(&mut reaches_disk);
    }

    pub fn read(&mut self, at: Position) -> Result<Option<Record>, Unreadable> {
        assert!(
            at <= self.synced,
            "durability: {at:?} is read before it is synced"
        );
        let (_, reader) = self.open.as_mut().expect("the log is open");
        let bytes = reader.read(in_log(at)).map_err(|error| {
            assert!(
                error.damage().is_some(),
                "healing: a read fails with {error}"
            );
            Unreadable
        })?;
        Ok(bytes.map(|bytes| Record::decode(&bytes).expect("a record reads back")))
    }

    pub fn scrubber(&self, first: Position, last: Position) -> Scrubber {
        (self.files.volume).scrubber(ID, in_log(first)..=in_log(last))
    }

    pub fn snapshot(&self) -> Option<&SnapshotFile> {
        self.files.snapshot.as_ref()
    }

    /// Returns whether there was a snapshot.
    pub fn damage_snapshot(&mut self) -> bool {
        (self.files.snapshot.as_mut().map(|it| it.damaged = true)).is_some()
    }

    pub fn publish(&mut self, file: SnapshotFile) {
        if self.snapshot().map(|old| old.id.slot) <= Some(file.id.slot) {
            self.files.snapshot = Some(file);
        }
    }

    /// Returns whether the snapshot was damaged, and is now gone.
    pub fn set_aside_damage(&mut self) -> bool {
        self.files.snapshot.take_if(|file| file.damaged).is_some()
    }
}
