//! The `run` command: load on a cluster that is running already.

mod report;

use std::num::NonZeroU64;
use std::path::PathBuf;
use std::time::Duration;

use anyhow::{Result, bail, ensure};
use baton_engine::{Client, ClientBuilder, Cluster, NodeId, ShardId};
use clap::value_parser;

use crate::arguments::{Misuse, parse_rate, parse_size, parse_time, parse_value_size};
use crate::interrupt;
use crate::load::{Encoder, Keys, Load, MAX_KEYS, OWN_COMMANDS, Pace, Plan, Source, Workload};
use crate::terminal::{Progress, print_result};
pub use report::Report;

const REFRESH: Duration = Duration::from_millis(100);
/// For how long the nodes get to refuse a client, before it is given its full timeout.
const REFUSAL_TIME: Duration = Duration::from_millis(500);
const MAX_WINDOW: u64 = 1 << 24;

#[derive(Debug, clap::Args)]
pub(crate) struct Options {
    /// The cluster file
    #[arg(long, value_name = "FILE")]
    config: PathBuf,
    /// Operations per second, sent on schedule; or `max`, for as many as are answered
    #[arg(long, value_name = "N|max", value_parser = parse_rate_or_max)]
    rate: Rate,
    /// For how long to send
    #[arg(long, value_name = "TIME", default_value = "10s", value_parser = parse_time)]
    duration: Duration,
    /// The size of a value. A key is 8 bytes
    #[arg(long, value_name = "BYTES", default_value = "8", value_parser = parse_value_size)]
    value_size: usize,
    /// How many keys to choose from
    #[arg(long, value_name = "N", default_value_t = 100_000)]
    #[arg(value_parser = value_parser!(u64).range(1..=MAX_KEYS))]
    keys: u64,
    /// The share of operations that are linearizable reads
    #[arg(long, value_name = "PERCENT", default_value_t = 0)]
    #[arg(value_parser = value_parser!(u8).range(0..=100))]
    reads: u8,
    /// Print the result as JSON
    #[arg(long)]
    json: bool,
    /// Add the time series to the JSON
    #[arg(long, requires = "json")]
    series: bool,
    /// Talk only to these nodes [default: all]
    #[arg(long, value_name = "ID,...", value_delimiter = ',')]
    nodes: Vec<NodeId>,
    /// With `--rate max`: the operations outstanding; 1 is one at a time [default: 24576, or
    /// fewer to stay within 1 MiB]
    #[arg(long, value_name = "N", value_parser = value_parser!(u64).range(1..=MAX_WINDOW))]
    window: Option<u64>,
    /// With `--rate N`: send what is due at most this often [default: 500us]
    #[arg(long, value_name = "TIME", value_parser = parse_time)]
    tick: Option<Duration>,
    /// When to give up on an operation
    #[arg(long, value_name = "TIME", default_value = "10s", value_parser = parse_time)]
    timeout: Duration,
    /// The memory for unanswered operations. Past it, new ones are shed and count as failed
    #[arg(long, value_name = "BYTES", default_value = "128MiB", value_parser = parse_size)]
    backlog: usize,
    /// Varies the keys and values
    #[arg(long, value_name = "N", default_value_t = 0)]
    seed: u64,
}

/// Operations per second, or none for `max`.
#[derive(Clone, Copy, Debug)]
struct Rate(Option<u64>);

fn parse_rate_or_max(text: &str) -> Result<Rate, String> {
    let rate = (text != "max").then(|| parse_rate(text)).transpose();
    rate.map(Rate).map_err(|error| error + ", or `max`")
}

pub(crate) fn main(options: &Options) -> Result<()> {
    main_with(options, Encoder::new)
}

pub(crate) fn main_with<S: Source>(
    options: &Options,
    source: impl FnOnce(Workload) -> S,
) -> Result<()> {
    let (load, plan) = start(options, source)?;
    let mut progress = Progress::new(plan.duration);
    while !load.is_finished() && interrupt::sleep(REFRESH).is_ok() {
        progress.update(&load, "");
    }
    drop(progress);
    let report = Report::new(&load.finish(), options.series);
    print_result(&report, options.json)?;
    for warning in report.warnings() {
        eprintln!("warning: {warning}");
    }
    interrupt::check()?;
    ensure!(report.acknowledged() > 0, "no operation was acknowledged");
    Ok(())
}

/// Runs the load, and prints nothing.
pub(crate) fn measure<S: Source>(
    options: &Options,
    source: impl FnOnce(Workload) -> S,
) -> Result<Report> {
    let (load, _) = start(options, source)?;
    Ok(Report::new(&load.finish(), options.series))
}

fn start<S: Source>(options: &Options, source: impl FnOnce(Workload) -> S) -> Result<(Load, Plan)> {
    let plan = options.plan()?;
    let (client, mut source) = (options.client()?.machine(S::MACHINE), source(plan.workload));
    check_machine(client.clone(), &source.probe()?, options.timeout)?;
    Ok((Load::start_with(client.build()?, plan, source)?, plan))
}

/// Fails soon if the nodes run another state machine. A client tries on until its timeout, because
/// other refusals pass.
pub(crate) fn check_machine(client: ClientBuilder, probe: &[u8], timeout: Duration) -> Result<()> {
    let hasty = client.timeout(timeout.min(REFUSAL_TIME)).build()?;
    match interrupt::block_on(hasty.read(ShardId::new(0), probe))? {
        // Only its words tell this refusal from the others.
        Err(error) if error.to_string().contains("and the caller is for") => {
            bail!("the cluster runs another state machine; {OWN_COMMANDS}: {error}")
        }
        _ => Ok(()),
    }
}

impl Options {
    fn plan(&self) -> Result<Plan> {
        let workload = Workload {
            keys: Keys::Random(self.keys),
            value_size: self.value_size,
            read_percent: self.reads,
            seed: self.seed,
        };
        let pace = match (self.rate.0, self.window.and_then(NonZeroU64::new)) {
            (Some(_), Some(_)) => bail!(Misuse("--window needs --rate max".into())),
            (None, _) if self.tick.is_some() => bail!(Misuse("--tick needs --rate N".into())),
            (Some(rate), None) => Pace::per_second(rate),
            (None, Some(window)) => Pace::Closed(window),
            (None, None) => Pace::max(&workload),
        };
        let mut plan = Plan::new(workload, pace, self.duration);
        plan.tick = self.tick.unwrap_or(plan.tick);
        Ok(plan)
    }

    fn client(&self) -> Result<ClientBuilder> {
        let cluster = Cluster::load(&self.config)?;
        let mut client = Client::builder(&cluster);
        for &node in &self.nodes {
            cluster.node(node)?;
        }
        if !self.nodes.is_empty() {
            client = client.nodes(self.nodes.iter().copied());
        }
        Ok(client.timeout(self.timeout).queue_bytes(self.backlog))
    }
}
