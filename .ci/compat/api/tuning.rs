//! `baton-tuning`.

use std::net::{SocketAddr, ToSocketAddrs};
use std::path::{Path, PathBuf};
use std::{io, num::ParseIntError, str::FromStr, time::Duration, vec};

use baton_netio::Wire;
use baton_tuning::{
    Address, Batching, Budget, Cluster, ConfigError, Core, Cores, Detector, Election, Executor,
    HostError, Limits, LocalCluster, Log, Node, NodeId, Placement, Profile, Recovery, Security,
    Settings, ShardId, TlsFiles, Topology, Validation, ValueError,
};
use serde::{Serialize, de::DeserializeOwned};

use crate::listing::*;

const _: ([Detector; 3], [Validation; 2]) = (Detector::ALL, Validation::ALL);
const _: [Profile; 4] = Profile::ALL;

implements! {
    Address, Budget, Detector, Profile, Validation: Value, Hash, Display, FromStr<Err = ValueError>;
    Address: ToSocketAddrs<Iter = vec::IntoIter<SocketAddr>>;
    Budget, Core, Detector, Profile, Validation: Copy;
    Budget: Wire;
    Batching, Core, Cores, Election, Executor, Limits, Log, Node, Placement, Recovery: Value;
    Security, Settings, TlsFiles, Topology, ValueError: Value;
    Cores, Profile, Security, TlsFiles: Default;
    Cluster, LocalCluster: Auto, Clone, Debug;
    ConfigError, HostError, ValueError: Shared, StdError;
    NodeId, ShardId: Value, Copy, Ord, Hash, Display, FromStr<Err = ParseIntError>;
    NodeId, ShardId: Wire, Serialize, DeserializeOwned;
    Placement: Display;
}

structs! { non_exhaustive
    Batching { batch_bytes: usize, pipeline: u32, window: u32, window_bytes: usize }
    Cluster {
        name: String, profile: Profile, shards: u16, nodes: Vec<Node>, settings: Settings,
        security: Security, file: Option<PathBuf>
    }
    Core { id: usize, physical: usize, numa: usize }
    Cores {
        shards: Option<Vec<usize>>, recovery: Option<usize>, threads: Option<usize>, spin: Duration
    }
    Election {
        detector: Detector, validation: Validation, heartbeat: Duration, timeout: Duration,
        disk_stall: Duration
    }
    Executor { core: usize, shards: Vec<ShardId> }
    Limits { connections: usize, in_flight_bytes: usize, peer_queue_bytes: usize }
    Log { segment_bytes: u64, cache_bytes: usize, snapshot_bytes: u64, retain_bytes: u64 }
    Node {
        id: NodeId, address: Address, redis: Option<Address>, admin: Option<Address>,
        data: PathBuf, cores: Cores, tls: TlsFiles
    }
    Placement { executors: Vec<Executor>, recovery_core: usize, spin: Duration }
    Recovery { budget: Budget, waiting_log_bytes: u64, nice: u8 }
    Security {
        secret_file: Option<PathBuf>, password_file: Option<PathBuf>, tls_peers: bool,
        tls_clients: bool, tls: TlsFiles, insecure: bool
    }
    Settings {
        election: Election, batching: Batching, log: Log, recovery: Recovery, limits: Limits,
        cores: Cores
    }
    TlsFiles {
        certificate_file: Option<PathBuf>, key_file: Option<PathBuf>,
        authority_file: Option<PathBuf>
    }
}

enums! {
    Budget { Unlimited, BytesPerSecond(u64) }
    Detector { Balanced, LowestId, LongestUptime }
    Validation { Seamless, Original }
}
enums! { non_exhaustive
    ConfigError {
        Read { file: PathBuf, error: io::Error }, Write { file: PathBuf, error: io::Error },
        Invalid { file: Option<PathBuf>, line: Option<usize>, cause: String },
        UnknownNode { file: Option<PathBuf>, id: NodeId, known: Vec<NodeId> },
        NoFreePort(io::Error)
    }
    HostError { Pin(usize), CpuPriority(io::Error), IoPriority(io::Error) }
    Profile { Laptop, Paper, Xeon1Gbe, LowLatency }
}

functions! { const
    Core { new(usize, usize, usize) -> Core; }
    Detector { name(Detector) -> &'static str; }
    NodeId { new(u16) -> NodeId; get(NodeId) -> u16; }
    Profile { name(Profile) -> &'static str; text(Profile) -> &'static str; }
    ShardId { new(u16) -> ShardId; get(ShardId) -> u16; }
    Validation { name(Validation) -> &'static str; }
}
functions! {
    baton_tuning {
        lower_priority(u8) -> Result<(), HostError>;
        pin_to_core(usize) -> Result<(), HostError>;
    }
    Address {
        as_str(&Address) -> &str;
        host(&Address) -> &str;
        port(&Address) -> u16;
        is_loopback(&Address) -> bool;
    }
    Cluster {
        load(impl AsRef<Path>) -> Result<Cluster, ConfigError>;
        parse(&str, &Path) -> Result<Cluster, ConfigError>;
        node(&Cluster, NodeId) -> Result<&Node, ConfigError>;
        shard_ids(&Cluster) -> impl Iterator<Item = ShardId> + Auto + use<>;
    }
    LocalCluster {
        new(u16) -> LocalCluster;
        name(LocalCluster, impl Into<String>) -> LocalCluster;
        shards(LocalCluster, u16) -> LocalCluster;
        profile(LocalCluster, Profile) -> LocalCluster;
        redis(LocalCluster, bool) -> LocalCluster;
        admin(LocalCluster, bool) -> LocalCluster;
        set(LocalCluster, &str, &str, impl Display) -> LocalCluster;
        addresses(LocalCluster, Vec<SocketAddr>) -> LocalCluster;
        write(&LocalCluster, impl AsRef<Path>) -> Result<PathBuf, ConfigError>;
    }
    Placement {
        plan(&Cluster, NodeId, &Topology) -> Result<Placement, ConfigError>;
        sharing(&Placement) -> Vec<String>;
    }
    Profile { settings(Profile) -> Settings; }
    Security { uses_tls(&Security) -> bool; }
    Topology {
        detect() -> Topology;
        new(impl IntoIterator<Item = Core>) -> Topology;
        flat(impl IntoIterator<Item = usize>) -> Topology;
        cores(&Topology) -> &[Core];
    }
}

/// Leaves this thread pinned, at a low priority.
pub fn run(dir: &Path) -> crate::Fallible {
    for profile in Profile::ALL {
        let plan = LocalCluster::new(3).profile(profile.name().parse()?);
        assert_eq!(Cluster::load(plan.write(dir)?)?.profile, profile);
    }
    let plan = LocalCluster::new(1).shards(2).redis(true);
    let cluster = Cluster::load(plan.set("recovery", "budget", "3MiB/s").write(dir)?)?;
    let budget = cluster.settings.recovery.budget;
    assert_eq!(budget, Budget::BytesPerSecond(3 << 20));
    let node = cluster.node("1".parse()?)?;
    assert!(node.redis.as_ref().is_some_and(Address::is_loopback));
    let unknown = cluster.node(NodeId::new(2));
    assert!(matches!(unknown, Err(ConfigError::UnknownNode { .. })));

    let placement = Placement::plan(&cluster, node.id, &Topology::flat(0..4))?;
    assert_eq!((placement.executors.len(), placement.recovery_core), (2, 2));
    baton_tuning::pin_to_core(Topology::detect().cores()[0].id)?;
    assert_eq!(Topology::detect().cores().len(), 1);
    Ok(baton_tuning::lower_priority(1)?)
}
