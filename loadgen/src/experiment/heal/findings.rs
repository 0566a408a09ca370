//! The targets, tables and plots of a run.

use std::time::Duration;

use super::repair::Repair;
use super::run::{Run, Step};
use crate::report::{Axis, Figure, Hue, Line, Mark, Panel, Report, Row, Stroke, Timeline};
use crate::terminal::{grouped, millis};

const LONGEST_PAUSE: Duration = Duration::from_millis(50);
/// About half as many as the plot is pixels wide.
const MOST_POINTS: u32 = 480;

pub(super) fn describe(run: &Run, report: &mut Report) {
    let Run { trace, steps } = run;
    let (errors, measurements) = (trace.errors(), &trace.outcome.measurements);
    let acknowledged = measurements.counts().acknowledged;
    let measured = format!("{errors} errors, {} acknowledged", grouped(acknowledged));
    report.judge("No client sees an error", Some((errors == 0, measured)));

    let quiet = steps.iter().map(|it| run.quiet_pause(it)).max();
    let quiet = millis(quiet.unwrap_or_default());
    report.judge(
        format_args!("Clients pause for under {}", millis(LONGEST_PAUSE)),
        steps.iter().max_by_key(|it| run.pause(it)).map(|step| {
            let (pause, name) = (run.pause(step), step.name);
            let measured = format!("at `{name}`; the longest without a fault {quiet}");
            (
                pause < LONGEST_PAUSE,
                format!("{} {measured}", millis(pause)),
            )
        }),
    );

    report.figures.push(run.overview());
    let timeline = |step: &Step| {
        Timeline::whole(step.name, Hue::Teal, trace).during(step.before.start..step.during.end)
    };
    report.plot("in each step", steps.iter().map(timeline));
    let caption = "The time to notice counts from the damage, or from the start of a node that was \
                   down, and the time to heal from when it noticed. The node is asked every 20 ms. \
                   Damage is done again if a running node replaces the file before it has noticed, \
                   and the times are those of the last attempt. \
                   A pause is a time without an acknowledgement. That without a fault is of the \
                   stretch before the step.";
    report.table("Steps", caption, steps.iter().map(|it| run.row(it)));
    let whole = (Row::default().count("acknowledged", acknowledged))
        .percentiles(measurements.latencies())
        .count("errors", errors);
    report.table("The whole run", "All steps together.", [whole]);
}

impl Run {
    fn pause(&self, step: &Step) -> Duration {
        self.trace.pause(step.during.clone())
    }

    fn quiet_pause(&self, Step { before, .. }: &Step) -> Duration {
        (self.trace).pause_among(before.clone(), |gap| {
            before.start <= gap.start && gap.end <= before.end
        })
    }

    fn row(&self, step: &Step) -> Row {
        let repair = &step.repair;
        (Row::default().text("step", step.name))
            .count("node", step.node.get().into())
            .count("attempts", step.attempts)
            .time("time to notice", repair.noticed - repair.exposed)
            .time("time to heal", repair.healed - repair.noticed)
            .bytes("fetched", repair.fetched_bytes())
            .time("longest pause", self.pause(step))
            .time("pause without fault", self.quiet_pause(step))
            .count(
                "errors",
                self.trace.sample(step.during.clone()).counts.lost(),
            )
    }

    /// Throughput and the repairs, both as percentages so that they share an axis.
    fn overview(&self) -> Figure {
        let (trace, length) = (&self.trace, self.trace.whole().end);
        let interval = trace.outcome.measurements.interval();
        let width =
            interval * (length.div_duration_f64(interval * MOST_POINTS).ceil() as u32).max(1);
        let offered = trace.outcome.plan.pace.rate().unwrap_or(1);
        let starts = (0..)
            .map(|index| width * index)
            .take_while(|&it| it + width <= length);
        let throughput = starts.map(|start| {
            let share = trace.sample(start..start + width).per_second() / offered as f64;
            ((start + width / 2).as_secs_f64(), 100.0 * share)
        });
        let repairs = || self.steps.iter().map(|step| &step.repair);
        let lines = [
            Line::new("throughput", Hue::Teal, throughput).drawn(Stroke::Filled),
            Line::new("repair", Hue::Violet, repairs().flat_map(progress)),
            Line::new(
                "noticed",
                Hue::Orange,
                repairs().map(|it| (it.noticed.as_secs_f64(), 0.0)),
            )
            .drawn(Stroke::Dots),
        ];
        let marks = self.steps.iter().map(|step| Mark {
            x: step.repair.exposed.as_secs_f64(),
            label: step.name.into(),
            injected: true,
        });
        Figure {
            title: "Throughput and repair".into(),
            caption: format!(
                "Acknowledged writes in steps of {width:?}, of {} a second offered. A repair rises \
                 with what the node fetches, and ends when it is sound.",
                grouped(offered)
            ),
            // The last faults come close together, and their labels need room.
            x: Axis::linear("seconds").up_to(1.18 * length.as_secs_f64()),
            y: Axis::linear("percent").up_to(160.0),
            panels: vec![Panel {
                marks: marks.collect(),
                ..Panel::new("3 nodes, one fault at a time", lines)
            }],
        }
    }
}

/// A line from the fault to the end of its repair, and then a break.
fn progress(repair: &Repair) -> impl Iterator<Item = (f64, f64)> {
    let total = repair.fetched_bytes().max(1) as f64;
    let fetching =
        (repair.fetched.iter()).map(move |&(at, bytes)| (at, 100.0 * bytes as f64 / total));
    let start = [(repair.exposed, 0.0), (repair.noticed, 0.0)];
    let end = [(repair.healed, 100.0), (repair.healed, f64::NAN)];
    let points = start.into_iter().chain(fetching).chain(end);
    points.map(|(at, percent)| (at.as_secs_f64(), percent))
}
