//! Events worth a line in the log.

use std::time::Duration;

use baton_tuning::NodeId;

use crate::types::{Level, Membership, Round, Slot, SnapshotId};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Notice {
    Standing {
        round: Round,
        reason: StandReason,
    },
    Activated {
        round: Round,
        regions: Regions,
    },
    /// The coordinator proposes new batches from here on.
    Serving {
        round: Round,
        took: Duration,
        lag: u64,
    },
    SteppedDown {
        round: Round,
        reason: StepDownReason,
    },
    Members {
        changes: u32,
        members: Membership,
        is_member: bool,
    },
    Level(Level),
    PeerReachable(NodeId),
    PeerUnreachable(NodeId),
    /// A peer has another election timeout than this node.
    UnequalTimeouts {
        peer: NodeId,
        own: Duration,
        theirs: Duration,
    },
    Lagging {
        applied: Slot,
        decided: Slot,
    },
    CaughtUp {
        applied: Slot,
    },
    /// This many slots have got their values from acceptors' votes.
    SettledByVotes(u64),
    BudgetWaived(Waiver),
    /// The node votes, and fetches a peer's.
    SnapshotLost,
    SnapshotWritten(SnapshotId),
    SnapshotInstalled(SnapshotId),
}

/// The log as a new coordinator finds it. Between the two slots it is in doubt.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Regions {
    /// `d_Q`. Below it all is decided, and recovery can take its time.
    pub decided: Slot,
    /// `f_Q`. From it on, the coordinator may propose what it likes.
    pub free: Slot,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum StandReason {
    NoCoordinator,
    CoordinatorUnfit,
    Preferred,
    Takeover,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum StepDownReason {
    HigherRound,
    NoQuorum,
    Reconfigured,
}

/// Why a long recovery runs at full speed.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Waiver {
    OriginalValidation,
    WaitingLogNearItsCap,
    NoCurrentReplica,
}
