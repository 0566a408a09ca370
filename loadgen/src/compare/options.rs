//! What to compare, and how Baton is set up for it.

use std::num::NonZeroU64;
use std::path::PathBuf;
use std::time::Duration;

use baton_tuning::{LocalCluster, Profile};
use clap::value_parser;

use super::targets::PACED_RATE;
use crate::arguments::{one_to, parse_rate, parse_time};
use crate::load::{Pace, Workload};

#[derive(Debug, clap::Args)]
pub(crate) struct Options {
    /// What to measure [default: all]
    #[arg(long, value_name = "PART,...", value_delimiter = ',')]
    parts: Vec<Part>,
    /// Which systems to run [default: all]
    #[arg(long, value_name = "SYSTEM,...", value_delimiter = ',')]
    systems: Vec<System>,
    /// How often everything is measured
    #[arg(long, value_name = "N", default_value_t = 3, value_parser = one_to::<u32>(1000))]
    pub(super) rounds: u32,
    /// The length of one measurement
    #[arg(long, value_name = "TIME", default_value = "2s", value_parser = parse_time)]
    pub(super) duration: Duration,
    /// Baton's shards
    #[arg(long, value_name = "N", default_value_t = 1)]
    pub(super) shards: u16,
    /// Baton's profile
    #[arg(long, value_name = "NAME", default_value_t)]
    pub(super) profile: Profile,
    /// Overrides one of Baton's settings, such as `batching.pipeline=4`. May be repeated
    #[arg(long, value_name = "TABLE.KEY=VALUE", value_parser = Setting::parse)]
    pub(super) set: Vec<Setting>,
    /// Baton's operations outstanding at peak [default: as for `run --rate max`]
    #[arg(long, value_name = "N", value_parser = value_parser!(u64).range(1..=1 << 20))]
    window: Option<u64>,
    /// Baton's writes per second in the `paced` part
    #[arg(long, value_name = "N", default_value_t = PACED_RATE, value_parser = parse_rate)]
    pub(super) rate: u64,
    /// The shard counts of the `scaling` part, on three nodes
    #[arg(long, value_name = "N,...", value_delimiter = ',')]
    #[arg(default_value = "1,2,4,8,16", value_parser = value_parser!(u16).range(1..=256))]
    pub(super) scaling_shards: Vec<u16>,
    /// Where every system keeps its data [default: the temporary directory]
    #[arg(long, value_name = "DIR")]
    pub(super) dir: Option<PathBuf>,
    /// The only folder in which to look for the peers' programs [default: where `.ci/peers`
    /// puts them, then PATH]
    #[arg(long, value_name = "DIR")]
    pub(super) peers_dir: Option<PathBuf>,
    /// Print the result as JSON
    #[arg(long)]
    pub(super) json: bool,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, clap::ValueEnum)]
pub(super) enum Part {
    /// The most writes per second, and their cost
    Peak,
    /// `redis-benchmark` against Baton and Redis
    RedisBenchmark,
    /// One client, one write at a time
    Single,
    /// Baton at 100,000 writes per second, and etcd at 1,000
    Paced,
    /// The most linearizable reads per second
    Reads,
    /// An idle node's memory and CPU
    Idle,
    /// System calls and syncs per batch, counted by `perf`
    Calls,
    /// The disk and the loopback by themselves
    Floor,
    /// Baton with different numbers of shards
    Scaling,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, clap::ValueEnum)]
pub(super) enum System {
    Baton,
    Etcd,
    Nats,
    Redis,
}

impl System {
    pub const ALL: [Self; 4] = [Self::Baton, Self::Etcd, Self::Nats, Self::Redis];

    pub fn name(self) -> &'static str {
        match self {
            Self::Baton => "baton",
            Self::Etcd => "etcd",
            Self::Nats => "nats",
            Self::Redis => "redis",
        }
    }

    /// The parts for which the system is started.
    fn parts(self) -> &'static [Part] {
        use Part::{Calls, Paced, Peak, Reads, RedisBenchmark, Single};
        match self {
            Self::Baton => &[Peak, RedisBenchmark, Single, Paced, Reads, Calls],
            Self::Etcd => &[Peak, Single, Paced],
            Self::Nats => &[Peak, Single],
            Self::Redis => &[Peak, RedisBenchmark, Single],
        }
    }
}

#[derive(Clone, Debug, serde::Serialize)]
pub(super) struct Setting {
    pub table: String,
    pub key: String,
    pub value: String,
}

impl Setting {
    fn parse(text: &str) -> Result<Self, &'static str> {
        let expected = "expected TABLE.KEY=VALUE, such as batching.pipeline=4";
        let (name, value) = text.split_once('=').ok_or(expected)?;
        let (table, key) = name.split_once('.').ok_or(expected)?;
        let [table, key, value] = [table, key, value].map(|it| it.trim().to_owned());
        Ok(Self { table, key, value })
    }
}

impl Options {
    pub(super) fn has(&self, part: Part) -> bool {
        self.parts.is_empty() || self.parts.contains(&part)
    }

    pub(super) fn includes(&self, system: System) -> bool {
        self.systems.is_empty() || self.systems.contains(&system)
    }

    /// Whether `system` takes this part.
    pub(super) fn measures(&self, system: System, part: Part) -> bool {
        self.includes(system) && self.has(part) && system.parts().contains(&part)
    }

    /// Whether `system` takes any part.
    pub(super) fn runs(&self, system: System) -> bool {
        (system.parts().iter()).any(|&part| self.measures(system, part))
    }

    /// How long a load runs unmeasured first.
    pub(super) fn warm_up(&self) -> Duration {
        self.duration / 4
    }

    pub(super) fn peak_pace(&self) -> Pace {
        let window = self.window.and_then(NonZeroU64::new);
        window.map_or_else(|| Pace::max(&Workload::default()), Pace::Closed)
    }

    pub(super) fn cluster(&self, nodes: u8, shards: u16) -> LocalCluster {
        let cluster = LocalCluster::new(nodes.into()).shards(shards);
        (self.set.iter()).fold(cluster.profile(self.profile), |cluster, it| {
            cluster.set(&it.table, &it.key, &it.value)
        })
    }
}
