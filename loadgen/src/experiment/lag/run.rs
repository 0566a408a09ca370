//! The options of `lag`, and one run of it.

use std::fmt::{self, Display};
use std::time::Duration;

use anyhow::{Result, ensure};
use baton_engine::{Client, NodeId};
use baton_tuning::{Budget, LocalCluster, Validation};

use crate::arguments::{name_of, one_to, parse_lag, parse_nodes, parse_rate, parse_time};
use crate::audit;
use crate::experiment::traffic::{self, FIRST, Growth};
use crate::load::{Keys, Pace};
use crate::recorder::{Recorder, Reelection, Trace};
use crate::testbed::{LinkRate, PATIENCE, Testbed};

/// So few that they add little to the smallest snapshot.
const LIVE_KEYS: u64 = 1000;
/// About what a live write takes in the log.
const LIVE_WRITE_BYTES: f64 = 24.0;
/// The load runs this long before the node is started. What it writes meanwhile is part of the lag.
pub(super) const LEAD: Duration = Duration::from_millis(500);
/// About the share of a link that is left for values.
const VALUES_SHARE: f64 = 0.88;

#[derive(Debug, clap::Args)]
pub(crate) struct Options {
    /// How far behind the coordinator returns
    #[arg(long, value_name = "BYTES,...", value_delimiter = ',', value_parser = parse_lag)]
    #[arg(default_value = "1MB,10MB,100MB,1GB")]
    pub sizes: Vec<u64>,
    /// How it catches up
    #[arg(long, value_delimiter = ',', default_value = "log,snapshot")]
    pub(super) modes: Vec<Mode>,
    /// The validations to compare
    #[arg(long, value_name = "NAME,...", value_delimiter = ',')]
    #[arg(default_value = "original,seamless")]
    pub validations: Vec<Validation>,
    /// Runs of each lag under seamless validation, whose pauses are as short as a machine's own
    #[arg(long, value_name = "N", default_value = "3", value_parser = one_to::<u32>(100))]
    pub runs: u32,
    /// The recovery budget, which original validation ignores
    #[arg(long, value_name = "RATE", default_value = "40MB/s")]
    pub budget: Budget,
    /// Writes per second
    #[arg(long, value_name = "N", default_value = "50000", value_parser = parse_rate)]
    pub rate: u64,
    /// The size of the cluster
    #[arg(long, value_name = "N", default_value = "5", value_parser = parse_nodes)]
    pub nodes: u8,
    /// The length of the stretch without a fault
    #[arg(long, value_name = "TIME", default_value = "3s", value_parser = parse_time)]
    pub quiet: Duration,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, clap::ValueEnum)]
pub(super) enum Mode {
    Log,
    Snapshot,
}

#[derive(Clone, Copy, Debug)]
pub(super) struct Cell {
    pub mode: Mode,
    pub size: u64,
    pub validation: Validation,
    /// Which of the runs that are otherwise alike, from 1.
    pub number: u32,
}

pub(super) struct Run {
    pub cell: Cell,
    /// The same load on the same cluster, before the fault.
    pub quiet: Trace,
    pub trace: Trace,
    pub started: Duration,
    pub reelection: Reelection,
    pub caught_up: Duration,
    /// Of the returning node.
    pub peak_memory: u64,
    /// The least that any other node held at the end.
    pub replica_memory: u64,
}

impl Options {
    pub(super) fn cells(&self) -> Vec<Cell> {
        let mut sizes = self.sizes.clone();
        sizes.sort_unstable();
        sizes.dedup();
        let mut cells = Vec::new();
        // Like runs lie far apart, so that one bad minute of the machine spoils only one.
        for number in 1..=self.runs {
            let validations = self.validations.iter();
            let validations = validations.filter(|&&it| number == 1 || it == Validation::Seamless);
            for &mode in &self.modes {
                for &size in &sizes {
                    cells.extend(validations.clone().map(|&validation| Cell {
                        mode,
                        size,
                        validation,
                        number,
                    }));
                }
            }
        }
        cells
    }

