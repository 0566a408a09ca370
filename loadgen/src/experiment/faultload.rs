//! The paper's two faultloads, on its schedule.

use std::fmt::{self, Display};
use std::ops::Range;
use std::sync::Mutex;
use std::thread;
use std::time::Duration;

use anyhow::Result;
use baton_engine::NodeId;
use baton_tuning::{Detector, LocalCluster, Profile, Validation};

use super::runner::{self, Links, Runner};
use super::traffic::{self, FIRST};
use crate::arguments::{one_to, parse_time};
use crate::audit;
use crate::load::{Keys, Pace};
use crate::recorder::{Recorder, Reelection, Trace};
use crate::report::{Report, Row, Timeline};
use crate::terminal::millis;
use crate::testbed::{PATIENCE, Testbed};

const NODES: u8 = 5;
const RATE: u64 = 1000;
const PAPER_RUNS: u64 = 20;
const VALIDATIONS: [Validation; 2] = [Validation::Original, Validation::Seamless];

#[derive(Debug, clap::Args)]
pub(super) struct Options {
    /// Runs for each faultload and validation
    #[arg(long, value_name = "N", default_value = "4", value_parser = one_to::<u32>(100))]
    runs: u32,
    /// The most clusters that run side by side
    #[arg(long, value_name = "N", default_value = "8", value_parser = one_to::<u32>(64))]
    at_once: u32,
    /// Divides every time of the paper's schedule by this
    #[arg(long, value_name = "N", default_value = "1", value_parser = one_to::<u32>(100))]
    shorten: u32,
    /// How often a client sends what is due [default: 1ms, and 3ms for each other cluster]
    #[arg(long, value_name = "TIME", value_parser = parse_time)]
    tick: Option<Duration>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Faultload {
    /// A non-stable failure detector, and a crash.
    Nfd,
    /// A stable failure detector, and a partition.
    Sfd,
}

type Cell = (Faultload, Validation);

struct Run {
    cell: Cell,
    trace: Trace,
    measured: Range<Duration>,
    fault: Range<Duration>,
    reelection: Reelection,
}

pub(super) fn main(
    runner: &runner::Options,
    options: &Options,
    name: &'static str,
    faultloads: &[Faultload],
) -> Result<()> {
    let cells_of = |&faultload| VALIDATIONS.map(|validation| (faultload, validation));
    let cells = Vec::from_iter(faultloads.iter().flat_map(cells_of));
    let count = cells.len() as u32 * options.runs;
    let at_once = options.at_once.min(count);
    // Alone, a cluster gets each write by itself. Together they must not saturate the machine.
    let gentle = Duration::from_millis(1) + Duration::from_millis(3) * (at_once - 1);
    let tick = options.tick.unwrap_or(gentle);
    let links = match faultloads.contains(&Faultload::Sfd) {
        true => Links::Cut,
        false => Links::Shaped,
    };
    let expected = options.time(390) * count.div_ceil(at_once) + Duration::from_secs(2) * count;
    let runner = Runner::open(runner, name, links, expected)?;

    let jobs = (1..=options.runs).flat_map(|number| cells.iter().map(move |&it| (it, number)));
    let mut runs = side_by_side(jobs, at_once, |(cell, number)| {
        let (faultload, validation) = cell;
        let label = format!("{faultload}, {validation}, run {number}");
        let configure = |cluster| faultload.configure(cluster);
        runner.run_with(&label, (NODES, validation), configure, |testbed| {
            let run = Run::play(testbed, options, cell, tick)?;
            runner.note_warnings(&label, &run.trace);
            eprintln!("{}", run.row());
            Ok(run)
        })
    })?;
    runs.sort_by_key(|run| cells.iter().position(|&cell| cell == run.cell));

    if options.shorten > 1 {
        let shorten = options.shorten;
        runner.note(format!("The schedule is 1/{shorten} of the paper's."));
    }
    let method = options.method(at_once, tick);
    runner.publish("The paper's faultloads", method, |report| {
        describe(report, &cells, &runs)
    })
}

fn side_by_side<Job, T: Send>(
    jobs: impl Iterator<Item = Job> + Send,
    at_once: u32,
    work: impl Fn(Job) -> Result<Option<T>> + Sync,
) -> Result<Vec<T>> {
    let jobs = Mutex::new(jobs);
    let worker = || -> Result<Vec<T>> {
        let mine = std::iter::from_fn(|| jobs.lock().ok()?.next());
        mine.filter_map(|job| work(job).transpose()).collect()
    };
    thread::scope(|scope| {
        let mut all = Vec::new();
        for worker in Vec::from_iter((0..at_once).map(|_| scope.spawn(worker))) {
            all.extend((worker.join()).unwrap_or_else(|panic| std::panic::resume_unwind(panic))?);
        }
        Ok(all)
    })
}

impl Options {
    /// A time of the paper's schedule.
    fn time(&self, seconds: u64) -> Duration {
        Duration::from_secs(seconds) / self.shorten
    }

