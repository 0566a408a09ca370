//! Three nodes on loopback, each in a process of its own.

use std::path::PathBuf;
use std::time::{Duration, Instant};

use anyhow::{Context, Result, ensure};
use baton_engine::{Admin, Client, ClientBuilder, Cluster, LocalCluster, Node, NodeId};
use baton_engine::{Schema, ShardId, ShardStatus, TypedClient};
use tempfile::TempDir;

use crate::DEADLINE;
use crate::child::{Job, NodeJob};
use crate::machines::{Kind, Summary, Tally};
use crate::options::Options;
use crate::process::Process;

pub const SHARD: ShardId = ShardId::new(0);
pub const NODES: [NodeId; 3] = [NodeId::new(1), NodeId::new(2), NodeId::new(3)];

/// Asks until there is an answer.
pub fn wait_for<T>(what: &str, mut ask: impl FnMut() -> Result<Option<T>>) -> Result<T> {
    let began = Instant::now();
    loop {
        if let Some(answer) = ask()? {
            return Ok(answer);
        }
        ensure!(began.elapsed() < DEADLINE, "waited in vain for {what}");
        std::thread::sleep(Duration::from_millis(20));
    }
}

fn index(node: NodeId) -> usize {
    usize::from(node.get()) - 1
}

pub struct Testbed {
    /// Those that run. They end before their directory is removed.
    processes: [Option<Process>; 3],
    cluster: Cluster,
    cluster_file: PathBuf,
    kind: Kind,
    verbose: bool,
    _dir: TempDir,
}

impl Testbed {
    /// A new cluster with the default settings, once it has a coordinator.
    pub fn start(options: &Options, kind: Kind) -> Result<Self> {
        Self::start_with(options, kind, LocalCluster::new(3))
    }

    pub fn start_with(options: &Options, kind: Kind, local: LocalCluster) -> Result<Self> {
        let dir = TempDir::new_in(&options.dir)?;
        let local = (options.set.iter()).fold(local, |local, setting| {
            local.set(&setting.table, &setting.key, &setting.value)
        });
        let cluster_file = local.write(dir.path())?;
        let mut testbed = Self {
            processes: Default::default(),
            cluster: Cluster::load(&cluster_file)?,
            cluster_file,
            kind,
            verbose: options.verbose,
            _dir: dir,
        };
        for node in NODES {
            Node::format(&testbed.cluster, node)?;
            testbed.start_node(node)?;
        }
        // A node gives no status until it has met the other founders.
        wait_for("the founders to meet", || Ok(testbed.statuses().ok()))?;
        testbed.coordinator()?;
        Ok(testbed)
    }

    /// Returns when it listens.
    pub fn start_node(&mut self, node: NodeId) -> Result<()> {
        let process = Process::spawn(&Job::Node(NodeJob {
            cluster_file: self.cluster_file.clone(),
            id: node.get(),
            kind: self.kind,
            verbose: self.verbose,
        }))?;
        let process = self.processes[index(node)].insert(process);
        (process.receive()).with_context(|| format!("node {node} does not start"))
    }

    pub fn stop_node(&mut self, node: NodeId) -> Result<()> {
        let process = self.processes[index(node)].take().expect("it runs");
        (process.stop()).with_context(|| format!("node {node} does not stop cleanly"))
    }

    /// Stops the nodes, which shows whether one has failed, and removes their data.
    pub fn finish(mut self) -> Result<()> {
        NODES.into_iter().try_for_each(|node| self.stop_node(node))
    }

    pub fn process(&mut self, node: NodeId) -> &mut Process {
        self.processes[index(node)].as_mut().expect("it runs")
    }

    pub fn machine_dir(&self, node: NodeId) -> PathBuf {
        (self.cluster.nodes[index(node)].data).join("shard-000/machine")
    }

    /// For a client that follows the coordinator.
    pub fn builder(&self) -> ClientBuilder {
        // The loads bound what is in flight.
        (Client::builder(&self.cluster).timeout(DEADLINE)).queue_bytes(1 << 30)
    }

    /// A client that uses no other node.
    pub fn client_at<S: Schema>(&self, node: NodeId) -> Result<TypedClient<S>> {
        Ok(self.builder().nodes([node]).build_for()?)
    }

    fn admin(&self) -> Admin {
        Admin::new(&self.cluster).timeout(DEADLINE)
    }

    pub fn transfer(&self, to: NodeId) -> Result<()> {
        Ok(self.admin().transfer(to, Some(SHARD))?)
    }

    pub fn status(&self, node: NodeId) -> Result<ShardStatus> {
        Ok(self.admin().node_status(node)?.remove(0))
    }

    pub fn statuses(&self) -> Result<Vec<ShardStatus>> {
        NODES.into_iter().map(|node| self.status(node)).collect()
    }

    /// The one that all nodes name.
    pub fn coordinator(&self) -> Result<NodeId> {
        wait_for("a coordinator", || {
            let statuses = self.statuses()?;
            let first = statuses[0].coordinator;
            Ok(first.filter(|_| statuses.iter().all(|it| it.coordinator == first)))
        })
    }

    /// Waits until every store has synced what its node has applied by now.
    pub fn wait_for_syncs(&self) -> Result<()> {
        NODES.into_iter().try_for_each(|node| {
            let applied = self.status(node)?.applied;
            wait_for("a synced commit", || {
                Ok((self.status(node)?.snapshot >= applied).then_some(()))
            })
        })
    }

    /// The summary that every node gives for `query`, as by [`check_replicas`].
    pub fn check<S>(&self, query: &S::Query, acknowledged: Tally) -> Result<Summary>
    where
        S: Schema<Answer = Summary>,
    {
        let clients = NODES.map(|node| self.client_at::<S>(node));
        let clients = clients.into_iter().collect::<Result<Vec<_>>>()?;
        let reads = Vec::from_iter(clients.iter().map(|it| it.read(SHARD, query)));
        check_replicas(reads.into_iter().map(|it| Ok(it.wait()?)), acknowledged)
    }
}

/// The replicas' summary, if they agree and have applied each `acknowledged` write once.
pub fn check_replicas(
    summaries: impl IntoIterator<Item = Result<Summary>>,
    acknowledged: Tally,
) -> Result<Summary> {
    let summaries = summaries.into_iter().collect::<Result<Vec<_>>>()?;
    let first = summaries[0];
    ensure!(
        summaries.iter().all(|&it| it == first),
        "the replicas differ: {summaries:?}"
    );
    ensure!(
        first.tally == acknowledged,
        "the replicas have applied {:?}, but {acknowledged:?} was acknowledged",
        first.tally
    );
    Ok(first)
}
