//! The pause that a client of another node sees when the coordinator dies or falls silent.

use std::time::Duration;

use anyhow::Result;
use baton_engine::NodeId;

use super::runner::{self, Links, Runner};
use super::traffic::{self, FIRST};
use crate::arguments::{one_to, parse_rate};
use crate::audit;
use crate::load::{Keys, Pace};
use crate::measure::as_millis;
use crate::recorder::{Recorder, Trace};
use crate::report::{Axis, Figure, Hue, Line, Panel, Report, Row, Stroke, Timeline};
use crate::terminal::{grouped, millis};
use crate::testbed::{PATIENCE, Testbed};

const NODES: u8 = 5;
/// Neither the coordinator nor its successor, so the client's writes are always forwarded.
const CLIENTS_NODE: NodeId = NodeId::new(NODES as u16);
/// The length of each stretch without a fault, and the least of each fault.
const STRETCH: Duration = Duration::from_millis(500);
const ALLOWANCE: Duration = Duration::from_millis(50);

#[derive(Debug, clap::Args)]
pub(super) struct Options {
    /// Faults of each kind
    #[arg(long, value_name = "N", default_value = "20", value_parser = one_to::<u32>(1000))]
    faults: u32,
    /// Writes per second
    #[arg(long, value_name = "N", default_value = "5000", value_parser = parse_rate)]
    rate: u64,
}

#[derive(Clone, Copy, Debug)]
enum Fault {
    Kill,
    Partition,
}

struct Run {
    fault: Fault,
    target: Duration,
    trace: Trace,
    /// The longest at each fault.
    pauses: Vec<Duration>,
    /// The longest in the stretch before each fault.
    quiet_pauses: Vec<Duration>,
}

pub(super) fn main(runner: &runner::Options, options: &Options) -> Result<()> {
    let expected = 2 * (3 * STRETCH * options.faults + Duration::from_secs(2));
    let runner = Runner::open(runner, "failover", Links::Cut, expected)?;
    let mut runs = Vec::new();
    for fault in [Fault::Kill, Fault::Partition] {
        runs.extend(runner.run(fault.name(), NODES, |testbed| {
            let run = Run::play(testbed, options, fault)?;
            runner.note_warnings(fault.name(), &run.trace);
            eprintln!("{}", run.row());
            Ok(run)
        })?);
    }
    let (rate, faults) = (grouped(options.rate), options.faults);
    let method = format!(
        "Five nodes take {rate} writes a second from a client of node 5. Node 1, the coordinator, \
         is killed {faults} times and cut off {faults} times, and after each it returns and is \
         elected again. Its successor is current, so the validation plays no part. Every \
         acknowledged write was read back, and the replicas were compared."
    );
    runner.publish("Failover", method, |report| describe(report, &runs))
}

impl Fault {
    fn name(self) -> &'static str {
        match self {
            Self::Kill => "kill -9",
            Self::Partition => "silent partition",
        }
    }
}

impl Run {
    fn play(testbed: &mut Testbed, options: &Options, fault: Fault) -> Result<Self> {
        let election = testbed.cluster().settings.election.clone();
        traffic::settle(testbed)?;
        let client = traffic::client(testbed, &[]).nodes([CLIENTS_NODE]);
        let plan = traffic::writes(Keys::Unique, Pace::per_second(options.rate));
        let mut recorder = Recorder::start(testbed, client.clone().build()?, plan, CLIENTS_NODE)?;
        let (mut calms, mut faults) = (Vec::new(), Vec::new());
        for _ in 0..options.faults {
            // The backlog of the last return must not count as a pause without a fault.
            recorder.play_for(STRETCH / 5)?;
            let calm = recorder.now();
            // Faults must fall anywhere between two heartbeats.
            recorder.play_for(STRETCH + election.heartbeat.mul_f64(fastrand::f64()))?;
            let down = recorder.inject(fault.name(), |testbed| match fault {
                Fault::Kill => testbed.kill(FIRST),
                Fault::Partition => testbed.silence(FIRST),
            })?;
            recorder.play_for(STRETCH)?;
            recorder.await_successor(FIRST)?;
            let before = recorder.load.counts().acknowledged;
            recorder.wait("service to resume", PATIENCE, |recorder| {
                Ok(recorder.load.counts().acknowledged > before)
            })?;
            let up = recorder.inject("returns", |testbed| match fault {
                Fault::Kill => testbed.start(FIRST),
                Fault::Partition => testbed.restore(FIRST),
            })?;
            traffic::settle(recorder.testbed)?;
            calms.push(calm..down);
            faults.push(down..up);
        }
        let trace = recorder.finish()?;
        audit::check_replicas(testbed)?;
        audit::check_writes(&client.build()?, &trace.outcome)?;
        let target = match fault {
            Fault::Kill => ALLOWANCE,
            Fault::Partition => election.timeout + ALLOWANCE,
        };
        Ok(Self {
            fault,
            target,
            pauses: faults.into_iter().map(|it| trace.pause(it)).collect(),
            quiet_pauses: calms.into_iter().map(|it| trace.pause_within(it)).collect(),
            trace,
        })
    }

