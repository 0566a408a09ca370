//! Measuring delays, and waiting for a silence.

use std::time::Duration;

use super::time::Moment;

/// A smoothed delay and its deviation, as TCP keeps them for its round trips (RFC 6298).
#[derive(Clone, Copy, Debug, Default)]
pub(crate) struct Delay(Option<(Duration, Duration)>);

impl Delay {
    pub fn add(&mut self, sample: Duration) {
        self.0 = Some(match self.0 {
            None => (sample, sample / 2),
            Some((mean, deviation)) => (
                (7 * mean + sample) / 8,
                (3 * deviation + mean.abs_diff(sample)) / 4,
            ),
        });
    }

    /// What few samples exceed. It lies at least `margin` above their mean.
    pub fn bound(self, margin: Duration) -> Option<Duration> {
        (self.0).map(|(mean, deviation)| mean + margin.max(4 * deviation))
    }
}

/// A wait that a pause of the waiting process cannot end. Its last part is taken in steps, and
/// each look at the clock takes one at most.
#[derive(Clone, Copy, Debug)]
pub struct Countdown {
    next: Moment,
    step: Duration,
    steps_left: u32,
}

impl Countdown {
    const STEPS: u32 = 3;

    pub fn new(now: Moment, length: Duration) -> Self {
        let step = length / 8;
        Self {
            next: now + (length - Self::STEPS * step),
            step,
            steps_left: Self::STEPS,
        }
    }

    /// When to look again.
    pub fn next(&self) -> Moment {
        self.next
    }

    pub fn has_ended(&mut self, now: Moment) -> bool {
        let is_due = now >= self.next;
        if is_due && self.steps_left > 0 {
            self.steps_left -= 1;
            self.next = (self.next + self.step).max(now + self.step * 3 / 4);
            return false;
        }
        is_due
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// When it ends for a process that looks when told to, but not before `resumed`.
    fn end(resumed: u64) -> Duration {
        let resumed = Moment(Duration::from_millis(resumed));
        let mut countdown = Countdown::new(Moment::default(), Duration::from_millis(32));
        loop {
            let now = countdown.next().max(resumed);
            if countdown.has_ended(now) {
                return now.0;
            }
        }
    }

    #[test]
    fn a_countdown_ends_on_time_or_well_after_a_pause() {
        assert_eq!([0, 1000].map(end), [32, 1011].map(Duration::from_millis));
    }
}