    fn method(&self, at_once: u32, tick: Duration) -> String {
        let [up, measured, down, fault] = [90, 240, 60, 30].map(|it| self.time(it));
        format!(
            "Five replicas take 1,000 writes a second at the nodes that stay correct: {up:.1?} of \
             ramp-up, {measured:.1?} measured, {down:.1?} of ramp-down. At {down:.1?} the \
             coordinator is killed (NFD) or cut off (SFD) for {fault:.1?}, and on its return the \
             detector elects it again. {at_once} clusters ran at once, and each client sent what \
             was due every {tick:?}. Every acknowledged write was read back, and the replicas \
             were compared."
        )
    }
}

impl Faultload {
    fn configure(self, cluster: LocalCluster) -> LocalCluster {
        let detector = match self {
            Self::Nfd => Detector::LowestId,
            Self::Sfd => Detector::LongestUptime,
        };
        (cluster.profile(Profile::Paper)).set("election", "detector", detector)
    }

    /// Makes the first node the one that the detector prefers, and waits until all follow it.
    fn elect_first(self, testbed: &mut Testbed) -> Result<()> {
        if self == Self::Sfd {
            // Nodes that start together race for the longest uptime.
            for node in testbed.nodes_but(FIRST) {
                testbed.restart(node)?;
            }
        }
        traffic::settle(testbed)
    }
}

impl Display for Faultload {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&format!("{self:?}").to_uppercase())
    }
}

/// The mean and its coefficient of variation, from the paper's Table 1.
fn in_the_paper(cell: Cell) -> (f64, f64) {
    match cell {
        (Faultload::Nfd, Validation::Original) => (917.50, 0.0078),
        (Faultload::Nfd, Validation::Seamless) => (993.40, 0.0015),
        (Faultload::Sfd, Validation::Original) => (912.39, 0.0091),
        (Faultload::Sfd, Validation::Seamless) => (992.97, 0.0021),
    }
}

fn row_of((faultload, validation): Cell) -> Row {
    let row = Row::default().text("faultload", faultload);
    row.text("validation", validation)
}

impl Run {
    fn play(testbed: &mut Testbed, options: &Options, cell: Cell, tick: Duration) -> Result<Self> {
        let (faultload, _) = cell;
        faultload.elect_first(testbed)?;
        let client = traffic::client(testbed, &[FIRST]).build()?;
        let mut plan = traffic::writes(Keys::Unique, Pace::per_second(RATE));
        plan.tick = tick;
        let mut recorder = Recorder::start(testbed, client, plan, NodeId::new(NODES.into()))?;
        let measured = options.time(90)..options.time(330);

        recorder.play_until(measured.start + options.time(60))?;
        let (down, activations) = match faultload {
            Faultload::Nfd => (recorder.inject("killed", |it| it.kill(FIRST))?, 0),
            Faultload::Sfd => {
                let before = recorder.testbed.await_status(FIRST)?;
                let down = recorder.inject("cut off", |it| it.silence(FIRST))?;
                (down, before.activations)
            }
        };
        recorder.await_successor(FIRST)?;
        recorder.play_until(measured.start + options.time(90))?;
        let up = recorder.inject("returns", |testbed| match faultload {
            Faultload::Nfd => testbed.start(FIRST),
            Faultload::Sfd => testbed.restore(FIRST),
        })?;
        let reelection = recorder.await_reelection(FIRST, up, activations, PATIENCE)?;
        recorder.await_recovery(&reelection, options.time(240) + PATIENCE)?;
        recorder.play_until(options.time(390).max(reelection.window().end))?;
        let trace = recorder.finish()?;

        audit::check_replicas(testbed)?;
        audit::check_writes(&traffic::client(testbed, &[]).build()?, &trace.outcome)?;
        Ok(Self {
            cell,
            trace,
            measured,
            fault: down..up,
            reelection,
        })
    }

