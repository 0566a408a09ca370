//! The targets, tables and figures of `lag`.

use std::time::Duration;

use baton_tuning::{Budget, Validation};

use super::run::{LEAD, Mode, Options, Run};
use crate::experiment::numbers::{as_millis, median, si};
use crate::measure::{Latencies, per_second};
use crate::report::timeline::{self, Timeline};
use crate::report::{Axis, Figure, Hue, Line, Panel, Report, Row, Table};
use crate::terminal::millis;

const GIGABYTE: u64 = 1_000_000_000;
/// A shorter transfer is mostly the bucket's burst, and the last slots, which are free.
const LONG_TRANSFER: Duration = Duration::from_secs(5);

type Finding = Option<(bool, String)>;

pub(super) fn describe(report: &mut Report, options: &Options, runs: &[Run]) {
    let mut pauses = Vec::new();
    for &mode in &options.modes {
        let under = |validation| {
            let of_mode = runs.iter().filter(|run| run.cell.mode == mode);
            Vec::from_iter(of_mode.filter(|run| run.cell.validation == validation))
        };
        let (original, seamless) = (under(Validation::Original), under(Validation::Seamless));
        judge(report, mode, options.budget, &original, &seamless);
        let seamless = typical(&seamless, Run::pause_millis);
        let largest = Vec::from_iter([&original, &seamless].into_iter().flat_map(|it| it.last()));
        report.figures.extend(over_time(&largest));
        pauses.push(pause_panel(mode, &original, &seamless));
    }
    report.figures.insert(
        report.figures.len().min(1),
        Figure {
            title: "The pause at re-election, by lag".into(),
            caption: "The longest time without an acknowledgement, in the median run.".into(),
            x: Axis::log("megabytes behind"),
            y: Axis::log("milliseconds"),
            panels: pauses,
        },
    );
    let recovery = runs.iter().map(|run| run.recovery_cells(run.row()));
    let latency = (runs.iter()).map(|run| run.row().percentiles(&run.recovery_latencies()));
    report.tables = vec![
        Table::new(
            "Pauses",
            "The pause at re-election is the longest from when the node stood until a second after \
             it served. Activation is from standing to serving, by the node's own clock.",
            runs.iter().map(Run::pause_row),
        ),
        Table::new(
            "Recovery",
            "Memory is the returning node's at its peak. By snapshot the table is as large as the \
             lag, so what counts is the part beyond the smallest current replica's.",
            recovery,
        ),
        Table::new(
            "Latency during recovery",
            "From the election until the node had caught up.",
            latency,
        ),
    ];
}

fn judge(report: &mut Report, mode: Mode, budget: Budget, original: &[&Run], seamless: &[&Run]) {
    let by_pause = typical(seamless, Run::pause_millis);
    let targets = [
        (
            "the pause does not grow with the lag (at the largest it is within twice that at the \
             smallest, or within the pause without a fault)",
            flat_pause(&by_pause).map(|it| with_worst(it, seamless, Run::pause_millis, " ms")),
        ),
        (
            "at 1 GB the pause is at least 100 times shorter than the original's",
            advantage(original, &by_pause),
        ),
        (
            "during recovery, p99 is within twice the fault-free p99",
            latency(&typical(seamless, Run::slowdown))
                .map(|it| with_worst(it, seamless, Run::slowdown, "×")),
        ),
        (
            "transfers of over 5 s are within 10% of the budget",
            pace(seamless, budget),
        ),
        (
            "memory does not grow with the lag (from the smallest to 1 GB or more, by under 5% of \
             it, beyond a current replica's)",
            flat_memory(&typical(seamless, Run::extra_megabytes))
                .map(|it| with_worst(it, seamless, Run::extra_megabytes, " MB")),
        ),
    ];
    for (claim, finding) in targets {
        report.judge(format_args!("By {mode}: {claim}"), finding);
    }
}

