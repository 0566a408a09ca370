//! The parts of healing on one replica, and the condition that they come to.

use baton_tuning::{NodeId, OnDivergence};

use super::comparison::Comparison;
use super::introductions::Introductions;
use super::lineage::Lineage;
use super::readmission::Readmission;
use super::rebuild::Rebuild;
use super::repair::Repair;
use super::shortfalls::Shortfalls;
use super::summaries::{Occasion, Summaries};
use super::ticks::Ticks;
use crate::apply::Applier;
use crate::consensus::Agents;
use crate::effects::{AbstainReason, Damaged, Job, Notice, Outbox, Sharing};
use crate::log::Log;
use crate::options::Options;
use crate::protocol::{
    Condition, Difference, Distrust, Divergence, History, Introduction, Memory, Nonce, ShardStatus,
};
use crate::recovery::Snapshots;
use crate::recovery::donor::Reliable;
use crate::types::{Level, Moment};

/// What a replay has found for healing to start from.
#[derive(Debug, Default)]
pub(crate) struct Remembered {
    pub history: History,
    pub distrust: Distrust,
    pub is_log_damaged: bool,
    pub damage_found: u64,
}

#[derive(Debug)]
pub(crate) struct Healer {
    pub introductions: Introductions,
    pub lineage: Lineage,
    pub comparison: Comparison,
    pub rebuild: Rebuild,
    pub repair: Repair,
    readmission: Readmission,
    shortfalls: Shortfalls,
    summaries: Summaries,
    ticks: Ticks,
    on_divergence: OnDivergence,
    sharing: Sharing,
    damage_found: u64,
}

impl Healer {
    pub fn new(
        options: &Options,
        remembered: Remembered,
        nonce: Nonce,
        applier: &Applier,
        log: &Log,
        now: Moment,
    ) -> Self {
        let (settings, distrust) = (&options.settings.healing, remembered.distrust);
        let log_end = remembered.is_log_damaged.then(|| log.free());
        Self {
            introductions: Introductions::new(options),
            lineage: Lineage::new(options, remembered.history, nonce, log),
            comparison: Comparison::new(options, distrust.divergence, nonce, applier),
            rebuild: Rebuild::new(distrust.rebuild, applier),
            repair: Repair::new(log_end, settings.scrub_pause, now),
            readmission: Readmission::new(options),
            shortfalls: Shortfalls::new(options),
            summaries: Summaries::new(options.report_every()),
            ticks: Ticks::new(options.retry_after()),
            on_divergence: settings.on_divergence,
            sharing: Sharing::Withheld,
            damage_found: remembered.damage_found,
        }
    }

    pub fn is_rebuilding(&self) -> bool {
        self.rebuild.reach().is_some()
    }

    fn fence(&self) -> Option<Divergence> {
        (self.comparison.own()).filter(|_| self.on_divergence == OnDivergence::Fence)
    }

    fn condition(&self, agents: &Agents, applier: &Applier, log: &Log) -> Condition {
        if applier.failure().is_some() {
            Condition::Failed
        } else if self.is_rebuilding() {
            Condition::Rebuilding
        } else if self.fence().is_some() {
            Condition::Fenced
        } else if agents.acceptor.admission.is_abstaining() {
            Condition::Abstaining
        } else if self.shortfalls.lost().is_some() {
            Condition::Incomplete
        } else if self.repair.is_under_way() || log.needs_snapshot() {
            Condition::Mending
        } else {
            Condition::Sound
        }
    }

    pub fn report(&self, agents: &Agents, applier: &Applier, log: &Log, status: &mut ShardStatus) {
        self.comparison.report(status);
        status.condition = self.condition(agents, applier, log);
        (status.damage_found, status.lost) = (self.damage_found, self.shortfalls.lost());
    }

    /// What `peer` may rely on of this replica's log. It may ask on another connection than the
    /// one on which it is about to show that the log has gone back.
    pub fn reliable_for(&self, peer: NodeId, agents: &Agents) -> Reliable {
        if (self.fence()).is_some_and(|it| it.difference == Difference::Decided) {
            Reliable::Nothing
        } else if agents.acceptor.takes_part() && self.introductions.is_open(peer) {
            Reliable::Votes(agents.epochs.members().epoch)
        } else {
            Reliable::ChosenValues
        }
    }

