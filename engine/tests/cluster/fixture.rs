//! Files that the first release wrote, which every later build must open. They never change.
//!
//! `.ci/compat/run` tries larger ones, but needs the git history.

use std::fs;
use std::path::Path;

use baton_engine::table::{Query, Reply};
use baton_engine::{NodeId, ShardId};

use crate::harness::{
    TableClient, Testbed, baton, compacting, contents, put_contents, run, wait_until,
};

const FIXTURES: &str = concat!(env!("CARGO_MANIFEST_DIR"), "/tests/fixtures");
const SHARD: ShardId = ShardId::new(0);

/// The start of the year 2200.
const FAR_DEADLINE: i64 = 7_258_118_400_000;

/// The table's own encoding, which `Query` does not offer.
const DEADLINE: u8 = 6;

/// Puts back what is not kept: empty directories, and the zeros at the ends of log segments.
fn unpack(name: &str, to: &Path) {
    let mut files = contents(&Path::new(FIXTURES).join(name));
    for (name, bytes) in &mut files {
        if name.extension().is_some_and(|it| it == "seg") {
            bytes.resize(64 << 10, 0);
            fs::create_dir_all(to.join("shard-000/snapshots")).unwrap();
        }
    }
    put_contents(to, files);
}

/// The node has these numbered keys and no others, and takes writes.
fn assert_whole(bed: &Testbed, id: u16, keys: u32) {
    let client = bed.client_of(id);
    client.assert_filled(0..keys, 100);
    let length = |shard| {
        let reply = client.read(shard, &Query::Len.to_vec()).wait().unwrap();
        match Reply::decode(&reply) {
            Ok(Reply::Integer(length)) => length,
            other => panic!("shard {shard} gave {other:?}"),
        }
    };
    let total: i64 = bed.cluster.shard_ids().map(length).sum();
    assert_eq!(total, i64::from(keys));
    client.set("new", "value");
}

#[test]
fn the_log_of_a_killed_node_opens() {
    let mut bed = Testbed::unformatted(compacting(1).name("compat"));
    unpack("log-alone", &bed.data(1));
    bed.start_all();
    assert_whole(&bed, 1, 4);
}

/// Node 1 founded the cluster alone, added node 2, and was removed.
#[test]
fn a_log_with_membership_changes_opens() {
    let mut bed = Testbed::unformatted(compacting(2).name("compat"));
    unpack("changed-members", &bed.data(2));
    bed.start(2);
    assert_whole(&bed, 2, 4);
    assert_eq!(bed.status(2).voters, [NodeId::new(2)]);
}

#[test]
fn a_backup_restores() {
    let mut bed = Testbed::unformatted(compacting(1).shards(2));
    let (mut restore, backup) = (bed.node_command("restore", 1), bed.dir().join("backup"));
    unpack("backup", &backup);
    restore.arg("--from").arg(backup);
    run(restore).success();
    bed.start_all();
    assert_whole(&bed, 1, 20);
}

/// One session made all the writes. So those in the log apply only if the snapshot's sessions load.
#[test]
fn a_snapshot_and_a_log_open() {
    let mut bed = Testbed::unformatted(compacting(1).name("fixture"));
    unpack("one-node", &bed.data(1));
    let mut inspect = baton(["inspect", "--json"]);
    inspect.arg(bed.data(1));
    let survey: serde_json::Value = serde_json::from_str(&run(inspect).success()).unwrap();
    let (snapshot, log) = (
        &survey["shards"][0]["snapshot"],
        &survey["shards"][0]["log"],
    );
    assert!(log["compacted"].as_u64() > Some(0));
    assert!(log["last_slot"].as_u64() > snapshot["slot"].as_u64());

    bed.start_all();
    let client = bed.client();
    client.assert_filled(1..24, 100);
    client.assert_holds("counter", "42");
    client.assert_holds("lasting", "x");
    assert_eq!(client.get("key-0"), None);
    wait_until("the key expire", || client.get("fleeting").is_none());
    let queries = [
        ([&[DEADLINE][..], b"lasting"].concat(), FAR_DEADLINE),
        (Query::Len.to_vec(), 25),
    ];
    for (query, answer) in queries {
        let reply = client.read(SHARD, &query).wait().unwrap();
        assert_eq!(Reply::decode(&reply), Ok(Reply::Integer(answer)));
    }
    client.set("new", "value");
}
