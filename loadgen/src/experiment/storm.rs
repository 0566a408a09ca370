//! The coordinator is moved all the time, also to a node that stays far behind.

use std::ops::Range;
use std::time::Duration;

use anyhow::Result;
use baton_engine::{Admin, NodeId, ShardStatus};
use baton_tuning::{Detector, LocalCluster, Validation};

use super::runner::{self, Links, Runner};
use super::traffic::{self, FIRST, Growth};
use crate::arguments::{parse_lag, parse_rate, parse_time};
use crate::load::{Keys, Pace};
use crate::measure::Sample;
use crate::recorder::{Recorder, Trace};
use crate::report::{Axis, Figure, Hue, Line, Panel, Report, Row, Stroke, Timeline};
use crate::terminal::{grouped, millis, si};
use crate::testbed::{PATIENCE, Testbed};
use crate::{audit, interrupt};

const NODES: u8 = 5;
const LAGGARD: NodeId = NodeId::new(NODES as u16);

#[derive(Debug, clap::Args)]
pub(super) struct Options {
    /// Writes per second
    #[arg(long, value_name = "N", default_value = "100000", value_parser = parse_rate)]
    rate: u64,
    /// The time between moves
    #[arg(long, value_name = "TIME", default_value = "100ms", value_parser = parse_time)]
    every: Duration,
    /// The length of the storm
    #[arg(long, value_name = "TIME", default_value = "20s", value_parser = parse_time)]
    duration: Duration,
    /// The length of the stretch before it
    #[arg(long, value_name = "TIME", default_value = "3s", value_parser = parse_time)]
    quiet: Duration,
    /// How far behind node 5 starts
    #[arg(long, value_name = "BYTES", default_value = "50MB", value_parser = parse_lag)]
    lag: u64,
    /// The validations to compare
    #[arg(long, value_name = "NAME,...", value_delimiter = ',')]
    #[arg(default_value = "original,seamless")]
    validations: Vec<Validation>,
}

struct Run {
    validation: Validation,
    trace: Trace,
    storm: Range<Duration>,
    moves: Vec<Move>,
}

struct Move {
    at: Duration,
    to: NodeId,
    /// What the node reported once it served.
    status: ShardStatus,
}

pub(super) fn main(runner: &runner::Options, options: &Options) -> Result<()> {
    let setup = Duration::from_secs(5 + options.lag / 30_000_000);
    let each = options.quiet + options.duration + setup;
    let expected = each * options.validations.len() as u32;
    let runner = Runner::open(runner, "storm", Links::Shaped, expected)?;
    let mut runs = Vec::new();
    for &validation in &options.validations {
        let label = validation.to_string();
        // The paper's detectors would take the shard back at once from each chosen node.
        let configure = |cluster: LocalCluster| {
            let cluster = cluster.set("recovery", "budget", "0B/s");
            cluster.set("election", "detector", Detector::Balanced)
        };
        let shape = (NODES, validation);
        runs.extend(runner.run_with(&label, shape, configure, |testbed| {
            let run = Run::play(testbed, options, validation)?;
            runner.note_warnings(&label, &run.trace);
            eprintln!("{}", run.row(options));
            Ok(run)
        })?);
    }
    let (rate, lag) = (grouped(options.rate), si(options.lag));
    let (duration, every) = (options.duration, options.every);
    let method = format!(
        "Five nodes take {rate} writes a second, and for {duration:?} the coordinator is moved to \
         the next node every {every:?}. Node 5 starts {lag} behind, and a recovery budget of zero \
         keeps it behind. Original validation ignores the budget, so there it catches up at its \
         first turn. Every acknowledged write was read back."
    );
    runner.publish("A storm of coordinator changes", method, |report| {
        describe(report, options, &runs)
    })
}

impl Run {
    fn play(testbed: &mut Testbed, options: &Options, validation: Validation) -> Result<Self> {
        traffic::settle(testbed)?;
        testbed.kill(LAGGARD)?;
        let client = traffic::client(testbed, &[LAGGARD]);
        traffic::fill(&client.clone().build()?, options.lag, Growth::Log)?;
        testbed.start(LAGGARD)?;
        testbed.wait_until(LAGGARD, "find itself far behind", |it| it.recovering)?;

        let admin = Admin::new(testbed.cluster()).timeout(PATIENCE);
        let mut turns = testbed.nodes().into_iter().cycle().skip(1);
        let plan = traffic::writes(Keys::Unique, Pace::per_second(options.rate));
        let mut recorder = Recorder::start(testbed, client.clone().build()?, plan, FIRST)?;
        recorder.play_until(options.quiet)?;
        let (start, mut moves) = (recorder.now(), Vec::new());
        let mut due = start;
        // However slow the moves are, each node gets a turn.
        while due < start + options.duration || moves.len() < NODES.into() {
            let to = turns.next().expect("a cycle has no end");
            let at = recorder.inject(format_args!("to node {to}"), Testbed::ensure_alive)?;
            admin.transfer(to, None)?;
            let status = admin.node_status(to)?.remove(0);
            moves.push(Move { at, to, status });
            due = recorder.now().max(due + options.every);
            interrupt::sleep(due.saturating_sub(recorder.now()))?;
        }
        let storm = start..recorder.now();
        // The last interval of the measurements must be whole.
        interrupt::sleep(plan.interval)?;
        let trace = recorder.finish()?;
        audit::check_writes(&client.build()?, &trace.outcome)?;
        Ok(Self {
            validation,
            trace,
            storm,
            moves,
        })
    }

