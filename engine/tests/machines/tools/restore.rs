//! Backups, and restoring from them and from survivors.

use std::fs;
use std::io::{self, Read};
use std::path::Path;
use std::sync::Arc;

use baton_engine::table::{self, Table};
use baton_engine::*;

use super::program::Program::{Baton, Ledgerd};
use super::{Site, assert_mentions, contents, store};
use crate::bed::*;
use crate::ledger::{Command, Ledger, Place};

const FIRST: NodeId = NodeId::new(1);

fn in_memory<const VERSION: u32>() -> Application {
    Application::new(|_| Ok(Ledger::<VERSION>::open(Place::Memory, Arc::default())))
}

/// Strings all commands together.
#[derive(Default)]
struct Tape(Vec<u8>);

impl StateMachine for Tape {
    type Snapshot = Vec<u8>;

    fn apply(&mut self, _: &Context, command: &[u8], _: &mut Vec<u8>) {
        self.0.extend(command);
    }

    fn query(&self, _: &Context, _: &[u8], reply: &mut Vec<u8>) {
        reply.extend(&self.0);
    }

    fn snapshot(&self) -> Vec<u8> {
        self.0.clone()
    }

    fn restore(input: &mut dyn Read) -> io::Result<Self> {
        let mut bytes = Vec::new();
        input.read_to_end(&mut bytes).map(|_| Self(bytes))
    }
}

#[track_caller]
fn assert_refused(application: &Application, from: &Path, parts: &[&str]) {
    let site = Site::new(LocalCluster::new(1));
    let error = site
        .tools(application)
        .restore(FIRST, &RestoreFrom::new(from))
        .unwrap_err();
    assert_eq!(error.kind(), ToolErrorKind::WrongMachine, "{error}");
    assert_mentions(&error.to_string(), parts);
    assert!(!site.data(1).exists());
}

/// Three founders get the same source, which stays as it is, and start.
fn restore(application: &Application, from: &Path) -> (Vec<Node>, Site) {
    let (site, files) = (Site::new(LocalCluster::new(3)), contents(from));
    let restore = |node| {
        site.tools(application)
            .restore(NodeId::new(node), &RestoreFrom::new(from))
    };
    let sources = [1, 2, 3].map(|node| restore(node).unwrap());
    assert_eq!(sources, [sources[0]; 3]);
    assert!(contents(from) == files);
    assert!(!site.data(1).join("shard-000/machine.survivor").exists());
    (
        (1..=3).map(|node| site.start(node, application)).collect(),
        site,
    )
}

#[test]
fn a_backup_names_its_machine_and_only_that_restores_it() {
    let (old, application) = (Site::new(LocalCluster::new(1)), store::application());
    let (_nodes, path) = (old.found(1, &application), old.dir.path().join("backup"));
    add(&old.client_of(1), 0..5);
    let report = Tools::new(&old.cluster).backup(&path).unwrap();
    assert_eq!(report.machine.as_deref(), Some("ledger"));
    assert_mentions(&old.run(Baton, "inspect backup").success(), &["\"ledger\""]);
    assert_refused(
        &Application::of::<Table>(),
        &path,
        &["\"ledger\"", "\"baton-table\""],
    );
    assert_refused(
        &Application::of::<Tape>(),
        &path,
        &["\"ledger\"", "\"unnamed\""],
    );

    let new = Site::new(LocalCluster::new(1));
    let restored = new.ask(
        Ledgerd,
        &format!("restore --node 1 --from {}", path.display()),
    );
    assert_mentions(&restored.success(), &[&report.source.to_string()]);
    (new.ask(Baton, "serve --node 1")).assert_fails(1, &["\"ledger\"", "\"baton-table\""]);
    let _node = new.start(1, &application);
    assert_eq!(all(&new.client_of(1)), texts(0..5));

    std::fs::remove_file(path.join("machine")).unwrap();
    assert_refused(&Application::of::<Table>(), &path, &["\"ledger\""]);
}

#[test]
fn a_backup_of_a_later_version_is_refused_before_anything_is_written() {
    let old = Site::new(LocalCluster::new(1));
    let (_nodes, path) = (
        old.found(1, &in_memory::<2>()),
        old.dir.path().join("backup"),
    );
    old.client_of(1)
        .write(SHARD, &Command::Clear)
        .wait()
        .unwrap();
    Tools::new(&old.cluster).backup(&path).unwrap();
    assert_refused(&in_memory::<1>(), &path, &["version 2", "only version 1"]);
}