    fn mean(&self) -> f64 {
        self.trace.sample(self.measured.clone()).per_second()
    }

    fn longest_pause(&self) -> Duration {
        self.trace.pause(self.measured.clone())
    }

    fn pause_without_fault(&self) -> Duration {
        (self.trace).pause_within(self.measured.start..self.fault.start)
    }

    fn pause_at_reelection(&self) -> Duration {
        self.trace.pause(self.reelection.window())
    }

    fn row(&self) -> Row {
        (row_of(self.cell).rate("mean", self.mean()))
            .percentiles(&self.trace.sample(self.measured.clone()).latencies)
            .time("pause without fault", self.pause_without_fault())
            .time("pause at fault", self.trace.pause(self.fault.clone()))
            .time("pause at re-election", self.pause_at_reelection())
            .count("slots behind", self.reelection.status.last_activation_lag)
            .bytes("fetched", self.trace.transfer().0)
            .count("errors", self.trace.errors())
    }
}

fn describe(report: &mut Report, cells: &[Cell], runs: &[Run]) {
    let (mut rows, mut timelines) = (Vec::new(), Vec::new());
    for &cell @ (faultload, validation) in cells {
        let runs = Vec::from_iter(runs.iter().filter(|run| run.cell == cell));
        let longest = |pause: fn(&Run) -> Duration| runs.iter().map(|it| pause(it)).max();
        let (mean, variation) = spread(&Vec::from_iter(runs.iter().map(|it| it.mean())));
        let pause = longest(Run::longest_pause);
        let quiet = longest(Run::pause_without_fault);
        rows.push(
            (row_of(cell).count("runs", runs.len() as u64))
                .rate("mean", mean)
                .number("COV", variation, 5)
                .count("paper runs", PAPER_RUNS)
                .rate("paper mean", in_the_paper(cell).0)
                .number("paper COV", in_the_paper(cell).1, 4)
                .time("longest pause", pause)
                .time("pause at re-election", longest(Run::pause_at_reelection))
                .time("pause without fault", quiet),
        );
        if validation == Validation::Seamless {
            report.judge(
                format_args!("{faultload}, seamless: at least 999 op/s on average"),
                mean.map(|it| (it >= 999.0, format!("{it:.2} op/s"))),
            );
            let claim = format!("{faultload}, seamless: no second without progress");
            report.judge(claim, pause.zip(quiet).map(steady_progress));
        }
        let worst = runs.iter().max_by_key(|run| run.longest_pause());
        timelines.extend(worst.map(|run| {
            let title = format!("{faultload}, {validation} validation");
            Timeline::whole(title, validation.into(), &run.trace).during(run.measured.clone())
        }));
    }
    let caption = "The paper ran Treplica on a JVM, with a machine and a spinning disk for each \
                   replica. Here a write that is held up is acknowledged later, so a pause shows \
                   in the pauses and latencies, and hardly in the mean. Each pause is the longest \
                   of any run.";
    report.table("Beside the paper", caption, rows);
    let caption = "The pause without a fault is from the measured time before it.";
    report.table("Every run", caption, runs.iter().map(Run::row));
    report.plot("in the run with the longest pause", timelines);
}

fn steady_progress((pause, quiet): (Duration, Duration)) -> (bool, String) {
    let (shown, quiet) = (millis(pause), millis(quiet));
    let measured = format!("longest pause {shown}; {quiet} without a fault");
    (pause < Duration::from_secs(1), measured)
}

/// The mean, and the sample's coefficient of variation, which takes two values.
fn spread(values: &[f64]) -> (Option<f64>, Option<f64>) {
    let count = values.len() as f64;
    let mean = values.iter().sum::<f64>() / count;
    let squares: f64 = values.iter().map(|it| (it - mean).powi(2)).sum();
    let variation = (squares / (count - 1.0)).sqrt() / mean;
    let finite = |it: f64| it.is_finite().then_some(it);
    (finite(mean), finite(variation))
}

#[cfg(test)]
mod tests {
    #[test]
    fn variation_is_that_of_a_sample() {
        assert_eq!(super::spread(&[9.0, 10.0, 11.0]), (Some(10.0), Some(0.1)));
        assert_eq!(super::spread(&[7.0]), (Some(7.0), None));
        assert_eq!(super::spread(&[]), (None, None));
    }
}
