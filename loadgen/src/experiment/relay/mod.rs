//! Faults of a follower that relays, while the coordinator's link is full.

mod catch_up;
mod findings;
mod loads;
mod release;
mod trial;

use std::convert::identity;
use std::time::Duration;

use anyhow::Result;
use clap::ValueEnum;

use super::runner::{self, Links, Runner};
use crate::arguments::{name_of, one_to, parse_lag, parse_nodes, parse_time};
use crate::audit;
use release::Release;
use trial::Trial;

#[derive(Debug, clap::Args)]
pub(super) struct Options {
    /// Faults of each kind
    #[arg(long, value_name = "N", default_value = "1", value_parser = one_to::<u32>(100))]
    faults: u32,
    /// What is done to the follower
    #[arg(long, value_name = "KIND,...", value_delimiter = ',')]
    #[arg(default_value = "crash,freeze,unplug,slow,cut,lag")]
    kinds: Vec<Fault>,
    /// The size of the cluster
    #[arg(long, value_name = "N", default_value = "5", value_parser = parse_nodes)]
    nodes: u8,
    /// The length of the warm-up, of the stretch without a fault, and of each fault
    #[arg(long, value_name = "TIME", default_value = "1s", value_parser = parse_time)]
    duration: Duration,
    /// How far behind the lagging follower returns
    #[arg(long, value_name = "BYTES", default_value = "32MB", value_parser = parse_lag)]
    lag: u64,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, ValueEnum)]
enum Fault {
    /// kill -9
    Crash,
    /// SIGSTOP
    Freeze,
    /// All its packets are dropped
    Unplug,
    /// Its link carries a tenth
    Slow,
    /// It loses one other follower
    Cut,
    /// It returns far behind, and catches up
    Lag,
}

pub(super) fn main(runner: &runner::Options, options: &Options) -> Result<()> {
    let all = Fault::value_variants().iter().copied();
    let faults = Vec::from_iter(all.filter(|it| options.kinds.contains(it)));
    let cluster = 6 * options.duration * options.faults + Duration::from_secs(2);
    let expected = cluster * faults.len() as u32 + 7 * options.duration;
    let link = runner.link();
    let runner = Runner::open(runner, "relay", Links::Required, expected)?;
    let mut trials = Vec::new();
    for fault in faults {
        let label = name_of(fault);
        let series = runner.run_on_defaults(&label, options.nodes, identity, |testbed| {
            let mut series = Vec::new();
            for number in 1..=options.faults {
                let trial = Trial::play(testbed, options, fault, number)?;
                runner.note_warnings(&label, &trial.trace);
                eprintln!("{}", trial.row());
                series.push(trial);
            }
            audit::check_replicas(testbed).map(|()| series)
        })?;
        trials.extend(series.into_iter().flatten());
    }
    let release = runner.run_on_defaults("lower load", options.nodes, identity, |testbed| {
        let release = Release::play(testbed, options.duration)?;
        eprintln!("{}", release.row());
        Ok(release)
    })?;
    let (nodes, time) = (options.nodes, options.duration);
    let method = format!(
        "A client keeps the links of {nodes} nodes, of {link}, full of 1 KiB writes to one shard. \
         The follower that sends the most then suffers a fault for {time:?}, or returns far behind. \
         A light client stays on node {nodes}, which is the peer that a cut takes away. Last, a \
         light load is measured before and after a full one. The light writes were read back, and \
         the replicas were compared."
    );
    runner.publish("A relay fails", method, |report| {
        findings::describe(report, &trials, release.as_ref())
    })
}
