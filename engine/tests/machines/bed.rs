//! A cluster of ledgers in this process.

use std::sync::Arc;
use std::time::{Duration, Instant};

use baton_engine::*;
use tempfile::TempDir;

use crate::ledger::{Command, Controls, Ledger, Place, Query};

pub const SHARD: ShardId = ShardId::new(0);
pub const DEADLINE: Duration = Duration::from_secs(120);

#[track_caller]
pub fn eventually(mut holds: impl FnMut() -> bool) {
    let began = Instant::now();
    while !holds() {
        assert!(began.elapsed() < DEADLINE, "it never came to hold");
        std::thread::sleep(Duration::from_millis(5));
    }
}

/// The log is let go of as soon as it can be.
pub fn forgetful(nodes: u16) -> LocalCluster {
    let cluster = LocalCluster::new(nodes).set("log", "snapshot_bytes", "16KiB");
    cluster.set("log", "retain_bytes", "0B")
}

pub struct Bed {
    pub cluster: Cluster,
    place: Place,
    /// By node, and then by shard.
    controls: Vec<Vec<Arc<Controls>>>,
    _dir: TempDir,
}

impl Bed {
    pub fn new(local: LocalCluster, place: Place) -> Self {
        let dir = tempfile::tempdir().unwrap();
        let cluster = Cluster::load(local.write(dir.path()).unwrap()).unwrap();
        (cluster.nodes.iter()).for_each(|node| Node::format(&cluster, node.id).unwrap());
        let shards = |_| cluster.shard_ids().map(|_| Arc::default()).collect();
        Self {
            controls: cluster.nodes.iter().map(shards).collect(),
            cluster,
            place,
            _dir: dir,
        }
    }

    /// Those of the first shard.
    pub fn controls(&self, node: u16) -> &Controls {
        &self.controls[usize::from(node) - 1][0]
    }

    pub fn try_start<const VERSION: u32>(&self, node: u16) -> Result<Node, NodeError> {
        let (place, controls) = (self.place, self.controls[usize::from(node) - 1].clone());
        let builder = Node::builder(&self.cluster, NodeId::new(node)).machine(move |shard| {
            let controls = controls[usize::from(shard.id().get())].clone();
            Ok(Ledger::<VERSION>::open(place, controls))
        });
        builder.start()
    }

    pub fn start(&self, node: u16) -> Node {
        self.try_start::<1>(node).unwrap()
    }

    pub fn start_three(&self) -> [Node; 3] {
        [1, 2, 3].map(|node| self.start(node))
    }

    pub fn builder(&self) -> ClientBuilder {
        Client::builder(&self.cluster).timeout(DEADLINE)
    }

    pub fn client(&self) -> TypedClient<Ledger<2>> {
        self.builder().build_for().unwrap()
    }

    pub fn client_of(&self, node: u16) -> TypedClient<Ledger<2>> {
        (self.builder().nodes([NodeId::new(node)]).build_for()).unwrap()
    }

    pub fn status(&self, node: u16) -> ShardStatus {
        let admin = Admin::new(&self.cluster).timeout(DEADLINE);
        admin.node_status(NodeId::new(node)).unwrap().remove(0)
    }
}

pub fn texts(numbers: std::ops::Range<usize>) -> Vec<String> {
    numbers.map(|number| format!("{number:0100}")).collect()
}

/// One at a time, so that each has a slot.
pub fn add(client: &TypedClient<Ledger<2>>, numbers: std::ops::Range<usize>) {
    for text in texts(numbers) {
        client.write(SHARD, &Command::Add(text)).wait().unwrap();
    }
}

pub fn all(client: &TypedClient<Ledger<2>>) -> Vec<String> {
    client.read(SHARD, &Query::All).wait().unwrap()
}
