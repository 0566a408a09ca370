//! A cluster file, its data directories and its processes.

use std::collections::BTreeMap;
use std::fs;
use std::io::{self, Write};
use std::net::TcpStream;
use std::path::{Path, PathBuf};
use std::process::Command;

use baton_engine::{
    Admin, Client, ClientBuilder, Cluster, Condition, LocalCluster, NodeId, ShardStatus,
};
use baton_netio::{Hello, Service};
use rustix::process::Signal;
use tempfile::TempDir;

use super::process::read_text;
use super::{DEADLINE, Outcome, Process, Turn, baton, eventually, run, wait_until};

const SHOWN_LINES: usize = 30;

/// A directory on a real filesystem, which `/tmp` may not be.
pub fn scratch() -> TempDir {
    TempDir::with_prefix_in("cluster-", env!("CARGO_TARGET_TMPDIR")).unwrap()
}

/// A cluster with small files, and the patience for a busy machine.
pub fn local(nodes: u16) -> LocalCluster {
    LocalCluster::new(nodes)
        .set("log", "segment_bytes", "256KiB")
        .set("election", "timeout", "500ms")
        .set("election", "disk_stall", "60s")
}

/// The same, but it takes a snapshot every few writes, and keeps no log behind it.
pub fn compacting(nodes: u16) -> LocalCluster {
    local(nodes)
        .set("log", "segment_bytes", "64KiB")
        .set("log", "snapshot_bytes", "32KiB")
        .set("log", "retain_bytes", 0)
}

/// Every file under `dir`, by its path from there.
pub fn contents(dir: &Path) -> BTreeMap<PathBuf, Vec<u8>> {
    let (mut files, mut unread) = (BTreeMap::new(), vec![dir.to_owned()]);
    while let Some(path) = unread.pop() {
        if path.is_dir() {
            unread.extend(path.read_dir().unwrap().map(|entry| entry.unwrap().path()));
        } else {
            let name = path.strip_prefix(dir).unwrap().to_owned();
            files.insert(name, fs::read(path).unwrap());
        }
    }
    files
}

/// Writes what [`contents`] has read.
pub fn put_contents(dir: &Path, files: BTreeMap<PathBuf, Vec<u8>>) {
    for (name, bytes) in files {
        let file = dir.join(name);
        fs::create_dir_all(file.parent().unwrap()).unwrap();
        fs::write(file, bytes).unwrap();
    }
}

/// Nodes are named by their ids, from 1. Start them from the test's own thread.
///
/// Dropping it kills them and deletes their data, and shows their logs if the test is failing.
pub struct Testbed {
    pub cluster: Cluster,
    pub file: PathBuf,
    running: BTreeMap<u16, Process>,
    /// One for each process so far.
    logs: Vec<PathBuf>,
    dir: TempDir,
    _turn: Turn,
}

impl Testbed {
    /// Writes the cluster file, and does no more.
    pub fn unformatted(plan: LocalCluster) -> Self {
        let dir = scratch();
        let file = plan.write(dir.path()).unwrap();
        let cluster = Cluster::load(&file).unwrap();
        Self {
            _turn: Turn::take(cluster.nodes.len() * (usize::from(cluster.shards) + 1)),
            cluster,
            file,
            running: BTreeMap::new(),
            logs: Vec::new(),
            dir,
        }
    }

    /// Runs `baton init` for each node, and starts none.
    pub fn formatted(plan: LocalCluster) -> Self {
        let bed = Self::unformatted(plan);
        for id in bed.ids() {
            run(bed.node_command("init", id)).success();
        }
        bed
    }

    /// Returns when every node is current and knows the coordinators.
    pub fn running(plan: LocalCluster) -> Self {
        let mut bed = Self::formatted(plan);
        bed.start_all();
        bed
    }

    pub fn ids(&self) -> Vec<u16> {
        Vec::from_iter(self.cluster.nodes.iter().map(|node| node.id.get()))
    }

    pub fn dir(&self) -> &Path {
        self.dir.path()
    }

    pub fn data(&self, id: u16) -> PathBuf {
        self.cluster.node(NodeId::new(id)).unwrap().data.clone()
    }

    pub fn address(&self, id: u16) -> String {
        (self.cluster.node(NodeId::new(id)).unwrap().address).to_string()
    }

