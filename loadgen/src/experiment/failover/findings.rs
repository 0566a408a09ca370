//! The report of `failover`.

use std::time::Duration;

use super::fault::Fault;
use super::options::{Measure, Place};
use super::{PeerResults, PeerRun, Run, Trial};
use crate::arguments::name_of;
use crate::measure::{as_millis, median};
use crate::report::{Axis, Figure, Hue, Line, Panel, Report, Row, Stroke, Timeline};
use crate::terminal::millis;

/// The measure that other systems get too.
const COMPARED: Measure = Measure::Busy(Place::OtherNode);
const MEDIAN_ELSEWHERE: Duration = Duration::from_millis(40);
const WORST_ELSEWHERE: Duration = Duration::from_millis(100);
/// For the other measures.
const MEDIAN: Duration = Duration::from_millis(60);

fn times(trials: &[Trial], time: fn(&Trial) -> Duration) -> Vec<Duration> {
    trials.iter().map(time).collect()
}

fn longest(times: &[Duration]) -> Duration {
    times.iter().copied().max().unwrap_or_default()
}

fn pause_cells(row: Row, fault: Fault, trials: &[Trial]) -> Row {
    let (pauses, quiet) = (
        times(trials, |it| it.pause),
        times(trials, |it| it.quiet_pause),
    );
    (row.text("fault", fault.name()))
        .count("faults", trials.len() as u64)
        .time("median pause", median(&pauses))
        .time("longest pause", longest(&pauses))
        .time("median without fault", median(&quiet))
        .time("pause without fault", longest(&quiet))
        .time("time to inject", median(&times(trials, |it| it.injection)))
}

impl Run {
    pub fn row(&self) -> Row {
        let row = Row::default().text("measure", name_of(self.measure));
        pause_cells(row, self.fault, &self.trials)
            .percentiles(&self.latencies)
            .count("errors", self.traces.iter().map(|it| it.errors()).sum())
    }

    fn target(&self) -> Duration {
        match self.measure {
            COMPARED => MEDIAN_ELSEWHERE,
            _ => MEDIAN,
        }
    }

    fn title(&self) -> String {
        format!("{}, {}", self.fault.name(), self.measure.words())
    }

    fn judge(&self, report: &mut Report) {
        let (title, count, target) = (self.title(), self.trials.len(), self.target());
        let pauses = times(&self.trials, |it| it.pause);
        let (middle, worst) = (median(&pauses), longest(&pauses));
        let quiet = longest(&times(&self.trials, |it| it.quiet_pause));
        let (is_met, limits) = match self.measure {
            COMPARED => (
                middle <= target && worst <= WORST_ELSEWHERE,
                format!("the median is at most {target:?}, and the worst {WORST_ELSEWHERE:?}"),
            ),
            Measure::Busy(_) => (
                middle <= target,
                format!("the median is at most {target:?}"),
            ),
            Measure::Idle(_) | Measure::New => {
                (worst <= target, format!("each is at most {target:?}"))
            }
        };
        let [middle, worst, quiet] = [middle, worst, quiet].map(millis);
        let measured = format!(
            "median {middle}, worst {worst}; the longest without a fault {quiet}; timeout {:?}",
            self.timeout
        );
        report.judge(
            format_args!("After {title}: of {count} pauses, {limits}"),
            Some((is_met, measured)),
        );
    }

    fn panel(&self) -> Panel {
        let line = |name, hue, pauses: Vec<Duration>| {
            let pauses = pauses.into_iter().map(as_millis);
            Line::new(name, hue, (1..).map(f64::from).zip(pauses))
        };
        let trials = &self.trials;
        let lines = [
            line("target", Hue::Orange, vec![self.target(); trials.len()]),
            line("before it", Hue::Grey, times(trials, |it| it.quiet_pause)).drawn(Stroke::Dots),
            line("after it", Hue::Teal, times(trials, |it| it.pause)).drawn(Stroke::Dots),
        ];
        Panel::new(self.title(), lines)
    }
}

impl PeerRun {
    pub fn row(&self) -> Row {
        system_row(&self.system, &self.timing, self.fault, &self.trials)
    }
}

fn system_row(system: &str, timing: &str, fault: Fault, trials: &[Trial]) -> Row {
    let row = Row::default().text("system", system).text("timing", timing);
    pause_cells(row, fault, trials)
}

pub(super) fn describe(report: &mut Report, runs: &[Run], peers: PeerResults) {
    runs.iter().for_each(|run| run.judge(report));
    let (compared, others): (Vec<_>, Vec<_>) = runs.iter().partition(|it| it.measure == COMPARED);
    if !runs.is_empty() {
        report.figures.push(Figure {
            title: "The longest pause at each fault".into(),
            caption: "Beside it, that of the stretch before the fault.".into(),
            x: Axis::linear("fault"),
            y: Axis::linear("milliseconds"),
            panels: runs.iter().map(Run::panel).collect(),
        });
    }
    if !compared.is_empty() {
        let timelines = (compared.iter()).filter_map(|run| {
            Some(Timeline::whole(
                run.fault.name(),
                Hue::Teal,
                run.traces.first()?,
            ))
        });
        report.plot("through the faults", timelines);
    }
    let caption = "Those of a busy client of another node. A pause is a time without an \
                   acknowledgement. The percentiles are of the whole run.";
    report.table("Pauses", caption, compared.iter().map(|it| it.row()));
    if !others.is_empty() {
        let caption = "An idle client's pause is the latency of its write, which is sent once the \
                       fault has been injected. Without a fault, it is that of its earlier writes.";
        report.table("Other clients", caption, others.iter().map(|it| it.row()));
    }
    if !peers.runs.is_empty() {
        let own =
            (compared.iter()).map(|it| system_row("Baton", "as set here", it.fault, &it.trials));
        let caption = "Each trial of another system has a new cluster, on the same links and at the \
                       same rate. After 10 ms without an acknowledgement, its client tries every \
                       node every 2 ms. A timing is a heartbeat and the least election timeout.";
        let rows = own.chain(peers.runs.iter().map(PeerRun::row));
        report.table("Beside other systems", caption, rows);
    }
    if !peers.search.is_empty() {
        let caption = "Timings were tried downward, under the same load and with no fault, until \
                       one did not keep its leader.";
        report.table("The search for stable timings", caption, peers.search);
    }
}
