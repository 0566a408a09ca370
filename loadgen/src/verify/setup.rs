//! The options of a run, and the cluster that its seed gives.

use std::path::PathBuf;
use std::time::Duration;

use anyhow::{Result, ensure};
use baton_tuning::{Detector, LocalCluster, Validation};
use fastrand::Rng;
use humantime::format_duration;

use super::faults::Kind;
use crate::arguments::{Misuse, name_of, parse_time};
use crate::testbed::{LinkRate, Network, Testbed};

/// Bounds the history that is held in memory.
pub(super) const MAX_ROUND: Duration = Duration::from_secs(300);

#[derive(Debug, clap::Args)]
pub(crate) struct Options {
    /// For how long to start new faults
    #[arg(long, value_name = "TIME", default_value = "1m", value_parser = parse_time)]
    pub(super) duration: Duration,
    /// Decides the faults, the settings, and every default that says so [default: at random]
    #[arg(long, value_name = "N")]
    seed: Option<u64>,
    /// 3, 5 or 7 [default: 3 or 5, by the seed]
    #[arg(long, value_name = "N")]
    nodes: Option<u8>,
    /// From 1 to 16
    #[arg(long, value_name = "N", default_value_t = 3, value_parser = clap::value_parser!(u16).range(1..=16))]
    pub(super) shards: u16,
    /// balanced, lowest-id or longest-uptime [default: by the seed]
    #[arg(long, value_name = "NAME")]
    detector: Option<Detector>,
    /// seamless or original [default: by the seed]
    #[arg(long, value_name = "NAME")]
    validation: Option<Validation>,
    /// With namespaces, links are cut too
    #[arg(long, value_enum, default_value_t)]
    pub(super) network: Network,
    /// The rate of each node's link, in namespaces. The load then fills it [default: 1Gbit, not filled]
    #[arg(long, value_name = "RATE")]
    pub(super) link: Option<LinkRate>,
    /// Only these kinds of fault [default: all that the network allows]
    #[arg(long, value_name = "KIND,...", value_enum, value_delimiter = ',')]
    pub(super) faults: Vec<Kind>,
    /// The most checked operations per second, from 10 to 10000
    #[arg(long, value_name = "N", default_value_t = 300, value_parser = clap::value_parser!(u64).range(10..=10_000))]
    pub(super) rate: u64,
    /// The time of faults between two checks, at most 5 minutes
    #[arg(long, value_name = "TIME", default_value = "20s", value_parser = parse_time)]
    pub(super) round: Duration,
    /// Where the run's directory is made [default: the system's temporary one, on a disk]
    #[arg(long, value_name = "DIR")]
    dir: Option<PathBuf>,
    /// Print the summary as JSON
    #[arg(long)]
    pub(super) json: bool,
}

/// The options, with what they leave open decided.
#[derive(Debug)]
pub(super) struct Setup<'a> {
    options: &'a Options,
    pub seed: u64,
    pub rng: Rng,
    nodes: u8,
    detector: Detector,
    validation: Validation,
}

impl<'a> Setup<'a> {
    pub fn new(options: &'a Options) -> Result<Self> {
        ensure!(
            matches!(options.nodes, None | Some(3 | 5 | 7)),
            Misuse("--nodes must be 3, 5 or 7".into())
        );
        ensure!(
            options.round <= MAX_ROUND,
            Misuse(format!("--round is at most {}", format_duration(MAX_ROUND)))
        );
        ensure!(
            options.network == Network::Namespaces
                || !options.faults.iter().any(|it| it.cuts_links()),
            Misuse("the faults that cut links need --network namespaces".into())
        );
        ensure!(
            options.network == Network::Namespaces || options.link.is_none(),
            Misuse("--link needs --network namespaces".into())
        );
        let seed = options.seed.unwrap_or_else(|| fastrand::u32(..).into());
        let mut rng = Rng::with_seed(seed);
        // Each is drawn even if it is given, so that an option changes nothing else.
        let nodes = pick(&mut rng, &[3, 3, 5]);
        let detector = pick(&mut rng, &Detector::ALL);
        let (seamless, original) = (Validation::Seamless, Validation::Original);
        let validation = pick(&mut rng, &[seamless, seamless, seamless, original]);
        Ok(Self {
            options,
            seed,
            rng,
            nodes: options.nodes.unwrap_or(nodes),
            detector: options.detector.unwrap_or(detector),
            validation: options.validation.unwrap_or(validation),
        })
    }

    pub fn start_testbed(&mut self) -> Result<Testbed> {
        let builder = Testbed::builder(self.nodes).network(self.options.network);
        let builder = builder.link(self.options.link.unwrap_or_default());
        let builder = builder.parent_dir(self.options.dir.clone());
        let mut testbed = builder.configure(|it| self.configure(it)).start()?;
        testbed.allow_rejoining()?;
        Ok(testbed)
    }

    /// Everything is so small that a node that is away for a second lags, and after a few needs
    /// a snapshot.
    fn configure(&mut self, cluster: LocalCluster) -> LocalCluster {
        let rng = &mut self.rng;
        (cluster.shards(self.options.shards).redis(true))
            .set("election", "detector", self.detector)
            .set("election", "validation", self.validation)
            .set("batching", "batch_bytes", pick(rng, &["2KiB", "16KiB"]))
            .set("batching", "pipeline", pick(rng, &[1, 2, 4]))
            .set("batching", "window", pick(rng, &[4, 8, 16]))
            .set("batching", "window_bytes", "64KiB")
            .set("log", "segment_bytes", pick(rng, &["256KiB", "1MiB"]))
            .set("log", "cache_bytes", pick(rng, &["64KiB", "256KiB"]))
            .set("log", "snapshot_bytes", pick(rng, &["64KiB", "128KiB"]))
            .set("log", "retain_bytes", pick(rng, &["32KiB", "96KiB"]))
            .set("recovery", "budget", pick(rng, &["256KiB/s", "1MiB/s"]))
            .set("cores", "threads", pick(rng, &[1, 2]))
            .set("healing", "scrub_pause", pick(rng, &["50ms", "1s"]))
    }

    /// The command that runs the same schedule on the same cluster.
    pub fn command(&self) -> String {
        let (options, seed, nodes) = (self.options, self.seed, self.nodes);
        let (detector, validation) = (self.detector, self.validation);
        let Options { shards, rate, .. } = options;
        let [duration, round] = [options.duration, options.round]
            .map(|time| format_duration(time).to_string().replace(' ', ""));
        let network = name_of(options.network);
        let link = options.link.map(|it| format!(" --link {}", it.argument()));
        let link = link.unwrap_or_default();
        let faults = match &options.faults[..] {
            [] => String::new(),
            kinds => format!(
                " --faults {}",
                Vec::from_iter(kinds.iter().map(|&it| name_of(it))).join(",")
            ),
        };
        format!(
            "baton-loadgen verify --seed {seed} --nodes {nodes} --shards {shards} \
             --detector {detector} --validation {validation} --network {network}{link} \
             --rate {rate} --round {round} --duration {duration}{faults}"
        )
    }
}

fn pick<T: Copy>(rng: &mut Rng, choices: &[T]) -> T {
    choices[rng.usize(..choices.len())]
}
