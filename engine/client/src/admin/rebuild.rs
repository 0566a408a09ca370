//! Having a node replace its state by a peer's.

use std::thread;
use std::time::Duration;

use baton_core::protocol::{Condition, Request, Response, ShardStatus};
use baton_tuning::{NodeId, ShardId};

use super::error::AdminError;
use super::fanout::{Fanout, Retry};
use super::handle::{Admin, STATUS_TIMEOUT};

const ASK_EVERY: Duration = Duration::from_millis(50);

impl Admin {
    /// Rebuilds `node`'s replica of `shard`, or else those that it knows to differ from a peer's, and
    /// returns which once it is done. If this is interrupted, the node goes on.
    pub fn rebuild(
        &self,
        node: NodeId,
        shard: Option<ShardId>,
    ) -> Result<Vec<ShardId>, AdminError> {
        shard.map_or(Ok(()), |shard| self.check_shard(shard))?;
        let mut chosen = self.node_status(node)?;
        chosen
            .retain(|it| shard.map_or_else(|| needs_rebuild(node, it), |shard| shard == it.shard));
        let targets = Vec::from_iter(chosen.iter().map(|it| (node, it.shard)));
        let ask = |request| {
            let fanout = Fanout {
                request,
                accept: Response::into_status,
                timeout: STATUS_TIMEOUT,
                retry: Retry::UntilTimeout,
            };
            (self.run(&fanout, &targets).into_iter()).collect::<Result<Vec<_>, _>>()
        };
        let ordered = ask(Request::Rebuild)?;
        let mut latest = ordered.clone();
        while (latest.iter()).any(|it| it.condition == Condition::Rebuilding) {
            thread::sleep(ASK_EVERY);
            latest = ask(Request::Status)?;
        }
        for (before, after) in ordered.iter().zip(&latest) {
            let has_installed = after.snapshots_installed > before.snapshots_installed;
            if before.condition != Condition::Rebuilding || !has_installed {
                let reason = "it has not been rebuilt, because it reaches no peer that is current and not fenced";
                let (shard, reason) = (after.shard, reason.to_owned());
                return Err(AdminError::Failed {
                    node,
                    shard,
                    reason,
                });
            }
        }
        Ok(targets.into_iter().map(|(_, shard)| shard).collect())
    }
}

fn needs_rebuild(node: NodeId, status: &ShardStatus) -> bool {
    status.diverged.contains(&node)
        || status.disputed.is_some()
        || status.condition == Condition::Rebuilding
}
