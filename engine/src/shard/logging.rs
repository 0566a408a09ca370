//! The words for a replica's notices.

use baton_core::protocol::{Difference, Divergence};
use baton_core::{AbstainReason, NodeSet, Notice, Shortfall, StandReason, StepDownReason, Waiver};
use baton_tuning::ShardId;
use tracing::{debug, error, info, warn};

pub(super) fn log(shard: ShardId, notice: Notice) {
    match notice {
        Notice::Standing { round, reason } => {
            let reason = match reason {
                StandReason::NoCoordinator => "no coordinator is in reach",
                StandReason::CoordinatorUnfit => {
                    "the coordinator is stopping, or a disk that it needs has stalled"
                }
                StandReason::Preferred => "the detector prefers this node",
                StandReason::Takeover => "an operator chose this node",
            };
            info!(%shard, %round, reason, "standing for coordinator");
        }
        Notice::Activated { round, regions } => {
            debug!(%shard, %round, decided = %regions.decided, free = %regions.free, "activated");
        }
        Notice::Serving { round, took, lag } => {
            info!(%shard, %round, ?took, lag_slots = lag, "coordinating");
        }
        Notice::SteppedDown { round, reason } => {
            let reason = match reason {
                StepDownReason::HigherRound => "another node has started a higher round",
                StepDownReason::NoQuorum => "no quorum is in reach",
                StepDownReason::Reconfigured => "the members or the feature level have changed",
                StepDownReason::Abstaining => "this node abstains",
            };
            info!(%shard, %round, reason, "stepped down");
        }
        Notice::Members {
            changes,
            members,
            is_member,
        } => {
            let (epoch, voters, joiners) = (changes, members.voters, members.joiners);
            if is_member {
                info!(%shard, epoch, ?voters, ?joiners, "membership");
            } else {
                warn!(%shard, epoch, ?voters, ?joiners, "this disk is not a member, and takes no part");
            }
        }
        Notice::Level(level) => info!(%shard, %level, "the feature level has risen"),
        Notice::Version(version) => {
            info!(%shard, %version, "the state machine's version has risen")
        }
        Notice::ApplyStalled(slot) => warn!(
            %shard, %slot,
            "the state machine has been in one call of `apply`, or of another method, for longer than the election timeout; votes go on, and replies wait"
        ),
        Notice::ApplyResumed { after } => info!(%shard, ?after, "the state machine has returned"),
        Notice::PeerReachable(peer) => info!(%shard, %peer, "peer in reach"),
        Notice::PeerUnreachable(peer) => warn!(%shard, %peer, "peer out of reach"),
        Notice::UnequalTimeouts { peer, own, theirs } => warn!(
            "the election timeouts differ: `election.timeout` is {theirs:?} on node {peer}, and \
             {own:?} here; give every node the same"
        ),
        Notice::Lagging { applied, decided } => info!(%shard, %applied, %decided, "recovering"),
        Notice::CaughtUp { applied } => info!(%shard, %applied, "caught up"),
        Notice::SettledByVotes(slots) => debug!(%shard, slots, "recovered values from votes"),
        Notice::SnapshotLost => {
            warn!(%shard, "the snapshot is lost: this node votes, and fetches a peer's")
        }
        Notice::BudgetWaived(waiver) => {
            let reason = match waiver {
                Waiver::OriginalValidation => "original validation recovers before it serves",
                Waiver::WaitingLogNearItsCap => "the waiting log nears recovery.waiting_log_bytes",
                Waiver::NoCurrentReplica => "no replica in reach is current",
            };
            warn!(%shard, reason, "recovering at full speed, beyond the budget");
        }
        Notice::SnapshotWritten(id) => {
            debug!(%shard, slot = %id.slot, bytes = id.bytes, "snapshot written");
        }
        Notice::SnapshotInstalled(id) => {
            info!(%shard, slot = %id.slot, bytes = id.bytes, "installed a peer's snapshot");
        }
        Notice::Mended => info!(%shard, "healed: the damaged files have been replaced"),
        Notice::Abstaining(reason) => error!(%shard, "{}", abstention(reason)),
        Notice::Readmitted => {
            info!(%shard, "healed: this node has been readmitted, and votes again")
        }
        Notice::Rejoining => warn!(%shard, "asking to take the place of this node's lost disk"),
        Notice::Stuck { shortfall, absent } => error!(%shard, "{}", stuck(shortfall, absent)),
        Notice::Diverged { node, divergence } => {
            let Divergence { slot, difference } = divergence;
            let what = match difference {
                Difference::Decided => "it applied another batch than the majority",
                Difference::Answered => "its state machine answered otherwise than the majority's",
            };
            error!(%shard, %node, %slot, "node {node} has diverged: {what}. Mend the cause, and run `baton rebuild --node {node}`");
        }
        Notice::Fenced => error!(
            %shard,
            "this replica has diverged, and is fenced: it serves no client and gives no snapshot until `baton rebuild` is run"
        ),
        Notice::Disputed { peer, slot } => error!(
            %shard, %peer, %slot,
            "the replicas of this node and node {peer} have diverged, and no majority says which is right, so none is fenced"
        ),
        Notice::Rebuilding => warn!(%shard, "rebuilding the state from a peer's"),
        Notice::RebuildAbandoned => {
            warn!(%shard, "no peer is current any more, so the state stays as it was")
        }
        Notice::Rebuilt => info!(%shard, "the state has been rebuilt from a peer's"),
    }
}

fn abstention(reason: AbstainReason) -> String {
    let cause = match reason {
        AbstainReason::RecordsLost => "the end of its log is damaged or missing".to_owned(),
        AbstainReason::RolledBack { witness } => {
            format!("its data has been rolled back: node {witness} remembers a later state of it")
        }
        AbstainReason::Displaced => {
            "its data has been rolled back to before its last readmission".to_owned()
        }
        AbstainReason::Unfinished => "it stopped before it had healed".to_owned(),
        AbstainReason::Duplicated => {
            return "this node abstains again, so another copy of its directory is running, or it \
                    has been resumed from an image. Stop any other copy, and restart it"
                .to_owned();
        }
    };
    format!("this node abstains until a quorum of the others has readmitted it, because {cause}")
}

fn stuck(shortfall: Shortfall, absent: NodeSet) -> String {
    let lack = match shortfall {
        Shortfall::Values(span) => format!(
            "slot {} is decided, and no replica in reach has an intact copy (this one lacks all up to slot {})",
            span.start,
            span.end.get() - 1
        ),
        Shortfall::Votes(span) => format!(
            "slot {} may have been decided, and too few voters in reach have an intact record of it",
            span.start
        ),
        Shortfall::Voters(nodes) => {
            format!(
                "nodes {nodes:?} may have lost votes and abstain, and too few intact voters are in reach to readmit them"
            )
        }
    };
    let remedy = match absent.is_empty() {
        true => {
            "Every member is in reach, so put lost files back, or run `baton restore`".to_owned()
        }
        false => format!("Bring back nodes {absent:?}"),
    };
    format!("the shard has stopped: {lack}. {remedy}")
}
