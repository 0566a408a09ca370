//! The library, on clusters of other state machines in this process.

use std::collections::BTreeMap;
use std::io::{self, Read};
use std::path::PathBuf;
use std::process::ExitCode;
use std::time::Duration;

use baton_engine::*;
use baton_loadgen::application::{Bytes, Check, ErrorKind, Generator, Model};
use tempfile::TempDir;

use crate::support::*;

#[derive(Clone, Copy, PartialEq, Eq)]
enum Flaw {
    None,
    /// Reads miss the last addition.
    StaleReads,
    /// One command outlasts most clients' timeouts, once they all have sessions.
    Stalls,
}

/// For each key, its sum now and before the last addition. The number counts commands.
struct Sums(BTreeMap<String, (u64, u64)>, Flaw, u64);

impl Schema for Sums {
    const NAME: &str = "sums";
    type Codec = Serde;
    type Command = (String, u64);
    type Reply = u64;
    type Query = String;
    type Answer = u64;
    type Event = ();
}

impl Machine for Sums {
    fn apply(
        &mut self,
        _: &mut Cx<'_, Self>,
        (key, amount): (String, u64),
    ) -> Result<u64, MachineError> {
        self.2 += 1;
        if self.1 == Flaw::Stalls && self.2 == 100 {
            std::thread::sleep(Duration::from_secs(2));
        }
        let sums = self.0.entry(key).or_default();
        *sums = (sums.0 + amount, sums.0);
        Ok(sums.0)
    }

    fn query(&self, _: &Context, key: String) -> Result<u64, MachineError> {
        let (now, before) = self.0.get(&key).copied().unwrap_or_default();
        Ok(if self.1 == Flaw::StaleReads {
            before
        } else {
            now
        })
    }

    fn snapshot(&self) -> Result<Frozen, MachineError> {
        Ok(serde_json::to_vec(&self.0)?.into())
    }

    fn restore(&mut self, input: &mut dyn Read) -> Result<(), MachineError> {
        self.0 = serde_json::from_reader(input)?;
        Ok(())
    }
}

#[derive(Clone, Debug, Default, PartialEq, Eq, Hash)]
struct Sum(u64);

impl Model for Sum {
    type Schema = Sums;

    fn apply(&mut self, (_, amount): &(String, u64)) -> u64 {
        self.0 += amount;
        self.0
    }

    fn query(&self, _: &String) -> u64 {
        self.0
    }
}

/// How many bytes of commands there have been. It is its own model.
#[derive(Clone, Debug, Default, PartialEq, Eq, Hash)]
struct Length(usize);

impl Model for Length {
    type Schema = Bytes;

    fn apply(&mut self, command: &Vec<u8>) -> Vec<u8> {
        self.0 += command.len();
        self.snapshot()
    }

    fn query(&self, _: &Vec<u8>) -> Vec<u8> {
        self.snapshot()
    }
}

impl StateMachine for Length {
    type Snapshot = Vec<u8>;

    fn apply(&mut self, _: &Context, command: &[u8], reply: &mut Vec<u8>) {
        reply.extend(Model::apply(self, &command.to_vec()));
    }

    fn query(&self, _: &Context, _: &[u8], reply: &mut Vec<u8>) {
        reply.extend(self.snapshot());
    }

    fn snapshot(&self) -> Vec<u8> {
        self.0.to_string().into()
    }

    fn restore(input: &mut dyn Read) -> io::Result<Self> {
        (io::read_to_string(input)?.parse().map(Self)).map_err(io::Error::other)
    }
}

struct Bed {
    cluster: Cluster,
    file: PathBuf,
    dir: TempDir,
}

impl Bed {
    fn new(local: LocalCluster) -> Self {
        let dir = tempfile::tempdir().unwrap();
        let file = local.write(dir.path()).unwrap();
        let cluster = Cluster::load(&file).unwrap();
        (cluster.nodes.iter()).for_each(|node| Node::format(&cluster, node.id).unwrap());
        Self { cluster, file, dir }
    }

    fn sums(&self, node: NodeId, flaw: Flaw) -> Node {
        let builder = Node::builder(&self.cluster, node);
        (builder
            .machine(move |_| Ok(Sums(BTreeMap::new(), flaw, 0)))
            .start())
        .unwrap()
    }

    fn flags(&self, flags: &str) -> Vec<String> {
        let common = ["--timeout", "60s", "--config", self.file.to_str().unwrap()];
        common
            .into_iter()
            .chain(flags.split(' '))
            .map(String::from)
            .collect()
    }

    fn builder(&self) -> ClientBuilder {
        Client::builder(&self.cluster).timeout(baton_loadgen::testbed::PATIENCE)
    }

    fn length(&self) -> String {
        let reply = self.builder().build().unwrap().read(ShardId::new(0), b"");
        String::from_utf8(reply.wait().unwrap()).unwrap()
    }
}

fn ones() -> Generator<Sums> {
    Generator::new(|draw| (draw.key().into(), 1), |draw| draw.key().into())
}

fn additions() -> Check<Sum> {
    Check::new(
        |draw| (draw.key().into(), 1 + draw.index()),
        |draw| draw.key().into(),
    )
}

