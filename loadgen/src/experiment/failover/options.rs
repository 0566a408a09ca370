//! The options of `failover`.

use std::path::PathBuf;
use std::time::Duration;

use baton_engine::NodeId;
use clap::ValueEnum;
use clap::builder::PossibleValue;

use super::fault::Fault;
use crate::arguments::{one_to, parse_nodes, parse_rate, parse_time};

#[derive(Debug, clap::Args)]
// A build without the peers takes their options too, and says that they are skipped.
#[cfg_attr(not(feature = "peers"), allow(dead_code))]
pub(crate) struct Options {
    /// Faults of each kind, for each measure
    #[arg(long, value_name = "N", default_value = "20", value_parser = one_to::<u32>(1000))]
    pub(super) faults: u32,
    /// What is done to the coordinator
    #[arg(long, value_name = "KIND,...", value_delimiter = ',')]
    #[arg(default_value = "crash,partition,freeze")]
    kinds: Vec<Fault>,
    /// Whose pause is measured. Other systems always get `other`
    #[arg(long, value_name = "NAME,...", value_delimiter = ',')]
    #[arg(default_value = "other,connected,idle-other,idle-connected,new")]
    measures: Vec<Measure>,
    /// Writes per second
    #[arg(long, value_name = "N", default_value = "5000", value_parser = parse_rate)]
    pub(super) rate: u64,
    /// The size of the cluster
    #[arg(long, value_name = "N", default_value = "5", value_parser = parse_nodes)]
    pub(super) nodes: u8,
    /// The least time without a fault before each one, busy or idle
    #[arg(long, value_name = "TIME", default_value = "200ms", value_parser = parse_time)]
    pub(super) calm: Duration,
    /// The systems to measure. One that is not installed is skipped
    #[arg(long, value_name = "NAME,...", value_delimiter = ',')]
    #[arg(default_value = "baton,etcd,openraft")]
    pub(super) systems: Vec<System>,
    /// Faults of each kind for each timing of another system [default: 5, or --faults if less]
    #[arg(long, value_name = "N", value_parser = one_to::<u32>(1000))]
    pub(super) peer_faults: Option<u32>,
    /// For how long another system must keep its leader under load, for a timing to be stable
    #[arg(long, value_name = "TIME", default_value = "5s", value_parser = parse_time)]
    pub(super) stable_for: Duration,
    /// Where the other systems' programs are [default: target/peers/bin, then PATH]
    #[arg(long, value_name = "DIR")]
    pub(super) peers_dir: Option<PathBuf>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, ValueEnum)]
pub(super) enum System {
    Baton,
    Etcd,
    Openraft,
}

/// Where the client is connected when the fault comes.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Place {
    OtherNode,
    Coordinator,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Measure {
    /// The longest time between two acknowledgements.
    Busy(Place),
    /// The latency of the first write after the fault.
    Idle(Place),
    /// The same for a client that is made after the fault, and tries the failed node first.
    New,
}

impl Options {
    pub(super) fn kinds(&self) -> Vec<Fault> {
        chosen(&self.kinds)
    }

    /// Baton's, if it is to be measured.
    pub(super) fn measures(&self) -> Vec<Measure> {
        match self.systems.contains(&System::Baton) {
            true => chosen(&self.measures),
            false => Vec::new(),
        }
    }

    /// Neither the coordinator nor its successor, so that its clients' writes are always forwarded.
    pub(super) fn last_node(&self) -> NodeId {
        NodeId::new(self.nodes.into())
    }
}

/// Each once, and always in the same order.
fn chosen<T: ValueEnum + PartialEq>(asked: &[T]) -> Vec<T> {
    let all = T::value_variants().iter();
    all.filter(|it| asked.contains(it)).cloned().collect()
}

impl Measure {
    pub fn words(self) -> &'static str {
        match self {
            Self::Busy(Place::OtherNode) => "a busy client of another node",
            Self::Busy(Place::Coordinator) => "a busy client of the failed node",
            Self::Idle(Place::OtherNode) => "an idle client of another node",
            Self::Idle(Place::Coordinator) => "an idle client of the failed node",
            Self::New => "a new client of an idle cluster",
        }
    }
}

impl ValueEnum for Measure {
    fn value_variants<'a>() -> &'a [Self] {
        &[
            Self::Busy(Place::OtherNode),
            Self::Busy(Place::Coordinator),
            Self::Idle(Place::OtherNode),
            Self::Idle(Place::Coordinator),
            Self::New,
        ]
    }

    fn to_possible_value(&self) -> Option<PossibleValue> {
        let name = match self {
            Self::Busy(Place::OtherNode) => "other",
            Self::Busy(Place::Coordinator) => "connected",
            Self::Idle(Place::OtherNode) => "idle-other",
            Self::Idle(Place::Coordinator) => "idle-connected",
            Self::New => "new",
        };
        Some(PossibleValue::new(name).help(self.words()))
    }
}
