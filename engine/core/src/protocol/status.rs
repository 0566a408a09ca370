//! What a shard reports about itself.

use std::time::Duration;

use baton_tuning::{Budget, NodeId, ShardId};
use rkyv::{Archive, Deserialize, Serialize};

use crate::types::{Level, Slot, Version};

/// One shard, as one node sees it. Counters start at 0 with the process.
// It travels as JSON. A new field needs a default, for the nodes that do not know it.
#[derive(
    Clone,
    Debug,
    PartialEq,
    Eq,
    Archive,
    Serialize,
    Deserialize,
    serde::Serialize,
    serde::Deserialize,
)]
#[non_exhaustive]
#[warn(missing_docs)]
pub struct ShardStatus {
    /// Which shard.
    pub shard: ShardId,
    /// The active coordinator, if this node knows of one.
    pub coordinator: Option<NodeId>,
    /// All slots below this one are known to be decided.
    pub decided: Slot,
    /// All slots below this one are applied here.
    pub applied: Slot,
    /// Whether this node counts toward quorums.
    pub voter: bool,
    /// The nodes that count toward quorums.
    pub voters: Vec<NodeId>,
    /// The nodes that have been added, and do not count until they have caught up.
    pub joiners: Vec<NodeId>,
    /// Whether this node, on this disk, is among those.
    pub member: bool,
    /// How many membership changes this node knows of.
    pub epoch: u32,
    /// Whether it lags so far that its clients are sent elsewhere.
    pub recovering: bool,
    /// The log below this slot has been compacted away.
    pub compacted: Slot,
    /// The newest snapshot, or else the state on disk, covers the slots below this one.
    pub snapshot: Slot,
    /// Bytes of log that this node holds and has not applied.
    pub waiting_bytes: u64,
    /// Bytes of log and snapshots that the recovery core has fetched.
    pub recovered_bytes: u64,
    /// Decided slots whose values this node has yet to fetch.
    pub missing: u64,
    /// Bytes still to come of a peer's snapshot, while one is being fetched.
    pub snapshot_bytes_left: u64,
    /// The node's recovery budget.
    pub budget: Budget,
    /// Snapshots installed from peers.
    pub snapshots_installed: u64,
    /// How often this node has become coordinator.
    pub activations: u64,
    /// How long it took, the last time, from standing to serving.
    pub last_activation: Duration,
    /// Slots by which it lagged then.
    pub last_activation_lag: u64,
    /// Slots applied.
    pub batches: u64,
    /// Commands applied.
    pub commands: u64,
    /// The most CPU time that the shard has spent without looking at its sockets.
    pub longest_turn: Duration,
    /// The feature level in effect. It is 1 until every member supports a higher one.
    #[serde(default)]
    pub level: Level,
    /// The level that a version of Baton must support to open this node's log. It rises just
    /// before `level` does.
    #[serde(default)]
    pub min_level: Level,
    /// The highest feature level that this node supports and its cluster file allows.
    #[serde(default)]
    pub max_level: Level,
    /// Whether it is healing or fenced.
    #[serde(default)]
    pub condition: Condition,
    /// How often it has found its files damaged or rolled back.
    #[serde(default)]
    pub damage_found: u64,
    /// The nodes, this one included, whose replicas are known to differ from a majority.
    #[serde(default)]
    pub diverged: Vec<NodeId>,
    /// A slot in which this replica differs from another, with no majority for either.
    #[serde(default)]
    pub disputed: Option<Slot>,
    /// The slot that an [incomplete](Condition::Incomplete) replica can get from nobody.
    #[serde(default)]
    pub lost: Option<Slot>,
    /// The members that get the log, and never vote.
    #[serde(default)]
    pub read_replicas: Vec<NodeId>,
    /// The name of the node's state machine. The first release does not say.
    #[serde(default)]
    pub machine: Option<String>,
    /// The state machine's version that is in effect.
    #[serde(default)]
    pub version: Version,
    /// The highest version that this node's build has and its cluster file allows.
    #[serde(default)]
    pub max_version: Version,
    /// How many events the state machine has emitted, ever.
    #[serde(default)]
    pub events: u64,
    /// The connections that watch the change stream here.
    #[serde(default)]
    pub watchers: u64,
    /// Bytes of slots that the state machine has been given, and has not applied.
    #[serde(default)]
    pub backlog_bytes: u64,
    /// How often one call of the state machine has outlasted the election timeout.
    #[serde(default)]
    pub apply_stalls: u64,
    /// Why the state machine has [failed](Condition::Failed).
    #[serde(default)]
    pub failure: Option<String>,
    /// While this node coordinates and its link is full, the followers that pass its batches on to
    /// each other, in that order.
    #[serde(default)]
    pub relay_chain: Vec<NodeId>,
    /// Slots that it has proposed in that way.
    #[serde(default)]
    pub relayed_slots: u64,
    /// How often it has sent one of them again, because a follower had not passed it on in time.
    #[serde(default)]
    pub resent_slots: u64,
    /// How often it has suspected a coordinator before the election timeout.
    #[serde(default)]
    pub early_suspicions: u64,
    /// How many of those were heard again within that timeout.
    #[serde(default)]
    pub false_suspicions: u64,
}

