//! Ten times the load that a cluster can take.

use std::time::Duration;

use anyhow::Result;
use baton_engine::NodeId;

use super::runner::{self, Links, Runner};
use super::traffic;
use crate::arguments::{one_to, parse_time, parse_value_size};
use crate::audit;
use crate::load::{Keys, Load, Outcome, Pace, Plan};
use crate::measure::{median_by, per_second};
use crate::recorder::{Recorder, Trace};
use crate::report::{Hue, Report, Row, Timeline};
use crate::terminal::{grouped, si};
use crate::testbed::Testbed;

const NODES: u8 = 3;
const KEYS: u64 = 1000;
const TIMES: f64 = 10.0;
/// The share of its peak that a cluster must keep.
const KEPT: f64 = 0.8;
/// For each client. It is twice what a `laptop` shard takes in.
const BACKLOG_BYTES: usize = 16 << 20;

#[derive(Debug, clap::Args)]
pub(super) struct Options {
    /// The sizes of a value
    #[arg(long, value_name = "BYTES,...", value_delimiter = ',', value_parser = parse_value_size)]
    #[arg(default_value = "8,1KiB,16KiB")]
    value_sizes: Vec<usize>,
    /// The clients that share the overload
    #[arg(long, value_name = "N", default_value = "4", value_parser = one_to::<u8>(64))]
    clients: u8,
    /// How often the peak and the overload are measured, in turn
    #[arg(long, value_name = "N", default_value = "5", value_parser = one_to::<u32>(100))]
    rounds: u32,
    /// The measured time of each. A third as much goes before it, to fill the queues
    #[arg(long, value_name = "TIME", default_value = "3s", value_parser = parse_time)]
    duration: Duration,
}

/// The load of some clients, side by side.
struct Stretch {
    first: Trace,
    others: Vec<Outcome>,
    /// Writes a second, while all were sending.
    achieved: f64,
}

struct Round {
    peak: Stretch,
    overload: Stretch,
    /// Writes that failed for another reason than being shed.
    errors: u64,
}

struct Run {
    value_size: usize,
    rounds: Vec<Round>,
    /// The most that any node has held.
    memory: u64,
}

pub(super) fn main(runner: &runner::Options, options: &Options) -> Result<()> {
    let run = 3 * options.rounds * (options.duration * 4 / 3 + Duration::from_millis(300));
    let expected = run * options.value_sizes.len() as u32;
    let runner = Runner::open(runner, "overload", Links::Any, expected)?;
    let mut runs = Vec::new();
    for &value_size in &options.value_sizes {
        let play = |testbed: &mut Testbed| Run::play(testbed, options, value_size);
        runs.extend(runner.run(&format!("{value_size} B"), NODES, play)?);
    }
    let (keys, clients) = (grouped(KEYS), options.clients);
    let (duration, rounds) = (options.duration, options.rounds);
    let method = format!(
        "Three nodes take writes to {keys} keys as fast as they can, from one client and then from \
         {clients}. Those then offer ten times the higher rate, and shed what they have no room \
         for. Each is measured for {duration:?}, in {rounds} rounds. The replicas were compared at \
         the end."
    );
    runner.publish("Overload", method, |report| describe(report, &runs))
}

impl Stretch {
    fn play(testbed: &mut Testbed, plan: Plan, clients: u8, duration: Duration) -> Result<Self> {
        traffic::settle(testbed)?;
        let client = traffic::client(testbed, &[]).queue_bytes(BACKLOG_BYTES);
        let others = (1..clients).map(|_| Load::start(client.clone().build()?, plan));
        let others = others.collect::<Result<Vec<_>>>()?;
        let mut recorder = Recorder::start(testbed, client.build()?, plan, NodeId::new(2))?;
        let mut count_after = |time| {
            recorder.play_for(time)?;
            let loads = others.iter().chain([&recorder.load]);
            let count: u64 = loads.map(|it| it.counts().acknowledged).sum();
            anyhow::Ok((count, recorder.now()))
        };
        let (from, to) = (count_after(duration / 3)?, count_after(duration)?);
        others.iter().for_each(Load::stop);
        Ok(Self {
            first: recorder.finish()?,
            others: others.into_iter().map(Load::finish).collect(),
            achieved: per_second(to.0 - from.0, to.1 - from.1),
        })
    }

