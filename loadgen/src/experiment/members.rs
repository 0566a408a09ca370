//! What clients see while nodes are added, removed, replaced and restarted.

use std::ops::Range;
use std::time::Duration;

use anyhow::{Context, Result};
use baton_engine::{Client, NodeId, ShardStatus};

use super::runner::{self, Links, Runner};
use super::traffic;
use crate::arguments::{parse_rate, parse_time};
use crate::audit;
use crate::load::{Keys, Pace};
use crate::measure::Gap;
use crate::recorder::{Recorder, Trace};
use crate::report::{Hue, Report, Row, Timeline};
use crate::terminal::{grouped, millis};
use crate::testbed::{PATIENCE, Testbed};

const LONGEST_PAUSE: Duration = Duration::from_millis(100);
/// The one founder that stays a member.
const WITNESS: NodeId = NodeId::new(3);

const STEPS: [(Action, u16); 8] = [
    (Action::Add, 4),
    (Action::Add, 5),
    (Action::RemoveCoordinator, 1),
    (Action::RemoveCoordinator, 2),
    (Action::Replace, 4),
    (Action::Restart, 3),
    (Action::Restart, 4),
    (Action::Restart, 5),
];

#[derive(Debug, clap::Args)]
pub(super) struct Options {
    /// Writes per second
    #[arg(long, value_name = "N", default_value = "50000", value_parser = parse_rate)]
    rate: u64,
    /// The time without a fault before each step, and again after it
    #[arg(long, value_name = "TIME", default_value = "1s", value_parser = parse_time)]
    quiet: Duration,
}

#[derive(Clone, Copy, Debug)]
enum Action {
    Add,
    RemoveCoordinator,
    Replace,
    Restart,
}

struct Step {
    name: String,
    /// How many there are afterwards.
    voters: usize,
    /// Until every member voted and was current.
    took: Duration,
    before: Range<Duration>,
    /// With its aftermath. It ends where the next step's `before` begins.
    during: Range<Duration>,
}

struct Run {
    trace: Trace,
    steps: Vec<Step>,
}

pub(super) fn main(runner: &runner::Options, options: &Options) -> Result<()> {
    let step = (options.quiet.saturating_mul(2)).saturating_add(Duration::from_secs(1));
    let expected = step.saturating_mul(STEPS.len() as u32);
    let mut runner = Runner::open(runner, "members", Links::Any, expected)?;
    runner.spares = 2;
    let run = runner.run("members", 5, |testbed| {
        let run = Run::play(testbed, options)?;
        runner.note_warnings("members", &run.trace);
        Ok(run)
    })?;
    let method = format!(
        "Three nodes take {} writes a second from a client that knows all five addresses. Nodes 4 \
         and 5 are added. Nodes 1 and 2 are removed, each while it coordinates. Node 4 is killed, \
         wiped and replaced. Then each node is restarted by SIGTERM. A step is over when every \
         member votes and is current. Every acknowledged write was read back, and the replicas \
         were compared.",
        grouped(options.rate),
    );
    runner.publish("Membership changes", method, |report| {
        run.iter().for_each(|run| run.describe(report))
    })
}

impl Action {
    fn name(self) -> &'static str {
        match self {
            Self::Add => "add",
            Self::RemoveCoordinator => "remove",
            Self::Replace => "replace",
            Self::Restart => "restart",
        }
    }

    fn perform(self, testbed: &mut Testbed, node: NodeId) -> Result<()> {
        let others = testbed.nodes_but(node);
        let change = |testbed: &Testbed| {
            let ended = (testbed.member(self.name(), node)?).wait_for_success(PATIENCE);
            ended.with_context(|| format!("`member {}` of node {node}", self.name()))
        };
        match self {
            Self::Add => {
                testbed.list(&[&others[..], &[node]].concat())?;
                change(testbed)?;
            }
            Self::RemoveCoordinator => {
                change(testbed)?;
                testbed.terminate(node)?;
                return testbed.list(&others);
            }
            Self::Replace => {
                testbed.kill(node)?;
                testbed.wipe(node)?;
                change(testbed)?;
            }
            Self::Restart => testbed.terminate(node)?,
        }
        testbed.start(node)
    }
}