    fn row(&self) -> Row {
        let longest = |pauses: &[Duration]| pauses.iter().copied().max();
        (Row::default().text("fault", self.fault.name()))
            .count("faults", self.pauses.len() as u64)
            .time("median pause", median(&self.pauses))
            .time("longest pause", longest(&self.pauses))
            .time("median without fault", median(&self.quiet_pauses))
            .time("pause without fault", longest(&self.quiet_pauses))
            .percentiles(self.trace.outcome.latencies())
            .count("errors", self.trace.errors())
    }

    fn panel(&self) -> Panel {
        let line = |name, hue, pauses: &[Duration]| {
            let pauses = pauses.iter().copied().map(as_millis);
            Line::new(name, hue, (1..).map(f64::from).zip(pauses))
        };
        let lines = [
            line("target", Hue::Orange, &vec![self.target; self.pauses.len()]),
            line("before it", Hue::Grey, &self.quiet_pauses).drawn(Stroke::Dots),
            line("after it", Hue::Teal, &self.pauses).drawn(Stroke::Dots),
        ];
        Panel::new(self.fault.name(), lines)
    }
}

fn describe<'a>(report: &mut Report, runs: &'a [Run]) {
    for run in runs {
        let (fault, faults, pause) = (run.fault.name(), run.pauses.len(), median(&run.pauses));
        let target = match run.fault {
            Fault::Kill => millis(run.target),
            Fault::Partition => format!("the timeout plus 50 ms, {}", millis(run.target)),
        };
        let quiet = millis(run.quiet_pauses.iter().copied().max().unwrap_or_default());
        let measured = format!("{}; the longest without a fault {quiet}", millis(pause));
        report.judge(
            format_args!("After {fault}, the median of {faults} pauses is at most {target}"),
            Some((pause <= run.target, measured)),
        );
    }
    report.figures.push(Figure {
        title: "The longest pause at each fault".into(),
        caption: "Beside it, that of the half second before the fault.".into(),
        x: Axis::linear("fault"),
        y: Axis::linear("milliseconds"),
        panels: runs.iter().map(Run::panel).collect(),
    });
    let timeline = |run: &'a Run| Timeline::whole(run.fault.name(), Hue::Teal, &run.trace);
    report.plot("through the faults", runs.iter().map(timeline));
    let caption =
        "A pause is a time without an acknowledgement. The percentiles are of the whole run.";
    report.table("Pauses", caption, runs.iter().map(Run::row));
}

/// There must be at least one.
fn median(times: &[Duration]) -> Duration {
    let mut times = times.to_vec();
    times.sort_unstable();
    (times[(times.len() - 1) / 2] + times[times.len() / 2]) / 2
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_median_of_an_even_count_lies_between_the_middle_two() {
        let seconds = Duration::from_secs;
        assert_eq!(median(&[90, 2, 4, 1].map(seconds)), seconds(3));
        assert_eq!(median(&[9, 1, 2].map(seconds)), seconds(2));
    }
}