    pub(super) fn expected(&self, cell: Cell, link: LinkRate) -> Duration {
        let carried = link.bytes_per_second() * VALUES_SHARE;
        let fetching = match (cell.validation, self.budget) {
            (Validation::Seamless, Budget::BytesPerSecond(rate)) => carried.min(rate as f64),
            _ => carried,
        };
        // The large values leave the coordinator once for each of its live peers, and a snapshot
        // is also written by its donor and restored.
        let copies = self.nodes - 2 + 2 * u8::from(cell.mode == Mode::Snapshot);
        let size = cell.size as f64;
        let moving = size * f64::from(copies) / carried + size / fetching;
        self.quiet + Duration::from_secs_f64(moving + 4.0)
    }
}

impl Cell {
    pub(super) fn configure(self, cluster: LocalCluster, budget: Budget) -> LocalCluster {
        let (snapshot, retain) = match self.mode {
            Mode::Log => (1 << 40, 1 << 40),
            // The large values then cause one snapshot, and the live load is far from the next.
            Mode::Snapshot => (self.size * 2 / 3, 0_u64),
        };
        (cluster.set("recovery", "budget", budget))
            .set("log", "snapshot_bytes", snapshot)
            .set("log", "retain_bytes", retain)
    }

    fn fill(self, client: &Client, rate: u64) -> Result<()> {
        let live = (rate as f64 * LEAD.as_secs_f64() * LIVE_WRITE_BYTES) as u64;
        match self.mode {
            Mode::Log => traffic::fill(client, self.size.saturating_sub(live), Growth::Log),
            Mode::Snapshot => traffic::fill(client, self.size, Growth::LogAndTable),
        }
    }
}

impl Run {
    pub(super) fn play(testbed: &mut Testbed, options: &Options, cell: Cell) -> Result<Self> {
        traffic::settle(testbed)?;
        let others = testbed.nodes().split_off(1);
        let witness = NodeId::new(options.nodes.into());
        // The client stays on one node that never coordinates, so that every stretch has the same
        // path, and their latencies can be compared.
        let client = traffic::client(testbed, &[]).nodes([witness]);
        let plan = traffic::writes(Keys::Random(LIVE_KEYS), Pace::per_second(options.rate));
        let link = testbed.bridge().map(|it| it.link()).unwrap_or_default();
        let limit = 4 * options.expected(cell, link) + PATIENCE;

        let mut recorder = Recorder::start(testbed, client.clone().build()?, plan, witness)?;
        recorder.play_for(options.quiet)?;
        let quiet = recorder.finish()?;

        let left_at = testbed.await_status(witness)?.decided;
        testbed.kill(FIRST)?;
        cell.fill(&traffic::client(testbed, &[FIRST]).build()?, options.rate)?;
        testbed.wait_until_ready()?;
        let mut recorder = Recorder::start(testbed, client.build()?, plan, witness)?;
        if cell.mode == Mode::Snapshot {
            recorder.wait("the others to compact their logs", limit, |recorder| {
                let mut statuses = others.iter().map(|&node| recorder.testbed.status(node));
                Ok(statuses.all(|it| it.is_ok_and(|it| it[0].compacted > left_at)))
            })?;
        }
        recorder.play_for(LEAD)?;
        let started = recorder.inject("node 1 starts", |it| it.start(FIRST))?;
        let reelection = recorder.await_reelection(FIRST, started, 0, limit)?;
        let caught_up = recorder.await_recovery(&reelection, limit)?;
        // After a long activation, the plots must also show its backlog clearing.
        let aftermath = LEAD.max((reelection.serving - reelection.stood) / 2);
        recorder.play_until(reelection.window().end.max(caught_up + aftermath))?;
        let trace = recorder.finish()?;

        let mut replica_memory = u64::MAX;
        for &node in &others {
            replica_memory = replica_memory.min(testbed.usage(node)?.resident_bytes);
        }
        let peak_memory = testbed.usage(FIRST)?.peak_resident_bytes;
        let installed = (trace.readings.last()).map_or(0, |it| it.status.snapshots_installed);
        ensure!(
            (installed > 0) == (cell.mode == Mode::Snapshot),
            "node 1 was to catch up by {}, and installed {installed} snapshots",
            cell.mode
        );
        audit::check_replicas(testbed)?;
        Ok(Self {
            cell,
            quiet,
            trace,
            started,
            reelection,
            caught_up,
            peak_memory,
            replica_memory,
        })
    }
}

impl Display for Mode {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&name_of(*self))
    }
}
