//! What a replica and its node's recovery core say to each other.

use std::ops::RangeInclusive;

use baton_tuning::{Budget, NodeId};

use crate::apply::{FrozenState, Received, State};
use crate::protocol::{Configuration, LogAsk, Pace};
use crate::types::{Batch, Holdings, NodeSet, Position, Slot, SnapshotId, Source, Span};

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

/// Files of a replica to read back.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Scrub {
    /// These durable records, and all that opening the log would read to get to them.
    Log(RangeInclusive<Position>),
    /// The newest snapshot, which is this one or a later.
    Snapshot(SnapshotId),
}

/// What has been found damaged while a replica runs.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Damaged {
    Log,
    /// The record with this slot's value.
    Value(Slot),
    Snapshot,
}

/// Whether peers and backups may have a replica's snapshots. At first they may not.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Sharing {
    Offered,
    Withheld,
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
    /// Asks for [`Report::WriterFree`].
    AwaitWriter,
    WriteSnapshot {
        slot: Slot,
        state: Box<FrozenState>,
    },
    /// Ends a turn at the writer, without a snapshot.
    YieldWriter,
    /// Removes this snapshot, unless there is a later one. A transfer that has begun goes on.
    RemoveSnapshot(SnapshotId),
    /// The shard's members, to keep connections to.
    Reconfigure(Configuration),
    SetBudget(Budget),
    /// Asks for [`Report::Scrubbed`].
    Scrub(Scrub),
    Share(Sharing),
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
    Damaged(Damaged),
    /// A scrub has ended, after any report of damage.
    Scrubbed,
    /// No other snapshot is being written, and none will be before this replica's.
    WriterFree,
    /// None if it could not be.
    SnapshotWritten(Option<SnapshotId>),
    SnapshotProgress {
        bytes: u64,
        left: u64,
    },
    /// It is durable, and ends the want.
    SnapshotReceived {
        id: SnapshotId,
        received: Received,
    },
}
