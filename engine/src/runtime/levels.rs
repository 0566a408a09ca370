//! The feature levels that a node says in its handshakes, and those that it needs of its peers.

use std::sync::atomic::AtomicU16;
use std::sync::atomic::Ordering::Relaxed;

use baton_core::Level;
use baton_netio::{Hello, Levels, MachineTag, Service};
use baton_tuning::Cluster;

/// Shared by a node's links, which raise the levels needed, and its listener.
pub(crate) struct NodeLevels {
    /// What the node says whenever it dials or answers.
    pub own: Levels,
    by_shard: Vec<AtomicU16>,
    /// A recovery link carries the log of every shard.
    highest: AtomicU16,
}

impl NodeLevels {
    pub fn new(cluster: &Cluster, machine: MachineTag) -> Self {
        let allowed = Level::LATEST.allowed_by(&cluster.settings);
        Self {
            own: Levels::new(Level::LATEST.0, allowed.0).for_machine(machine),
            by_shard: cluster.shard_ids().map(|_| AtomicU16::new(1)).collect(),
            highest: AtomicU16::new(1),
        }
    }

    /// The level that the other side of a connection with this `hello` must support.
    pub fn needed(&self, hello: &Hello) -> u16 {
        self.of(hello).map_or(1, |needed| needed.load(Relaxed))
    }

    pub(super) fn raise(&self, hello: &Hello, level: u16) {
        for needed in self.of(hello).into_iter().chain([&self.highest]) {
            needed.fetch_max(level, Relaxed);
        }
    }

    fn of(&self, hello: &Hello) -> Option<&AtomicU16> {
        match hello.service {
            Service::Peer => self.by_shard.get(usize::from(hello.shard)),
            Service::Recovery => Some(&self.highest),
            _ => None,
        }
    }
}
