//! The `experiment` command. Each experiment starts clusters of its own, and writes a report.

mod failover;
mod faultload;
mod lab;
mod lag;
mod members;
mod overload;
mod snapshots;
mod storm;
mod sweep;
mod traffic;
mod watch;

use std::time::Duration;

use anyhow::Result;
use baton_engine::NodeId;
use bytesize::ByteSize;

use faultload::Faultload;
use watch::Reelection;
pub(crate) use watch::{Trace, Watch};

/// The node that the `lowest-id` detector prefers.
const FIRST: NodeId = NodeId::new(1);

#[derive(Debug, clap::Args)]
pub(crate) struct Options {
    #[command(subcommand)]
    experiment: Experiment,
    #[command(flatten)]
    lab: lab::Options,
}

#[derive(Debug, clap::Subcommand)]
enum Experiment {
    /// The paper's first faultload: the coordinator crashes, and is elected when it returns
    Nfd(faultload::Options),
    /// The paper's second faultload: the coordinator is cut off, and is elected when it returns
    Sfd(faultload::Options),
    /// Both of the paper's faultloads, side by side
    Paper(faultload::Options),
    /// A coordinator returns ever further behind
    Lag(lag::Options),
    /// The coordinator is moved all the time, also to a node that is far behind
    Storm(storm::Options),
    /// Throughput and latency by rate, value size and cluster size
    Sweep(sweep::Options),
    /// The pause after the coordinator is killed, or cut off
    Failover(failover::Options),
    /// Nodes are added, removed, replaced and restarted under load
    Members(members::Options),
    /// Pauses, memory, disk use and restart time of a large table
    Snapshots(snapshots::Options),
    /// Throughput and memory at ten times the load that a cluster can take
    Overload(overload::Options),
}

pub(crate) fn main(Options { experiment, lab }: &Options) -> Result<()> {
    use Faultload::{Nfd, Sfd};
    match experiment {
        Experiment::Nfd(options) => faultload::main(lab, options, "nfd", &[Nfd]),
        Experiment::Sfd(options) => faultload::main(lab, options, "sfd", &[Sfd]),
        Experiment::Paper(options) => faultload::main(lab, options, "paper", &[Nfd, Sfd]),
        Experiment::Lag(options) => lag::main(lab, options),
        Experiment::Storm(options) => storm::main(lab, options),
        Experiment::Sweep(options) => sweep::main(lab, options),
        Experiment::Failover(options) => failover::main(lab, options),
        Experiment::Members(options) => members::main(lab, options),
        Experiment::Snapshots(options) => snapshots::main(lab, options),
        Experiment::Overload(options) => overload::main(lab, options),
    }
}

/// Reads the size of a cluster that outlives the loss of a node.
fn parse_nodes(text: &str) -> Result<u8, String> {
    let nodes = text.parse().ok().filter(|it| [3, 5, 7].contains(it));
    nodes.ok_or_else(|| "expected 3, 5 or 7".into())
}

/// Reads how far a node is to fall behind.
fn parse_lag(text: &str) -> Result<u64, String> {
    let bytes = crate::cli::parse_size(text)? as u64;
    let bytes = Some(bytes).filter(|it| (100_000..=100_000_000_000).contains(it));
    bytes.ok_or_else(|| "expected a size from 100kB to 100GB".into())
}

fn si(bytes: u64) -> String {
    ByteSize(bytes)
        .display()
        .si()
        .to_string()
        .replace(".0 ", " ")
}

fn as_millis(time: Duration) -> f64 {
    time.as_secs_f64() * 1e3
}

/// The run whose figure is in the middle, or the higher of two that are. There must be one.
fn median<T>(runs: &[T], figure: impl Fn(&T) -> f64) -> &T {
    let mut runs = Vec::from_iter(runs);
    runs.sort_by(|one, other| figure(one).total_cmp(&figure(other)));
    runs[runs.len() / 2]
}
