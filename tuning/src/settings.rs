//! Everything that a profile sets and a cluster file may override.

use std::fmt;
use std::num::{NonZeroU16, NonZeroU32};
use std::time::Duration;

use crate::{Budget, Detector, OnDivergence, ShardId, Suspicion, Validation};

/// A complete set of settings: a profile, with the cluster file's tables on top.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Settings {
    /// The `[election]` table.
    pub election: Election,
    /// The `[batching]` table.
    pub batching: Batching,
    /// The `[log]` table.
    pub log: Log,
    /// The `[recovery]` table.
    pub recovery: Recovery,
    /// The `[limits]` table.
    pub limits: Limits,
    /// The `[cores]` table, before any node's own overrides.
    pub cores: Cores,
    /// The `[upgrade]` table.
    pub upgrade: Upgrade,
    /// The `[healing]` table.
    pub healing: Healing,
    /// The `[[skip]]` tables.
    pub skips: Vec<Skip>,
}

/// Who coordinates, and how soon a silent coordinator is replaced.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Election {
    /// Which live node should coordinate a shard.
    pub detector: Detector,
    /// What a new coordinator does before it proposes.
    pub validation: Validation,
    /// How often a node tells its peers that it is alive.
    pub heartbeat: Duration,
    /// The silence after which a peer is suspected. At least two heartbeats.
    pub timeout: Duration,
    /// Whether a coordinator may be suspected sooner. A cluster file that sets `heartbeat` or
    /// `timeout`, and not this, gets [`Suspicion::Fixed`].
    pub suspicion: Suspicion,
    /// A node whose WAL write takes longer than this gives up its shards.
    pub disk_stall: Duration,
}

/// How commands are packed into slots, and how many slots are open at once.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Batching {
    /// A batch closes at this size. At most 2 MiB.
    pub batch_bytes: usize,
    /// A part-filled batch is proposed only while fewer slots than this are undecided.
    /// From 1 to `window`.
    pub pipeline: u32,
    /// The most slots proposed beyond the decided mark. From 1 to 1024.
    pub window: u32,
    /// The same limit in bytes. At least `batch_bytes`.
    pub window_bytes: usize,
}

/// How much of each shard's log is kept, and where.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Log {
    /// The size of a WAL segment: whole 4 KiB blocks, from 64 KiB to 1 GiB.
    pub segment_bytes: u64,
    /// Recent batches kept in memory, per shard. At least `window_bytes`.
    pub cache_bytes: usize,
    /// A snapshot is taken after this much log, or after the last snapshot's size if larger.
    pub snapshot_bytes: u64,
    /// The log kept behind a snapshot, for peers that lag.
    pub retain_bytes: u64,
}

/// How a node that lags catches up.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Recovery {
    /// Limits what a node fetches and what it serves, over all shards.
    pub budget: Budget,
    /// The cap of the log that waits on disk for a gap to close, of which each shard has an equal
    /// share. The budget gives way at three quarters of that.
    pub waiting_log_bytes: u64,
    /// How far the recovery thread's nice value lies above the process's. From 1 to 19.
    pub nice: u8,
}

/// The bounds of a node's queues, and of the table.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Limits {
    /// Client connections per node.
    pub connections: usize,
    /// Clients' unanswered requests, per shard. Past it the node stops reading.
    pub in_flight_bytes: usize,
    /// Unsent messages, per peer and shard. At least `window_bytes`.
    pub peer_queue_bytes: usize,
    /// The table's quota, of which each shard has an equal share. `None` stands for `"unlimited"`.
    pub table_bytes: Option<u64>,
    /// The latest events that each shard keeps for its watchers.
    pub event_bytes: usize,
}

/// Where a node's threads run. `None` stands for `"auto"`.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct Cores {
    /// The cores for shard threads, in order of preference. Not empty, and without repeats.
    pub shards: Option<Vec<usize>>,
    /// The core for the recovery thread.
    pub recovery: Option<usize>,
    /// The most shard threads to run. At least 1.
    pub threads: Option<usize>,
    /// Whether shard and recovery threads are pinned. By default they are, unless the process has
    /// a CPU quota below its cores and the file names none of them.
    pub pin: Option<bool>,
    /// How long an idle shard thread spins before it parks, if no shard thread shares its core.
    pub spin: Duration,
}

/// How far the cluster may move on from what older builds understand.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct Upgrade {
    /// The highest feature level that this node agrees to. `None` sets no limit.
    pub max_level: Option<NonZeroU16>,
    /// The same for the version of the state machine.
    pub max_version: Option<NonZeroU32>,
}

/// A decided command that no replica is to apply, because it stops the state machine.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Skip {
    /// Its shard.
    pub shard: ShardId,
    /// Its slot.
    pub slot: u64,
    /// Its place among the slot's commands, from 0.
    pub command: u32,
    /// The CRC-32 of its bytes. Another command in that place is applied as usual.
    pub checksum: u32,
}

impl Skip {
    /// The command with these fields.
    pub const fn new(shard: ShardId, slot: u64, command: u32, checksum: u32) -> Self {
        Self {
            shard,
            slot,
            command,
            checksum,
        }
    }
}

/// Prints the `[[skip]]` table as TOML, with no line end after the last key.
impl fmt::Display for Skip {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let Self {
            shard,
            slot,
            command,
            checksum,
        } = self;
        write!(
            f,
            "[[skip]]\nshard = {shard}\nslot = {slot}\ncommand = {command}\nchecksum = {checksum}"
        )
    }
}

/// How a node looks for damage, and what it may do about a lost or diverged state.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Healing {
    /// How fast the node reads its own files back, over all shards. The recovery budget limits it too.
    pub scrub_rate: Budget,
    /// The time between two passes over a shard's files.
    pub scrub_pause: Duration,
    /// What a replica does that has answered otherwise than a majority.
    pub on_divergence: OnDivergence,
    /// The id of the cluster that a node with an empty data directory rejoins by itself.
    pub rejoin_cluster: Option<u128>,
}

impl Default for Healing {
    fn default() -> Self {
        Self {
            scrub_rate: Budget::BytesPerSecond(4 << 20),
            scrub_pause: Duration::from_secs(10),
            on_divergence: OnDivergence::Fence,
            rejoin_cluster: None,
        }
    }
}
