use std::path::Path;
use std::process::{Command, Output};
use std::time::Duration;
use std::{fs, thread};

use baton_engine::table::{self, Query, Reply};
use baton_engine::{Client, NodeId};
use baton_loadgen::interrupt::{Probe, wait_for};
use baton_loadgen::testbed::{PATIENCE, Testbed, TestbedBuilder};

pub const PROGRAM: &str = env!("CARGO_BIN_EXE_baton-loadgen");
pub const N1: NodeId = NodeId::new(1);
pub const N2: NodeId = NodeId::new(2);
pub const N3: NodeId = NodeId::new(3);

pub fn testbed(nodes: u8, shards: u16) -> TestbedBuilder {
    let builder = Testbed::builder(nodes).program(PROGRAM);
    // On a busy machine, adaptive suspicion may rightly move a coordinator that a test aims at.
    builder.configure(|cluster| cluster.shards(shards).set("election", "suspicion", "fixed"))
}

/// The program, with these arguments split at spaces.
pub fn loadgen(arguments: &str) -> Command {
    let mut command = Command::new(PROGRAM);
    command.args(arguments.split_whitespace());
    command
}

/// Standard output and standard error, once the exit status has proved to be `code`.
#[track_caller]
pub fn expect_exit(output: Output, code: i32) -> (String, String) {
    let [stdout, stderr] = [output.stdout, output.stderr].map(|it| String::from_utf8(it).unwrap());
    assert_eq!(output.status.code(), Some(code), "{stdout}\n{stderr}");
    (stdout, stderr)
}

pub fn client(testbed: &Testbed) -> Client {
    let client = Client::builder(testbed.cluster()).timeout(PATIENCE);
    client.build().unwrap()
}

pub fn write(client: &Client, command: table::Command<'_>) {
    let shard = client.shard_of(command.key());
    client.write(shard, &command.to_vec()).wait().unwrap();
}

pub fn get(client: &Client, key: &[u8]) -> Option<Vec<u8>> {
    let reply = client.read(client.shard_of(key), &Query::Get { key }.to_vec());
    match Reply::decode(&reply.wait().unwrap()) {
        Ok(Reply::Value(value)) => value.map(Vec::from),
        other => panic!("{other:?}"),
    }
}

#[track_caller]
pub fn eventually(what: &str, mut condition: impl FnMut() -> bool) {
    let probe = || match condition() {
        true => Ok(Probe::Ready(())),
        false => Ok(Probe::Pending("not yet".into())),
    };
    wait_for(what, 2 * PATIENCE, probe).unwrap();
}

/// Freezes every node for `time`.
pub fn stall(testbed: &mut Testbed, time: Duration) {
    for node in testbed.nodes() {
        testbed.pause(node).unwrap();
    }
    thread::sleep(time);
    for node in testbed.nodes() {
        testbed.resume(node).unwrap();
    }
}

/// How many live nodes have their cluster file under `dir`.
pub fn nodes_under(dir: &Path) -> usize {
    let processes = fs::read_dir("/proc").unwrap().flatten();
    let lines = processes.filter_map(|it| fs::read_to_string(it.path().join("cmdline")).ok());
    let dir = dir.to_str().unwrap();
    (lines.filter(|line| line.contains("\0serve\0") && line.contains(dir))).count()
}