/// For each lag, its median run by `figure`.
fn typical<'a>(runs: &[&'a Run], figure: fn(&Run) -> f64) -> Vec<&'a Run> {
    let lags = runs.chunk_by(|one, other| one.cell.size == other.cell.size);
    lags.map(|runs| *median(runs, |run| figure(run))).collect()
}

/// Says of a finding that it rests on medians, and what they leave out.
fn with_worst(
    (is_met, medians): (bool, String),
    runs: &[&Run],
    figure: fn(&Run) -> f64,
    unit: &str,
) -> (bool, String) {
    let (count, worst) = (
        runs.len(),
        runs.iter().map(|it| figure(it)).fold(0.0, f64::max),
    );
    (
        is_met,
        format!("medians: {medians}. The worst of {count} runs: {worst:.1}{unit}"),
    )
}

fn flat_pause(runs: &[&Run]) -> Finding {
    let [small, .., large] = runs else {
        return None;
    };
    let at = |run: &Run| format!("{} at {}", millis(run.pause()), si(run.cell.size));
    let quiet = large.pause_without_fault();
    let measured = format!(
        "{}, {}; {} without a fault",
        at(small),
        at(large),
        millis(quiet)
    );
    Some((large.pause() <= quiet.max(2 * small.pause()), measured))
}

fn advantage(original: &[&Run], seamless: &[&Run]) -> Finding {
    let pause = |runs: &[&Run]| Some(runs.iter().find(|it| it.cell.size == GIGABYTE)?.pause());
    let (original, seamless) = (pause(original)?, pause(seamless)?);
    let times = original.div_duration_f64(seamless);
    let (original, seamless) = (millis(original), millis(seamless));
    let measured = format!("{times:.0} times: a median of {seamless} against {original}");
    Some((times >= 100.0, measured))
}

fn latency(runs: &[&Run]) -> Finding {
    each(runs.iter().map(|run| {
        let times = run.slowdown();
        (
            times <= 2.0,
            format!("{times:.1}× at {}", si(run.cell.size)),
        )
    }))
}

fn pace(runs: &[&Run], budget: Budget) -> Finding {
    let Budget::BytesPerSecond(budget) = budget else {
        return None;
    };
    let long = runs
        .iter()
        .filter(|it| it.trace.transfer().1 > LONG_TRANSFER);
    each(long.map(|run| {
        let (bytes, time) = run.trace.transfer();
        let percent = 100.0 * per_second(bytes, time) / budget as f64;
        let measured = format!("{percent:.0}% of it at {}", si(run.cell.size));
        ((90.0..=110.0).contains(&percent), measured)
    }))
}

fn flat_memory(runs: &[&Run]) -> Finding {
    let [small, .., large] = runs else {
        return None;
    };
    let growth = large.extra_memory().saturating_sub(small.extra_memory());
    let at = |run: &Run| format!("{} at {}", si(run.extra_memory()), si(run.cell.size));
    let measured = format!("{}, {}", at(small), at(large));
    (large.cell.size >= GIGABYTE).then_some((growth < large.cell.size / 20, measured))
}

/// Met if all are.
fn each(findings: impl Iterator<Item = (bool, String)>) -> Finding {
    findings.reduce(|all, it| (all.0 && it.0, format!("{}, {}", all.1, it.1)))
}

fn over_time(runs: &[&&Run]) -> Vec<Figure> {
    let Some(first) = runs.first() else {
        return Vec::new();
    };
    let timelines = Vec::from_iter(runs.iter().map(|run| Timeline {
        title: format!(
            "{}: a pause of {}",
            run.cell.validation,
            millis(run.pause())
        ),
        hue: run.cell.validation.into(),
        trace: &run.trace,
        window: run.started.saturating_sub(LEAD)..run.trace.whole().end,
    }));
    let (size, mode) = (si(first.cell.size), first.cell.mode);
    let subject = format!("as a coordinator returns {size} behind, by {mode}");
    let mut figures = timeline::figures(&subject, &timelines);
    let memory = timelines.iter().map(|timeline| {
        let points = timeline.trace.readings.iter().map(|it| {
            let at = it.at.saturating_sub(timeline.window.start);
            (at.as_secs_f64(), it.resident_bytes as f64 / 1e6)
        });
        let line = Line::new("resident", timeline.hue, points).filled();
        Panel::new(&timeline.title, [line])
    });
    figures.push(Figure {
        title: format!("Memory {subject}"),
        caption: "The returning node's resident memory.".into(),
        x: figures[0].x,
        y: Axis::linear("megabytes"),
        panels: memory.collect(),
    });
    figures
}

