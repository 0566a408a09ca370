//! Records a shard's metrics.

use std::collections::VecDeque;
use std::sync::Arc;
use std::time::{Duration, Instant};

use baton_core::protocol::Message;
use baton_core::{Batch, Replica, Round, Slot};

use crate::observe::{Queues, ShardMetrics};
use crate::runtime::Links;

/// The least and the most time between two reports. The admin port takes a long silence for a hang.
const REPORT_EVERY: Duration = Duration::from_millis(50);
const REPORT_WITHIN: Duration = Duration::from_secs(3);

/// A replica far behind times only its latest votes.
const MOST_TIMED: usize = 1024;

pub(super) struct MetricsRecorder {
    metrics: Arc<ShardMetrics>,
    /// Slots voted in and not applied, rising.
    votes: VecDeque<(Slot, Instant)>,
    round: Option<Round>,
    reported: Instant,
    /// Whether a turn since then may have changed the figures.
    is_stale: bool,
}

impl MetricsRecorder {
    pub fn new(metrics: Arc<ShardMetrics>, now: Instant) -> Self {
        Self {
            metrics,
            votes: VecDeque::new(),
            round: None,
            reported: now,
            is_stale: true,
        }
    }

    pub fn on_vote(&mut self, slot: Slot, now: Instant) {
        if self.votes.back().is_none_or(|&(last, _)| last < slot) {
            self.votes
                .drain(..self.votes.len().saturating_sub(MOST_TIMED));
            self.votes.push_back((slot, now));
        }
    }

    /// Returns how many there have been.
    pub fn on_failed_query(&self) -> u64 {
        self.metrics.failed_queries.inc();
        self.metrics.failed_queries.get()
    }

    pub fn on_sync(&self, took: Duration) {
        self.metrics.sync.observe(took.as_secs_f64());
    }

    pub fn on_apply(&mut self, slot: Slot, batch: &Batch, now: Instant) {
        self.metrics.batch_bytes.observe(batch.bytes() as f64);
        while let Some((voted, at)) = self.votes.pop_front_if(|(voted, _)| *voted <= slot) {
            if voted == slot {
                self.metrics.commit.observe((now - at).as_secs_f64());
            }
        }
    }

    /// When the next review is due.
    pub fn deadline(&self) -> Instant {
        self.reported
            + if self.is_stale {
                REPORT_EVERY
            } else {
                REPORT_WITHIN
            }
    }

    pub fn review(&mut self, replica: &Replica, links: &Links<Message>, now: Instant) {
        // In every turn, so that a client that has its reply finds its write in `INFO`.
        let (usage, quota) = replica.usage();
        self.metrics.table.report(usage, quota);
        let load = replica.inspect();
        if load.followed > self.round {
            self.round = load.followed;
            self.metrics.coordinator_changes.inc();
        }
        self.is_stale = !load.is_idle && now - self.reported < REPORT_EVERY;
        if !self.is_stale {
            self.reported = now;
            let queues = Queues {
                requests: load.request_bytes,
                proposals: load.queued_bytes,
                unsynced: load.unsynced_bytes,
                peers: links.queued_bytes(),
            };
            self.metrics.report(&replica.status(), &queues);
        }
    }
}
