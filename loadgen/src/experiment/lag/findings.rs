//! The targets, tables and figures of `lag`.

use std::time::Duration;

use baton_tuning::{Budget, Validation};

use super::run::{LEAD, Mode, Options, Run};
use crate::measure::{Latencies, as_millis, median_by, per_second};
use crate::report::{Axis, Figure, Finding, Hue, Line, Panel, Report, Row, Stroke, Timeline};
use crate::terminal::{millis, si};

const GIGABYTE: u64 = 1_000_000_000;
/// A shorter transfer is mostly the bucket's burst, and the last slots, which are free.
const LONG_TRANSFER: Duration = Duration::from_secs(5);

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
        plot_over_time(report, &largest);
        pauses.push(pause_panel(mode, &original, &seamless));
    }
    let figure = Figure {
        title: "The pause at re-election, by lag".into(),
        caption: "The longest time without an acknowledgement, in the median run.".into(),
        x: Axis::log("megabytes behind"),
        y: Axis::log("milliseconds"),
        panels: pauses,
    };
    report.figures.insert(report.figures.len().min(1), figure);
    let recovery = runs.iter().map(|run| run.recovery_cells(run.row()));
    let latency = (runs.iter()).map(|run| run.row().percentiles(&run.recovery_latencies()));
    let caption = "The pause at re-election is the longest from when the node stood until a second \
                   after it served. Activation is from standing to serving, by the node's own clock.";
    report.table("Pauses", caption, runs.iter().map(Run::pause_row));
    let caption = "Memory is the returning node's at its peak. By snapshot the table is as large as \
                   the lag, so what counts is the part beyond the smallest current replica's.";
    report.table("Recovery", caption, recovery);
    let caption = "From the election until the node had caught up.";
    report.table("Latency during recovery", caption, latency);
}

fn judge(report: &mut Report, mode: Mode, budget: Budget, original: &[&Run], seamless: &[&Run]) {
    let mut judge = |claim, finding| report.judge(format_args!("By {mode}: {claim}"), finding);
    judge(
        "the pause does not grow with the lag (at the largest it is within twice that at the \
         smallest, or within the pause without a fault)",
        on_medians(seamless, Run::pause_millis, " ms", flat_pause),
    );
    let claim = "at 1 GB the pause is at least 100 times shorter than the original's";
    judge(
        claim,
        advantage(original, &typical(seamless, Run::pause_millis)),
    );
    let claim = "during recovery, p99 is within twice the fault-free p99";
    judge(claim, on_medians(seamless, Run::slowdown, "×", latency));
    let claim = "transfers of over 5 s are within 10% of the budget";
    judge(claim, pace(seamless, budget));
    judge(
        "memory does not grow with the lag (from the smallest to 1 GB or more, by under 5% of it, \
         beyond a current replica's)",
        on_medians(seamless, Run::extra_megabytes, " MB", flat_memory),
    );
}

/// For each lag, its median run by `figure`.
fn typical<'a>(runs: &[&'a Run], figure: fn(&Run) -> f64) -> Vec<&'a Run> {
    let lags = runs.chunk_by(|one, other| one.cell.size == other.cell.size);
    lags.map(|runs| *median_by(runs, |run| figure(run)))
        .collect()
}

/// Judges the median runs by `figure`, and says what they leave out.
fn on_medians(
    runs: &[&Run],
    figure: fn(&Run) -> f64,
    unit: &str,
    judge: fn(&[&Run]) -> Finding,
) -> Finding {
    let (is_met, medians) = judge(&typical(runs, figure))?;
    let worst = runs.iter().map(|it| figure(it)).fold(0.0, f64::max);
    let worst = format!("The worst of {} runs: {worst:.1}{unit}", runs.len());
    Some((is_met, format!("medians: {medians}. {worst}")))
}

fn flat_pause(runs: &[&Run]) -> Finding {
    let [small, .., large] = runs else {
        return None;
    };
    let at = |run: &Run| format!("{} at {}", millis(run.pause()), si(run.cell.size));
    let quiet = large.pause_without_fault();
    let pauses = format!("{}, {}", at(small), at(large));
    let measured = format!("{pauses}; {} without a fault", millis(quiet));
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
        let (times, size) = (run.slowdown(), si(run.cell.size));
        (times <= 2.0, format!("{times:.1}× at {size}"))
    }))
}

fn pace(runs: &[&Run], budget: Budget) -> Finding {
    let Budget::BytesPerSecond(budget) = budget else {
        return None;
    };
    let transfers = runs.iter().map(|run| (run, run.trace.transfer()));
    let long = transfers.filter(|(_, (_, time))| *time > LONG_TRANSFER);
    each(long.map(|(run, (bytes, time))| {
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

fn plot_over_time(report: &mut Report, runs: &[&&Run]) {
    let Some(first) = runs.first() else { return };
    let timelines = Vec::from_iter(runs.iter().map(|run| {
        let (validation, pause) = (run.cell.validation, millis(run.pause()));
        let title = format!("{validation}: a pause of {pause}");
        let window = run.started.saturating_sub(LEAD)..run.trace.whole().end;
        Timeline::whole(title, validation.into(), &run.trace).during(window)
    }));
    let (size, mode) = (si(first.cell.size), first.cell.mode);
    let subject = format!("as a coordinator returns {size} behind, by {mode}");
    let memory = timelines.iter().map(|timeline| {
        let points = timeline.trace.readings.iter().map(|it| {
            let at = it.at.saturating_sub(timeline.window.start);
            (at.as_secs_f64(), it.resident_bytes as f64 / 1e6)
        });
        let line = Line::new("resident", timeline.hue, points).drawn(Stroke::Filled);
        Panel::new(&timeline.title, [line])
    });
    let (panels, throughput) = (memory.collect(), report.figures.len());
    report.plot(&subject, timelines);
    report.figures.push(Figure {
        title: format!("Memory {subject}"),
        caption: "The returning node's resident memory.".into(),
        x: report.figures[throughput].x,
        y: Axis::linear("megabytes"),
        panels,
    });
}

fn pause_panel(mode: Mode, original: &[&Run], seamless: &[&Run]) -> Panel {
    let line = |name, hue, runs: &[&Run], pause: fn(&Run) -> Duration| {
        let points = (runs.iter()).map(|it| (it.cell.size as f64 / 1e6, as_millis(pause(it))));
        Line::new(name, hue, points).drawn(Stroke::JoinedDots)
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
        self.quiet.longest_pause()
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
        self.quiet.outcome.latencies().percentile(99.0)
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
        let until_caught_up = self.trace.pause(stood..self.caught_up);
        (self.row().bytes("transferred", self.trace.transfer().0))
            .count("slots behind", status.last_activation_lag)
            .time("start to election", stood - self.started)
            .time("activation", status.last_activation)
            .time("pause at re-election", self.pause())
            .time("pause until caught up", until_caught_up)
            .time("pause without fault", self.pause_without_fault())
            .count("errors", self.trace.errors())
    }

    pub(super) fn recovery_cells(&self, row: Row) -> Row {
        let (bytes, time) = self.trace.transfer();
        let speed = (!time.is_zero()).then(|| per_second(bytes, time) / 1e6);
        let catching_up = self.caught_up - self.reelection.stood;
        row.time("election to caught up", catching_up)
            .time("transfer", time)
            .number("MB per s", speed, 1)
            .time("p99", self.recovery_p99())
            .time("p99 without fault", self.quiet_p99())
            .bytes("memory", self.peak_memory)
            .bytes("beyond a replica", self.extra_memory())
    }
}
