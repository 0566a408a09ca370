//! What clients see while a node heals, and how long that takes.

mod findings;
mod repair;
mod run;

use std::time::Duration;

use anyhow::Result;
use baton_tuning::{LocalCluster, Validation};
use bytesize::ByteSize;

use super::runner::{self, Links, Runner};
use crate::arguments::{parse_rate, parse_time};
use crate::terminal::grouped;
use run::{Run, STEPS};

#[derive(Debug, clap::Args)]
pub(super) struct Options {
    /// Writes per second
    #[arg(long, value_name = "N", default_value = "20000", value_parser = parse_rate)]
    rate: u64,
    /// What the table holds before the load starts
    #[arg(long, value_name = "SIZE", default_value = "16MB")]
    table: ByteSize,
    /// The time without a fault before each step, and again after it
    #[arg(long, value_name = "TIME", default_value = "1s", value_parser = parse_time)]
    quiet: Duration,
}

pub(super) fn main(runner: &runner::Options, options: &Options) -> Result<()> {
    let step = (options.quiet.saturating_mul(2)).saturating_add(Duration::from_secs(12));
    let expected = step.saturating_mul(STEPS.len() as u32);
    let runner = Runner::open(runner, "heal", Links::Any, expected)?;
    // The scrubber would otherwise spend its first pass on the log that filled the table.
    let configure = |cluster: LocalCluster| cluster.set("log", "retain_bytes", "4MiB");
    let run = runner.run_with("heal", (3, Validation::Seamless), configure, |testbed| {
        let run = Run::play(testbed, options)?;
        runner.note_warnings("heal", &run.trace);
        Ok(run)
    })?;
    let method = format!(
        "Three nodes with a table of {} take {} writes a second. A sector is garbled in the log \
         and then in the snapshot of node 1, which coordinates, and of node 3, all while they run. \
         Node 3 is then killed three times, and started with both damaged, with an earlier copy of \
         its directory, and with an empty one. No operator acts. A step is over when the node has \
         noticed, and is sound, current and a voter. Every acknowledged write was read back, and \
         the replicas were compared.",
        options.table.display().si(),
        grouped(options.rate),
    );
    runner.publish("Healing", method, |report| {
        run.iter().for_each(|run| findings::describe(run, report))
    })
}
