//! Baton's targets for speed, and how the figures stand against them.

use std::fmt::{self, Display};

use serde::Serialize;

use super::figures::{Figures, Metric, Series, Spread};
use crate::report::Verdict;

/// The writes per second at which Baton's p99 is held against etcd's.
pub(super) const PACED_RATE: u64 = 100_000;

#[derive(Clone, Copy, Debug, Serialize)]
#[serde(rename_all = "snake_case")]
pub(super) enum Bound {
    AtLeast(f64),
    AtMost(f64),
    Under(f64),
}

/// One condition of a target. Targets 1 and 6 have two.
#[derive(Clone, Debug, Serialize)]
pub(super) struct Check {
    pub target: u8,
    pub what: &'static str,
    pub bound: Bound,
    pub measured: Option<Spread>,
    pub verdict: Verdict,
    /// How far the median is on the good side of the bound, as a percentage of the bound.
    pub margin_percent: Option<f64>,
}

/// Judges the figures, for which Baton was paced at `rate`.
pub(super) fn judge(figures: &Figures, rate: u64) -> Vec<Check> {
    use Bound::*;
    use Metric::*;
    let ours = |metric| figures.get("baton", metric);
    let over = |peer, metric| ours(metric).over(&figures.get(peer, metric));
    let [etcd, nats] = ["etcd", "nats"].map(|peer| figures.get(peer, SingleP50Ms));
    let single = ours(SingleP50Ms).over(&etcd.pair(&nats, f64::min));
    let paced = match rate {
        PACED_RATE => over("etcd", PacedP99Ms),
        _ => Series::default(),
    };
    let (peak, benchmark) = (over("redis", PeakPerS), over("redis", BenchmarkPerS));
    let reads = ours(ReadsPerS).over(&ours(PeakPerS));
    let checks = [
        (1, "peak writes, over Redis's", AtLeast(5.0), peak),
        (1, "p99 at that peak, ms", Under(50.0), ours(PeakP99Ms)),
        (2, "redis-benchmark, over Redis's", AtLeast(1.5), benchmark),
        (3, "one write, over etcd's or NATS's", AtMost(0.5), single),
        (4, "p99 at 100k/s, over etcd's at 1k", AtMost(1.0), paced),
        (5, "peak reads, over peak writes", AtLeast(1.0), reads),
        (6, "idle memory, MiB", Under(64.0), ours(IdleMib)),
        (6, "idle CPU, % of a core", Under(3.0), ours(IdleCpuPercent)),
    ];
    Vec::from(checks.map(|(target, what, bound, series)| {
        let measured = series.spread();
        let median = measured.as_ref().map(|it| it.median);
        Check {
            target,
            what,
            bound,
            measured,
            verdict: median.map_or(Verdict::NotMeasured, |it| bound.verdict(it)),
            margin_percent: median.map(|it| bound.margin(it) * 100.0),
        }
    }))
}

impl Bound {
    fn verdict(self, value: f64) -> Verdict {
        let met = match self {
            Self::AtLeast(bound) => value >= bound,
            Self::AtMost(bound) => value <= bound,
            Self::Under(bound) => value < bound,
        };
        if met { Verdict::Met } else { Verdict::Missed }
    }

    fn margin(self, value: f64) -> f64 {
        match self {
            Self::AtLeast(bound) => value / bound - 1.0,
            Self::AtMost(bound) | Self::Under(bound) => 1.0 - value / bound,
        }
    }
}

impl Display for Bound {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(&match self {
            Self::AtLeast(bound) => format!("at least {bound}"),
            Self::AtMost(bound) => format!("at most {bound}"),
            Self::Under(bound) => format!("under {bound}"),
        })
    }
}

#[cfg(test)]
mod tests {
    use super::Verdict::{Met, Missed, NotMeasured};
    use super::*;

    #[test]
    fn each_target_is_judged_on_its_own_figures_or_not_at_all() {
        let mut figures = Figures::default();
        for (metric, values) in [
            (Metric::PeakPerS, &[("baton", 400.0), ("redis", 100.0)][..]),
            (Metric::PeakP99Ms, &[("baton", 50.0)]),
            (Metric::BenchmarkPerS, &[("baton", 300.0), ("redis", 100.0)]),
            (Metric::SingleP50Ms, &[("baton", 1.5), ("etcd", 4.0)]),
            (Metric::PacedP99Ms, &[("baton", 7.0), ("etcd", 7.0)]),
            (Metric::ReadsPerS, &[("baton", 399.0)]),
            (Metric::IdleMib, &[("baton", 32.0)]),
        ] {
            for &(subject, value) in values {
                figures.record(1, subject, metric, value);
            }
        }
        let checks = judge(&figures, PACED_RATE);
        let verdicts = Vec::from_iter(checks.iter().map(|it| it.verdict));
        assert_eq!(verdicts[..4], [Missed, Missed, Met, NotMeasured]);
        assert_eq!(verdicts[4..], [Met, Missed, Met, NotMeasured]);
        assert_eq!(checks[0].margin_percent.map(f64::round), Some(-20.0));
        assert_eq!(checks[6].margin_percent, Some(50.0));

        figures.record(1, "nats", Metric::SingleP50Ms, 2.0);
        let checks = judge(&figures, PACED_RATE / 2);
        assert_eq!(checks[3].margin_percent, Some(-50.0));
        assert_eq!(checks[4].verdict, NotMeasured);
    }
}
