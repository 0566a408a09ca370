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
    /// No turn follows.
    Closing,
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
        if log.level() < Level::SECOND || log.is_backed_up() {
            return false;
        }
        let (configuration, memory) = (
            agents.epochs.configuration(),
            agents.acceptor.admission.memory(),
        );
        let urgent = (
            configuration.epoch,
            memory,
            distrust,
            lineage.starts_known(),
        );
        let has_news = !log.journal().is_summarized() || lineage.has_news();
        let is_due = self.written.is_none_or(|(written, at)| {
            written != urgent
                || log.journal().has_old_summary()
                || has_news && (occasion == Occasion::Closing || out.is_due(at + self.every))
        });
        if is_due {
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
