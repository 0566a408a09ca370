//! Follows each fault in a node's files until the node has healed it, or it has proved harmless.

use std::fmt;

use anyhow::{Result, ensure};
use baton_engine::{Condition, NodeId, ShardId, ShardStatus};

use super::faults::Kind;
use super::healing::{Fate, Healing};
use super::node_log::LogSince;
use crate::arguments::name_of;
use crate::disk::{Damage, Target};
use crate::testbed::Life;

/// A fault in the files of one replica.
#[derive(Debug)]
pub(super) struct Repair {
    pub node: NodeId,
    pub shard: ShardId,
    pub kind: Kind,
    /// What was hit, as the summary names it.
    pub part: String,
    pub expected: Expected,
    pub before: Baseline,
}

/// By when the node must notice.
#[derive(Debug)]
pub(super) enum Expected {
    /// At its next start. It may be killed before it can say so.
    AtStart,
    /// While the damage is in its files.
    WhileItRemains(Damage),
    /// In the end, since it has forgotten votes, and must be readmitted.
    Readmission,
    /// Perhaps never, since it may have lost nothing that it needs.
    Perhaps,
}

/// The replica just before the fault.
#[derive(Debug)]
pub(super) struct Baseline {
    pub life: Life,
    pub damage_found: u64,
    /// The highest that any node has reported.
    pub epoch: u32,
    pub log: LogSince,
}

/// Those that are not over, each with what is known of it so far.
#[derive(Debug, Default)]
pub(super) struct Repairs(Vec<(Repair, Fate)>);

impl Repairs {
    pub fn add(&mut self, repair: Repair, total: &mut Healing) {
        total.count_done(repair.kind, &repair.part);
        self.0.push((repair, Fate::Unnoticed));
    }

    pub fn first(&self) -> Option<&Repair> {
        self.0.first().map(|(repair, _)| repair)
    }

    pub fn concern(&self, node: NodeId) -> bool {
        self.0.iter().any(|(repair, _)| repair.node == node)
    }

    /// Takes in what a process of `node` says, and returns the repairs that this ends.
    pub fn observe(
        &mut self,
        (node, life): (NodeId, Life),
        shards: &[ShardStatus],
        nodes: &[NodeId],
    ) -> Result<Vec<(Repair, Fate)>> {
        let is_settled = shards.iter().all(|it| is_settled(it, nodes));
        for (repair, fate) in self.0.iter_mut().filter(|it| it.0.node == node) {
            if repair.is_noticed(life, &shards[usize::from(repair.shard.get())])? {
                *fate = Fate::Healed;
            }
            let was_due = matches!(repair.expected, Expected::AtStart)
                && life == repair.before.life.next()
                && is_settled;
            ensure!(
                !was_due || *fate == Fate::Healed,
                "node {node} started without noticing {repair}"
            );
        }
        let is_over = |(repair, fate): &mut (Repair, Fate)| {
            repair.node == node
                && is_settled
                && (*fate == Fate::Healed || repair.may_go_unnoticed())
        };
        Ok(self.0.extract_if(.., is_over).collect())
    }
}

impl Repair {
    fn is_noticed(&self, life: Life, now: &ShardStatus) -> Result<bool> {
        // The identity belongs to no shard, and only a repair writes it again.
        if let Expected::WhileItRemains(damage) = &self.expected
            && damage.target == Target::Identity
        {
            return Ok(!damage.remains());
        }
        let found_before = match life == self.before.life {
            true => self.before.damage_found,
            false => 0,
        };
        // No other change of members is under way, so this one puts a new disk in the old one's place.
        let has_rejoined = now.epoch > self.before.epoch;
        let knows_of_loss = has_rejoined || self.before.log.shows_abstention(self.shard)?;
        let knows_of_damage = now.damage_found > found_before || now.condition != Condition::Sound;
        Ok(knows_of_loss || knows_of_damage && !matches!(self.expected, Expected::Readmission))
    }

    fn may_go_unnoticed(&self) -> bool {
        match &self.expected {
            Expected::AtStart | Expected::Perhaps => true,
            Expected::WhileItRemains(damage) => !damage.remains(),
            Expected::Readmission => false,
        }
    }
}

/// Whether a replica is sound and current, and all of `nodes` vote. One that has a coordinator has
/// met a peer, which would have told it of a rollback.
pub(super) fn is_settled(status: &ShardStatus, nodes: &[NodeId]) -> bool {
    status.condition == Condition::Sound
        && status.voter
        && status.voters == nodes
        && status.coordinator.is_some()
        && !status.recovering
}

impl fmt::Display for Repair {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let kind = name_of(self.kind);
        write!(f, "the {kind} of shard {} ({})", self.shard, self.part)
    }
}

#[cfg(test)]
mod tests {
    use tempfile::NamedTempFile;

    use super::*;

    const NODE: NodeId = NodeId::new(1);
    const SHARD: ShardId = ShardId::new(0);

    fn repairs(expected: Expected, log: &NamedTempFile) -> Repairs {
        let before = Baseline {
            life: Life::default(),
            damage_found: 0,
            epoch: 0,
            log: LogSince::now(log.path().into()).unwrap(),
        };
        let repair = Repair {
            node: NODE,
            shard: SHARD,
            kind: Kind::RollBack,
            part: "directory".into(),
            expected,
            before,
        };
        Repairs(vec![(repair, Fate::Unnoticed)])
    }

    /// The fate of the one repair, if a sound process ends it.
    fn observe(repairs: &mut Repairs, life: Life, damage_found: u64) -> Result<Option<Fate>> {
        let mut status = ShardStatus::empty(SHARD);
        (status.voters, status.coordinator) = (vec![NODE], Some(NODE));
        status.damage_found = damage_found;
        let over = repairs.observe((NODE, life), &[status], &[NODE])?;
        Ok(over.first().map(|it| it.1))
    }

    #[test]
    fn damage_that_a_start_misses_fails_the_run() {
        let (log, first) = (NamedTempFile::new().unwrap(), Life::default().next());
        let fate = |life, found| observe(&mut repairs(Expected::AtStart, &log), life, found);
        assert!(fate(first, 0).is_err());
        assert_eq!(fate(first, 1).unwrap(), Some(Fate::Healed));
        assert_eq!(fate(first.next(), 0).unwrap(), Some(Fate::Unnoticed));
    }

    #[test]
    fn a_rollback_is_not_over_until_its_shard_has_abstained() {
        let (log, life) = (NamedTempFile::new().unwrap(), Life::default().next());
        let mut repairs = repairs(Expected::Readmission, &log);
        for (shard, fate) in [(10, None), (0, Some(Fate::Healed))] {
            let line = format!("healed: this node has been readmitted shard={shard}\n");
            std::fs::write(log.path(), line).unwrap();
            assert_eq!(observe(&mut repairs, life, 1).unwrap(), fate);
        }
    }
}
