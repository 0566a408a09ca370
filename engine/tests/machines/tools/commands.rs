//! An application's binary.

use std::fs;

use baton_engine::*;
use serde_json::json;

use super::program::Program::{Baton, Ledgerd};
use super::{Site, assert_mentions, contents, store};
use crate::bed::{SHARD, add, all, eventually};
use crate::ledger::Command;

#[test]
fn a_poisonous_command_is_found_shown_and_skipped_on_three_nodes() {
    let site = Site::new(LocalCluster::new(3).shards(2));
    for node in 1..=3 {
        site.ask(Ledgerd, &format!("init --node {node}")).success();
    }
    let (nodes, client) = (
        [1, 2, 3].map(|it| site.serve(it)),
        site.builder().build_for().unwrap(),
    );
    let [first, before, after] = ["first", "größer\n", "after"].map(|it| Command::Add(it.into()));
    client.write(SHARD, &first).wait().unwrap();
    let mut batch = TypedBatch::new();
    [before, Command::Panic, after]
        .iter()
        .for_each(|it| batch.push(it).unwrap());
    let replies = client.write_batch(SHARD, &mut batch);
    let has_failed = |node| {
        site.status(node)
            .is_some_and(|it| it.condition == Condition::Failed)
    };
    eventually(|| (1..=3).all(has_failed));
    assert_eq!(client.write(ShardId::new(1), &first).wait().unwrap(), 1);

    let told = [
        "failed: the state machine panicked",
        "a poisonous command",
        "\"ledger\", version 1",
    ];
    eventually(|| {
        let status = site.ask(Ledgerd, "status").success();
        told.iter().all(|it| status.contains(it))
    });
    eventually(|| {
        let shard = &site.ask(Baton, "status --json").json()["nodes"][0]["shards"][0];
        json!([shard["condition"], shard["machine"], shard["version"]])
            == json!(["failed", "ledger", 1])
            && shard["failure"].as_str().unwrap().contains("command 1")
    });

    // The commands that the log quotes work as they stand.
    eventually(|| nodes[0].log().contains("`skip "));
    let log = nodes[0].log();
    assert_mentions(&log, &["the application runs on node 1"]);
    let quoted = |verb| log.split('`').find(|it| it.starts_with(verb)).unwrap();
    let (dump, skip) = (format!("{} data/1", quoted("dump ")), quoted("skip "));
    site.run(Ledgerd, &dump).assert_fails(1, &["stop the node"]);
    nodes.into_iter().for_each(|node| node.stop());
    let files = contents(site.data(1));
    let checksum = skip.rsplit(' ').next().unwrap();
    let poison = format!("command 1 checksum {checksum} session");
    assert_mentions(
        &site.run(Ledgerd, &dump).success(),
        &["3 commands", &poison, "version 1", "größer\\n"],
    );
    let commands = &site.run(Baton, &format!("{dump} --json")).json()["slots"][0]["commands"];
    assert_eq!(commands[1]["checksum"].to_string(), checksum);
    assert_eq!(commands[0]["sequence"], commands[2]["sequence"]);
    assert_mentions(
        &site.run(Ledgerd, "dump data/1").success(),
        &["decided: 1 command", "shard 1 slot"],
    );
    assert!(contents(site.data(1)) == files);

    assert_mentions(
        &site.ask(Ledgerd, skip).success(),
        &["now skips", "every node", "restart"],
    );
    assert_mentions(&site.ask(Ledgerd, skip).success(), &["already skips"]);
    let _nodes = [1, 2, 3].map(|it| site.serve(it));
    let replies = replies.wait().unwrap();
    let results = Vec::from_iter(replies.iter().map(|it| it.map_err(|error| error.cause())));
    assert_eq!(results, [Ok(2), Err(Cause::Skipped), Ok(3)]);
    for node in 1..=3 {
        assert_eq!(all(&site.client_of(node)), ["first", "größer\n", "after"]);
    }
    assert_eq!(all(&client).len(), 3);
}

#[test]
fn looking_at_a_directory_changes_nothing_and_names_its_machine() {
    let site = Site::new(LocalCluster::new(1));
    let nodes = site.found(1, &store::application());
    add(&site.client_of(1), 0..5);
    drop(nodes);
    let files = contents(site.data(1));
    assert_mentions(
        &site.ask(Ledgerd, "doctor --node 1").success(),
        &["are intact", "not checked"],
    );
    (site.ask(Baton, "doctor --node 1")).assert_fails(1, &["\"ledger\"", "\"baton-table\""]);
    assert_eq!(
        site.run(Baton, "inspect data/1 --json").json()["identity"]["machine"],
        "ledger"
    );
    let dump = site.run(Baton, "dump data/1 --from 1 --to 2 --json").json();
    assert_eq!(
        Vec::from_iter(
            dump["slots"]
                .as_array()
                .unwrap()
                .iter()
                .map(|it| &it["slot"])
        ),
        [1, 2]
    );
    assert!(contents(site.data(1)) == files);

    for (line, status, part) in [
        ("dump data/1 --shard 1", 2, "no shard 1"),
        ("dump data/1 --from 2 --to 1", 2, "lower slot first"),
        ("dump data/1 --slot 1 --to 1", 2, "cannot be used with"),
        ("dump data/1 --slot 9999", 1, "`ledgerd inspect`"),
        ("dump absent", 1, "not a node's data directory"),
        (
            "skip --config cluster.toml --shard 1 --slot 1 --command 0 --checksum 0",
            2,
            "not added",
        ),
    ] {
        site.run(Ledgerd, line).assert_fails(status, &[part]);
    }
    assert!(Cluster::load(&site.file).unwrap().settings.skips.is_empty());
}

#[test]
fn messages_name_the_application_and_it_has_no_redis() {
    let site = Site::new(LocalCluster::new(1));
    assert_mentions(
        &site.run(Ledgerd, "--help").success(),
        &["Usage: ledgerd", "dump", "skip"],
    );
    assert_mentions(
        &site.run(Ledgerd, "--version").success(),
        &["ledgerd \"ledger\" version 1"],
    );
    (site.ask(Ledgerd, "serve --node 1")).assert_fails(1, &["ledgerd: ", "`ledgerd init`"]);
    let site = Site::new(LocalCluster::new(1).redis(true));
    (site.ask(Ledgerd, "serve --node 1")).assert_fails(2, &["take `redis` out"]);
}

#[test]
fn dev_starts_the_application_on_each_node() {
    let site = Site::new(LocalCluster::new(1));
    let dev = site.spawn("dev --dir dev", "dev.log");
    eventually(|| dev.log().contains("Ctrl-C"));
    let log = dev.log();
    assert_eq!(log.matches("the application runs on node").count(), 3);
    assert!(
        log.contains("ledgerd status") && !log.contains("baton-loadgen"),
        "{log}"
    );
    let file = site.dir.path().join("dev/cluster.toml");
    assert!(!fs::read_to_string(file).unwrap().contains("redis"));
    dev.stop();
}