#[test]
fn a_survivor_is_restored_in_memory_and_on_disk() {
    for application in [in_memory::<1>(), store::application()] {
        let old = Site::new(forgetful(1));
        let nodes = old.found(1, &application);
        add(&old.client_of(1), 0..200);
        eventually(|| old.status(1).is_some_and(|it| it.compacted.get() > 0));
        add(&old.client_of(1), 200..205);
        drop(nodes);
        assert_refused(
            &Application::of::<Table>(),
            old.data(1),
            &["\"ledger\"", "\"baton-table\""],
        );
        let (_nodes, new) = restore(&application, old.data(1));
        add(&new.client_of(2), 205..206);
        assert_eq!(all(&new.client_of(3)), texts(0..206));
    }
}

#[test]
fn a_killed_survivors_log_is_replayed_into_a_copy_of_its_store() {
    let old = Site::new(LocalCluster::new(1));
    old.ask(Ledgerd, "init --node 1").success();
    let node = old.serve(1);
    add(&old.client_of(1), 0..30);
    drop(node);
    let (_nodes, new) = restore(&store::application(), old.data(1));
    assert_eq!(all(&new.client_of(1)), texts(0..30));
}

#[test]
fn a_store_outside_the_directory_is_left_alone() {
    let controls = Arc::<crate::ledger::Controls>::default();
    let application =
        Application::new(move |_| Ok(Ledger::<1>::open(Place::Disk, controls.clone())));
    let (old, new) = (
        Site::new(LocalCluster::new(1)),
        Site::new(LocalCluster::new(1)),
    );
    let nodes = old.found(1, &application);
    add(&old.client_of(1), 0..1);
    drop(nodes);
    let error = new
        .tools(&application)
        .restore(FIRST, &RestoreFrom::new(old.data(1)));
    assert_mentions(
        &error.unwrap_err().to_string(),
        &["outside `ShardInfo::dir`"],
    );
}

#[test]
fn a_state_machine_without_a_name_never_becomes_the_table() {
    let (old, tape, table) = (
        Site::new(LocalCluster::new(1)),
        Application::of::<Tape>(),
        Application::of::<Table>(),
    );
    let read = |site: &Site| {
        site.builder()
            .build()
            .unwrap()
            .read(SHARD, b"")
            .wait()
            .unwrap()
    };
    let nodes = old.found(1, &tape);
    old.builder()
        .build()
        .unwrap()
        .write(SHARD, b"some text")
        .wait()
        .unwrap();
    drop(nodes);
    assert_refused(&table, old.data(1), &["\"unnamed\"", "\"baton-table\""]);
    // As the first release leaves it.
    fs::remove_file(old.data(1).join("machine")).unwrap();
    assert_refused(&table, old.data(1), &["not the bundled table's"]);
    assert_refused(
        &in_memory::<1>(),
        old.data(1),
        &["without a name", "\"ledger\""],
    );
    let (_nodes, new) = restore(&tape, old.data(1));
    assert_eq!(read(&new), b"some text");

    // `baton` still copies such a machine's backup, for that machine.
    let (path, newer) = (
        new.dir.path().join("backup"),
        Site::new(LocalCluster::new(1)),
    );
    new.tools(&tape).backup(&path).unwrap();
    newer
        .tools(&table)
        .restore(FIRST, &RestoreFrom::new(path))
        .unwrap();
    (newer.ask(Baton, "serve --node 1")).assert_fails(1, &["\"unnamed\"", "\"baton-table\""]);
    let _node = newer.start(1, &tape);
    assert_eq!(read(&newer), b"some text");
}

#[test]
fn the_tables_data_restores_without_a_name_on_record() {
    let (old, application) = (Site::new(LocalCluster::new(1)), Application::of::<Table>());
    let add_one = |site: &Site| {
        let command = table::Command::Add {
            key: b"visits",
            amount: 1,
        };
        site.builder()
            .build()
            .unwrap()
            .write(SHARD, &command.to_vec())
            .wait()
            .unwrap()
    };
    let (nodes, backup) = (old.found(1, &application), old.dir.path().join("backup"));
    add_one(&old);
    old.tools(&application).backup(&backup).unwrap();
    drop(nodes);
    // The log is whole, so its commands are all there is to go by.
    fs::remove_dir_all(old.data(1).join("shard-000/snapshots")).unwrap();
    for source in [&backup, old.data(1)] {
        fs::remove_file(source.join("machine")).unwrap();
        assert_refused(&in_memory::<1>(), source, &["without a name"]);
        let (_nodes, new) = restore(&application, source);
        assert_eq!(
            table::Reply::decode(&add_one(&new)).unwrap(),
            table::Reply::Integer(2)
        );
    }
}
