//! The nodes and workers, each a process of this program.

use std::collections::BTreeMap;
use std::fs::{self, File};
use std::net::SocketAddr;
use std::path::{Path, PathBuf};
use std::process::{Child, Command, Stdio};

use baton_engine::{Admin, Client, Cluster, LocalCluster, NodeId, ShardStatus, TypedClient};
use rustix::process::{Pid, Signal, kill_process};
use tempfile::TempDir;

use super::{PATIENCE, STUCK_WORKER, VERSION, wait_for, wait_until};
use crate::app::{Queue, Result};

/// Dropping it kills it with SIGKILL.
struct Process(Child);

impl Drop for Process {
    fn drop(&mut self) {
        _ = self.0.kill();
        _ = self.0.wait();
    }
}

pub struct Nodes {
    /// It comes before `dir`, so that they are gone when their files are removed.
    running: BTreeMap<NodeId, Process>,
    cluster: Cluster,
    program: PathBuf,
    webhook: SocketAddr,
    dir: TempDir,
}

impl Nodes {
    /// Formats three nodes, and starts them at version 1.
    pub fn found(program: &Path, webhook: SocketAddr) -> Result<Self> {
        let dir = tempfile::Builder::new().prefix("baton-queue-").tempdir()?;
        // Next to no log is kept, so a node that is down soon needs a snapshot.
        let local = (LocalCluster::new(3).name("queue"))
            .set("log", "snapshot_bytes", "16KiB")
            .set("log", "retain_bytes", "0B")
            .set("cores", "pin", false);
        let mut nodes = Self {
            running: BTreeMap::new(),
            cluster: Cluster::load(local.write(dir.path())?)?,
            program: program.to_owned(),
            webhook,
            dir,
        };
        for node in nodes.ids() {
            let init = nodes.command("init", node, 1).output()?;
            if !init.status.success() {
                return Err(String::from_utf8_lossy(&init.stderr).trim_end().into());
            }
            nodes.start(node, 1)?;
        }
        Ok(nodes)
    }

    pub fn ids(&self) -> Vec<NodeId> {
        self.cluster.nodes.iter().map(|node| node.id).collect()
    }

    /// A client that uses only these nodes.
    pub fn client(&self, nodes: Vec<NodeId>) -> Result<TypedClient<Queue>> {
        let builder = Client::builder(&self.cluster).nodes(nodes);
        Ok(builder.timeout(PATIENCE).build_for()?)
    }

    fn command(&self, verb: &str, node: NodeId, version: u32) -> Command {
        let mut command = Command::new(&self.program);
        command.args([verb, "--node", &node.to_string(), "--config"]);
        command.arg(self.dir.path().join("cluster.toml"));
        command.env("QUEUE_WEBHOOK", self.webhook.to_string());
        command.env(VERSION, version.to_string());
        command
    }

    fn log(&self, node: NodeId) -> PathBuf {
        self.dir.path().join(format!("node-{node}.log"))
    }

    pub fn start(&mut self, node: NodeId, version: u32) -> Result {
        let log = (File::options().create(true).append(true)).open(self.log(node))?;
        let mut serve = self.command("serve", node, version);
        let child = serve.stdout(Stdio::null()).stderr(log).spawn()?;
        self.running.insert(node, Process(child));
        Ok(())
    }

    /// It fails if the node has ended by itself.
    fn take(&mut self, node: NodeId) -> Result<Process> {
        let mut process = self.running.remove(&node).ok_or("no such node runs")?;
        match process.0.try_wait()? {
            Some(status) => Err(format!("node {node} has ended with {status}").into()),
            None => Ok(process),
        }
    }

    pub fn kill(&mut self, node: NodeId) -> Result {
        self.take(node).map(drop)
    }

    /// Has the node hand over and stop, as for an upgrade.
    pub fn stop(&mut self, node: NodeId) -> Result {
        // Until it runs, it may not catch the signal.
        self.wait_until(node, "to answer", |_| true)?;
        let mut process = self.take(node)?;
        kill_process(Pid::from_child(&process.0), Signal::TERM)?;
        match wait_for("a node to stop", || Ok(process.0.try_wait()?))? {
            status if status.success() => Ok(()),
            status => Err(format!("node {node} has stopped with {status}").into()),
        }
    }

    /// Gives the name of the job that the worker had.
    pub fn kill_a_worker_with_a_lease(&self) -> Result<String> {
        let addresses = Vec::from_iter(self.cluster.nodes.iter().map(|it| it.address.to_string()));
        let output = self.dir.path().join("worker.out");
        let mut worker = Command::new(&self.program);
        worker.env(STUCK_WORKER, addresses.join(","));
        let _worker = Process(worker.stdout(File::create(&output)?).spawn()?);
        wait_for("a worker to take a job", || {
            let printed = fs::read_to_string(&output)?;
            Ok(printed.strip_suffix('\n').map(str::to_owned))
        })
    }

    fn status(&self, node: NodeId) -> Option<ShardStatus> {
        Admin::new(&self.cluster).node_status(node).ok()?.pop()
    }

    pub fn coordinator(&self) -> Result<NodeId> {
        let coordinates =
            |&node: &_| (self.status(node)).is_some_and(|it| it.coordinator == Some(node));
        wait_for("a coordinator", || {
            Ok(self.ids().into_iter().find(coordinates))
        })
    }

    pub fn wait_until(
        &self,
        node: NodeId,
        what: &str,
        holds: impl Fn(ShardStatus) -> bool,
    ) -> Result {
        wait_until(&format!("node {node} {what}"), || {
            self.status(node).is_some_and(&holds)
        })
    }

    pub fn show_logs(&self) {
        for node in self.ids() {
            let log = fs::read_to_string(self.log(node)).unwrap_or_default();
            let lines = Vec::from_iter(log.lines());
            let last = lines[lines.len().saturating_sub(30)..].join("\n");
            eprintln!("The end of node {node}'s log:\n{last}");
        }
    }
}
