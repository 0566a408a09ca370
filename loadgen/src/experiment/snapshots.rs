//! A large table: the pauses that its growth and its snapshots cause, and whether memory, disk
//! use and restart time stay flat under many more writes.

use std::fs;
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};
use std::time::{Duration, Instant};

use anyhow::Result;
use baton_engine::{NodeId, ShardStatus};

use super::runner::{self, Links, Runner};
use super::traffic::{self, FIRST, Growth};
use crate::arguments::{parse_nodes, parse_rate, parse_time};
use crate::audit;
use crate::load::{Keys, Pace, Plan, Workload};
use crate::recorder::{Recorder, Trace};
use crate::report::{Axis, Figure, Hue, Line, Panel, Report, Row, Stroke, Timeline};
use crate::terminal::{grouped, millis, si};
use crate::testbed::{PATIENCE, Testbed};

const WITNESS: NodeId = NodeId::new(2);
const LONGEST_TURN: Duration = Duration::from_millis(20);
/// A figure is flat if it grows by no more than this factor.
const FLAT: f64 = 1.25;
/// Written ten times a second beside the load, which alone takes minutes to cause a snapshot.
const PADDING_BYTES: u64 = 1 << 20;
/// For the expected duration only.
const LIKELY_PEAK_RATE: u64 = 1_000_000;

#[derive(Debug, clap::Args)]
pub(super) struct Options {
    /// The keys that the table grows to
    #[arg(long, value_name = "N", default_value = "10000000")]
    #[arg(value_parser = clap::value_parser!(u64).range(1000..=1_000_000_000))]
    keys: u64,
    /// Writes per second, while it grows and while a snapshot is awaited
    #[arg(long, value_name = "N", default_value = "50000", value_parser = parse_rate)]
    rate: u64,
    /// How many times as many writes follow, as fast as they are taken
    #[arg(long, value_name = "N", default_value = "10")]
    #[arg(value_parser = clap::value_parser!(u64).range(1..=1000))]
    times: u64,
    /// The size of the cluster
    #[arg(long, value_name = "N", default_value = "3", value_parser = parse_nodes)]
    nodes: u8,
    /// The length of the stretch with neither growth nor a snapshot
    #[arg(long, value_name = "TIME", default_value = "3s", value_parser = parse_time)]
    quiet: Duration,
}

/// One stretch of load.
struct Phase {
    name: &'static str,
    trace: Trace,
    /// Of any node, since it started.
    longest_turn: Duration,
    /// Node 1's.
    snapshots: u64,
    /// Seconds, and the bytes of the largest log on disk.
    logs: Vec<(f64, u64)>,
}

/// Node 1, just after a snapshot. Disk use and restart time rise and fall with each, so only
/// figures from the same point of that cycle can be compared.
struct Footprint {
    memory: u64,
    disk: u64,
    restart: Duration,
}

struct Run {
    quiet: Phase,
    growth: Phase,
    snapshot: Phase,
    before: Footprint,
    flood: Phase,
    after: Footprint,
}

pub(super) fn main(runner: &runner::Options, options: &Options) -> Result<()> {
    let Options { keys, rate, .. } = *options;
    let seconds = keys / rate + keys * options.times / LIKELY_PEAK_RATE + keys / 200_000 + 10;
    let expected = options.quiet + Duration::from_secs(seconds);
    let runner = Runner::open(runner, "snapshots", Links::Any, expected)?;
    let limit = 10 * expected + PATIENCE;
    let run = runner.run("table", options.nodes, |it| Run::play(it, options, limit))?;
    let (nodes, times) = (options.nodes, options.times);
    let [rate, keys] = [rate, keys].map(grouped);
    let method = format!(
        "{nodes} nodes take {rate} writes a second to new keys until the table has {keys}. The \
         load goes on, with up to 10 MiB/s of large values beside it, until the coordinator has \
         written a snapshot of the whole table, and that node is measured and restarted. Then \
         {times} times as many writes go to the same keys as fast as they are taken, and it is \
         measured again after its next snapshot. The replicas were compared at the end."
    );
    for phase in run.iter().flat_map(Run::phases) {
        runner.note_warnings(phase.name, &phase.trace);
    }
    runner.publish("Snapshots and compaction", method, |report| {
        run.iter().for_each(|run| run.describe(report, options))
    })
}

