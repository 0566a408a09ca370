//! `doctor` fails wherever `serve` would.

use std::fs::{self, Permissions};
use std::net::TcpListener;
use std::os::unix::fs::PermissionsExt;
use std::process::Command;

use baton_engine::LocalCluster;
use rustix::process::Resource;

use crate::harness::damage::{damage_record, flip_a_bit};
use crate::harness::{
    TableClient, Testbed, assert_mentions, compacting, confine, contents, local, run,
};

/// A node that has run, and is stopped.
fn used(plan: LocalCluster) -> Testbed {
    let mut bed = Testbed::running(plan);
    bed.client().fill(0..10, 1000);
    bed.stop(1);
    bed
}

/// Both must fail, and say `words`.
#[track_caller]
fn assert_both_fail(bed: &Testbed, topic: &str, words: &str, restrict: fn(&mut Command)) {
    let [doctor, serve] = ["doctor", "serve"].map(|verb| {
        let mut command = bed.node_command(verb, 1);
        restrict(&mut command);
        run(command)
    });
    doctor.assert_fails(1, &["the node cannot run here", topic]);
    assert_mentions(&doctor.stdout, &[&format!("FAIL  {topic}"), words]);
    serve.assert_fails(1, &[words]);
}

#[test]
fn a_sound_node_passes_whether_or_not_it_runs_and_its_data_is_left_as_it_is() {
    let mut bed = used(local(1).redis(true).admin(true));
    let before = contents(&bed.data(1));
    let report = run(bed.node_command("doctor", 1)).success();
    let bound = format!("binds {}", bed.address(1));
    let topics = ["ok    kernel", "free space", "ok    redis", "ok    admin"];
    assert_mentions(&report, &topics);
    assert_mentions(&report, &["every shard loads", &bound]);
    assert!(contents(&bed.data(1)) == before);

    bed.start(1);
    let report = run(bed.node_command("doctor", 1)).success();
    assert_mentions(&report, &topics);
    assert_mentions(&report, &["the node is running", &bound]);
}

#[test]
fn files_that_are_closed_to_the_user() {
    let bed = used(local(1));
    let segment = bed.files(1, "wal", "seg").remove(0);
    let [identity, wal] = ["identity", "shard-000/wal"].map(|it| bed.data(1).join(it));
    for (path, mode) in [(identity, 0), (segment, 0), (wal, 0o500)] {
        let usual = path.metadata().unwrap().permissions();
        fs::set_permissions(&path, Permissions::from_mode(mode)).unwrap();
        assert_both_fail(&bed, "data", "Permission denied", confine::to_file_modes);
        fs::set_permissions(&path, usual).unwrap();
    }
}

#[test]
fn a_directory_that_is_damaged_or_another_clusters() {
    let bed = used(local(1));
    bed.edit_file("\"local\"", "\"other\"");
    assert_both_fail(&bed, "data", "belongs to cluster", |_| {});
    bed.edit_file("\"other\"", "\"local\"");
    damage_record(&bed, 1, "value-5;");
    assert_both_fail(&bed, "data", "damaged", |_| {});
    for name in ["identity", "identity.copy"] {
        fs::remove_file(bed.data(1).join(name)).unwrap();
    }
    assert_both_fail(&bed, "data", "no `identity` file", |_| {});
}

#[test]
fn a_damaged_snapshot_is_fatal_only_without_a_peer() {
    for nodes in [1, 3] {
        let mut bed = Testbed::running(compacting(nodes));
        bed.client().fill(0..100, 1000);
        bed.await_status(1, "a snapshot", |it| it.snapshot.get() > 0);
        bed.stop(1);
        flip_a_bit(&bed.files(1, "snapshots", "snap").pop().unwrap(), 1000);
        if nodes == 1 {
            assert_both_fail(&bed, "data", "is damaged", |_| {});
        } else {
            let report = run(bed.node_command("doctor", 1)).success();
            assert_mentions(&report, &["warn  data", "is damaged"]);
            bed.start(1);
        }
    }
}

#[test]
fn a_port_that_something_else_holds() {
    let bed = Testbed::formatted(local(1).redis(true).admin(true));
    for (key, address) in bed.cluster.nodes[0].listeners() {
        let _holder = TcpListener::bind(address).unwrap();
        assert_both_fail(&bed, key, "it is in use", |_| {});
    }
}

#[test]
fn a_secret_that_is_missing() {
    let bed = Testbed::formatted(local(1).set("security", "secret_file", "absent"));
    assert_both_fail(&bed, "security", "cannot read `secret_file`", |_| {});
}

#[test]
fn a_limit_on_file_size_or_on_priorities() {
    let bed = Testbed::formatted(local(1));
    assert_both_fail(&bed, "scheduling", "priority", |it| {
        confine::block_call(it, libc::SYS_ioprio_set, libc::EPERM);
    });
    assert_both_fail(&bed, "file size", "File too large", |it| {
        confine::limit(it, Resource::Fsize, 64 << 10);
    });
}
