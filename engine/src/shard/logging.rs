//! The words for a replica's notices.

use baton_core::{Notice, StandReason, StepDownReason, Waiver};
use baton_tuning::ShardId;
use tracing::{debug, info, warn};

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
    }
}
