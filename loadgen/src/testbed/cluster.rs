//! The running cluster.

use std::collections::BTreeMap;
use std::fs;
use std::path::{Path, PathBuf};
use std::process::Command;
use std::time::Duration;

use anyhow::{Context, Result, ensure};
use baton_engine::{Admin, Cluster, NodeId, Reply, ShardStatus};
use rustix::process::Signal;
use serde_json::Value;
use tempfile::TempDir;

use super::{Bridge, Entered, Process, Usage};
use crate::interrupt::{Probe, block_on, wait_for};

/// How long anything may take that should take a moment. Generous, for a loaded machine.
pub const PATIENCE: Duration = Duration::from_secs(60);

const HEALING: &str = "\n[healing]\n";

/// A running cluster, with node ids from 1.
#[derive(Debug)]
pub struct Testbed {
    // Fields drop in order: the nodes must be gone before their directory is removed.
    pub(super) running: BTreeMap<NodeId, Running>,
    pub(super) lives: BTreeMap<NodeId, Life>,
    pub(super) bridge: Option<Bridge>,
    pub(super) cluster: Cluster,
    /// The cluster and its file with every node that has an address, listed now or not.
    pub(super) whole: Cluster,
    pub(super) whole_text: String,
    pub(super) file: PathBuf,
    pub(super) program: PathBuf,
    pub(super) dir: TempDir,
}

#[derive(Debug)]
pub(super) struct Running {
    process: Process,
    paused: bool,
}

/// One of a node's processes, numbered in the order of their starts.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Life(u32);

impl Life {
    #[must_use]
    pub fn next(self) -> Self {
        Self(self.0 + 1)
    }
}

impl Testbed {
    pub fn cluster(&self) -> &Cluster {
        &self.cluster
    }

    pub fn config_file(&self) -> &Path {
        &self.file
    }

    /// The directory with the cluster file, `data/ID` and `node-ID.log`.
    pub fn dir(&self) -> &Path {
        self.dir.path()
    }

    /// Leaves the directory behind when the testbed is dropped, as evidence.
    pub fn keep_dir(&mut self) -> &Path {
        self.dir.disable_cleanup(true);
        self.dir.path()
    }

    /// The log of `node`, over all its lives.
    pub fn log_file(&self, node: NodeId) -> PathBuf {
        self.dir().join(format!("node-{node}.log"))
    }

    /// Every node in the cluster file, running or not.
    pub fn nodes(&self) -> Vec<NodeId> {
        self.cluster.nodes.iter().map(|node| node.id).collect()
    }

    pub fn nodes_but(&self, node: NodeId) -> Vec<NodeId> {
        self.nodes().into_iter().filter(|&it| it != node).collect()
    }

    /// Moves this thread to where the nodes can be reached. On loopback it is there already.
    ///
    /// A `Client` or an `Admin` must be built *and called* from there, or from a thread started
    /// there. The testbed's own methods see to that themselves.
    pub fn enter(&self) -> Result<Entered> {
        self.enter_host(None)
    }

    /// The links, to cut and to measure. Loopback has none.
    pub fn bridge(&self) -> Result<&Bridge> {
        (self.bridge.as_ref()).context("only the namespace testbed has links")
    }

    /// Starts a node that is not running. It does not wait for it.
    pub fn start(&mut self, node: NodeId) -> Result<()> {
        self.cluster.node(node)?;
        ensure!(!self.is_running(node), "node {node} is running already");
        let _entered = self.enter_host(Some(node))?;
        let command = self.command(&["serve", "--node", &node.to_string()]);
        let process = Process::spawn(command, &self.log_file(node))?;
        let paused = false;
        self.running.insert(node, Running { process, paused });
        self.lives.insert(node, self.life(node).next());
        Ok(())
    }

    /// Does `kill -9`, and waits until the process is gone.
    pub fn kill(&mut self, node: NodeId) -> Result<()> {
        self.signal(node, Signal::KILL)?;
        self.running.remove(&node);
        Ok(())
    }

    /// Kills every running node before it waits for any.
    pub fn kill_all(&mut self) -> Result<()> {
        for node in Vec::from_iter(self.running.keys().copied()) {
            self.signal(node, Signal::KILL)?;
        }
        self.running.clear();
        Ok(())
    }