#[test]
fn run_is_refused_by_another_state_machine() {
    let (named, unnamed) = (
        Bed::new(LocalCluster::new(1)),
        Bed::new(LocalCluster::new(1)),
    );
    let _named = named.sums(N1, Flaw::None);
    let _unnamed = Node::start::<Length>(&unnamed.cluster, N1).unwrap();
    for (bed, name) in [(&named, "sums"), (&unnamed, "unnamed")] {
        // It is tried again because a starved node may refuse too late for the short message.
        eventually("the refusal", || {
            let mut command = loadgen("run --rate 100 --timeout 2s --config");
            let (stdout, stderr) = expect_exit(command.arg(&bed.file).output().unwrap(), 1);
            let words = ["baton_loadgen::application", name, "baton-table"];
            stdout.is_empty() && words.iter().all(|it| stderr.contains(it))
        });
    }
    assert_eq!(unnamed.length(), "0");
}

#[test]
fn a_load_sends_typed_commands_and_queries() {
    let bed = Bed::new(LocalCluster::new(1).shards(2));
    let _node = bed.sums(N1, Flaw::None);
    let client = bed.builder().build_for::<Sums>().unwrap();
    let sum = |key: &str| {
        (client
            .read(client.shard_of(key.as_bytes()), &key.into())
            .wait())
        .unwrap()
    };
    let total = || (0..9).map(|key| sum(&format!("{key:08x}"))).sum::<u64>();

    let closed = ones().run(bed.flags("--rate max --window 16 --duration 200ms --keys 9"));
    let closed = closed.unwrap();
    assert!(
        closed.acknowledged() > 0 && closed.failed() + closed.unknown() == 0,
        "{closed}"
    );
    assert_eq!(total(), closed.acknowledged());

    let open = ones().run(bed.flags("--rate 500 --duration 200ms --keys 9 --reads 100"));
    let open = open.unwrap();
    assert_eq!(open.acknowledged() + open.failed(), 100);
    assert!(open.acknowledged() > 0, "{:?}", open.warnings());
    assert_eq!(serde_json::to_value(&open).unwrap()["offered_per_s"], 500);
    assert_eq!(total(), closed.acknowledged());

    assert_eq!(
        ones().run(bed.flags("--rate 0")).unwrap_err().kind(),
        ErrorKind::Usage
    );
    assert_eq!(ones().main(bed.flags("--rate 0")), ExitCode::from(2));
}

#[test]
fn a_load_sends_bytes_as_they_are() {
    let bed = Bed::new(LocalCluster::new(1));
    let _node = Node::start::<Length>(&bed.cluster, N1).unwrap();
    let generator = Generator::<Bytes>::new(|draw| draw.value().into(), |_| Vec::new());
    let report = generator.run(bed.flags("--rate max --window 4 --duration 200ms --value-size 5"));
    let acknowledged = report.unwrap().acknowledged();
    assert!(acknowledged > 0);
    assert_eq!(bed.length(), (5 * acknowledged).to_string());
}

#[test]
fn a_sound_machine_passes_the_check_through_restarts() {
    let bed = Bed::new(LocalCluster::new(3));
    let mut nodes = Vec::from([N1, N2, N3].map(|id| bed.sums(id, Flaw::None)));
    let summary = additions().run(&bed.cluster, |clients| {
        for id in [N1, N2] {
            clients.wait_for(100)?;
            nodes.remove(0).stop()?;
            clients.wait_for(100)?;
            nodes.push(bed.sums(id, Flaw::None));
        }
        Ok(())
    });
    assert!(summary.unwrap().acknowledged >= 400);
}

#[test]
fn writes_that_apply_after_their_timeout_pass_the_check() {
    let bed = Bed::new(LocalCluster::new(1));
    let _node = bed.sums(N1, Flaw::Stalls);
    let summary = additions().run(&bed.cluster, |it| Ok(it.wait_for(400)?));
    assert!(summary.unwrap().unknown > 0);
}

#[test]
fn stale_reads_fail_the_check() {
    let bed = Bed::new(LocalCluster::new(1));
    let (_node, page) = (
        bed.sums(N1, Flaw::StaleReads),
        bed.dir.path().join("history.html"),
    );
    let checked = (additions().page(&page)).run(&bed.cluster, |it| Ok(it.wait_for(100)?));
    assert_eq!(checked.unwrap_err().kind(), ErrorKind::Violation);
    assert!(std::fs::read_to_string(page).unwrap().contains("Answer("));
}

#[test]
fn a_model_can_stand_for_a_whole_shard() {
    let bed = Bed::new(LocalCluster::new(1).shards(2));
    let _node = Node::start::<Length>(&bed.cluster, N1).unwrap();
    assert_eq!(bed.length(), "0");
    let command =
        |draw: baton_loadgen::application::Draw<'_>| vec![0; 1 + draw.choice(99) as usize];
    let check = Check::<Length>::new(command, |_| Vec::new()).whole_shards();
    let run = || check.run(&bed.cluster, |it| Ok(it.wait_for(100)?));
    assert_eq!(run().unwrap().histories, 2);
    // The shards are no longer as the model starts.
    assert_eq!(run().unwrap_err().kind(), ErrorKind::Violation);
}