    /// What a client says to shard 0 of this node.
    pub fn hello(&self, to: u16) -> Hello {
        Hello {
            cluster: self.cluster.name.clone(),
            cluster_id: None,
            shards: self.cluster.shards,
            from: None,
            disk: Default::default(),
            to,
            service: Service::Client,
            shard: 0,
        }
    }

    /// Changes the cluster file for the processes that start from now on, but not `self.cluster`.
    #[track_caller]
    pub fn edit_file(&self, old: &str, new: &str) {
        let text = fs::read_to_string(&self.file).unwrap();
        assert!(text.contains(old), "no {old:?} in:\n{text}");
        fs::write(&self.file, text.replace(old, new)).unwrap();
    }

    /// `baton ARGUMENTS --config FILE`.
    pub fn command<'a>(&self, arguments: impl IntoIterator<Item = &'a str>) -> Command {
        let mut command = baton(arguments);
        command.arg("--config").arg(&self.file);
        command
    }

    /// `baton VERB --node ID --config FILE`.
    pub fn node_command(&self, verb: &str, id: u16) -> Command {
        self.command([verb, "--node", &id.to_string()])
    }

    /// Starts a node, and returns when it listens.
    #[track_caller]
    pub fn start(&mut self, id: u16) {
        self.start_with(id, |_| {});
    }

    /// The same, with a say in its command.
    #[track_caller]
    pub fn start_with(&mut self, id: u16, mut adjust: impl FnMut(&mut Command)) {
        eventually("the node start", || {
            let mut command = self.node_command("serve", id);
            adjust(&mut command);
            let process = self.spawn(id, command);
            let is_up = |process: &Process| process.log().contains(" listening");
            wait_until("it listen", || process.has_ended() || is_up(process));
            if is_up(process) {
                return Ok(());
            }
            // The kernel takes a moment to free the rings of processes that have ended.
            let log = self.wait(id).stderr;
            assert!(log.contains("locked memory"), "node {id} failed:\n{log}");
            Err(log)
        });
    }

    /// Runs `command` as node `id`, and does not wait for it.
    pub fn spawn(&mut self, id: u16, command: Command) -> &mut Process {
        assert!(!self.running.contains_key(&id), "node {id} is running");
        let stem = self.dir().join(format!("{}-node-{id}", self.logs.len()));
        self.logs.push(stem.with_extension("log"));
        (self.running.entry(id)).or_insert(Process::spawn(command, &stem))
    }

    #[track_caller]
    pub fn start_all(&mut self) {
        for id in self.ids() {
            self.start(id);
        }
        // A new cluster raises its level, which takes a slot and an election.
        for id in self.ids() {
            self.await_status(id, "its level", |it| it.level >= it.max_level || !it.member);
        }
        self.await_current();
    }

    #[track_caller]
    pub fn process(&mut self, id: u16) -> &mut Process {
        self.running.get_mut(&id).expect("the node is running")
    }

    /// Waits for a node to end by itself.
    #[track_caller]
    pub fn wait(&mut self, id: u16) -> Outcome {
        (self.running.remove(&id).expect("the node is running")).wait()
    }

    /// `kill -9`.
    #[track_caller]
    pub fn kill(&mut self, id: u16) {
        self.process(id).signal(Signal::KILL);
        self.wait(id);
    }

    /// `kill -9` for all at once.
    pub fn kill_all(&mut self) {
        (self.running.values_mut()).for_each(|process| process.signal(Signal::KILL));
        self.running.clear();
    }

    /// Sends SIGTERM, and checks that the node exits with 0.
    #[track_caller]
    pub fn stop(&mut self, id: u16) {
        self.process(id).signal(Signal::TERM);
        self.wait(id).success();
    }

    /// Sends SIGHUP, and returns the line in which the node says what came of it.
    #[track_caller]
    pub fn reload(&mut self, id: u16) -> String {
        let before = self.log(id).len();
        self.process(id).signal(Signal::HUP);
        eventually("the node reload", || {
            let log = self.log(id);
            let mut lines = log[before..].split_inclusive('\n');
            let line = lines.find(|it| it.contains("reload") && it.ends_with('\n'));
            line.map(str::to_owned).ok_or("it has not said so")
        })
    }

    /// The response to a GET of `path` on the node's admin address.
    pub fn get(&self, id: u16, path: &str) -> String {
        let node = self.cluster.node(NodeId::new(id)).unwrap();
        let mut stream = TcpStream::connect(node.admin.as_ref().unwrap()).unwrap();
        let request = format!("GET {path} HTTP/1.1\r\nHost: baton\r\n\r\n");
        stream.write_all(request.as_bytes()).unwrap();
        io::read_to_string(stream).unwrap()
    }

    /// What the node's present process has logged.
    #[track_caller]
    pub fn log(&self, id: u16) -> String {
        self.running[&id].log()
    }

    #[track_caller]
    pub fn await_log(&self, id: u16, text: &str) {
        wait_until(&format!("node {id} log {text:?}"), || {
            self.log(id).contains(text)
        });
    }

    pub fn client_builder(&self) -> ClientBuilder {
        let patience = 4 * self.cluster.settings.election.timeout;
        (Client::builder(&self.cluster).timeout(DEADLINE)).patience(patience)
    }

    pub fn client(&self) -> Client {
        self.client_builder().build().unwrap()
    }

    /// A client that speaks to this node alone.
    pub fn client_of(&self, id: u16) -> Client {
        let builder = self.client_builder().nodes([NodeId::new(id)]);
        builder.build().unwrap()
    }

    pub fn admin(&self) -> Admin {
        Admin::new(&self.cluster).timeout(DEADLINE)
    }

    #[track_caller]
    pub fn transfer(&self, to: u16) {
        self.admin().transfer(NodeId::new(to), None).unwrap();
    }

    /// Shard 0, as the node sees it.
    #[track_caller]
    pub fn status(&self, id: u16) -> ShardStatus {
        self.await_status(id, "a status", |_| true).remove(0)
    }

    /// Waits until `holds` for each of the node's shards.
    #[track_caller]
    pub fn await_status(
        &self,
        id: u16,
        what: &str,
        holds: impl Fn(&ShardStatus) -> bool,
    ) -> Vec<ShardStatus> {
        eventually(&format!("{what} on node {id}"), || {
            match self.admin().node_status(NodeId::new(id)) {
                Ok(shards) if shards.iter().all(&holds) => Ok(shards),
                other => Err(other),
            }
        })
    }

    /// Waits until the node takes `coordinator` for that of every shard.
    #[track_caller]
    pub fn await_coordinator(&self, id: u16, coordinator: u16) {
        self.await_status(id, &format!("coordinator {coordinator}"), |shard| {
            shard.coordinator == Some(NodeId::new(coordinator))
        });
    }

    /// Waits until each running node has a coordinator, and has applied all that is decided now.
    #[track_caller]
    pub fn await_current(&self) {
        let led = |&id| self.await_status(id, "a coordinator", |it| it.coordinator.is_some());
        let seen: Vec<_> = self.running.keys().flat_map(led).collect();
        for &id in self.running.keys() {
            self.await_status(id, "a current replica", |shard| {
                let mut same = seen.iter().filter(|other| other.shard == shard.shard);
                !shard.recovering && same.all(|other| other.decided <= shard.applied)
            });
        }
    }

    /// Waits until each running node is sound and current, and votes.
    #[track_caller]
    pub fn await_healed(&self) {
        for &id in self.running.keys() {
            self.await_status(id, "a sound voter", |it| {
                it.condition == Condition::Sound && it.voter
            });
        }
        self.await_current();
    }

    /// The files in one of shard 0's directories, `wal` or `snapshots`, by name.
    pub fn files(&self, id: u16, dir: &str, extension: &str) -> Vec<PathBuf> {
        let entries = fs::read_dir(self.data(id).join("shard-000").join(dir)).unwrap();
        let mut files: Vec<_> = entries.map(|entry| entry.unwrap().path()).collect();
        files.retain(|file| file.extension().is_some_and(|it| it == extension));
        files.sort();
        files
    }
}

impl Drop for Testbed {
    fn drop(&mut self) {
        self.running.clear();
        for file in self.logs.iter().filter(|_| std::thread::panicking()) {
            let log = read_text(file);
            let skipped = log.lines().count().saturating_sub(SHOWN_LINES);
            eprintln!("--- {}", file.file_name().unwrap_or_default().display());
            (log.lines().skip(skipped)).for_each(|line| eprintln!("{line}"));
        }
    }
}
