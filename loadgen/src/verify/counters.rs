//! Adds up the nodes' counters, which start again with each process.

use std::collections::BTreeMap;
use std::time::Duration;

use baton_engine::{Admin, NodeId, ShardId, ShardStatus};

use super::summary::Activity;
use crate::testbed::{Process, Testbed};

/// A longer wait for a busy node would hold up the faults.
const TIMEOUT: Duration = Duration::from_millis(250);

#[derive(Debug, Default)]
pub(super) struct Counters {
    /// Each replica's last status, with the id of the process that gave it.
    last: BTreeMap<(NodeId, ShardId), (u32, ShardStatus)>,
    /// Who was last said to coordinate each shard.
    pub coordinators: BTreeMap<ShardId, NodeId>,
}

impl Counters {
    /// Adds what `node` has done since its last answer, if it answers.
    pub fn ask(&mut self, testbed: &Testbed, node: NodeId, total: &mut Activity) {
        let admin = Admin::new(testbed.cluster()).timeout(TIMEOUT);
        let pid = testbed.process(node).map(Process::id);
        let (Ok(pid), Ok(shards)) = (pid, admin.node_status(node)) else {
            return;
        };
        let window = u64::from(testbed.cluster().settings.batching.window);
        for now in shards {
            let before = self.last.insert((node, now.shard), (pid, now.clone()));
            let before = before.filter(|it| it.0 == pid).map(|it| it.1);
            let growth = |counter: fn(&ShardStatus) -> u64| {
                counter(&now).saturating_sub(before.as_ref().map_or(0, counter))
            };
            let activations = growth(|it| it.activations);
            total.activations += activations;
            total.lagging_activations +=
                u64::from(activations > 0 && now.last_activation_lag > 2 * window);
            total.snapshots_installed += growth(|it| it.snapshots_installed);
            total.recovered_bytes += growth(|it| it.recovered_bytes);
            (self.coordinators).extend(now.coordinator.map(|it| (now.shard, it)));
        }
    }

    /// Whether one of `nodes` last said that it coordinates a shard on which it is recovering.
    pub fn has_lagging_coordinator(&self, nodes: &[NodeId]) -> bool {
        self.last.iter().any(|((node, _), (_, shard))| {
            nodes.contains(node) && shard.coordinator == Some(*node) && shard.recovering
        })
    }
}