    fn sample(&self) -> Sample {
        self.trace.sample(self.storm.clone())
    }

    fn share(&self, options: &Options) -> f64 {
        self.sample().per_second() / options.rate as f64
    }

    fn pause_without_fault(&self) -> Duration {
        self.trace.pause_within(Duration::ZERO..self.storm.start)
    }

    /// The elections that no move asked for, between each node's turns.
    fn other_elections(&self) -> u64 {
        let turns = self.moves.iter().zip(self.moves.iter().skip(NODES.into()));
        let counts = turns.map(|(from, to)| to.status.activations - from.status.activations);
        counts.map(|count| count.saturating_sub(1)).sum()
    }

    fn row(&self, options: &Options) -> Row {
        (Row::default().text("validation", self.validation))
            .count("moves", self.moves.len() as u64)
            .count("other elections", self.other_elections())
            .rate("achieved", self.sample().per_second())
            .percent("of offered", self.share(options))
            .percentiles(&self.sample().latencies)
            .time("longest pause", self.trace.pause(self.storm.clone()))
            .time("pause without fault", self.pause_without_fault())
            .count("errors", self.trace.errors())
    }

    fn move_rows(&self) -> impl Iterator<Item = Row> {
        let ends = self.moves.iter().skip(1).map(|it| it.at);
        (self.moves.iter().zip(ends.chain([self.storm.end]))).map(|(it, end)| {
            (Row::default().text("validation", self.validation))
                .time("at", it.at)
                .count("to node", it.to.get().into())
                .count("slots behind", it.status.last_activation_lag)
                .time("activation", it.status.last_activation)
                .time("longest pause", self.trace.pause(it.at..end))
        })
    }

    fn lag_panel(&self) -> Panel {
        let line = |name, hue, to_laggard| {
            let moves = (self.moves.iter()).filter(|it| (it.to == LAGGARD) == to_laggard);
            let points =
                moves.map(|it| (it.at.as_secs_f64(), it.status.last_activation_lag as f64));
            Line::new(name, hue, points).drawn(Stroke::Dots)
        };
        let lines = [
            line("nodes 1 to 4", Hue::Grey, false),
            line("node 5", self.validation.into(), true),
        ];
        Panel::new(self.validation, lines)
    }
}

fn judge(report: &mut Report, options: &Options, runs: &[Run]) {
    let run = runs.iter().find(|it| it.validation == Validation::Seamless);
    report.judge(
        format_args!("Seamless: at least 99% of {} op/s", grouped(options.rate)),
        run.map(|run| {
            let (share, quiet) = (run.share(options), millis(run.pause_without_fault()));
            let pause = millis(run.trace.pause(run.storm.clone()));
            let percent = share * 100.0;
            let measured = format!("{percent:.2}%; longest pause {pause}, {quiet} without a fault");
            (share >= 0.99, measured)
        }),
    );
    let errors = run.map(|run| run.trace.errors());
    let finding = errors.map(|count| (count == 0, grouped(count) + " errors"));
    report.judge("Seamless: no client error", finding);
    report.judge(
        "The storm was as described: at least 95% of the moves, and node 5 behind at each of its own",
        run.map(|run| {
            let planned = (run.storm.end - run.storm.start).div_duration_f64(options.every);
            let turns = || run.moves.iter().filter(|it| it.to == LAGGARD);
            let lag = turns().map(|it| it.status.last_activation_lag).min();
            let (moves, lag) = (run.moves.len(), grouped(lag.unwrap_or(0)));
            let met = moves as f64 >= 0.95 * planned && turns().all(|it| it.status.recovering);
            (met, format!("{moves} of {planned:.0} moves; at least {lag} slots behind"))
        }),
    );
}

fn describe<'a>(report: &mut Report, options: &Options, runs: &'a [Run]) {
    judge(report, options, runs);
    let timeline = |it: &'a Run| Timeline::whole(it.validation, it.validation.into(), &it.trace);
    report.plot("while the coordinator moves", runs.iter().map(timeline));
    report.figures.push(Figure {
        title: "The lag at each move".into(),
        caption: "Slots that were decided, and that the new coordinator had not applied.".into(),
        x: Axis::linear("seconds"),
        y: Axis::linear("slots"),
        panels: runs.iter().map(Run::lag_panel).collect(),
    });
    let caption = "The pause without a fault is from the stretch before it.";
    let rows = runs.iter().map(|run| run.row(options));
    report.table("During the storm", caption, rows);
    let caption =
        "Activation is from standing to serving. The pause is the longest until the next move.";
    report.table("Every move", caption, runs.iter().flat_map(Run::move_rows));
}