/// What, if anything, is wrong with a replica's own data.
#[derive(
    Clone,
    Copy,
    Debug,
    Default,
    PartialEq,
    Eq,
    Archive,
    Serialize,
    Deserialize,
    serde::Serialize,
    serde::Deserialize,
)]
#[serde(rename_all = "lowercase")]
#[non_exhaustive]
#[warn(missing_docs)]
pub enum Condition {
    /// Nothing.
    #[default]
    Sound,
    /// It may have forgotten any promise or vote, and waits for the others to readmit it.
    Abstaining,
    /// It needs a slot that no replica in reach can give it.
    Incomplete,
    /// It differs from a majority, and waits for an operator.
    Fenced,
    /// An operator has ordered its state replaced by a peer's.
    Rebuilding,
    /// Its state machine has returned an error or panicked. It votes, and applies nothing until it restarts.
    Failed,
    /// It is replacing damaged files. A condition of a later version reads as this one.
    #[serde(other)]
    Mending,
}

impl Condition {
    /// Whether peers and backups may have the replica's state.
    pub(crate) fn shares_state(self) -> bool {
        !matches!(self, Self::Fenced | Self::Rebuilding | Self::Failed)
    }

    /// Whether the replica takes clients, as long as it does not lag.
    pub fn serves_clients(self) -> bool {
        matches!(self, Self::Sound | Self::Mending)
    }
}

impl ShardStatus {
    /// That of a voter that has done nothing yet.
    #[doc(hidden)]
    pub fn empty(shard: ShardId) -> Self {
        Self {
            shard,
            coordinator: None,
            decided: Slot::default(),
            applied: Slot::default(),
            voter: true,
            voters: Vec::new(),
            joiners: Vec::new(),
            member: true,
            epoch: 0,
            missing: 0,
            snapshot_bytes_left: 0,
            budget: Budget::Unlimited,
            recovering: false,
            compacted: Slot::default(),
            snapshot: Slot::default(),
            waiting_bytes: 0,
            recovered_bytes: 0,
            snapshots_installed: 0,
            activations: 0,
            last_activation: Duration::ZERO,
            last_activation_lag: 0,
            batches: 0,
            commands: 0,
            longest_turn: Duration::ZERO,
            level: Level::FIRST,
            min_level: Level::FIRST,
            max_level: Level::FIRST,
            condition: Condition::Sound,
            damage_found: 0,
            diverged: Vec::new(),
            disputed: None,
            lost: None,
            read_replicas: Vec::new(),
            machine: None,
            version: Version::FIRST,
            max_version: Version::FIRST,
            events: 0,
            watchers: 0,
            backlog_bytes: 0,
            apply_stalls: 0,
            failure: None,
            relay_chain: Vec::new(),
            relayed_slots: 0,
            resent_slots: 0,
            early_suspicions: 0,
            false_suspicions: 0,
        }
    }
}

/// Declares the fixed form, and the conversions of the fields that it shares with the status.
macro_rules! first_status {
    ($($field:ident: $type:ty,)*) => {
        /// The status as it travels at level 1: an archive, which can never gain a field.
        #[derive(Clone, Debug, PartialEq, Eq, Archive, Serialize, Deserialize)]
        pub struct FirstStatus { $($field: $type,)* }

        impl From<ShardStatus> for FirstStatus {
            fn from(status: ShardStatus) -> Self {
                Self { $($field: status.$field,)* }
            }
        }

        impl From<FirstStatus> for ShardStatus {
            fn from(first: FirstStatus) -> Self {
                Self { $($field: first.$field,)* ..Self::empty(first.shard) }
            }
        }
    };
}

first_status! {
    shard: ShardId,
    coordinator: Option<NodeId>,
    decided: Slot,
    applied: Slot,
    voter: bool,
    voters: Vec<NodeId>,
    joiners: Vec<NodeId>,
    member: bool,
    epoch: u32,
    recovering: bool,
    compacted: Slot,
    snapshot: Slot,
    waiting_bytes: u64,
    recovered_bytes: u64,
    missing: u64,
    snapshot_bytes_left: u64,
    budget: Budget,
    snapshots_installed: u64,
    activations: u64,
    last_activation: Duration,
    last_activation_lag: u64,
    batches: u64,
    commands: u64,
    longest_turn: Duration,
}