    fn outcomes(&self) -> impl Iterator<Item = &Outcome> {
        self.others.iter().chain([&self.first.outcome])
    }

    fn sum(&self, count: impl Fn(&Outcome) -> u64) -> u64 {
        self.outcomes().map(count).sum()
    }

    fn errors(&self) -> u64 {
        self.sum(|it| it.counts().lost() - it.shed())
    }
}

impl Round {
    fn play(testbed: &mut Testbed, options: &Options, value_size: usize) -> Result<Self> {
        let mut plan = traffic::writes(Keys::Random(KEYS), Pace::per_second(1));
        plan.workload.value_size = value_size;
        plan.pace = Pace::max(&plan.workload);
        let one = Stretch::play(testbed, plan, 1, options.duration)?;
        let all = Stretch::play(testbed, plan, options.clients, options.duration)?;
        let errors = one.errors() + all.errors();
        let is_one_faster = one.achieved > all.achieved;
        let peak = if is_one_faster { one } else { all };
        let rate = TIMES * peak.achieved / f64::from(options.clients);
        plan.pace = Pace::per_second(rate.ceil() as u64);
        let overload = Stretch::play(testbed, plan, options.clients, options.duration)?;
        Ok(Self {
            errors: errors + overload.errors(),
            peak,
            overload,
        })
    }

    fn kept(&self) -> f64 {
        self.overload.achieved / self.peak.achieved
    }

    fn row(&self, value_size: usize) -> Row {
        let skipped = self.overload.sum(|it| it.generator.skipped);
        (Row::default().count("value bytes", value_size as u64))
            .rate("peak", self.peak.achieved)
            .rate("under overload", self.overload.achieved)
            .percent("kept", self.kept())
            .time("longest pause", self.overload.first.longest_pause())
            .time("pause without fault", self.peak.first.longest_pause())
            .count("shed", self.overload.sum(|it| it.overflowed))
            .count("not made in time", skipped)
            .count("errors", self.errors)
    }
}

impl Run {
    fn play(testbed: &mut Testbed, options: &Options, value_size: usize) -> Result<Self> {
        let mut rounds = Vec::new();
        for _ in 0..options.rounds {
            let round = rounds.push_mut(Round::play(testbed, options, value_size)?);
            eprintln!("{}", round.row(value_size));
        }
        let mut memory = 0;
        for node in testbed.nodes() {
            memory = memory.max(testbed.usage(node)?.peak_resident_bytes);
        }
        audit::check_replicas(testbed)?;
        Ok(Self {
            value_size,
            rounds,
            memory,
        })
    }

    fn typical(&self) -> &Round {
        median_by(&self.rounds, |round| 1.0 - round.kept())
    }
}

fn describe(report: &mut Report, runs: &[Run]) {
    for run in runs {
        let (size, round, memory) = (run.value_size, run.typical(), si(run.memory));
        let (percent, peak) = (100.0 * round.kept(), grouped(round.peak.achieved as u64));
        let errors: u64 = run.rounds.iter().map(|it| it.errors).sum();
        let measured =
            format!("{percent:.0}% of {peak} op/s, {errors} errors; a node held at most {memory}");
        // A client whose backlog never filled was not pushed back.
        let mut clients = run.rounds.iter().flat_map(|it| it.overload.outcomes());
        let was_overloaded = clients.all(|it| it.overflowed > 0);
        report.judge(
            format_args!("At {size} B, the median round keeps 80% of the peak, with no error"),
            was_overloaded.then_some((round.kept() >= KEPT && errors == 0, measured)),
        );
    }
    let timelines = runs.iter().map(|run| {
        let trace = &run.typical().overload.first;
        Timeline::whole(format!("{} B", run.value_size), Hue::Teal, trace)
    });
    report.plot("of one client under overload", timelines);
    let rounds = (runs.iter()).flat_map(|run| run.rounds.iter().map(|it| it.row(run.value_size)));
    let memory = runs.iter().map(|run| {
        let row = Row::default().count("value bytes", run.value_size as u64);
        row.bytes("memory", run.memory)
    });
    report.table("Rounds", "The pauses are one client's.", rounds);
    report.table("Memory", "The peak of the largest node.", memory);
}