/// Waits until the listed nodes are the voters, are current, and follow the lowest of them.
fn settle(recorder: &mut Recorder<'_>) -> Result<()> {
    let nodes = recorder.testbed.nodes();
    let what = "every member to vote, be current and follow the lowest id";
    let is_settled =
        |it: &ShardStatus| it.voters == nodes && it.coordinator == Some(nodes[0]) && !it.recovering;
    recorder.wait(what, PATIENCE, |recorder| {
        let mut statuses = nodes.iter().map(|&node| recorder.testbed.status(node));
        Ok(statuses.all(|it| it.is_ok_and(|shards| shards.iter().all(is_settled))))
    })
}

impl Run {
    fn play(testbed: &mut Testbed, options: &Options) -> Result<Self> {
        traffic::settle(testbed)?;
        let client = traffic::patient(Client::builder(testbed.whole_cluster())).build()?;
        let plan = traffic::writes(Keys::Unique, Pace::per_second(options.rate));
        let mut recorder = Recorder::start(testbed, client, plan, WITNESS)?;
        let (mut steps, mut calm) = (Vec::new(), Duration::ZERO);
        for (action, node) in STEPS {
            recorder.play_for(options.quiet)?;
            let name = format!("{} {node}", action.name());
            let began = recorder.inject(&name, |it| action.perform(it, NodeId::new(node)))?;
            settle(&mut recorder).with_context(|| format!("after the step `{name}`"))?;
            let took = recorder.now() - began;
            recorder.play_for(options.quiet)?;
            let ended = recorder.now();
            steps.push(Step {
                name,
                voters: recorder.testbed.status(WITNESS)?[0].voters.len(),
                took,
                before: calm..began,
                during: began..ended,
            });
            calm = ended;
        }
        let trace = recorder.finish()?;
        audit::check_replicas(testbed)?;
        audit::check_writes(&traffic::client(testbed, &[]).build()?, &trace.outcome)?;
        Ok(Self { trace, steps })
    }

    fn pause(&self, step: &Step) -> Duration {
        self.trace.pause(step.during.clone())
    }

    /// A pause that reaches into the step before, or into this one, is theirs.
    fn quiet_pause(&self, Step { before, .. }: &Step) -> Duration {
        let is_within = |gap: &Gap| before.start <= gap.start && gap.end <= before.end;
        self.trace.pause_among(before.clone(), is_within)
    }

    fn row(&self, step: &Step) -> Row {
        (Row::default().text("step", &step.name))
            .count("voters", step.voters as u64)
            .time("took", step.took)
            .time("longest pause", self.pause(step))
            .time("pause without fault", self.quiet_pause(step))
    }

    fn describe(&self, report: &mut Report) {
        let (errors, measurements) = (self.trace.errors(), &self.trace.outcome.measurements);
        let acknowledged = measurements.counts().acknowledged;
        let measured = format!("{errors} errors, {} acknowledged", grouped(acknowledged));
        report.judge("No client sees an error", Some((errors == 0, measured)));

        let quiet = self.steps.iter().map(|it| self.quiet_pause(it)).max();
        let quiet = millis(quiet.unwrap_or_default());
        // Of two steps that one pause overlaps, the earlier is named.
        let worst = self.steps.iter().rev().max_by_key(|it| self.pause(it));
        report.judge(
            format_args!("No step causes a pause over {}", millis(LONGEST_PAUSE)),
            worst.map(|step| {
                let (pause, name) = (self.pause(step), &step.name);
                let measured = format!("at `{name}`; the longest without a fault {quiet}");
                let is_met = pause <= LONGEST_PAUSE;
                (is_met, format!("{} {measured}", millis(pause)))
            }),
        );

        let timeline = Timeline::whole("3 nodes, then 5, then 3", Hue::Teal, &self.trace);
        report.plot("through the changes", [timeline]);
        let caption = "A pause is a time without an acknowledgement. That without a fault is of the \
                       stretch before the step.";
        report.table("Steps", caption, self.steps.iter().map(|it| self.row(it)));
        let whole = (Row::default().count("acknowledged", acknowledged))
            .percentiles(measurements.latencies())
            .count("errors", errors);
        report.table("The whole run", "All steps together.", [whole]);
    }
}
