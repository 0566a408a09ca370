//! What a replica is told once, at its start.

use std::time::Duration;

use baton_tuning::{NodeId, Settings, ShardId, Suspicion};

use crate::protocol::Disk;
use crate::types::{Level, NodeSet, Quota, Version};

/// The time between the heartbeats of idle replicas. It is no setting, because a node must know
/// that of its peers, and their settings may differ.
pub(crate) const IDLE_INTERVAL: Duration = Duration::from_secs(1);

#[derive(Clone, Debug)]
pub struct Options {
    pub me: NodeId,
    pub disk: Disk,
    /// The members of the first epoch, if this node is one of them.
    pub founders: NodeSet,
    pub shard: ShardId,
    /// How many shards the node has.
    pub shards: u16,
    /// Whether another replica of its thread keeps up the heartbeats while this one has no work.
    pub may_idle: bool,
    pub settings: Settings,
    /// The highest that this build supports. The simulator plays older builds with it.
    pub supported: Level,
    /// The state machine's name, for the status.
    pub machine: &'static str,
    /// That of this build's state machine.
    pub version: Version,
    /// Whether anybody may ask for its fencing token, which takes a slot in each round.
    pub has_role: bool,
    /// Random, and new at each start: it keeps a late answer to an earlier
    /// process from being taken for an answer to this one.
    pub seed: u64,
}

impl Options {
    /// When a connection to a peer is given up and dialled again. That is well after the peer is
    /// suspected, because closing it also loses what was queued on it.
    pub fn longest_silence(&self) -> Duration {
        5 * self.settings.election.timeout + IDLE_INTERVAL * u32::from(self.may_idle)
    }

    pub(crate) fn max_level(&self) -> Level {
        self.supported.allowed_by(&self.settings)
    }

    /// Whether it takes part in suspecting a silent node before the timeout.
    pub(crate) fn is_adaptive(&self) -> bool {
        self.settings.election.suspicion == Suspicion::Adaptive && self.max_level() >= Level::SECOND
    }

    pub(crate) fn max_version(&self) -> Version {
        let limit = self.settings.upgrade.max_version;
        limit.map_or(self.version, |limit| self.version.min(Version(limit.get())))
    }

    /// How often at most a replica writes a summary, and tells its peers what it has stored and applied.
    pub(crate) fn report_every(&self) -> Duration {
        self.settings.election.timeout.min(Duration::from_secs(1))
    }

    /// How long something must stay wrong before it is taken to be more than a delay.
    pub(crate) fn alarm_after(&self) -> Duration {
        10 * self.report_every()
    }

    /// What this node stamps its batches with, while the shard is at `level`.
    pub(crate) fn quota(&self, level: Level) -> Quota {
        let total = (self.settings.limits.table_bytes).filter(|_| level >= Level::SECOND);
        total.map_or(Quota::UNLIMITED, |it| Quota(it / u64::from(self.shards)))
    }

    /// The shard's share of the log that may wait. The shards share one disk, and fall behind together.
    pub(crate) fn waiting_log_bytes(&self) -> u64 {
        self.settings.recovery.waiting_log_bytes / u64::from(self.shards)
    }

    /// How long to wait for an answer before asking again.
    pub(crate) fn retry_after(&self) -> Duration {
        self.settings.election.timeout / 2
    }
}
