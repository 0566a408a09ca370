//! When to send something again.

use std::time::Duration;

use super::outbox::Outbox;
use crate::types::Moment;

/// It waits longer each time, so that repeats do not bury a peer that is merely slow.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Retry {
    first_wait: Duration,
    wait: Duration,
    since: Moment,
}

impl Retry {
    const MOST_GROWTH: u32 = 8;

    pub fn new(first_wait: Duration, now: Moment) -> Self {
        Self {
            first_wait,
            wait: first_wait,
            since: now,
        }
    }

    /// There was progress, or there is nothing to wait for: start over.
    pub fn reset(&mut self, now: Moment) {
        *self = Self::new(self.first_wait, now);
    }

    /// Whether it is time. If so, the next wait begins.
    pub fn fires(&mut self, out: &mut Outbox) -> bool {
        let is_due = out.is_due(self.since + self.wait);
        if is_due {
            self.since = out.now();
            self.wait = (self.wait * 2).min(self.first_wait * Self::MOST_GROWTH);
        }
        is_due
    }
}
