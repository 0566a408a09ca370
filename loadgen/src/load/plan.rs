//! How fast, and for how long.

use std::num::NonZeroU64;
use std::time::Duration;

use super::Workload;

const NANOS: u128 = 1_000_000_000;
/// Enough for a million operations a second at 8 ms each.
const WINDOW_OPERATIONS: usize = 24_576;
const WINDOW_BYTES: usize = 1 << 20;
const TICK: Duration = Duration::from_micros(500);
/// Bounds the time series of a long run.
const MAX_INTERVALS: u32 = 10_000;

/// When operations are sent.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Pace {
    /// On a schedule, whatever the cluster does.
    Open(Schedule),
    /// As fast as answers come, with this many operations outstanding.
    Closed(NonZeroU64),
}

impl Pace {
    /// An open loop at this many operations per second, or at 1 for 0.
    pub fn per_second(rate: u64) -> Self {
        Self::Open(Schedule(NonZeroU64::new(rate).unwrap_or(NonZeroU64::MIN)))
    }

    /// The operations per second of an open loop.
    pub fn rate(self) -> Option<u64> {
        match self {
            Self::Open(schedule) => Some(schedule.rate()),
            Self::Closed(_) => None,
        }
    }

    /// The operations outstanding in a closed loop.
    pub fn window(self) -> Option<u64> {
        match self {
            Self::Open(_) => None,
            Self::Closed(window) => Some(window.get()),
        }
    }

    /// A closed loop whose window keeps a cluster busy, and its queues short.
    pub fn max(workload: &Workload) -> Self {
        let window = (WINDOW_BYTES / workload.write_bytes()).clamp(4, WINDOW_OPERATIONS);
        Self::Closed(NonZeroU64::new(window as u64).expect("it is at least 4"))
    }
}

/// Evenly spaced operations, the first at time 0.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Schedule(NonZeroU64);

impl Schedule {
    pub fn rate(self) -> u64 {
        self.0.get()
    }

    /// When operation `index` is due.
    pub fn time_of(self, index: u64) -> Duration {
        Duration::from_nanos_u128(u128::from(index) * NANOS / u128::from(self.rate()))
    }

    /// How many operations are due before `time`.
    pub fn count_before(self, time: Duration) -> u64 {
        let count = (time.as_nanos().saturating_mul(self.rate().into())).div_ceil(NANOS);
        count.try_into().unwrap_or(u64::MAX)
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Plan {
    pub workload: Workload,
    pub pace: Pace,
    /// For how long, unless the load is stopped first.
    pub duration: Duration,
    /// An open loop sends what is due at most this often. The wait counts as latency.
    pub tick: Duration,
    /// The step of the time series.
    pub interval: Duration,
}

impl Plan {
    /// A plan with the default tick, and intervals of 100 ms unless it is very long.
    pub fn new(workload: Workload, pace: Pace, duration: Duration) -> Self {
        Self {
            workload,
            pace,
            duration,
            tick: TICK,
            interval: Duration::from_millis(100).max(duration / MAX_INTERVALS),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn counts_and_times_agree_at_awkward_rates() {
        for rate in [1, 3, 1000, 99_991, 7_000_003] {
            let schedule = Schedule(NonZeroU64::new(rate).unwrap());
            assert_eq!(schedule.count_before(Duration::from_secs(10)), rate * 10);
            for index in [0, 1, 2, 1000, 123_456_789] {
                let due = schedule.time_of(index);
                let just_after = due + Duration::from_nanos(1);
                assert_eq!(schedule.count_before(due), index);
                assert_eq!(schedule.count_before(just_after), index + 1);
            }
        }
    }
}
