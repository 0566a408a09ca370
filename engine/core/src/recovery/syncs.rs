//! When a state on disk is synced, which is what lets its log go.

use std::time::Duration;

use crate::apply::{Applier, Durability};
use crate::effects::Outbox;
use crate::log::Log;
use crate::options::Options;
use crate::types::{Moment, Slot};

#[derive(Debug)]
pub(crate) struct Syncs {
    /// A sync follows a slot within this time, or within this much log.
    delay: Duration,
    most_bytes: u64,
    /// How far the last that was asked for reaches, and how much log had been applied then.
    asked: (Slot, u64),
    /// Since when there has been more than that.
    behind_since: Option<Moment>,
    /// How much log had been applied at the last compaction, and how much more makes another worthwhile.
    compacted: (u64, u64),
}

impl Syncs {
    pub fn new(options: &Options, applier: &Applier) -> Self {
        let log = &options.settings.log;
        Self {
            delay: 5 * options.report_every(),
            most_bytes: log.snapshot_bytes,
            asked: (applier.handed(), 0),
            behind_since: None,
            compacted: (0, log.segment_bytes.min(log.snapshot_bytes)),
        }
    }

    pub fn review(&mut self, applier: &mut Applier, log: &Log, out: &mut Outbox) {
        if applier.synced().is_none() || applier.handed() == self.asked.0 {
            return;
        }
        let passed = log.cursor().passed().disk_bytes();
        let since = *self.behind_since.get_or_insert(out.now());
        if passed - self.asked.1 >= self.most_bytes || out.is_due(since + self.delay) {
            (self.asked, self.behind_since) = ((applier.handed(), passed), None);
            applier.commit(Durability::Synced);
        }
    }

    /// Returns whether to compact the log.
    pub fn on_synced(&mut self, log: &Log) -> bool {
        let (before, step) = self.compacted;
        // A store may sync faster than the log does, and checkpoints must not pile up.
        let is_due = self.asked.1 >= before + step && !log.journal().is_releasing();
        if is_due {
            self.compacted.0 = self.asked.1;
        }
        is_due
    }
}