    /// Sends SIGTERM, waits until the process is gone, and fails unless it stopped cleanly.
    pub fn terminate(&mut self, node: NodeId) -> Result<()> {
        self.resume(node)?;
        self.signal(node, Signal::TERM)?;
        let ended = self.node(node)?.process.wait_for_success(PATIENCE);
        self.running.remove(&node);
        ended.with_context(|| format!("node {node} did not stop cleanly"))
    }

    pub fn restart(&mut self, node: NodeId) -> Result<()> {
        self.kill(node)?;
        self.start(node)
    }

    /// Freezes a node with SIGSTOP. Its connections stay open.
    pub fn pause(&mut self, node: NodeId) -> Result<()> {
        self.signal(node, Signal::STOP)?;
        self.node(node)?.paused = true;
        Ok(())
    }

    pub fn resume(&mut self, node: NodeId) -> Result<()> {
        self.signal(node, Signal::CONT)?;
        self.node(node)?.paused = false;
        Ok(())
    }

    /// Makes `node` fall silent, with its connections open. On loopback it is frozen instead.
    pub fn silence(&mut self, node: NodeId) -> Result<()> {
        match &self.bridge {
            Some(bridge) => bridge.isolate(node),
            None => self.pause(node),
        }
    }

    /// Undoes [`silence`](Self::silence).
    pub fn restore(&mut self, node: NodeId) -> Result<()> {
        match &self.bridge {
            Some(bridge) => bridge.rejoin(node),
            None => self.resume(node),
        }
    }

    /// Whether `node` was started and not ended since. A paused node counts.
    pub fn is_running(&self, node: NodeId) -> bool {
        self.running.contains_key(&node)
    }

    /// The process of `node` that runs, or that ran last.
    pub fn life(&self, node: NodeId) -> Life {
        self.lives.get(&node).copied().unwrap_or_default()
    }

    pub fn process(&self, node: NodeId) -> Result<&Process> {
        let running = self.running.get(&node).map(|it| &it.process);
        running.with_context(|| format!("node {node} is not running"))
    }

    pub fn usage(&self, node: NodeId) -> Result<Usage> {
        self.process(node)?.usage()
    }

    /// Fails, with the end of its log, if a node has ended by itself.
    pub fn ensure_alive(&mut self) -> Result<()> {
        self.running.iter_mut().try_for_each(|(node, running)| {
            (running.process.ensure_running()).with_context(|| format!("node {node} is gone"))
        })
    }

    /// What `node` says of its shards.
    pub fn status(&self, node: NodeId) -> Result<Vec<ShardStatus>> {
        let _entered = self.enter()?;
        Ok(Admin::new(&self.cluster).node_status(node)?)
    }

    /// Waits until every shard of `node` meets `condition`, and returns them as they were then.
    /// `what` completes "waiting for node 1 to". A node that ends by itself ends the wait.
    pub fn wait_until(
        &mut self,
        node: NodeId,
        what: &str,
        condition: impl Fn(&ShardStatus) -> bool,
    ) -> Result<Vec<ShardStatus>> {
        wait_for(&format!("node {node} to {what}"), PATIENCE, || {
            self.ensure_alive()?;
            Ok(match self.status(node) {
                Ok(shards) => match shards.iter().find(|shard| !condition(shard)) {
                    None => Probe::Ready(shards),
                    Some(shard) => Probe::Pending(format!("it reports {shard:?}")),
                },
                Err(error) => Probe::Pending(format!("{error:#}")),
            })
        })
    }

    /// Waits until `node` answers, and returns what it says of its first shard.
    pub fn await_status(&mut self, node: NodeId) -> Result<ShardStatus> {
        Ok(self.wait_until(node, "answer", |_| true)?.remove(0))
    }

    /// Waits until every node that is running and not paused is current, and follows a
    /// coordinator among them.
    pub fn wait_until_ready(&mut self) -> Result<()> {
        let awake = self.running.iter().filter(|(_, it)| !it.paused);
        let awake: Vec<_> = awake.map(|(&node, _)| node).collect();
        for &node in &awake {
            self.wait_until(node, "be ready", |shard| {
                !shard.recovering && shard.coordinator.is_some_and(|it| awake.contains(&it))
            })?;
        }
        Ok(())
    }

