//! What was measured, round by round.

use std::collections::BTreeMap;

use serde::Serialize;

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize)]
#[serde(rename_all = "snake_case")]
pub(super) enum Metric {
    PeakPerS,
    PeakP50Ms,
    PeakP99Ms,
    BenchmarkPerS,
    ScriptsPerS,
    SingleP50Ms,
    SingleP99Ms,
    PacedP50Ms,
    PacedP99Ms,
    ReadsPerS,
    ReadsP99Ms,
    IdleMib,
    IdleCpuPercent,
    CpuNsPerWrite,
    BusiestCpuNsPerWrite,
    ClientCpuNsPerWrite,
    DiskBytesPerWrite,
    WritesPerBatch,
    CallsPerBatch,
    SyncsPerBatch,
    FlushesPerBatch,
    SyncUs,
    DiskMibPerS,
    RoundTripUs,
}

impl Metric {
    pub fn heading(self) -> &'static str {
        match self {
            Self::PeakPerS => "Peak writes per second",
            Self::PeakP50Ms => "Median at peak, ms",
            Self::PeakP99Ms => "p99 at peak, ms",
            Self::BenchmarkPerS => "redis-benchmark, SETs per second",
            Self::ScriptsPerS => "redis-benchmark, scripts per second",
            Self::SingleP50Ms => "One write at a time: median, ms",
            Self::SingleP99Ms => "One write at a time: p99, ms",
            Self::PacedP50Ms => "At a fixed rate: median, ms",
            Self::PacedP99Ms => "At a fixed rate: p99, ms",
            Self::ReadsPerS => "Peak linearizable reads per second",
            Self::ReadsP99Ms => "p99 of those reads, ms",
            Self::IdleMib => "Idle laptop node: resident MiB",
            Self::IdleCpuPercent => "Idle laptop node: % of a core",
            Self::CpuNsPerWrite => "CPU per write per node at peak, ns",
            Self::BusiestCpuNsPerWrite => "The same on the busiest node, ns",
            Self::ClientCpuNsPerWrite => "The same in the load generator, ns",
            Self::DiskBytesPerWrite => "Bytes to disk per write per node",
            Self::WritesPerBatch => "Writes per batch at peak",
            Self::CallsPerBatch => "System calls per batch per node",
            Self::SyncsPerBatch => "Syncs per batch per node",
            Self::FlushesPerBatch => "Flushes of the whole disk per batch",
            Self::SyncUs => "Floor: a synced 4 KiB write, median µs",
            Self::DiskMibPerS => "Floor: synced 1 MiB writes, MiB/s",
            Self::RoundTripUs => "Floor: loopback round trip, median µs",
        }
    }
}

/// One value for each round that had one.
#[derive(Clone, Debug, Default)]
pub(super) struct Series(BTreeMap<u32, f64>);

/// A series in brief.
#[derive(Clone, Debug, PartialEq, Serialize)]
pub(super) struct Spread {
    pub median: f64,
    pub min: f64,
    pub max: f64,
    /// In the order of the rounds.
    pub samples: Vec<f64>,
}

impl Series {
    /// Combines the values of the same round, so that the machine's drift touches both alike.
    pub fn pair(&self, other: &Self, combine: impl Fn(f64, f64) -> f64) -> Self {
        let pair = |(&round, &value)| Some((round, combine(value, *other.0.get(&round)?)));
        let pairs = self.0.iter().filter_map(pair);
        Self(pairs.filter(|(_, value)| value.is_finite()).collect())
    }

    pub fn over(&self, other: &Self) -> Self {
        self.pair(other, |this, other| this / other)
    }

    pub fn spread(&self) -> Option<Spread> {
        let samples = Vec::from_iter(self.0.values().copied());
        let mut sorted = samples.clone();
        sorted.sort_by(f64::total_cmp);
        let (&min, &max) = sorted.first().zip(sorted.last())?;
        let median = sorted[(sorted.len() - 1) / 2].midpoint(sorted[sorted.len() / 2]);
        Some(Spread {
            median,
            min,
            max,
            samples,
        })
    }
}

/// Everything that a comparison has found.
#[derive(Debug, Default)]
pub(super) struct Figures {
    /// Each metric's subjects, in the order of their first measurement.
    series: BTreeMap<Metric, Vec<(String, Series)>>,
    /// What a reader of the figures must be told.
    pub notes: Vec<String>,
    pub failures: Vec<String>,
    /// How each peer is run.
    pub peers: BTreeMap<&'static str, PeerSetup>,
}

/// A peer's version, and the load under which it did best.
#[derive(Clone, Debug, Serialize)]
pub(super) struct PeerSetup {
    pub version: String,
    pub best: Option<Shape>,
}

/// How many connections there are, and how many writes are outstanding on each.
#[derive(Clone, Copy, Debug, Serialize)]
pub(super) struct Shape {
    pub connections: usize,
    pub depth: usize,
}

impl Figures {
    /// Keeps a value, unless it is a quotient by zero.
    pub fn record(&mut self, round: u32, subject: &str, metric: Metric, value: f64) {
        if !value.is_finite() {
            return;
        }
        let subjects = self.series.entry(metric).or_default();
        match subjects.iter_mut().find(|(name, _)| name == subject) {
            Some((_, series)) => _ = series.0.insert(round, value),
            None => subjects.push((subject.into(), Series([(round, value)].into()))),
        }
    }

    pub fn note(&mut self, note: impl Into<String>) {
        let note = note.into();
        if !self.notes.contains(&note) {
            eprintln!("note: {note}");
            self.notes.push(note);
        }
    }

    /// The series, which is empty if it was not measured.
    pub fn get(&self, subject: &str, metric: Metric) -> Series {
        let found = self.iter().find(|it| (it.0, it.1) == (metric, subject));
        found.map(|it| it.2.clone()).unwrap_or_default()
    }

    pub fn iter(&self) -> impl Iterator<Item = (Metric, &str, &Series)> {
        self.series.iter().flat_map(|(&metric, subjects)| {
            (subjects.iter()).map(move |(subject, series)| (metric, subject.as_str(), series))
        })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_ratio_is_taken_within_each_round_that_has_both_values() {
        let ours = Series([(1, 10.0), (2, 1000.0), (3, 60.0), (4, 5.0)].into());
        let theirs = Series([(1, 2.0), (3, 20.0), (4, 0.0)].into());
        let ratio = ours.over(&theirs).spread().unwrap();
        assert_eq!((ratio.min, ratio.median, ratio.max), (3.0, 4.0, 5.0));
        assert_eq!(ratio.samples, [5.0, 3.0]);
        assert_eq!(theirs.spread().unwrap().median, 2.0);
        assert_eq!(ours.over(&Series::default()).spread(), None);
    }
}
