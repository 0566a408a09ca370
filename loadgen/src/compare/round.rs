//! One round: where its measurements are made, and where they go.

use std::path::Path;
use std::time::Duration;

use anyhow::Result;

use super::figures::{Figures, Metric};
use super::options::{Options, Part, System};
use crate::interrupt;
use crate::measure::{Latencies, as_millis};
use crate::testbed::Usage;

pub(super) struct Round<'a> {
    pub options: &'a Options,
    /// A scratch directory on the disk that is measured.
    pub dir: &'a Path,
    pub figures: &'a mut Figures,
    pub number: u32,
}

impl Round<'_> {
    /// Runs a step. Its failure is reported, and costs no other step its result.
    pub fn attempt(&mut self, what: &str, step: impl FnOnce(&mut Self) -> Result<()>) {
        if interrupt::check().is_err() {
            return;
        }
        if let Err(error) = step(self)
            && interrupt::check().is_ok()
        {
            let failure = format!("round {}, {what}: {error:#}", self.number);
            eprintln!("failed: {failure}");
            self.figures.failures.push(failure);
        }
    }

    /// Attempts a part, if `system` takes it.
    pub fn part(&mut self, system: System, part: Part, step: impl FnOnce(&mut Self) -> Result<()>) {
        if self.options.measures(system, part) {
            self.attempt(&format!("{} {part:?}", system.name()), step);
        }
    }

    pub fn announce(&self, what: &str) {
        eprintln!("round {} of {}: {what}", self.number, self.options.rounds);
    }

    pub fn record(&mut self, subject: &str, metric: Metric, value: f64) {
        self.figures.record(self.number, subject, metric, value);
    }

    /// Records the percentiles of a part that has them.
    pub fn record_latencies(&mut self, system: System, part: Part, latencies: &Latencies) {
        let metrics: &[_] = match part {
            Part::Peak => &[(Metric::PeakP50Ms, 50.0), (Metric::PeakP99Ms, 99.0)],
            Part::Single => &[(Metric::SingleP50Ms, 50.0), (Metric::SingleP99Ms, 99.0)],
            Part::Paced => &[(Metric::PacedP50Ms, 50.0), (Metric::PacedP99Ms, 99.0)],
            Part::Reads => &[(Metric::ReadsP99Ms, 99.0)],
            _ => &[],
        };
        for &(metric, percent) in metrics {
            if let Some(latency) = latencies.percentile(percent) {
                self.record(system.name(), metric, as_millis(latency));
            }
        }
    }

    /// Records what `writes` cost the nodes and this process.
    pub fn record_cpu(&mut self, system: System, used: &CpuTimes, writes: u64) {
        let busiest = used.nodes.iter().max().copied().unwrap_or_default();
        for (metric, time) in [
            (Metric::CpuNsPerWrite, used.per_node()),
            (Metric::BusiestCpuNsPerWrite, busiest),
            (Metric::ClientCpuNsPerWrite, used.client),
        ] {
            self.record(system.name(), metric, nanos_each(time, writes));
        }
    }
}

pub(super) fn nanos_each(time: Duration, count: u64) -> f64 {
    time.as_secs_f64() * 1e9 / count as f64
}

/// The CPU time of some nodes, and of this process.
pub(super) struct CpuTimes {
    pub nodes: Vec<Duration>,
    client: Duration,
}

impl CpuTimes {
    /// What is used while `work` runs.
    pub fn during<T>(nodes: &[u32], work: impl FnOnce() -> Result<T>) -> Result<(T, Self)> {
        let read = || -> Result<Vec<Duration>> {
            let pids = nodes.iter().copied().chain([std::process::id()]);
            pids.map(|pid| Ok(Usage::of(pid)?.cpu)).collect()
        };
        let before = read()?;
        let result = work()?;
        let times = read()?.into_iter().zip(before);
        let mut nodes = Vec::from_iter(times.map(|(after, before)| after.saturating_sub(before)));
        let client = nodes.pop().expect("this process is the last");
        Ok((result, Self { nodes, client }))
    }

    pub fn per_node(&self) -> Duration {
        self.nodes.iter().sum::<Duration>() / self.nodes.len() as u32
    }
}
