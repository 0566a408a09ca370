//! Time as an argument. Only progress depends on it, never safety.

use std::ops::{Add, Sub};
use std::time::Duration;

/// A reading of one process's monotonic clock.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub struct Moment(pub Duration);

impl Add<Duration> for Moment {
    type Output = Self;

    fn add(self, duration: Duration) -> Self {
        Self(self.0 + duration)
    }
}

impl Sub for Moment {
    type Output = Duration;

    fn sub(self, earlier: Self) -> Duration {
        self.0.saturating_sub(earlier.0)
    }
}

/// Says when to send something again. It waits longer each time, so that
/// repeats do not bury a peer that is merely slow.
#[derive(Clone, Copy, Debug)]
pub struct Retry {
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
    pub fn fires(&mut self, now: Moment) -> bool {
        let due = now - self.since >= self.wait;
        if due {
            self.since = now;
            self.wait = (self.wait * 2).min(self.first_wait * Self::MOST_GROWTH);
        }
        due
    }
}
