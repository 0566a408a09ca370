//! What outlives a process: the log's records and the newest snapshot.

use std::collections::VecDeque;
use std::fmt;
use std::rc::Rc;
use std::time::Duration;

use baton_core::Position;
use baton_tuning::NodeId;
use xxhash_rust::xxh3::xxh3_64;

use super::machine::Chain;
use baton_core::Slot;
use baton_core::protocol::{self, Member, Record};
use baton_core::{FrozenState, SnapshotId, State};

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

/// One of the disks that a node has had. Each is an acceptor of its own.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct DiskId {
    pub node: NodeId,
    /// 0 for a founder's.
    serial: u32,
}

impl DiskId {
    pub fn founder(node: NodeId) -> Self {
        Self { node, serial: 0 }
    }

    pub fn joiner(node: NodeId, serial: u32) -> Self {
        assert_ne!(serial, 0, "that is a founder's");
        Self { node, serial }
    }

    pub fn of(member: &Member) -> Self {
        match member.disk {
            protocol::Disk::Founder => Self::founder(member.id),
            protocol::Disk::Joined(it) => Self::joiner(member.id, u128::from_le_bytes(it) as u32),
        }
    }

    /// What the engine knows it by.
    pub fn identity(self) -> protocol::Disk {
        match self.serial {
            0 => protocol::Disk::Founder,
            serial => protocol::Disk::Joined(u128::from(serial).to_le_bytes()),
        }
    }
}

impl fmt::Display for DiskId {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "node {} on disk {}", self.node, self.serial)
    }
}

#[derive(Debug)]
pub struct Disk {
    pub id: DiskId,
    records: VecDeque<(Position, Vec<u8>)>,
    /// How many of the last records a crash may lose.
    unsynced: usize,
    appended: u64,
    pub snapshot: Option<SnapshotFile>,
    pub stalled_until: Duration,
    /// Until then snapshots can be neither written nor received.
    pub full_until: Duration,
    /// Until then snapshots are damaged as soon as they are published.
    pub rotten_until: Duration,
}

fn decode((position, bytes): &(Position, Vec<u8>)) -> (Position, Record) {
    let record = Record::decode(bytes).expect("a record reads back");
    (*position, record)
}

impl Disk {
    pub fn new(id: DiskId) -> Self {
        Self {
            id,
            records: VecDeque::new(),
            unsynced: 0,
            appended: 0,
            snapshot: None,
            stalled_until: Duration::ZERO,
            full_until: Duration::ZERO,
            rotten_until: Duration::ZERO,
        }
    }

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

    /// A torn record takes all after it along, as the log's reader has it.
    pub fn lose_unsynced(&mut self) {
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

    pub fn records(&self) -> impl Iterator<Item = (Position, &[u8])> {
        self.records.iter().map(|(at, bytes)| (*at, &bytes[..]))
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
