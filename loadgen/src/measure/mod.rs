//! What clients saw: counts, latencies and pauses, in all and over time.
//!
//! Nothing here knows Baton or reads a clock, so any driver can feed it. Times count from the
//! start of the run, and must not go back.

mod gaps;
mod latency;
#[cfg(test)]
mod tests;

use std::ops::Range;
use std::time::Duration;

pub use gaps::Gap;
use gaps::Gaps;
pub use latency::Latencies;
use latency::Packed;

pub const ALWAYS: Range<Duration> = Duration::ZERO..Duration::MAX;

const GRAINS_PER_INTERVAL: u32 = 10;
const TOTAL_DIGITS: u8 = 3;
const INTERVAL_DIGITS: u8 = 2;

/// How operations ended. Each is counted once.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, serde::Serialize)]
pub struct Counts {
    pub acknowledged: u64,
    /// Certainly not applied. This includes what was shed.
    pub failed: u64,
    /// Not answered, and perhaps applied.
    pub unknown: u64,
}

impl Counts {
    /// Those that were not acknowledged.
    pub fn lost(self) -> u64 {
        self.failed + self.unknown
    }
}

/// Operations that were due at the same time.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Cohort {
    /// When they should have been sent. Their latency counts from here.
    pub scheduled: Duration,
    pub count: u64,
}

/// How operations ended that were not acknowledged.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Loss {
    /// Certainly not applied.
    Failed,
    /// Perhaps applied.
    Unknown,
}

/// The operations that ended in some window of time.
#[derive(Clone, Debug)]
pub struct Sample {
    /// The window, in whole intervals.
    pub window: Range<Duration>,
    pub counts: Counts,
    /// The latencies of those that were acknowledged, within 1%.
    pub latencies: Latencies,
}

impl Sample {
    /// Acknowledgements per second.
    pub fn per_second(&self) -> f64 {
        let Range { start, end } = self.window;
        per_second(self.counts.acknowledged, end - start)
    }
}

#[derive(Clone, Debug)]
pub struct Measurements {
    interval: Duration,
    counts: Counts,
    latencies: Latencies,
    last_acknowledgement: Duration,
    closed: Vec<(Counts, Packed)>,
    /// The interval after the closed ones.
    open: (Counts, Latencies),
    shards: Vec<Gaps>,
}

impl Measurements {
    /// An empty record, whose time series has one point per `interval`, of at least 1 ms.
    pub fn new(shards: u16, interval: Duration) -> Self {
        let interval = interval.max(Duration::from_millis(1));
        Self {
            interval,
            counts: Counts::default(),
            latencies: Latencies::new(TOTAL_DIGITS),
            last_acknowledgement: Duration::ZERO,
            closed: Vec::new(),
            open: (Counts::default(), Latencies::new(INTERVAL_DIGITS)),
            shards: vec![Gaps::new(interval / GRAINS_PER_INTERVAL); shards.into()],
        }
    }

    /// Records that `shard` answered these operations at `now`.
    pub fn acknowledged(&mut self, shard: u16, now: Duration, cohorts: &[Cohort]) {
        self.advance(now);
        self.last_acknowledgement = now;
        self.shards[usize::from(shard)].acknowledged(now);
        for &Cohort { scheduled, count } in cohorts {
            let latency = now.saturating_sub(scheduled);
            self.counts.acknowledged += count;
            self.latencies.record(latency, count);
            self.open.0.acknowledged += count;
            self.open.1.record(latency, count);
        }
    }

    /// Records that `count` operations were given up at `now`. Those that were never made have
    /// no shard.
    pub fn lost(&mut self, shard: Option<u16>, now: Duration, loss: Loss, count: u64) {
        self.advance(now);
        if let Some(shard) = shard {
            self.shards[usize::from(shard)].failed(now);
        }
        for counts in [&mut self.counts, &mut self.open.0] {
            match loss {
                Loss::Failed => counts.failed += count,
                Loss::Unknown => counts.unknown += count,
            }
        }
    }

    pub fn counts(&self) -> Counts {
        self.counts
    }

    /// The latencies of all acknowledged operations, within 0.1%.
    pub fn latencies(&self) -> &Latencies {
        &self.latencies
    }

    pub fn last_acknowledgement(&self) -> Duration {
        self.last_acknowledgement
    }

    /// The step of the time series.
    pub fn interval(&self) -> Duration {
        self.interval
    }

    /// What ended in `window`, which is widened to whole intervals.
    pub fn sample(&self, window: Range<Duration>) -> Sample {
        let step = self.interval.as_nanos();
        let first = (window.start.as_nanos() / step).min(u32::MAX.into()) as u32;
        let end =
            (window.end.as_nanos().div_ceil(step)).clamp(first.into(), u32::MAX.into()) as u32;
        let indexes = first as usize..end as usize;
        let mut sample = Sample {
            window: self.interval * first..self.interval * end,
            counts: Counts::default(),
            latencies: Latencies::new(INTERVAL_DIGITS),
        };
        let open = indexes.contains(&self.closed.len());
        let open = open.then(|| (self.open.0, self.open.1.clone().take()));
        let closed = self.closed.iter().take(indexes.end).skip(indexes.start);
        for (counts, latencies) in closed.chain(&open) {
            sample.counts.acknowledged += counts.acknowledged;
            sample.counts.failed += counts.failed;
            sample.counts.unknown += counts.unknown;
            sample.latencies.add(latencies);
        }
        sample
    }

    /// One sample for each interval, up to the last in which something ended.
    pub fn series(&self) -> impl Iterator<Item = Sample> {
        let sample = |index| self.sample(self.interval * index..self.interval * (index + 1));
        (0..=self.closed.len() as u32).map(sample)
    }

    /// The gaps of `shard` that overlap `window`, whole and in order. Those shorter than a tenth
    /// of an interval are thinned to the longest in each tenth.
    pub fn gaps(&self, shard: u16, window: Range<Duration>) -> impl Iterator<Item = Gap> {
        self.shards[usize::from(shard)].overlapping(window)
    }

    /// The length of the longest gap that overlaps `window`, on the worst shard.
    pub fn longest_gap(&self, window: Range<Duration>) -> Duration {
        let gaps = (self.shards.iter()).flat_map(|shard| shard.overlapping(window.clone()));
        gaps.map(Gap::length).max().unwrap_or_default()
    }

    fn advance(&mut self, now: Duration) {
        let index = (now.as_nanos() / self.interval.as_nanos()) as usize;
        if index > self.closed.len() {
            let counts = std::mem::take(&mut self.open.0);
            self.closed.push((counts, self.open.1.take()));
            self.closed.resize_with(index, Default::default);
        }
    }
}

/// A rate, which is 0 over no time.
pub fn per_second(count: u64, time: Duration) -> f64 {
    match time.is_zero() {
        true => 0.0,
        false => count as f64 / time.as_secs_f64(),
    }
}

pub fn as_millis(time: Duration) -> f64 {
    time.as_secs_f64() * 1e3
}

/// The middle one of these times, or the mean of the two that are. There must be one.
pub fn median(times: &[Duration]) -> Duration {
    let mut times = times.to_vec();
    times.sort_unstable();
    (times[(times.len() - 1) / 2] + times[times.len() / 2]) / 2
}

/// The run whose figure is in the middle, or the higher of two that are. There must be one.
pub fn median_by<T>(runs: &[T], figure: impl Fn(&T) -> f64) -> &T {
    let mut runs = Vec::from_iter(runs);
    runs.sort_by(|one, other| figure(one).total_cmp(&figure(other)));
    runs[runs.len() / 2]
}