    pub fn on_connect(
        &mut self,
        peer: NodeId,
        max_level: Level,
        agents: &mut Agents,
        log: &mut Log,
        out: &mut Outbox,
    ) {
        let level = agents.epochs.configuration().level;
        if (self.introductions).on_connect(peer, max_level, level, &self.lineage, out) {
            agents.on_connect(peer, max_level, log, out);
        }
    }

    pub fn on_introduction(
        &mut self,
        from: NodeId,
        introduction: Introduction,
        agents: &mut Agents,
        applier: &Applier,
        log: &mut Log,
        out: &mut Outbox,
    ) {
        if let Some(lost) =
            (introduction.sighting).filter(|it| self.lineage.lacks(it, &agents.epochs))
        {
            let admission = &mut agents.acceptor.admission;
            admission.change_nonce(lost.start.nonce.0 ^ lost.at_nanos);
            if admission.memory() != Memory::RolledBack {
                self.damage_found += u64::from(!admission.is_abstaining());
                agents.abstain(AbstainReason::RolledBack { witness: from }, log, out);
                // The peer has shown that this disk once had that level.
                log.require_level(Level::SECOND, out);
                self.summarize(Occasion::Now, agents, log, out);
            }
        }
        if let Some(max_level) =
            (self.introductions).on_introduction(from, introduction, &self.lineage, out)
        {
            agents.on_connect(from, max_level, log, out);
            (agents.election.peers_mut()).on_version(from, introduction.version);
            self.lineage.on_checked();
            self.comparison.on_open(from, applier, out);
        }
    }

    pub fn on_damaged(
        &mut self,
        damaged: Damaged,
        applier: &Applier,
        log: &mut Log,
        out: &mut Outbox,
    ) {
        self.damage_found += u64::from(self.repair.on_damaged(damaged, applier, log, out));
    }

    /// Its share of a turn before the election, which goes by the condition.
    pub fn review(
        &mut self,
        agents: &mut Agents,
        applier: &Applier,
        snapshots: &mut Snapshots,
        log: &mut Log,
        out: &mut Outbox,
    ) {
        if self.rebuild.review(agents, applier, &mut self.ticks, out) {
            self.comparison.on_rebuilt();
        }
        (self.introductions).review(agents.epochs.configuration().level, &self.lineage, out);
        self.comparison.review(agents, applier, out);
        agents.election.set_diverged(self.comparison.diverged());
        (self.repair).review(agents, applier, snapshots, &mut self.ticks, log, out);
        self.shortfalls.review(agents, log, out);

        let condition = self.condition(agents, applier, log);
        if agents.election.set_condition(condition) && condition == Condition::Fenced {
            out.notice(Notice::Fenced);
        }
        let sharing = match condition.shares_state() {
            true => Sharing::Offered,
            false => Sharing::Withheld,
        };
        if std::mem::replace(&mut self.sharing, sharing) != sharing {
            out.submit(Job::Share(sharing));
        }
    }

    /// Its share after the turn's other records, so that a summary is synced with them.
    pub fn record(&mut self, agents: &Agents, log: &mut Log, out: &mut Outbox) {
        self.readmission.review(agents, out);
        let takes_part = agents.acceptor.takes_part();
        if takes_part {
            self.lineage.begin();
        }
        if self.summarize(Occasion::Turn, agents, log, out) && takes_part {
            self.lineage
                .report(self.introductions.checked(), &agents.epochs, log, out);
        }
    }

    pub fn close(&mut self, agents: &Agents, log: &mut Log, out: &mut Outbox) {
        self.summarize(Occasion::Now, agents, log, out);
    }

    fn summarize(
        &mut self,
        occasion: Occasion,
        agents: &Agents,
        log: &mut Log,
        out: &mut Outbox,
    ) -> bool {
        let distrust = Distrust {
            divergence: self.comparison.own(),
            rebuild: self.rebuild.reach(),
        };
        (self.summaries).review(occasion, agents, &mut self.lineage, distrust, log, out)
    }
}
