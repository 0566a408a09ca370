//! Reading the node's own files back, so that damage is found while other copies remain.

use std::collections::VecDeque;
use std::time::Duration;

use baton_tuning::{Budget, ShardId};

use super::bucket::Bucket;
use super::io::{Scrubbed, TransferIo, Unreadable};
use crate::effects::{Damaged, Report, Scrub};
use crate::protocol::Pace;
use crate::types::Moment;

/// A step counts as this much at least, for the files that it opens.
const LEAST_STEP_BYTES: u32 = 64 << 10;

/// The most that is read before the transfers have their turn again.
const SLICE_BYTES: u32 = 1 << 20;

#[derive(Debug)]
pub(super) struct Scrubbing {
    rate: Budget,
    /// At the lower of `rate` and the recovery budget.
    bucket: Bucket,
    /// The first is under way.
    queue: VecDeque<(ShardId, Scrub)>,
    /// Transfers have the budget to themselves until then.
    paused_until: Moment,
    pause: Duration,
}

fn lower(one: Budget, other: Budget) -> Budget {
    match (one, other) {
        (Budget::Unlimited, lower) | (lower, Budget::Unlimited) => lower,
        (Budget::BytesPerSecond(one), Budget::BytesPerSecond(other)) => {
            Budget::BytesPerSecond(one.min(other))
        }
    }
}

impl Scrubbing {
    pub fn new(rate: Budget, budget: Budget, pause: Duration, now: Moment) -> Self {
        Self {
            rate,
            bucket: Bucket::new(lower(rate, budget), LEAST_STEP_BYTES..=SLICE_BYTES, now),
            queue: VecDeque::new(),
            paused_until: now,
            pause,
        }
    }

    pub fn set_budget(&mut self, budget: Budget) {
        self.bucket.set_budget(lower(self.rate, budget));
    }

    pub fn queue(&mut self, shard: ShardId, scrub: Scrub) {
        self.queue.push_back((shard, scrub));
    }

    /// A transfer has used the budget.
    pub fn give_way(&mut self, now: Moment) {
        self.paused_until = now + self.pause;
    }

    /// Whether it could read more at once.
    pub fn has_work(&self, now: Moment) -> bool {
        let may_read = now >= self.paused_until && self.bucket.allowance(Pace::Budgeted).is_some();
        may_read && !self.queue.is_empty()
    }

    pub fn poll(&mut self, io: &mut dyn TransferIo) {
        self.bucket.refill(io.now());
        let mut bytes = 0;
        while bytes < SLICE_BYTES as usize
            && io.now() >= self.paused_until
            && let Some(most_bytes) = self.bucket.allowance(Pace::Budgeted)
            && let Some((shard, scrub)) = self.queue.front()
        {
            let (shard, step) = (*shard, io.scrub(*shard, scrub, most_bytes as usize));
            let read = step.map_or(0, |it| it.bytes).max(LEAST_STEP_BYTES as usize);
            self.bucket.charge(Pace::Budgeted, read);
            bytes += read;
            match (step, scrub) {
                (
                    Ok(Scrubbed {
                        is_finished: false, ..
                    }),
                    _,
                ) => continue,
                (Ok(_), _) => {}
                (Err(Unreadable), Scrub::Log(_)) => io.report(shard, Report::Damaged(Damaged::Log)),
                (Err(Unreadable), Scrub::Snapshot(_)) => {
                    io.report(shard, Report::Damaged(Damaged::Snapshot))
                }
            }
            io.report(shard, Report::Scrubbed);
            self.queue.pop_front();
        }
    }
}
