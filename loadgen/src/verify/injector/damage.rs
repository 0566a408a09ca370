//! The faults that damage files in ways that a node can see for itself.

use std::fs;

use anyhow::{Context, Result};
use baton_engine::{NodeId, ShardId};
use fastrand::Rng;

use super::{Injector, Undo};
use crate::arguments::name_of;
use crate::disk::{Damage, Harm, ShardDir, Target};
use crate::verify::faults::{Fault, Kind};
use crate::verify::repairs::Expected;

/// Each shard gets one of these. Most of what a disk holds is log.
const TARGETS: [Target; 6] = [
    Target::LogMiddle,
    Target::LogMiddle,
    Target::Segment,
    Target::Manifest,
    Target::Snapshot,
    Target::Snapshot,
];

/// Over how many slots the place of two nodes' holes varies.
const SPREAD: u64 = 8;

/// Whatever waited for a log's disk at some moment is on it after this many more writes.
const WRITES_TO_DRAIN: usize = 3;

impl Injector {
    pub(super) fn damage_stopped(&mut self, node: NodeId, fault: &mut Fault) -> Result<Undo> {
        let (kind, rng) = (fault.kind, &mut fault.rng);
        self.stop(node, rng)?;
        self.damage_identity(kind, node, rng)?;
        for (shard, dir) in self.shard_dirs(node)? {
            if rng.u8(..10) == 0 {
                self.note(format_args!("deleted {}", dir.path().display()))?;
                let removed = fs::remove_dir_all(dir.path());
                removed.with_context(|| format!("cannot remove {}", dir.path().display()))?;
                self.expect(kind, (node, shard), "shard", Expected::Readmission)?;
            } else if let Some(damage) = damage_anything(&dir, rng)? {
                self.expect_repair(kind, (node, shard), damage, |damage| {
                    match (damage.target, damage.harm) {
                        // The log may still reach back to the first slot.
                        (Target::Snapshot, Harm::Deleted) => Expected::Perhaps,
                        _ => Expected::AtStart,
                    }
                })?;
            }
        }
        Ok(Undo::Start)
    }

    /// The node is paused meanwhile, or a segment could be recycled between the aim and the harm.
    pub(super) fn damage_running(&mut self, node: NodeId, fault: &mut Fault) -> Result<()> {
        let (kind, rng) = (fault.kind, &mut fault.rng);
        self.await_answer(node)?;
        self.testbed.pause(node)?;
        self.damage_identity(kind, node, rng)?;
        for (shard, dir) in self.shard_dirs(node)? {
            if let Some(damage) = damage_anything(&dir, rng)? {
                self.expect_repair(kind, (node, shard), damage, Expected::WhileItRemains)?;
            }
        }
        self.testbed.resume(node)
    }

    /// Does the round's `damage-idle`, if it had one. Under load most files are replaced before
    /// the scrubber comes to them, so this waits for the clients to stop.
    pub fn damage_idle(&mut self) -> Result<()> {
        let Some(mut fault) = self.when_idle.take() else {
            return Ok(());
        };
        self.await_all_settled()?;
        let node = self.target(&mut fault)?;
        self.note(format_args!("{} node {node}", name_of(fault.kind)))?;
        self.damage_running(node, &mut fault)?;
        self.await_repairs()
    }

    /// Makes holes at about the same slots in the logs of two nodes, and spares a third.
    pub(super) fn damage_two(&mut self, nodes: [NodeId; 3], fault: &mut Fault) -> Result<()> {
        let ([victims @ .., spared], rng) = (nodes, &mut fault.rng);
        // A hole may hide votes up to a window above its own, and the spared node has those too.
        let window = self.window();
        // A node that has just installed a snapshot has no log that old.
        self.await_new_slots(window + 2 * SPREAD)?;
        let applied = self.await_durable_slots(spared)?;
        let limits = applied
            .iter()
            .map(|it| it.saturating_sub(window + rng.u64(..SPREAD)));
        let limits = Vec::from_iter(limits);
        self.note(format_args!(
            "node {spared} holds the slots below {applied:?}"
        ))?;
        for node in victims {
            self.stop(node, rng)?;
            for ((shard, dir), &limit) in self.shard_dirs(node)?.into_iter().zip(&limits) {
                if let Some(damage) = dir.damage_below(limit, pick(&Harm::LOCAL, rng), rng)? {
                    self.expect_repair(fault.kind, (node, shard), damage, |_| Expected::AtStart)?;
                }
            }
            self.remember(node, fault.length / rng.u32(2..=4), Undo::Start);
        }
        Ok(())
    }

    /// For each shard, a slot below which `node` has every value on its disk.
    fn await_durable_slots(&mut self, node: NodeId) -> Result<Vec<u64>> {
        let shards = self.await_answer(node)?;
        for (shard, dir) in self.shard_dirs(node)? {
            let last = dir.last_write()?;
            let what = format!("node {node} to write to the log of shard {shard}");
            self.wait_until(&what, |_| Ok(dir.writes_after(last)? >= WRITES_TO_DRAIN))?;
        }
        Ok(shards.iter().map(|it| it.applied.get()).collect())
    }

    /// In one fault out of three.
    fn damage_identity(&mut self, kind: Kind, node: NodeId, rng: &mut Rng) -> Result<()> {
        let (target, shard) = (Target::Identity, ShardId::new(0));
        let dir = ShardDir::of(&self.testbed, node, shard)?;
        if rng.u8(..3) == 0
            && let Some(damage) = dir.damage(target, pick(target.harms(), rng), rng)?
        {
            self.expect_repair(kind, (node, shard), damage, Expected::WhileItRemains)?;
        }
        Ok(())
    }

    fn expect_repair(
        &mut self,
        kind: Kind,
        replica: (NodeId, ShardId),
        damage: Damage,
        expected: fn(Damage) -> Expected,
    ) -> Result<()> {
        self.note(format_args!("{damage}"))?;
        let harms = &mut self.summary.healing.harms;
        *harms.entry(name_of(damage.harm)).or_default() += 1;
        self.expect(kind, replica, &name_of(damage.target), expected(damage))
    }
}

fn damage_anything(dir: &ShardDir, rng: &mut Rng) -> Result<Option<Damage>> {
    let target = pick(&TARGETS, rng);
    dir.damage(target, pick(target.harms(), rng), rng)
}

fn pick<T: Copy>(choices: &[T], rng: &mut Rng) -> T {
    choices[rng.usize(..choices.len())]
}
