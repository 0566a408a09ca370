//! What adaptive suspicion costs when nothing fails, beside fixed timing.

use std::process::Command;
use std::time::{Duration, Instant};

use anyhow::{Context, Result, ensure};
use baton_engine::NodeId;
use baton_tuning::{LocalCluster, Suspicion};

use super::counters::{Counters, Rise};
use super::runner::{self, Links, Runner};
use super::traffic;
use crate::arguments::{Misuse, one_to, parse_nodes, parse_rate, parse_time};
use crate::load::{Pace, Workload};
use crate::measure::median_by;
use crate::recorder::Recorder;
use crate::report::{Axis, Figure, Hue, Line, Panel, Report, Row, Stroke};
use crate::terminal::grouped;
use crate::testbed::{PATIENCE, Process, Testbed};
use crate::{audit, interrupt};

const LEAST_KEPT: f64 = 0.98;
const MOST_IDLE_SHARE: f64 = 0.03;
/// The writes per second that give the detector something to go by, before the nodes fall idle.
const LIGHT_RATE: u64 = 1000;

#[derive(Debug, clap::Args)]
pub(super) struct Options {
    /// Each round measures both settings, which take turns at going first
    #[arg(long, value_name = "N", default_value = "5", value_parser = one_to::<u32>(100))]
    rounds: u32,
    /// Writes per second of the paced load
    #[arg(long, value_name = "N", default_value = "100000", value_parser = parse_rate)]
    rate: u64,
    /// The size of the cluster
    #[arg(long, value_name = "N", default_value = "3", value_parser = parse_nodes)]
    nodes: u8,
    /// The measured time of each load, and of idleness. A quarter as much goes before it
    #[arg(long, value_name = "TIME", default_value = "2s", value_parser = parse_time)]
    duration: Duration,
}

/// One cluster under one setting.
struct Run {
    round: u32,
    suspicion: Suspicion,
    /// The share of a core that the busiest node took.
    idle_share: f64,
    paced: Stretch,
    peak: Stretch,
    /// The share of a core that the busy process got.
    neighbour_share: f64,
    /// Over both loads.
    rise: Rise,
}

/// Reads the writes per second of one of the two loads.
type Throughput = fn(&Run) -> f64;

struct Stretch {
    per_second: f64,
    pause: Duration,
    errors: u64,
}

/// The neighbour's own work.
pub(crate) fn spin(time: Duration) -> Result<()> {
    let start = Instant::now();
    while start.elapsed() < time {
        interrupt::check()?;
    }
    Ok(())
}

pub(super) fn main(runner: &runner::Options, options: &Options) -> Result<()> {
    ensure!(
        !runner.sets("election", "suspicion"),
        Misuse("this experiment sets election.suspicion itself; leave it out of --set".into())
    );
    let expected = 2 * (4 * options.duration + Duration::from_secs(1)) * options.rounds;
    let runner = Runner::open(runner, "suspicion", Links::Any, expected)?;
    let mut runs = Vec::new();
    for round in 1..=options.rounds {
        let mut order = [Suspicion::Fixed, Suspicion::Adaptive];
        order.rotate_left(round as usize % 2);
        for suspicion in order {
            let label = format!("{suspicion}, round {round}");
            let configure = |it: LocalCluster| it.set("election", "suspicion", suspicion);
            runs.extend(
                runner.run_on_defaults(&label, options.nodes, configure, |testbed| {
                    let run = Run::play(testbed, options, round)?;
                    eprintln!("{}", run.row());
                    Ok(run)
                })?,
            );
        }
    }
    let (nodes, rate, time) = (options.nodes, grouped(options.rate), options.duration);
    let method = format!(
        "In each round, a new cluster of {nodes} nodes runs under each setting. After a light load \
         it is idle for {time:?}. Then, beside a process that keeps a core busy, it takes {rate} \
         writes a second, and as many as it can, each for as long. The replicas were compared."
    );
    runner.publish("The cost of adaptive suspicion", method, |report| {
        describe(report, options, &runs)
    })
}

impl Run {
    fn play(testbed: &mut Testbed, options: &Options, round: u32) -> Result<Self> {
        let time = options.duration;
        traffic::settle(testbed)?;
        Stretch::play(testbed, Pace::per_second(LIGHT_RATE), time / 8)?;
        interrupt::sleep(time / 4)?;
        let idle_share = idle_share(testbed, time)?;

        let counters = Counters::read(testbed)?;
        let mut command = Command::new(std::env::current_exe()?);
        // It is killed long before its time is up.
        command.args(["spin", &format!("{}s", (3 * time + 5 * PATIENCE).as_secs())]);
        let (start, log) = (Instant::now(), testbed.dir().join("spin.log"));
        let mut neighbour = Process::spawn(command, &log)?;
        let paced = Stretch::play(testbed, Pace::per_second(options.rate), time)?;
        let peak = Stretch::play(testbed, Pace::max(&Workload::default()), time)?;
        (neighbour.ensure_running()).context("the process that keeps a core busy is gone")?;
        let neighbour_share = neighbour.thread_time()?.div_duration_f64(start.elapsed());
        drop(neighbour);
        let rise = counters.rise(testbed)?;
        audit::check_replicas(testbed)?;
        Ok(Self {
            round,
            suspicion: testbed.cluster().settings.election.suspicion,
            idle_share,
            paced,
            peak,
            neighbour_share,
            rise,
        })
    }