fn pause_panel(mode: Mode, original: &[&Run], seamless: &[&Run]) -> Panel {
    let line = |name, hue, runs: &[&Run], pause: fn(&Run) -> Duration| {
        let points = (runs.iter()).map(|it| (it.cell.size as f64 / 1e6, as_millis(pause(it))));
        Line::new(name, hue, points).joined_dots()
    };
    let lines = [
        line("no fault", Hue::Grey, seamless, Run::pause_without_fault),
        line("original", Hue::Orange, original, Run::pause),
        line("seamless", Hue::Teal, seamless, Run::pause),
    ];
    Panel::new(format_args!("by {mode}"), lines)
}

impl Run {
    fn pause(&self) -> Duration {
        self.trace.pause(self.reelection.window())
    }

    fn pause_millis(&self) -> f64 {
        as_millis(self.pause())
    }

    fn pause_without_fault(&self) -> Duration {
        self.quiet.pause(self.quiet.whole())
    }

    fn recovery_latencies(&self) -> Latencies {
        let (measurements, serving) = (&self.trace.outcome.measurements, self.reelection.serving);
        // The writes that an activation held up are acknowledged just after it.
        let resumed = measurements.gaps(0, serving..Duration::MAX).next();
        let end = resumed.map_or(serving, |gap| gap.end).max(self.caught_up);
        measurements.sample(self.reelection.stood..end).latencies
    }

    fn recovery_p99(&self) -> Option<Duration> {
        self.recovery_latencies().percentile(99.0)
    }

    fn quiet_p99(&self) -> Option<Duration> {
        self.quiet.outcome.measurements.latencies().percentile(99.0)
    }

    /// A recovery in which nothing was acknowledged has no p99, and misses the target.
    fn slowdown(&self) -> f64 {
        let both = self.recovery_p99().zip(self.quiet_p99());
        both.map_or(f64::INFINITY, |(busy, quiet)| busy.div_duration_f64(quiet))
    }

    fn extra_memory(&self) -> u64 {
        self.peak_memory.saturating_sub(self.replica_memory)
    }

    fn extra_megabytes(&self) -> f64 {
        self.extra_memory() as f64 / 1e6
    }

    fn row(&self) -> Row {
        (Row::default().text("by", self.cell.mode))
            .text("validation", self.cell.validation)
            .bytes("lag", self.cell.size)
            .count("run", self.cell.number.into())
    }

    pub(super) fn pause_row(&self) -> Row {
        let (stood, status) = (self.reelection.stood, &self.reelection.status);
        (self.row().bytes("transferred", self.trace.transfer().0))
            .count("slots behind", status.last_activation_lag)
            .time("start to election", stood - self.started)
            .time("activation", status.last_activation)
            .time("pause at re-election", self.pause())
            .time(
                "pause until caught up",
                self.trace.pause(stood..self.caught_up),
            )
            .time("pause without fault", self.pause_without_fault())
            .count("errors", self.trace.errors())
    }

    pub(super) fn recovery_cells(&self, row: Row) -> Row {
        let (bytes, time) = self.trace.transfer();
        let speed = (!time.is_zero()).then(|| per_second(bytes, time) / 1e6);
        row.time(
            "election to caught up",
            self.caught_up - self.reelection.stood,
        )
        .time("transfer", time)
        .number("MB per s", speed, 1)
        .time("p99", self.recovery_p99())
        .time("p99 without fault", self.quiet_p99())
        .bytes("memory", self.peak_memory)
        .bytes("beyond a replica", self.extra_memory())
    }
}