    /// Repeats a client's call, which must be harmless to repeat, until it is answered.
    pub fn insist(&mut self, what: &str, call: impl Fn() -> Reply) -> Result<Vec<u8>> {
        wait_for(what, PATIENCE, || {
            self.ensure_alive()?;
            let reply = block_on(call())?;
            Ok(reply.map_or_else(|error| Probe::Pending(error.to_string()), Probe::Ready))
        })
    }

    /// Runs a `baton` command on this cluster to its end. `--config` is added.
    pub fn baton(&self, args: &[&str]) -> Result<()> {
        let mut process = self.spawn(args)?;
        (process.wait_for_success(PATIENCE)).with_context(|| format!("baton {}", args.join(" ")))
    }

    fn spawn(&self, args: &[&str]) -> Result<Process> {
        let _entered = self.enter()?;
        Process::spawn(self.command(args), &self.dir().join("commands.log"))
    }

    fn command(&self, args: &[&str]) -> Command {
        let mut command = Command::new(&self.program);
        command.arg("baton").args(args);
        command.arg("--config").arg(&self.file);
        command
    }

    fn enter_host(&self, host: Option<NodeId>) -> Result<Entered> {
        (self.bridge.as_ref()).map_or_else(|| Ok(Entered::default()), |it| it.enter(host))
    }

    fn node(&mut self, node: NodeId) -> Result<&mut Running> {
        (self.running.get_mut(&node)).with_context(|| format!("node {node} is not running"))
    }

    fn signal(&mut self, node: NodeId, signal: Signal) -> Result<()> {
        let sent = self.node(node)?.process.signal(signal);
        sent.with_context(|| format!("node {node} is gone"))
    }
}

/// What an operator does to files and disks when the members change.
impl Testbed {
    /// The cluster with its spare and former nodes, for a client that is to outlast the changes.
    pub fn whole_cluster(&self) -> &Cluster {
        &self.whole
    }

    /// Rewrites the cluster file so that it lists only `nodes`, which [`nodes`](Self::nodes)
    /// then returns. That changes no membership.
    pub fn list(&mut self, nodes: &[NodeId]) -> Result<()> {
        let is_listed = |table: &&str| {
            let is_of = |node| table.contains(&format!("\nid = {node}\n"));
            !table.starts_with("[node]]") || nodes.iter().any(is_of)
        };
        let tables = Vec::from_iter(self.whole_text.split("\n[").filter(is_listed));
        let written = fs::write(&self.file, tables.join("\n["));
        written.with_context(|| format!("cannot write {}", self.file.display()))?;
        self.cluster = Cluster::load(&self.file)?;
        Ok(())
    }

    /// Deletes the data directory of a node that is not running.
    pub fn wipe(&self, node: NodeId) -> Result<()> {
        ensure!(!self.is_running(node), "node {node} is still running");
        let data = &self.cluster.node(node)?.data;
        fs::remove_dir_all(data).with_context(|| format!("cannot remove {}", data.display()))
    }

    /// Leaves a node that is not running with an empty data directory, as a new disk would.
    pub fn empty(&self, node: NodeId) -> Result<()> {
        self.wipe(node)?;
        let data = &self.cluster.node(node)?.data;
        fs::create_dir(data).with_context(|| format!("cannot make {}", data.display()))
    }

    /// Names the running cluster in its file, so that a node that starts with an empty data
    /// directory rejoins by itself.
    pub fn allow_rejoining(&mut self) -> Result<()> {
        let _entered = self.enter()?;
        let id = wait_for("the cluster's id", PATIENCE, || {
            let output = self.command(&["status", "--json"]).output()?;
            let status: Value = serde_json::from_slice(&output.stdout).unwrap_or_default();
            Ok(match status["cluster_id"].as_str() {
                Some(id) => Probe::Ready(id.to_owned()),
                None => Probe::Pending(format!("`baton status` gives {status}")),
            })
        })?;
        // `--set` may have made the table already.
        if !self.whole_text.contains(HEALING) {
            self.whole_text += HEALING;
        }
        let table = format!("{HEALING}rejoin_cluster = \"{id}\"\n");
        self.whole_text = self.whole_text.replace(HEALING, &table);
        self.list(&self.nodes())
    }

    /// Starts `baton member VERB` for `node`. It does not wait for it.
    pub fn member(&self, verb: &str, node: NodeId) -> Result<Process> {
        self.spawn(&["member", verb, "--node", &node.to_string()])
    }
}
