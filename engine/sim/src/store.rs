//! What outlives a process, of one shard: the log's records and the newest snapshot.

use std::collections::VecDeque;
use std::rc::Rc;

use baton_core::protocol::Record;
use baton_core::{FrozenState, Position, Slot, SnapshotId, State};
use xxhash_rust::xxh3::xxh3_64;

use super::machine::Chain;

#[derive(Clone, Debug)]
pub struct SnapshotFile {
    pub id: SnapshotId,
    /// They end with their checksum.
    pub bytes: Rc<[u8]>,
    pub damaged: bool,
}

impl SnapshotFile {
    pub fn write(slot: Slot, state: FrozenState, tag: u64) -> Self {
        let mut bytes = Vec::new();
        state.write_to(&mut bytes).expect("memory takes any write");
        bytes.extend(tag.to_le_bytes());
        bytes.extend(xxh3_64(&bytes).to_le_bytes());
        let id = SnapshotId {
            slot,
            bytes: bytes.len() as u64,
            tag,
        };
        Self::new(id, bytes)
    }

    pub fn new(id: SnapshotId, bytes: Vec<u8>) -> Self {
        Self {
            id,
            bytes: bytes.into(),
            damaged: false,
        }
    }

    pub fn restore(&self) -> State {
        let (mut body, sum) = self.bytes.split_last_chunk().expect("it has a checksum");
        assert!(
            xxh3_64(body).to_le_bytes() == *sum,
            "transfer: {:?} was put together wrongly",
            self.id
        );
        State::restore::<Chain>(&mut body).expect("a sound snapshot can be read")
    }
}

#[derive(Debug, Default)]
pub struct Store {
    records: VecDeque<(Position, Vec<u8>)>,
    /// How many of the last records a crash may lose.
    unsynced: usize,
    appended: u64,
    snapshot: Option<SnapshotFile>,
}

fn decode((position, bytes): &(Position, Vec<u8>)) -> (Position, Record) {
    let record = Record::decode(bytes).expect("a record reads back");
    (*position, record)
}

impl Store {
    pub fn append(&mut self, record: &Record) {
        self.appended += 1;
        let (position, (head, batch)) = (Position(self.appended), record.encode());
        self.records.push_back((position, [&head, batch].concat()));
        self.unsynced += 1;
    }

    pub fn unsynced(&self) -> usize {
        self.unsynced
    }

    /// Makes the next record durable, if any is waiting.
    pub fn sync_one(&mut self) -> Option<(Position, Record)> {
        let next = self.records.get(self.records.len() - self.unsynced)?;
        self.unsynced -= 1;
        Some(decode(next))
    }

    /// Loses what is not synced. A torn record takes all after it along, as the log's reader has it.
    pub fn crash(&mut self) {
        let kept = self.records.len() - std::mem::take(&mut self.unsynced);
        self.records.truncate(kept);
    }

    pub fn release(&mut self, before: Position, segment_records: u64) {
        let before = before.0 / segment_records * segment_records;
        while self.records.len() > self.unsynced && self.records[0].0.0 < before {
            self.records.pop_front();
        }
    }

    pub fn read(&self, at: Position) -> Option<Record> {
        let index = self.records.binary_search_by_key(&at, |(at, _)| *at).ok()?;
        let is_durable = index < self.records.len() - self.unsynced;
        assert!(is_durable, "durability: {at:?} is read before it is synced");
        Some(decode(&self.records[index]).1)
    }

    /// The records that a starting process reads.
    pub fn replay(&self) -> impl Iterator<Item = (Position, &[u8])> {
        self.records.iter().map(|(at, bytes)| (*at, &bytes[..]))
    }

    pub fn snapshot(&self) -> Option<&SnapshotFile> {
        self.snapshot.as_ref()
    }

    /// Returns whether there was a snapshot.
    pub fn damage_snapshot(&mut self) -> bool {
        self.snapshot.as_mut().map(|it| it.damaged = true).is_some()
    }

    pub fn publish(&mut self, file: SnapshotFile) {
        if self.snapshot.as_ref().map(|old| old.id.slot) <= Some(file.id.slot) {
            self.snapshot = Some(file);
        }
    }

    /// Returns whether the snapshot was damaged, and is now gone.
    pub fn set_aside_damage(&mut self) -> bool {
        self.snapshot.take_if(|file| file.damaged).is_some()
    }
}
