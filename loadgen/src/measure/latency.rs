//! A distribution of latencies.

use std::time::Duration;

use hdrhistogram::Histogram;

/// A day, in microseconds. Anything longer is recorded as this.
const LONGEST: u64 = 86_400_000_000;

/// Latencies, to the microsecond. What it reports is rounded up, never down.
#[derive(Clone, Debug)]
pub struct Latencies(Histogram<u64>);

/// [`Latencies`] without their empty buckets, small enough to keep for every interval.
#[derive(Clone, Debug, Default)]
pub(super) struct Packed(Box<[(u64, u64)]>);

impl Latencies {
    /// An empty distribution that keeps this many significant digits, from 1 to 5.
    pub fn new(digits: u8) -> Self {
        Self(Histogram::new_with_max(LONGEST, digits).expect("the precision is in range"))
    }

    pub fn record(&mut self, latency: Duration, count: u64) {
        let micros = latency.as_nanos().div_ceil(1000).min(LONGEST.into());
        self.0.saturating_record_n(micros as u64, count);
    }

    /// The latency that this percentage of the operations stayed within, if there were any.
    /// 100 gives the maximum.
    pub fn percentile(&self, percent: f64) -> Option<Duration> {
        (!self.0.is_empty()).then(|| Duration::from_micros(self.0.value_at_percentile(percent)))
    }

    /// Adds all of `other`.
    pub fn merge(&mut self, other: &Self) {
        self.0.add(&other.0).expect("both have the same range");
    }

    /// Moves everything out.
    pub(super) fn take(&mut self) -> Packed {
        let buckets = self.0.iter_recorded();
        let buckets = buckets.map(|it| (it.value_iterated_to(), it.count_at_value()));
        let packed = Packed(buckets.collect());
        self.0.reset();
        packed
    }

    pub(super) fn add(&mut self, packed: &Packed) {
        for &(micros, count) in &packed.0 {
            self.0.saturating_record_n(micros, count);
        }
    }
}
