//! Getting rid of damaged files, and having the files looked through for more.
//!
//! Nothing is written over damage. The replica fetches the values that it lacks like any gap, and
//! takes a snapshot that reaches past all that the damaged files held. Only then do they go.

use std::time::Duration;

use super::ticks::Ticks;
use crate::apply::Applier;
use crate::consensus::Agents;
use crate::effects::{Damaged, Effect, Job, Notice, Outbox, Scrub};
use crate::log::Log;
use crate::recovery::Snapshots;
use crate::types::{Moment, Slot, SnapshotId};

#[derive(Debug)]
pub(crate) struct Repair {
    /// While the log is damaged: its files so far hold no slot from this one on.
    log_end: Option<Slot>,
    /// The newest snapshot, while that is damaged.
    snapshot: Option<SnapshotId>,
    scrubs: Scrubs,
    scrub_pause: Duration,
}

#[derive(Clone, Copy, Debug)]
enum Scrubs {
    DueAt(Moment),
    UnderWay(usize),
}

impl Repair {
    /// A start has just read all of the files.
    pub fn new(log_end: Option<Slot>, scrub_pause: Duration, now: Moment) -> Self {
        Self {
            log_end,
            snapshot: None,
            scrubs: Scrubs::DueAt(now + scrub_pause),
            scrub_pause,
        }
    }

    pub fn is_under_way(&self) -> bool {
        self.log_end.is_some() || self.snapshot.is_some()
    }

    /// Returns whether it is news. Damage that a repair of the log misses is found by the next scrub.
    pub fn on_damaged(
        &mut self,
        damaged: Damaged,
        applier: &Applier,
        log: &mut Log,
        out: &mut Outbox,
    ) -> bool {
        match damaged {
            Damaged::Snapshot => {
                return std::mem::replace(&mut self.snapshot, applier.snapshot()).is_none();
            }
            Damaged::Value(slot) => log.forget_value(slot),
            Damaged::Log => {}
        }
        let is_news = self.log_end.is_none();
        if is_news {
            self.log_end = Some(log.free());
            out.push(Effect::StartSegment);
        }
        is_news
    }

    pub fn on_scrubbed(&mut self, now: Moment) {
        self.scrubs = match self.scrubs {
            Scrubs::UnderWay(count @ 2..) => Scrubs::UnderWay(count - 1),
            _ => Scrubs::DueAt(now + self.scrub_pause),
        };
    }

    pub(super) fn review(
        &mut self,
        agents: &Agents,
        applier: &Applier,
        snapshots: &mut Snapshots,
        ticks: &mut Ticks,
        log: &mut Log,
        out: &mut Outbox,
    ) {
        if !self.is_under_way() {
            return self.scrub(applier, log, out);
        }
        self.snapshot.take_if(|it| Some(*it) != applier.snapshot());
        if self.snapshot.is_some() {
            return snapshots.want(applier.durable());
        }
        if let Some(end) = self.log_end.map(|end| end.max(log.forgotten_below())) {
            // Until it is readmitted, the files may be all that an operator has to go on.
            if agents.acceptor.admission.is_abstaining() {
                return;
            }
            if applier.durable() < end {
                // A state on disk gets there with its next sync.
                if applier.synced().is_none() {
                    snapshots.want(end);
                }
                return ticks.fill_to(end, agents, out);
            }
            log.compact(end);
            agents.checkpoint(log, out);
        }
        self.log_end = None;
        out.notice(Notice::Mended);
    }

    fn scrub(&mut self, applier: &Applier, log: &Log, out: &mut Outbox) {
        if !matches!(self.scrubs, Scrubs::DueAt(at) if out.is_due(at))
            || log.journal().is_releasing()
        {
            return;
        }
        // Beside a state on disk, a snapshot is only passing through.
        let snapshot = applier.snapshot().filter(|_| applier.synced().is_none());
        let records = log.journal().durable();
        let scrubs = [records.map(Scrub::Log), snapshot.map(Scrub::Snapshot)];
        self.scrubs = match scrubs.iter().flatten().count() {
            0 => Scrubs::DueAt(out.now() + self.scrub_pause),
            count => Scrubs::UnderWay(count),
        };
        (scrubs.into_iter().flatten()).for_each(|scrub| out.submit(Job::Scrub(scrub)));
    }
}
