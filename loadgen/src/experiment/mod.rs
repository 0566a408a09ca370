//! The `experiment` command. Each experiment starts clusters of its own, and writes a report.

mod counters;
mod failover;
mod faultload;
mod heal;
mod lag;
mod members;
mod overload;
mod relay;
mod runner;
mod snapshots;
mod storm;
mod suspicion;
mod sweep;
mod traffic;

use anyhow::Result;

use faultload::Faultload;
pub(crate) use suspicion::spin;

#[derive(Debug, clap::Args)]
pub(crate) struct Options {
    #[command(subcommand)]
    experiment: Experiment,
    #[command(flatten)]
    runner: runner::Options,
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
    /// The pause after the coordinator is killed, frozen or cut off, beside etcd and openraft
    Failover(failover::Options),
    /// A follower that relays fails, while the coordinator's link is full
    Relay(relay::Options),
    /// What adaptive suspicion costs when nothing fails
    Suspicion(suspicion::Options),
    /// Nodes are added, removed, replaced and restarted under load
    Members(members::Options),
    /// A node's files are damaged, rolled back and wiped under load, and it heals
    Heal(heal::Options),
    /// Pauses, memory, disk use and restart time of a large table
    Snapshots(snapshots::Options),
    /// Throughput and memory at ten times the load that a cluster can take
    Overload(overload::Options),
}

pub(crate) fn main(Options { experiment, runner }: &Options) -> Result<()> {
    use Faultload::{Nfd, Sfd};
    match experiment {
        Experiment::Nfd(options) => faultload::main(runner, options, "nfd", &[Nfd]),
        Experiment::Sfd(options) => faultload::main(runner, options, "sfd", &[Sfd]),
        Experiment::Paper(options) => faultload::main(runner, options, "paper", &[Nfd, Sfd]),
        Experiment::Lag(options) => lag::main(runner, options),
        Experiment::Storm(options) => storm::main(runner, options),
        Experiment::Sweep(options) => sweep::main(runner, options),
        Experiment::Failover(options) => failover::main(runner, options),
        Experiment::Relay(options) => relay::main(runner, options),
        Experiment::Suspicion(options) => suspicion::main(runner, options),
        Experiment::Members(options) => members::main(runner, options),
        Experiment::Heal(options) => heal::main(runner, options),
        Experiment::Snapshots(options) => snapshots::main(runner, options),
        Experiment::Overload(options) => overload::main(runner, options),
    }
}