impl Phase {
    fn play(
        testbed: &mut Testbed,
        (name, plan, limit): (&'static str, Plan, Duration),
        mut is_over: impl FnMut(&Recorder<'_>, &ShardStatus) -> Result<bool>,
    ) -> Result<Self> {
        traffic::settle(testbed)?;
        let mut newest = testbed.await_status(FIRST)?.snapshot;
        let client = traffic::client(testbed, &[]).build()?;
        let mut recorder = Recorder::start(testbed, client, plan, WITNESS)?;
        let (mut snapshots, mut logs) = (0, Vec::new());
        let what = format!("the end of the phase {name:?}");
        recorder.wait(&what, limit, |recorder| {
            let status = recorder.testbed.await_status(FIRST)?;
            if std::mem::replace(&mut newest, status.snapshot) != status.snapshot {
                snapshots += 1;
                recorder.mark(recorder.now(), "snapshot");
            }
            let nodes = recorder.testbed.nodes().into_iter();
            let wal = |node| disk_use(&data_dir(recorder.testbed, node).join("shard-000/wal"));
            let now = recorder.now().as_secs_f64();
            logs.push((now, nodes.map(wal).max().unwrap_or(0)));
            Ok(recorder.load.counts().acknowledged > 0 && is_over(recorder, &status)?)
        })?;
        let trace = recorder.finish()?;
        let mut longest_turn = Duration::ZERO;
        for node in testbed.nodes() {
            longest_turn = longest_turn.max(testbed.await_status(node)?.longest_turn);
        }
        let phase = Self {
            name,
            trace,
            longest_turn,
            snapshots,
            logs,
        };
        eprintln!("{}", phase.row());
        Ok(phase)
    }

    /// Plays until node 1 has written a snapshot of all that is decided now.
    fn until_snapshot(testbed: &mut Testbed, plan: Plan, limit: Duration) -> Result<Self> {
        let decided = testbed.await_status(FIRST)?.decided;
        let client = traffic::client(testbed, &[]).build()?;
        Self::play(testbed, ("full snapshot", plan, limit), |_, status| {
            traffic::fill(&client, PADDING_BYTES, Growth::Log)?;
            Ok(status.snapshot >= decided)
        })
    }

    fn row(&self) -> Row {
        let outcome = &self.trace.outcome;
        (Row::default().text("phase", self.name))
            .count("writes", outcome.counts().acknowledged)
            .rate("achieved", outcome.achieved_per_second())
            .percentiles(outcome.latencies())
            .time("longest pause", self.trace.longest_pause())
            .time("longest turn so far", self.longest_turn)
            .count("snapshots", self.snapshots)
            .bytes("largest log", peak(&self.logs))
            .count("errors", self.trace.errors())
    }
}

impl Footprint {
    fn measure(testbed: &mut Testbed) -> Result<Self> {
        let memory = testbed.usage(FIRST)?.resident_bytes;
        let disk = disk_use(&data_dir(testbed, FIRST));
        let decided = testbed.await_status(FIRST)?.decided;
        testbed.kill(FIRST)?;
        let start = Instant::now();
        testbed.start(FIRST)?;
        testbed.wait_until(FIRST, "restore its table", |it| it.applied >= decided)?;
        Ok(Self {
            memory,
            disk,
            restart: start.elapsed(),
        })
    }

    fn row(&self, when: &str) -> Row {
        let row = Row::default().text("when", when);
        let row = row.bytes("memory", self.memory).bytes("disk", self.disk);
        row.time("restart", self.restart)
    }
}

impl Run {
    fn play(testbed: &mut Testbed, options: &Options, limit: Duration) -> Result<Self> {
        let steady = |keys| traffic::writes(keys, Pace::per_second(options.rate));
        let written = |recorder: &Recorder<'_>| recorder.load.counts().acknowledged;
        let (keys, limit) = (Keys::Random(options.keys), limit + options.quiet);

        let phase = ("without fault", steady(Keys::Random(1000)), limit);
        let quiet = Phase::play(testbed, phase, |it, _| Ok(it.now() >= options.quiet))?;
        let phase = ("growth", steady(Keys::Unique), limit);
        let growth = Phase::play(testbed, phase, |it, _| Ok(written(it) >= options.keys))?;
        let snapshot = Phase::until_snapshot(testbed, steady(keys), limit)?;
        let before = Footprint::measure(testbed)?;

        let plan = traffic::writes(keys, Pace::max(&Workload::default()));
        let (phase, writes) = (("rate max", plan, limit), options.keys * options.times);
        let flood = Phase::play(testbed, phase, |it, _| Ok(written(it) >= writes))?;
        Phase::until_snapshot(testbed, steady(keys), limit)?;
        let after = Footprint::measure(testbed)?;
        audit::check_replicas(testbed)?;
        Ok(Self {
            quiet,
            growth,
            snapshot,
            before,
            flood,
            after,
        })
    }

    fn phases(&self) -> [&Phase; 4] {
        [&self.quiet, &self.growth, &self.snapshot, &self.flood]
    }

    fn judge(&self, report: &mut Report, options: &Options) {
        let [growth, snapshot, quiet] =
            [&self.growth, &self.snapshot, &self.quiet].map(|it| it.trace.longest_pause());
        let turn = self.snapshot.longest_turn;
        let [shown, pause, quiet] = [turn, growth.max(snapshot), quiet].map(millis);
        let measured =
            format!("{shown} of CPU time; clients saw {pause}, and {quiet} with neither");
        let keys = grouped(options.keys);
        report.judge(
            format_args!(
                "With {keys} keys, neither growth nor a snapshot gives a shard over 20 ms of work at once"
            ),
            Some((turn <= LONGEST_TURN, measured)),
        );
        let sizes = |from: u64, to: u64| (to as f64 / from as f64, si(from), si(to));
        let (before, after) = (&self.before, &self.after);
        let slower = after.restart.div_duration_f64(before.restart);
        let restart = (slower, millis(before.restart), millis(after.restart));
        for (what, (factor, from, to)) in [
            ("memory", sizes(before.memory, after.memory)),
            ("disk use", sizes(before.disk, after.disk)),
            ("restart time", restart),
        ] {
            let times = options.times;
            report.judge(
                format_args!("{times} times the writes leave {what} flat (at most 25% more)"),
                Some((factor <= FLAT, format!("{from}, then {to}"))),
            );
        }
        let (early, late) = self.flood.logs.split_at(self.flood.logs.len() / 2);
        let (factor, early, late) = sizes(peak(early), peak(late));
        report.judge(
            "At the highest rate the log on disk stays bounded (its peak in the second half is at \
             most 25% above that in the first)",
            (factor.is_finite()).then(|| (factor <= FLAT, format!("{early}, then {late}"))),
        );
    }

    fn describe(&self, report: &mut Report, options: &Options) {
        self.judge(report, options);
        let timelines = [&self.growth, &self.snapshot]
            .map(|phase| Timeline::whole(phase.name, Hue::Teal, &phase.trace));
        report.plot("through growth and a snapshot", timelines);
        let points = self.flood.logs.iter().map(|it| (it.0, it.1 as f64 / 1e6));
        let line = Line::new("log", Hue::Violet, points).drawn(Stroke::Filled);
        report.figures.push(Figure {
            title: "The log on disk at the highest rate".into(),
            caption: "The largest of any node, with its spare segments.".into(),
            x: Axis::linear("seconds"),
            y: Axis::linear("megabytes"),
            panels: vec![Panel::new(self.flood.name, [line])],
        });
        let caption = "A pause is a time without an acknowledgement. A turn is the CPU time that a \
                       shard spends without looking at its sockets, so it leaves out the machine's \
                       stalls.";
        report.table("Phases", caption, self.phases().map(Phase::row));
        let caption =
            "Of node 1, just after a snapshot. A restart lasts until it has its table back.";
        let rows = [self.before.row("before"), self.after.row("after")];
        report.table("Footprint", caption, rows);
    }
}

fn peak(logs: &[(f64, u64)]) -> u64 {
    logs.iter().map(|it| it.1).max().unwrap_or(0)
}

fn data_dir(testbed: &Testbed, node: NodeId) -> PathBuf {
    testbed.dir().join(format!("data/{node}"))
}

/// The bytes allocated under `dir`. Files come and go meanwhile, and those that go are left out.
fn disk_use(dir: &Path) -> u64 {
    let entries = fs::read_dir(dir).into_iter().flatten().flatten();
    let sizes = entries.map(|entry| match entry.metadata() {
        Ok(it) if it.is_dir() => disk_use(&entry.path()),
        Ok(it) => it.blocks() * 512,
        Err(_) => 0,
    });
    sizes.sum()
}
