//! Events worth a line in the log.

use std::time::Duration;

use baton_tuning::NodeId;

use crate::Slot;
use crate::paxos::{Membership, Regions, Round, StandReason};
use crate::units::SnapshotId;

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
        members: Membership,
        is_member: bool,
    },
    PeerReachable(NodeId),
    PeerUnreachable(NodeId),
    Lagging {
        applied: Slot,
        decided: Slot,
    },
    CaughtUp {
        applied: Slot,
    },
    BudgetWaived(Waiver),
    SnapshotWritten(SnapshotId),
    SnapshotInstalled(SnapshotId),
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum StepDownReason {
    HigherRound,
    NoQuorum,
    MembershipChanged,
}

/// Why a long recovery runs at full speed.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Waiver {
    OriginalValidation,
    WaitingLogNearItsCap,
    NoCurrentReplica,
}
