//! Throughput and latency by rate, value size and cluster size, with no fault.

use std::convert::identity;
use std::ops::Range;
use std::time::Duration;

use anyhow::Result;
use baton_engine::NodeId;

use super::counters::{Counters, Rise, Sent};
use super::runner::{self, Links, Runner};
use super::traffic::{self, FIRST};
use crate::arguments::{parse_nodes, parse_rate, parse_time, parse_value_size};
use crate::audit;
use crate::load::{Keys, Pace};
use crate::measure::{Sample, as_millis};
use crate::recorder::{Recorder, Trace};
use crate::report::{Axis, Figure, Hue, Line, Panel, Report, Row, Stroke, Timeline};
use crate::terminal::{grouped, millis};
use crate::testbed::{LinkRate, Testbed};

const KEYS: u64 = 10_000;
/// The part of a full Ethernet frame that is TCP's payload.
const PAYLOAD_SHARE: f64 = 1448.0 / 1514.0;
/// Small, so that a cell that offers too much sheds it, and ends soon after its time.
const BACKLOG_BYTES: usize = 16 << 20;
/// The share of a link that the values of one shard are to take.
const FULL: f64 = 0.8;
const HUES: [Hue; 3] = [Hue::Teal, Hue::Violet, Hue::Orange];

#[derive(Debug, clap::Args)]
pub(super) struct Options {
    /// Writes per second
    #[arg(long, value_name = "N,...", value_delimiter = ',', value_parser = parse_rate)]
    #[arg(default_value = "1000,10000,25000,50000,100000")]
    rates: Vec<u64>,
    /// The sizes of a value
    #[arg(long, value_name = "BYTES,...", value_delimiter = ',', value_parser = parse_value_size)]
    #[arg(default_value = "8,128,1KiB")]
    value_sizes: Vec<usize>,
    /// The sizes of the cluster
    #[arg(long, value_name = "N,...", value_delimiter = ',', value_parser = parse_nodes)]
    #[arg(default_value = "3,5")]
    nodes: Vec<u8>,
    /// The measured time of a cell. A third as much goes before it, to warm up
    #[arg(long, value_name = "TIME", default_value = "3s", value_parser = parse_time)]
    duration: Duration,
}

struct Cell {
    nodes: u8,
    value_size: usize,
    rate: u64,
    trace: Trace,
    measured: Range<Duration>,
    /// The share of its link that the coordinator filled, if it has one.
    link_use: Option<f64>,
    link: Option<LinkRate>,
    /// The bytes per second of the node that sent the most, if it has a link.
    most_sent: Option<f64>,
    /// Over the warm-up too.
    rise: Rise,
}

pub(super) fn main(runner: &runner::Options, options: &Options) -> Result<()> {
    let clusters = (options.nodes.len() * options.value_sizes.len()) as u32;
    let cell = options.duration * 4 / 3 + Duration::from_millis(300);
    let expected = (cell * options.rates.len() as u32 + Duration::from_secs(2)) * clusters;
    let runner = Runner::open(runner, "sweep", Links::Shaped, expected)?;
    let mut cells = Vec::new();
    for &nodes in &options.nodes {
        for &value_size in &options.value_sizes {
            let label = format!("{nodes} nodes, {value_size} B");
            let row = runner.run_on_defaults(&label, nodes, identity, |testbed| {
                let play = |&rate| Cell::play(testbed, options.duration, value_size, rate);
                let row = options.rates.iter().map(play).collect::<Result<Vec<_>>>()?;
                audit::check_replicas(testbed).map(|()| row)
            })?;
            cells.extend(row.into_iter().flatten());
        }
    }
    for cell in &cells {
        if let Some(how) = cell.trace.outcome.generator_limit() {
            let name = cell.name();
            runner.note(format!("{name}: the generator was the limit: {how}."));
        }
    }
    let (keys, duration) = (grouped(KEYS), options.duration);
    let method = format!(
        "One shard takes synced writes to {keys} keys at a fixed rate, for {duration:?} after a \
         warm-up, with no fault. What the cluster cannot take is shed. The nodes have their \
         default settings. The replicas were compared after each series."
    );
    runner.publish("Rate, value size and cluster size", method, |report| {
        describe(report, options, runner.link(), &cells)
    })
}

