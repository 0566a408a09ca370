//! The demo's options, and one run of it on a cluster of its own.

use std::ops::Range;
use std::path::PathBuf;
use std::time::Duration;

use anyhow::{Result, ensure};
use baton_engine::{Client, NodeId, ShardStatus};
use baton_tuning::{Detector, Validation};
use bytesize::ByteSize;

use crate::arguments::{Misuse, parse_rate, parse_time, parse_value_size};
use crate::audit;
use crate::load::{Keys, Pace, Plan, Workload};
use crate::recorder::{Recorder, Trace};
use crate::testbed::{PATIENCE, Testbed};

pub(super) const COLUMNS: u32 = 70;
const NODES: u8 = 5;
/// The node that `lowest-id` prefers.
const VICTIM: NodeId = NodeId::new(1);
const WITNESS: NodeId = NodeId::new(NODES as u16);
/// The run is divided into sevenths: one before the kill, and three and a half until the return.
const PARTS: u32 = 7;
/// Every write stays in five tables and five logs.
const MAX_BYTES: u64 = 1 << 30;

#[derive(Debug, clap::Args)]
pub(crate) struct Options {
    /// Writes per second
    #[arg(long, value_name = "N", default_value = "5000", value_parser = parse_rate)]
    pub rate: u64,
    /// The size of a value
    #[arg(long, value_name = "BYTES", default_value = "2KiB", value_parser = parse_value_size)]
    pub value_size: usize,
    /// The length of each of the two runs. The coordinator is away for half of it
    #[arg(long, value_name = "TIME", default_value = "14s", value_parser = parse_time)]
    pub duration: Duration,
    /// Where the nodes' temporary directory is made [default: the system's, on a disk]
    #[arg(long, value_name = "DIR")]
    pub dir: Option<PathBuf>,
    /// Where the report is written
    #[arg(long, value_name = "DIR", default_value = "reports")]
    pub out: PathBuf,
}

impl Options {
    pub(super) fn check(&self) -> Result<()> {
        ensure!(
            self.duration >= Duration::from_secs(1),
            Misuse("--duration must be at least 1s".into())
        );
        let writes = self.rate as f64 * self.duration.as_secs_f64();
        let bytes = (writes * (self.value_size + 64) as f64) as u64;
        ensure!(
            bytes <= MAX_BYTES,
            Misuse(format!(
                "each node would hold {}, and the limit is {}; \
                 lower --rate, --value-size or --duration",
                ByteSize(bytes),
                ByteSize(MAX_BYTES)
            ))
        );
        Ok(())
    }
}

/// What happened. Times are on the clock of the measurements.
pub(super) struct Trial {
    pub validation: Validation,
    pub trace: Trace,
    pub killed: Duration,
    pub returned: Duration,
    /// What the victim reported when it first served again.
    pub reelected: ShardStatus,
}

impl Trial {
    /// Runs the trial, and leaves its cluster idle.
    pub fn run(options: &Options, validation: Validation) -> Result<(Self, Testbed)> {
        let mut testbed = start_cluster(options, validation)?;
        let client = Client::builder(testbed.cluster()).nodes(testbed.nodes_but(VICTIM));
        let workload = Workload {
            keys: Keys::Unique,
            value_size: options.value_size,
            ..Workload::default()
        };
        // The load is stopped by hand, so that it outlasts even a slow re-election.
        let longest = 2 * options.duration + PATIENCE;
        let mut plan = Plan::new(workload, Pace::per_second(options.rate), longest);
        plan.interval = options.duration / COLUMNS;
        let mut recorder = Recorder::start(&mut testbed, client.build()?, plan, WITNESS)?;
        recorder.show_progress(options.duration);
        let part = options.duration / PARTS;

        recorder.say("node 1 coordinates");
        recorder.play_until(part)?;
        let killed = recorder.inject("killed", |it| it.kill(VICTIM))?;

        recorder.say("node 1 is down, and falls behind");
        recorder.play_until(killed + options.duration / 2)?;
        let returned = recorder.inject("returns", |it| it.start(VICTIM))?;

        recorder.say("node 1 is back");
        let reelection = recorder.await_reelection(VICTIM, returned, 0, PATIENCE)?;

        recorder.say("node 1 coordinates again");
        recorder.play_until(options.duration.max(recorder.now() + part))?;
        let trial = Self {
            validation,
            trace: recorder.finish()?,
            killed,
            returned,
            reelected: reelection.status,
        };
        Ok((trial, testbed))
    }

    pub fn pause_without_fault(&self) -> Duration {
        let kill = self.at_the_kill();
        self.trace
            .pause_among(Duration::ZERO..self.returned, |gap| {
                gap.end <= kill.start || (gap.start >= kill.end && gap.end <= self.returned)
            })
    }

    pub fn pause_at_kill(&self) -> Duration {
        self.trace.pause(self.at_the_kill())
    }

    /// The time in which a pause is put down to the kill.
    fn at_the_kill(&self) -> Range<Duration> {
        self.killed..self.returned.min(self.killed + Duration::from_secs(1))
    }

    pub fn pause_at_return(&self) -> Duration {
        self.trace.pause(self.returned..Duration::MAX)
    }

    /// Checks the cluster, and returns how many writes it read back.
    pub fn audit(&self, testbed: &mut Testbed) -> Result<u64> {
        audit::check_replicas(testbed)?;
        let writes = audit::check_writes(&Client::new(testbed.cluster())?, &self.trace.outcome)?;
        ensure!(writes > 0, "no write was acknowledged");
        Ok(writes)
    }
}

fn start_cluster(options: &Options, validation: Validation) -> Result<Testbed> {
    let builder = Testbed::builder(NODES).parent_dir(options.dir.clone());
    let builder = builder.configure(|cluster| {
        cluster
            .set("election", "detector", Detector::LowestId)
            .set("election", "validation", validation)
            // Without snapshots, both validations have the same log to recover.
            .set("log", "snapshot_bytes", format_args!("{}B", 2 * MAX_BYTES))
    });
    let mut testbed = builder.start()?;
    for node in testbed.nodes() {
        testbed.wait_until(node, "follow node 1", |it| it.coordinator == Some(VICTIM))?;
    }
    Ok(testbed)
}