    fn row(&self) -> Row {
        (Row::default().count("round", self.round.into()))
            .text("suspicion", self.suspicion)
            .percent("idle CPU", self.idle_share)
            .rate("paced", self.paced.per_second)
            .rate("peak", self.peak.per_second)
            .time("longest pause", self.paced.pause.max(self.peak.pause))
            .percent("neighbour CPU", self.neighbour_share)
            .count("coordinator changes", self.rise.coordinator_changes)
            .count("early suspicions", self.rise.early_suspicions)
            .count("false suspicions", self.rise.false_suspicions)
            .count("errors", self.paced.errors + self.peak.errors)
    }
}

impl Stretch {
    fn play(testbed: &mut Testbed, pace: Pace, time: Duration) -> Result<Self> {
        let plan = traffic::writes(Workload::default().keys, pace);
        let (client, measured) = (
            traffic::client(testbed, &[]).build()?,
            time / 4..time / 4 + time,
        );
        let mut recorder = Recorder::start(testbed, client, plan, NodeId::new(2))?;
        recorder.play_until(measured.end + plan.interval)?;
        let trace = recorder.finish()?;
        Ok(Self {
            per_second: trace.sample(measured.clone()).per_second(),
            pause: trace.pause(measured),
            errors: trace.errors(),
        })
    }
}

/// Leaves the nodes alone for `time`, and returns the share of a core that the busiest took.
fn idle_share(testbed: &Testbed, time: Duration) -> Result<f64> {
    let read = || -> Result<Vec<_>> {
        let nodes = testbed.nodes().into_iter();
        nodes.map(|it| testbed.process(it)?.thread_time()).collect()
    };
    let (start, before) = (Instant::now(), read()?);
    interrupt::sleep(time)?;
    let used = (read()?.into_iter().zip(before)).map(|(after, it)| after.saturating_sub(it));
    Ok((used.max().unwrap_or_default()).div_duration_f64(start.elapsed()))
}

fn describe(report: &mut Report, options: &Options, runs: &[Run]) {
    let under = |suspicion| runs.iter().filter(move |it| it.suspicion == suspicion);
    let fixed_in = |round| under(Suspicion::Fixed).find(|it| it.round == round);
    let pairs = under(Suspicion::Adaptive).filter_map(|it| Some((it, fixed_in(it.round)?)));
    let pairs = Vec::from_iter(pairs);
    let changes: u64 = (under(Suspicion::Adaptive).map(|it| it.rise.coordinator_changes)).sum();
    let mistakes: u64 = (under(Suspicion::Adaptive).map(|it| it.rise.false_suspicions)).sum();
    let paced = format!("{} op/s", grouped(options.rate));
    let loads: [(&str, Throughput); 2] = [
        (&paced, |it| it.paced.per_second),
        ("the peak", |it| it.peak.per_second),
    ];
    for (load, rate) in loads {
        let kept = (pairs.iter()).map(|(adaptive, fixed)| 100.0 * rate(adaptive) / rate(fixed));
        let mut kept = Vec::from_iter(kept);
        kept.sort_by(f64::total_cmp);
        report.judge(
            format_args!(
                "At {load}, beside a busy core, adaptive suspicion keeps 98% of the throughput"
            ),
            kept.first().zip(kept.last()).map(|(least, most)| {
                let middle = kept[(kept.len() - 1) / 2].midpoint(kept[kept.len() / 2]);
                let measured = format!(
                    "{middle:.1}% ({least:.1} to {most:.1}); over both loads {changes} coordinator \
                     changes and {mistakes} false suspicions"
                );
                (middle >= 100.0 * LEAST_KEPT, measured)
            }),
        );
    }
    report.judge(
        "Under adaptive suspicion, an idle node takes at most 3% of a core",
        (!pairs.is_empty()).then(|| {
            let adaptive = median_by(&pairs, |it| it.0.idle_share).0.idle_share;
            let fixed = median_by(&pairs, |it| it.1.idle_share).1.idle_share;
            let [shown, fixed] = [adaptive, fixed].map(|it| format!("{:.2}%", 100.0 * it));
            (
                adaptive <= MOST_IDLE_SHARE,
                format!("{shown}; {fixed} under fixed timing"),
            )
        }),
    );
    let panels = loads.map(|(load, rate)| {
        let lines = [
            (Suspicion::Fixed, Hue::Grey),
            (Suspicion::Adaptive, Hue::Teal),
        ];
        let lines = lines.map(|(suspicion, hue)| {
            let points = under(suspicion).map(|it| (it.round.into(), rate(it)));
            Line::new(suspicion, hue, points).drawn(Stroke::JoinedDots)
        });
        Panel::new(format_args!("at {load}"), lines)
    });
    report.figures.push(Figure {
        title: "Throughput in each round".into(),
        caption: "The verdicts are on the median of the rounds' ratios.".into(),
        x: Axis::linear("round"),
        y: Axis::linear("writes per second"),
        panels: panels.into(),
    });
    let caption = "CPU is given as a share of one core, and when idle for the busiest node.";
    report.table("Every run", caption, runs.iter().map(Run::row));
}