impl Cell {
    fn play(testbed: &mut Testbed, time: Duration, value_size: usize, rate: u64) -> Result<Self> {
        traffic::settle(testbed)?;
        let counters = Counters::read(testbed)?;
        let client = traffic::client(testbed, &[]).queue_bytes(BACKLOG_BYTES);
        let mut plan = traffic::writes(Keys::Random(KEYS), Pace::per_second(rate));
        plan.workload.value_size = value_size;
        let measured = time / 3..time / 3 + time;
        let mut recorder = Recorder::start(testbed, client.build()?, plan, NodeId::new(2))?;
        recorder.play_until(measured.start)?;
        let sent = Sent::read(recorder.testbed)?;
        recorder.play_until(measured.end + plan.interval)?;
        let sent = sent.rates(recorder.testbed)?;
        let link = recorder.testbed.bridge().ok().map(|it| it.link());
        let cell = Self {
            trace: recorder.finish()?,
            nodes: testbed.nodes().len() as u8,
            value_size,
            rate,
            measured,
            link_use: (link.zip(sent.get(&FIRST))).map(|(link, it)| it / link.bytes_per_second()),
            link,
            most_sent: sent.into_values().reduce(f64::max),
            rise: counters.rise(testbed)?,
        };
        eprintln!("{}", cell.row());
        Ok(cell)
    }

    fn name(&self) -> String {
        let (nodes, size, rate) = (self.nodes, self.value_size, grouped(self.rate));
        format!("{nodes} nodes, {size} B, {rate} op/s")
    }

    fn sample(&self) -> Sample {
        self.trace.sample(self.measured.clone())
    }

    fn achieved(&self) -> f64 {
        self.sample().per_second()
    }

    /// The writes a second whose keys and values alone fill the link, with a copy for each peer.
    fn link_allows(&self) -> f64 {
        let bytes = self.trace.outcome.plan.workload.write_bytes() * usize::from(self.nodes - 1);
        self.link.unwrap_or_default().bytes_per_second() * PAYLOAD_SHARE / bytes as f64
    }

    /// The share of the link that one copy of the values takes, at this many writes a second.
    fn values_share(&self, rate: f64) -> Option<f64> {
        Some(rate * self.value_size as f64 / self.link?.bytes_per_second())
    }

    /// What the busiest node sent, less TCP's headers, over the acknowledged keys and values.
    fn copies_sent(&self) -> Option<f64> {
        let payload = self.achieved() * self.trace.outcome.plan.workload.write_bytes() as f64;
        let sent = self.most_sent.filter(|_| payload > 0.0)?;
        Some(sent * PAYLOAD_SHARE / payload)
    }

    fn pause(&self) -> Duration {
        self.trace.pause(self.measured.clone())
    }

    fn row(&self) -> Row {
        let shed = self.trace.outcome.shed();
        (Row::default().count("nodes", self.nodes.into()))
            .count("value bytes", self.value_size as u64)
            .rate("offered", self.rate as f64)
            .rate("achieved", self.achieved())
            .rate("link allows", self.link_use.map(|_| self.link_allows()))
            .percent("link use", self.link_use)
            .percentiles(&self.sample().latencies)
            .time("pause without fault", self.pause())
            .count("shed", shed)
            .count("errors", self.trace.errors() - shed)
            .percent("values of link", self.values_share(self.achieved()))
            .number("copies sent", self.copies_sent(), 2)
            .count("relayed slots", self.rise.relayed_slots)
            .count("resent slots", self.rise.resent_slots)
            .count("coordinator changes", self.rise.coordinator_changes)
    }
}

