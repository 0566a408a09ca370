//! What recovery cores say to each other, and to their own shards.

use baton_codec::Blob;
use baton_tuning::{Budget, NodeId, ShardId};
use baton_wal::Position;
use rkyv::{Archive, Deserialize, Serialize};

use crate::Slot;
use crate::paxos::{Batch, Holdings, NodeSet, Source, Span};
use crate::protocol::Configuration;
use crate::replica::{FrozenState, State};
use crate::units::SnapshotId;

/// Whether a transfer waits for the byte budget, at both of its ends.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Archive, Serialize, Deserialize)]
pub enum Pace {
    Budgeted,
    Free,
}

/// From one recovery core to another.
#[derive(Clone, Debug, PartialEq, Eq, Archive, Serialize, Deserialize)]
pub enum TransferMessage {
    /// Keeps an idle connection from being taken for a dead one.
    Ping,
    AskLog(ShardId, LogAsk),
    Log(ShardId, Holdings),
    AskSnapshot(ShardId, SnapshotAsk),
    Chunk(ShardId, Chunk),
    /// The snapshot asked for is being made.
    NotYet(ShardId),
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Archive, Serialize, Deserialize)]
pub struct LogAsk {
    /// Slots that the sender knows to be decided.
    pub span: Span,
    pub most_bytes: u32,
    pub pace: Pace,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Archive, Serialize, Deserialize)]
pub struct SnapshotAsk {
    pub at_least: Slot,
    /// What has arrived so far.
    pub resume: Option<Partial>,
    pub most_bytes: u32,
    pub pace: Pace,
}

/// The first bytes of a snapshot file.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Archive, Serialize, Deserialize)]
pub struct Partial {
    pub id: SnapshotId,
    pub bytes: u64,
}

#[derive(Clone, Debug, PartialEq, Eq, Archive, Serialize, Deserialize)]
pub struct Chunk {
    pub after: Partial,
    pub data: Blob,
}

/// What a replica would have its recovery core fetch.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Want {
    /// One answer from each donor.
    Log {
        donors: NodeSet,
        span: Span,
        pace: Pace,
    },
    /// A whole snapshot.
    Snapshot {
        donor: NodeId,
        at_least: Slot,
        pace: Pace,
    },
}

impl Want {
    pub fn pace(self) -> Pace {
        match self {
            Self::Log { pace, .. } | Self::Snapshot { pace, .. } => pace,
        }
    }

    pub fn at(mut self, new: Pace) -> Self {
        match &mut self {
            Self::Log { pace, .. } | Self::Snapshot { pace, .. } => *pace = new,
        }
        self
    }
}

/// From a replica to its recovery core.
#[derive(Debug)]
pub enum Job {
    /// Replaces the last want.
    Want(Option<Want>),
    /// Answers [`Report::Asked`].
    Serve {
        to: NodeId,
        holdings: Holdings<Source>,
        pace: Pace,
    },
    /// Reads batches back from the replica's own log.
    Load(Vec<(Slot, Position)>),
    WriteSnapshot {
        slot: Slot,
        image: Box<FrozenState>,
    },
    /// The shard's members, to keep connections to.
    Regroup(Configuration),
    SetBudget(Budget),
    /// Frees a state, which can take longer than a shard can spare.
    Discard(Box<State>),
}

/// From the recovery core to a replica.
#[derive(Debug)]
pub enum Report {
    Asked {
        by: NodeId,
        ask: LogAsk,
    },
    Fetched {
        from: NodeId,
        holdings: Holdings,
    },
    /// The want has been given up.
    Unanswered,
    Loaded(Vec<(Slot, Batch)>),
    SnapshotWanted {
        at_least: Slot,
    },
    /// The replica's own snapshot is damaged.
    SnapshotUnreadable,
    /// None if it could not be.
    SnapshotWritten(Option<SnapshotId>),
    SnapshotProgress {
        bytes: u64,
        left: u64,
    },
    /// It is durable, and ends the want.
    SnapshotReceived {
        id: SnapshotId,
        state: Box<State>,
    },
}

impl TransferMessage {
    pub fn shard(&self) -> Option<ShardId> {
        match self {
            Self::Ping => None,
            Self::AskLog(shard, _)
            | Self::Log(shard, _)
            | Self::AskSnapshot(shard, _)
            | Self::Chunk(shard, _)
            | Self::NotYet(shard) => Some(*shard),
        }
    }
}
