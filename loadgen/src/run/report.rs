//! The result of `run`, as text and as JSON.

use std::fmt;
use std::time::Duration;

use serde::Serialize;

use crate::load::Outcome;
use crate::measure::{ALWAYS, Counts, Latencies, Sample};
use crate::terminal::{grouped, millis};

/// What a load came to. It displays as the text of `baton-loadgen run`, and serializes as its JSON.
// Scripts depend on these names.
#[derive(Debug, Serialize)]
pub struct Report {
    offered_per_s: Option<u64>,
    window: Option<u64>,
    duration_s: f64,
    achieved_per_s: f64,
    #[serde(flatten)]
    counts: Counts,
    shed: u64,
    #[serde(flatten)]
    percentiles: Percentiles,
    longest_gap_ms: Millis,
    generator_limited: bool,
    warnings: Vec<String>,
    #[serde(skip_serializing_if = "Option::is_none")]
    series: Option<Vec<Point>>,
}

/// They are absent if nothing was acknowledged.
#[derive(Debug, Serialize)]
struct Percentiles {
    p50_ms: Option<Millis>,
    p99_ms: Option<Millis>,
    p999_ms: Option<Millis>,
    max_ms: Option<Millis>,
}

#[derive(Debug, Serialize)]
struct Point {
    start_s: f64,
    #[serde(flatten)]
    counts: Counts,
    #[serde(flatten)]
    percentiles: Percentiles,
}

#[derive(Clone, Copy, Debug)]
struct Millis(Duration);

impl Serialize for Millis {
    fn serialize<S: serde::Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        serializer.serialize_f64(self.0.as_micros() as f64 / 1e3)
    }
}

impl Report {
    /// How many operations were answered.
    pub fn acknowledged(&self) -> u64 {
        self.counts.acknowledged
    }

    /// How many were certainly not applied.
    pub fn failed(&self) -> u64 {
        self.counts.failed
    }

    /// How many may have been applied.
    pub fn unknown(&self) -> u64 {
        self.counts.unknown
    }

    /// Acknowledgements per second.
    pub fn per_second(&self) -> f64 {
        self.achieved_per_s
    }

    /// What a reader of the figures must be told, such as the first error.
    pub fn warnings(&self) -> &[String] {
        &self.warnings
    }

    pub(super) fn new(outcome: &Outcome, with_series: bool) -> Self {
        let measured = &outcome.measurements;
        let point = |sample: Sample| Point {
            start_s: sample.window.start.as_micros() as f64 / 1e6,
            counts: sample.counts,
            percentiles: Percentiles::of(&sample.latencies),
        };
        Self {
            offered_per_s: outcome.plan.pace.rate(),
            window: outcome.plan.pace.window(),
            duration_s: outcome.elapsed().as_secs_f64(),
            achieved_per_s: (outcome.achieved_per_second() * 10.0).round() / 10.0,
            counts: measured.counts(),
            shed: outcome.shed(),
            percentiles: Percentiles::of(measured.latencies()),
            longest_gap_ms: Millis(measured.longest_gap(ALWAYS)),
            generator_limited: outcome.generator_limit().is_some(),
            warnings: outcome.warnings(),
            series: with_series.then(|| measured.series().map(point).collect()),
        }
    }
}

impl Percentiles {
    fn of(latencies: &Latencies) -> Self {
        let at = |percent| latencies.percentile(percent).map(Millis);
        Self {
            p50_ms: at(50.0),
            p99_ms: at(99.0),
            p999_ms: at(99.9),
            max_ms: at(100.0),
        }
    }
}

impl fmt::Display for Report {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let achieved = grouped(self.achieved_per_s.round() as u64);
        write!(f, "throughput   {achieved} op/s")?;
        write!(f, " over {:.1} s", self.duration_s)?;
        if let Some(rate) = self.offered_per_s {
            writeln!(f, ", with {} op/s offered", grouped(rate))?;
        }
        if let Some(window) = self.window {
            writeln!(f, ", with {} outstanding", grouped(window))?;
        }
        let (counts, times) = (self.counts, &self.percentiles);
        let [failed, unknown] = [counts.failed, counts.unknown].map(grouped);
        let done = grouped(counts.acknowledged);
        write!(f, "operations   {done} acknowledged, ")?;
        writeln!(f, "{failed} failed, {unknown} unknown")?;
        let [p50, p99, p999, max] = [times.p50_ms, times.p99_ms, times.p999_ms, times.max_ms]
            .map(|time| time.map_or_else(|| "-".into(), |time| millis(time.0)));
        write!(f, "latency      p50 {p50}, p99 {p99}, ")?;
        writeln!(f, "p99.9 {p999}, max {max}")?;
        write!(f, "longest gap  {}", millis(self.longest_gap_ms.0))
    }
}
