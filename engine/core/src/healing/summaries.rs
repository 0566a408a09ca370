//! When to write a summary.
//!
//! One follows any other record within a short time, so that damage to that record has a bound. One
//! is written at once for what a restart must not forget.

use std::time::Duration;

use super::lineage::Lineage;
use crate::consensus::Agents;
use crate::effects::Outbox;
use crate::log::Log;
use crate::protocol::{Distrust, Memory, Record, Summary};
use crate::types::{Epoch, Level, Moment};

/// A change in any of these cannot wait.
type Urgent = (Epoch, Memory, Distrust, u64);

#[derive(Debug)]
pub(super) struct Summaries {
    every: Duration,
    written: Option<(Urgent, Moment)>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Occasion {
    Turn,
    /// No other record may come first, or no turn follows.
    Now,
}

impl Summaries {
    pub fn new(every: Duration) -> Self {
        let written = None;
        Self { every, written }
    }

    /// Returns whether the log now has all that cannot wait.
    pub fn review(
        &mut self,
        occasion: Occasion,
        agents: &Agents,
        lineage: &mut Lineage,
        distrust: Distrust,
        log: &mut Log,
        out: &mut Outbox,
    ) -> bool {
        if log.level() < Level::SECOND || (occasion == Occasion::Turn && log.is_backed_up()) {
            return false;
        }
        let (configuration, mark) = (agents.epochs.configuration(), agents.learner.mark());
        let (journal, memory) = (log.journal(), agents.acceptor.admission.memory());
        let urgent = (
            configuration.epoch,
            memory,
            distrust,
            lineage.starts_known(),
        );
        // While it abstains, nothing is released.
        let has_news = memory.is_whole()
            && (!journal.is_summarized() || !journal.has_saved(mark) || lineage.has_news());
        let is_due = self.written.is_none_or(|(written, at)| {
            written != urgent
                || journal.has_old_summary()
                || has_news && (occasion == Occasion::Now || out.is_due(at + self.every))
        });
        if is_due {
            // No vote carries the last mark, and with it one intact copy of the last slot is enough.
            log.journal_mut().save_mark(mark, out);
            let summary = Summary {
                promised: agents.acceptor.promised(),
                free: log.free(),
                decided: agents.learner.decided(),
                barrier: configuration.barrier(),
                memory,
                history: lineage.summarize(&agents.epochs),
                distrust,
            };
            (log.journal_mut()).append(Record::Summary(summary.into()), out);
            self.written = Some((urgent, out.now()));
        }
        true
    }
}
