//! Adds up the nodes' counters, which start again with each process.

use std::collections::BTreeMap;
use std::time::Duration;

use anyhow::{Result, ensure};
use baton_engine::{Admin, Condition, NodeId, ShardId, ShardStatus};

use super::summary::Summary;
use crate::testbed::{Life, Testbed};

/// A longer wait for a busy node would hold up the faults.
const TIMEOUT: Duration = Duration::from_millis(250);

#[derive(Debug, Default)]
pub(super) struct Counters {
    /// Each replica's last status, with the process that gave it.
    last: BTreeMap<(NodeId, ShardId), (Life, ShardStatus)>,
    /// Who was last said to coordinate each shard.
    pub coordinators: BTreeMap<ShardId, NodeId>,
}

impl Counters {
    /// Adds what `node` has done since its last answer, and returns the new one if it gives any.
    /// It fails if the node says that replicas differ.
    pub fn ask(
        &mut self,
        testbed: &Testbed,
        node: NodeId,
        summary: &mut Summary,
    ) -> Result<Option<Vec<ShardStatus>>> {
        let admin = Admin::new(testbed.cluster()).timeout(TIMEOUT);
        let Ok(shards) = admin.node_status(node) else {
            return Ok(None);
        };
        let (life, total, healing) = (
            testbed.life(node),
            &mut summary.cluster,
            &mut summary.healing,
        );
        let window = u64::from(testbed.cluster().settings.batching.window);
        for now in &shards {
            ensure_agreement(node, now)?;
            let before = self.last.insert((node, now.shard), (life, now.clone()));
            let before = before.filter(|it| it.0 == life).map(|it| it.1);
            let growth = |counter: fn(&ShardStatus) -> u64| {
                counter(now).saturating_sub(before.as_ref().map_or(0, counter))
            };
            let activations = growth(|it| it.activations);
            total.activations += activations;
            total.relayed_slots += growth(|it| it.relayed_slots);
            total.early_suspicions += growth(|it| it.early_suspicions);
            total.lagging_activations +=
                u64::from(activations > 0 && now.last_activation_lag > 2 * window);
            total.snapshots_installed += growth(|it| it.snapshots_installed);
            total.recovered_bytes += growth(|it| it.recovered_bytes);
            (self.coordinators).extend(now.coordinator.map(|it| (now.shard, it)));
            healing.damage_found += growth(|it| it.damage_found);
            if now.condition != Condition::Sound
                && before.is_none_or(|it| it.condition != now.condition)
            {
                let name = format!("{:?}", now.condition).to_lowercase();
                *healing.conditions.entry(name).or_default() += 1;
            }
        }
        Ok(Some(shards))
    }

    pub fn last_status(&self, node: NodeId, shard: ShardId) -> Option<&ShardStatus> {
        self.last.get(&(node, shard)).map(|(_, status)| status)
    }

    pub fn highest_epoch(&self, shard: ShardId) -> u32 {
        let replicas = self.last.values().filter(|(_, it)| it.shard == shard);
        replicas.map(|(_, it)| it.epoch).max().unwrap_or(0)
    }

    /// Whether one of `nodes` last said that it coordinates a shard on which it is recovering.
    pub fn has_lagging_coordinator(&self, nodes: &[NodeId]) -> bool {
        self.last.iter().any(|((node, _), (_, shard))| {
            nodes.contains(node) && shard.coordinator == Some(*node) && shard.recovering
        })
    }
}

/// No fault here may make replicas differ, or make a node believe that they do.
fn ensure_agreement(node: NodeId, status: &ShardStatus) -> Result<()> {
    ensure!(
        status.condition != Condition::Fenced
            && status.diverged.is_empty()
            && status.disputed.is_none(),
        "node {node} reports that replicas differ: {status:?}"
    );
    Ok(())
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn any_sign_of_divergence_fails() {
        let (node, sound) = (NodeId::new(1), ShardStatus::empty(ShardId::new(0)));
        ensure_agreement(node, &sound).unwrap();
        let signs: [fn(&mut ShardStatus); 3] = [
            |it| it.condition = Condition::Fenced,
            |it| it.diverged.push(NodeId::new(2)),
            |it| it.disputed = Some(it.applied),
        ];
        for sign in signs {
            let mut status = sound.clone();
            sign(&mut status);
            assert!(ensure_agreement(node, &status).is_err());
        }
    }
}
