//! Asking the nodes how they are, and waiting for them to heal while other faults run out.

use std::time::Instant;

use anyhow::{Context, Result, ensure};
use baton_engine::{NodeId, ShardId, ShardStatus};

use super::{Injector, POLL};
use crate::testbed::PATIENCE;
use crate::verify::faults::Kind;
use crate::verify::node_log::LogSince;
use crate::verify::repairs::{Baseline, Expected, Repair, is_settled};

impl Injector {
    /// Adds to `summary` what the nodes that are healthy have done since they were last asked.
    pub fn read_counters(&mut self) -> Result<()> {
        (self.healthy().into_iter()).try_for_each(|node| self.ask(node).map(drop))
    }

    /// Waits until no fault is left, and every node is sound, current and a voter.
    pub fn await_all_settled(&mut self) -> Result<()> {
        self.wait_until("the faults to end", |it| Ok(it.active.is_empty()))?;
        let nodes = self.testbed.nodes();
        for &node in &nodes {
            let what = format!("node {node} to be sound and current");
            self.wait_until(&what, |injector| {
                let shards = injector.ask(node)?;
                Ok(shards.is_some_and(|it| it.iter().all(|it| is_settled(it, &nodes))))
            })?;
        }
        Ok(())
    }

    /// Waits until every fault in a file is healed, or has proved harmless.
    pub(super) fn await_repairs(&mut self) -> Result<()> {
        let waited = self.wait_until("a node to heal", |it| Ok(it.repairs.first().is_none()));
        match self.repairs.first() {
            Some(it) => waited.with_context(|| format!("after {it} on node {}", it.node)),
            None => waited,
        }
    }

    /// Waits until every node has applied more than `count` further slots on every shard.
    pub(super) fn await_new_slots(&mut self, count: u64) -> Result<()> {
        let mut goals = Vec::new();
        for node in self.testbed.nodes() {
            let shards = self.await_answer(node)?;
            goals.push((
                node,
                Vec::from_iter(shards.iter().map(|it| it.decided.get() + count)),
            ));
        }
        for (node, goals) in goals {
            let has_passed =
                |it: &ShardStatus| it.applied.get() > goals[usize::from(it.shard.get())];
            self.wait_until(&format!("node {node} to take new writes"), |injector| {
                Ok((injector.ask(node)?).is_some_and(|shards| shards.iter().all(has_passed)))
            })?;
        }
        Ok(())
    }

    /// A node with an empty directory may need its peers before it can answer.
    pub(super) fn await_answer(&mut self, node: NodeId) -> Result<Vec<ShardStatus>> {
        let mut answer = None;
        self.wait_until(&format!("node {node} to answer"), |injector| {
            answer = injector.ask(node)?;
            Ok(answer.is_some())
        })?;
        Ok(answer.unwrap_or_default())
    }

    /// Lets the faults run out until `is_over`. `what` completes "waiting for".
    pub(super) fn wait_until(
        &mut self,
        what: &str,
        mut is_over: impl FnMut(&mut Self) -> Result<bool>,
    ) -> Result<()> {
        let deadline = Instant::now() + PATIENCE;
        while !is_over(self)? {
            let is_late = Instant::now() >= deadline;
            ensure!(!is_late, "gave up waiting for {what} after {PATIENCE:?}");
            self.wait(Instant::now() + POLL)?;
        }
        Ok(())
    }

    /// A process takes what it has noticed with it when it is killed, so it is asked often.
    pub(super) fn watch_repairs(&mut self) -> Result<()> {
        let mut nodes = self.healthy();
        nodes.retain(|&node| self.repairs.concern(node));
        nodes.into_iter().try_for_each(|it| self.ask(it).map(drop))
    }

    /// Takes in what `node` says, if it answers.
    pub(super) fn ask(&mut self, node: NodeId) -> Result<Option<Vec<ShardStatus>>> {
        let Some(shards) = self.counters.ask(&self.testbed, node, &mut self.summary)? else {
            return Ok(None);
        };
        let (process, nodes) = ((node, self.testbed.life(node)), self.testbed.nodes());
        for (repair, fate) in self.repairs.observe(process, &shards, &nodes)? {
            (self.summary.healing).count_fate(repair.kind, &repair.part, fate);
            self.note(format_args!(
                "node {node} is sound after {repair}: {fate:?}"
            ))?;
        }
        Ok(Some(shards))
    }

    /// Records a fault in the files of a replica, whose node has answered just before it.
    pub(super) fn expect(
        &mut self,
        kind: Kind,
        (node, shard): (NodeId, ShardId),
        part: &str,
        expected: Expected,
    ) -> Result<()> {
        let last = self.counters.last_status(node, shard);
        let last = last.with_context(|| format!("node {node} has never answered"))?;
        let before = Baseline {
            life: self.testbed.life(node),
            damage_found: last.damage_found,
            epoch: self.counters.highest_epoch(shard),
            log: LogSince::now(self.testbed.log_file(node))?,
        };
        let repair = Repair {
            node,
            shard,
            kind,
            part: part.into(),
            expected,
            before,
        };
        self.repairs.add(repair, &mut self.summary.healing);
        Ok(())
    }
}
