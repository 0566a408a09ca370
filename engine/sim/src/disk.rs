//! A machine's disk: its identity, a store for each shard, and the faults that hit them all.

use std::fmt;
use std::time::Duration;

use baton_core::protocol::{self, Member};
use baton_tuning::NodeId;

use super::shards::{PerShard, Shards};
use super::store::Store;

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
    pub stores: PerShard<Store>,
    pub stalled_until: Duration,
    /// Until then snapshots can be neither written nor received.
    pub full_until: Duration,
    /// Until then snapshots are damaged as soon as they are published.
    pub rotten_until: Duration,
}

impl Disk {
    pub fn new(id: DiskId, shards: Shards) -> Self {
        Self {
            id,
            stores: shards.map(|shard| {
                Store::new(
                    u64::from(id.serial) << 32
                        | u64::from(id.node.get()) << 16
                        | u64::from(shard.get()),
                )
            }),
            stalled_until: Duration::ZERO,
            full_until: Duration::ZERO,
            rotten_until: Duration::ZERO,
        }
    }
}
