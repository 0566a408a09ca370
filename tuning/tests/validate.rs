//! A cluster that is edited after loading is held to the rules of its file.

use std::ffi::OsStr;
use std::fs;
use std::os::unix::ffi::OsStrExt;
use std::path::Path;
use std::time::Duration;

use baton_tuning::{Budget, Cluster, NodeId, ShardId, Skip};

const EXAMPLE: &str = include_str!("fixtures/cluster.toml");

fn example() -> Cluster {
    Cluster::load(concat!(
        env!("CARGO_MANIFEST_DIR"),
        "/tests/fixtures/cluster.toml"
    ))
    .unwrap()
}

#[track_caller]
fn refused(edit: impl FnOnce(&mut Cluster), words: &[&str]) -> String {
    let mut cluster = example();
    edit(&mut cluster);
    let message = cluster.validate().unwrap_err().to_string();
    assert!(words.iter().all(|it| message.contains(it)), "{message}");
    let places = [" line", "cluster file", ".toml"];
    assert!(!places.iter().any(|it| message.contains(it)), "{message}");
    message
}

#[test]
fn a_setting_is_named_with_its_value() {
    refused(|it| it.shards = 0, &["`shards`", "found 0"]);
    refused(
        |it| it.name = "n".repeat(65),
        &["`name`", "nnn", "64 bytes"],
    );
    refused(|it| it.name.push(' '), &["`name`", "white space"]);
    refused(|it| it.name = "a'\"\n\0".into(), &["`name`", "control"]);
    refused(
        |it| it.settings.batching.window = 0,
        &["`batching.window`", "found 0"],
    );
    refused(
        |it| it.settings.log.cache_bytes = 1024,
        &["`log.cache_bytes` (\"1KiB\")", "window_bytes"],
    );
    refused(
        |it| it.settings.limits.event_bytes = 1,
        &["`limits.event_bytes`", "\"1B\""],
    );
    refused(
        |it| it.settings.limits.connections = usize::MAX,
        &["`limits.connections`"],
    );
    refused(
        |it| it.settings.election.heartbeat = Duration::MAX,
        &["`election.heartbeat`"],
    );
    refused(
        |it| it.settings.healing.scrub_pause = Duration::ZERO,
        &["`healing.scrub_pause`"],
    );
    let skip = |shard, slot| Skip::new(ShardId::new(shard), slot, 0, 0);
    refused(
        |it| it.settings.skips.push(skip(2, 0)),
        &["`skip.shard`", "found 2"],
    );
    refused(
        |it| it.settings.skips.push(skip(0, u64::MAX)),
        &["`skip.slot`"],
    );
}

#[test]
fn a_node_is_named_by_its_id() {
    refused(
        |it| it.nodes[1].id = NodeId::new(0),
        &["`node.id`", "found 0"],
    );
    refused(|it| it.nodes[1].id = NodeId::new(1), &["duplicate id 1;"]);
    refused(
        |it| it.nodes[1].redis = it.nodes[0].admin.clone(),
        &["node 2: `node.redis`", ":7301 is taken"],
    );
    refused(
        |it| it.nodes[2].data = it.nodes[0].data.join("."),
        &["node 3: `node.data`", "of node 1"],
    );
    refused(
        |it| it.nodes[1].address = "0.0.0.0:1".parse().unwrap(),
        &["cannot dial 0.0.0.0:1"],
    );
    refused(|it| it.nodes[1].data.clear(), &["node 2: `node.data`"]);
    refused(
        |it| it.nodes[1].data = "~/data".into(),
        &["~/data", "not expanded"],
    );
    refused(
        |it| it.nodes[2].cores.threads = Some(0),
        &["node 3: `node.cores.threads`"],
    );
    refused(
        |it| it.nodes[2].cores.shards = Some(vec![1, 1]),
        &["listed twice"],
    );
}

#[test]
fn security_is_checked_as_the_nodes_will_use_it() {
    refused(
        |it| it.security.password_file = Some("/p".into()),
        &["/p", "set `secret_file`"],
    );
    refused(|it| it.security.tls_peers = true, &["authority_file"]);
    refused(
        |it| it.nodes[0].tls.key_file = Some("k".into()),
        &["node 1", "TLS is off"],
    );
    let only_for_the_cluster = |it: &mut Cluster| {
        it.security.tls_peers = true;
        it.security.tls.authority_file = Some("a".into());
        it.security.tls.certificate_file = Some("c".into());
        it.security.tls.key_file = Some("k".into());
    };
    refused(only_for_the_cluster, &["node 1", "tls.certificate_file"]);
    let pasted = |it: &mut Cluster| it.nodes[0].tls.key_file = Some("-----BEGIN hunter2".into());
    assert!(!refused(pasted, &["key_file"]).contains("hunter2"));
}

#[test]
fn what_loads_is_valid_whatever_its_folder_is_called() {
    let dir = tempfile::tempdir().unwrap();
    let folder = dir.path().join(OsStr::from_bytes(b"s\xe3o\n-----'\"\\ "));
    fs::create_dir(&folder).unwrap();
    let file = folder.join("cluster.toml");
    let more = "[security]\nsecret_file = 's'\n[cores]\nspin = '1ms 50us 1ns'\n\
                [healing]\nscrub_pause = '30days'";
    fs::write(&file, format!("{EXAMPLE}{more}")).unwrap();
    Cluster::load(file).unwrap().validate().unwrap();
}

#[test]
fn unusual_values_are_not_faults() {
    let mut cluster = example();
    cluster.nodes.reverse();
    for (node, path) in cluster.nodes.iter_mut().zip([b"d\xfe", b"d\xff", b"d "]) {
        node.data = Path::new(OsStr::from_bytes(path)).into();
    }
    cluster.settings.recovery.budget = Budget::BytesPerSecond(u64::MAX);
    cluster.settings.log.retain_bytes = (1 << 50) - 1;
    cluster.settings.healing.rejoin_cluster = Some(1);
    cluster.validate().unwrap();
}