fn judge(report: &mut Report, cells: &[Cell]) {
    let shaped = || cells.iter().filter(|it| it.link_use.is_some());
    let gigabit = || shaped().filter(|it| it.link == Some(LinkRate::GIGABIT));
    for (shape, words) in [((5, 128), "128 B on five"), ((3, 1024), "1 KiB on three")] {
        let cell = gigabit().find(|it| (it.nodes, it.value_size) == shape && it.rate == 100_000);
        report.judge(
            format_args!("100,000 op/s at {words} nodes over 1 Gbit/s (within 1%, and none lost)"),
            cell.map(|cell| {
                let (achieved, lost) = (cell.achieved(), cell.trace.errors());
                let (shown, pause) = (grouped(achieved as u64), millis(cell.pause()));
                let measured = format!("{shown} op/s, {lost} lost; longest pause {pause}");
                (achieved >= 99_000.0 && lost == 0, measured)
            }),
        );
    }
    for nodes in [3, 5] {
        let series = shaped().filter(|it| (it.nodes, it.value_size) == (nodes, 1024));
        let enough = series.filter(|it| it.rate as f64 >= 0.8 * it.link_allows());
        let best = enough.max_by(|one, other| one.achieved().total_cmp(&other.achieved()));
        report.judge(
            format_args!("At 1 KiB on {nodes} nodes, 80% of what the coordinator's link allows"),
            best.map(|cell| {
                let percent = 100.0 * cell.achieved() / cell.link_allows();
                let [got, most] =
                    [cell.achieved(), cell.link_allows()].map(|it| grouped(it as u64));
                let measured = format!("{percent:.1}%: {got} of {most} op/s");
                (percent >= 80.0, measured)
            }),
        );
    }
}

fn judge_values(report: &mut Report, cells: &[Cell]) {
    for nodes in [3, 5, 7] {
        let series = (cells.iter()).filter(|it| (it.nodes, it.value_size) == (nodes, 1024));
        let enough = series.filter(|it| it.values_share(it.rate as f64) >= Some(FULL));
        let best = enough.max_by(|one, other| one.achieved().total_cmp(&other.achieved()));
        report.judge(
            format_args!("On {nodes} nodes, the 1 KiB values of one shard take 80% of the link"),
            best.and_then(|cell| {
                let (share, link) = (cell.values_share(cell.achieved())?, cell.link?);
                let (percent, rate) = (100.0 * share, grouped(cell.achieved() as u64));
                Some((
                    share >= FULL,
                    format!("{percent:.1}% of {link}: {rate} op/s"),
                ))
            }),
        );
    }
}

fn describe(report: &mut Report, options: &Options, link: Option<LinkRate>, cells: &[Cell]) {
    judge(report, cells);
    judge_values(report, cells);
    let figure = |title: &str, caption: &str, y, value: fn(&Cell) -> f64| {
        let panels = options.nodes.iter().map(|&nodes| {
            let sizes = options.value_sizes.iter().zip(HUES.into_iter().cycle());
            let lines = sizes.map(|(&size, hue)| {
                let series = (cells.iter()).filter(|it| (it.nodes, it.value_size) == (nodes, size));
                let points = series.map(|it| (it.rate as f64, value(it)));
                Line::new(format_args!("{size} B"), hue, points).drawn(Stroke::JoinedDots)
            });
            Panel::new(format_args!("{nodes} nodes"), lines)
        });
        Figure {
            title: title.into(),
            caption: caption.into(),
            x: Axis::linear("writes offered per second"),
            y,
            panels: panels.collect(),
        }
    };
    report.figures = vec![
        figure(
            "Throughput by offered load",
            "A line leaves the diagonal where the cluster can take no more.",
            Axis::linear("writes per second"),
            Cell::achieved,
        ),
        figure(
            "p99 latency by offered load",
            "Past what the cluster can take, this is the wait in the client's backlog.",
            Axis::log("milliseconds"),
            |it| (it.sample().latencies.percentile(99.0)).map_or(f64::NAN, as_millis),
        ),
    ];
    let fastest = (cells.iter()).filter(|it| Some(&it.rate) == options.rates.iter().max());
    let timelines = fastest
        .map(|it| Timeline::whole(it.name(), Hue::Teal, &it.trace).during(it.measured.clone()));
    report.plot("at the highest rate", timelines);
    let caption = link.map_or("Loopback has no link to fill.".into(), |link| {
        format!(
            "The link allows {link}, less TCP's headers, divided by a key and a value for each \
             peer; relaying can exceed that. Its use is what the coordinator sent, with all \
             headers. The values' share counts one copy of each. The copies are what the busiest \
             node sent, less TCP's headers, over the acknowledged keys and values."
        )
    });
    report.table("Every cell", &caption, cells.iter().map(Cell::row));
}
