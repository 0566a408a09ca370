//! Events worth a line in the log.

use std::time::Duration;

use baton_tuning::NodeId;

use crate::protocol::Divergence;
use crate::types::{Level, Membership, NodeSet, Round, Slot, SnapshotId, Span, Version};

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
    Version(Version),
    /// One call of the state machine has outlasted the election timeout, at this slot.
    ApplyStalled(Slot),
    ApplyResumed {
        after: Duration,
    },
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
    /// The damaged files are no longer needed.
    Mended,
    Abstaining(AbstainReason),
    Readmitted,
    /// A quorum of the others has yet to admit this new disk in the member's place.
    Rejoining,
    /// The shard cannot go on, unless one of the `absent` members has what it takes.
    Stuck {
        shortfall: Shortfall,
        absent: NodeSet,
    },
    Diverged {
        node: NodeId,
        divergence: Divergence,
    },
    Fenced,
    /// This replica and `peer` differ in `slot`, and no majority is known for either.
    Disputed {
        peer: NodeId,
        slot: Slot,
    },
    Rebuilding,
    /// No peer is current any more.
    RebuildAbandoned,
    Rebuilt,
}

/// Why an acceptor cannot answer for its promises and votes.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum AbstainReason {
    /// Nothing bounds what the records that its log has lost may have held.
    RecordsLost,
    /// This peer remembers more of it than its log has.
    RolledBack { witness: NodeId },
    /// Another process has been admitted on its disk.
    Displaced,
    /// This process has been readmitted once already, so a copy of it must be running, or it has
    /// been resumed from an image. It does not ask again.
    Duplicated,
    /// It was abstaining when it last stopped.
    Unfinished,
}

/// What a shard lacks.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Shortfall {
    /// The values of these decided slots. Of the first, nobody in reach has a copy.
    Values(Span),
    /// A quorum that remembers its votes in these slots, which may have been decided.
    Votes(Span),
    /// A quorum, since these voters abstain.
    Voters(NodeSet),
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
    Abstaining,
}

/// Why a long recovery runs at full speed.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Waiver {
    OriginalValidation,
    WaitingLogNearItsCap,
    NoCurrentReplica,
}
