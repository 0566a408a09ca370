//! Directories and nodes that are not who they should be.

use std::fs;

use baton_netio::{BlockingConnection, Error, Hello, Limits, Refusal, Service};

use crate::harness::{DEADLINE, TableClient, Testbed, assert_mentions, local, run};

#[test]
fn a_wiped_node_does_not_vote_even_when_it_is_formatted_again() {
    let mut bed = Testbed::running(local(3));
    bed.client().fill(0..5, 16);
    bed.kill(3);
    fs::remove_dir_all(bed.data(3)).unwrap();
    run(bed.node_command("serve", 3)).assert_fails(1, &["not formatted", "replace"]);

    run(bed.node_command("init", 3)).success();
    run(bed.node_command("serve", 3)).assert_fails(1, &["must not vote", "wiped", "eplac"]);
    bed.client().fill(5..10, 16);
    bed.client().assert_filled(0..10, 16);
}

#[test]
fn a_wiped_majority_founds_no_second_cluster() {
    let mut bed = Testbed::running(local(3));
    bed.kill_all();
    for id in [2, 3] {
        fs::remove_dir_all(bed.data(id)).unwrap();
        run(bed.node_command("init", id)).success();
        bed.start(id);
    }
    let client = bed
        .client_builder()
        .timeout(std::time::Duration::from_secs(1));
    let refusal = client.build().unwrap().submit_set("key", b"value").wait();
    assert_eq!(
        refusal.unwrap_err().outcome(),
        baton_engine::Outcome::NotApplied
    );
    bed.start(1);
    for id in [2, 3] {
        bed.wait(id).assert_fails(1, &["must not vote"]);
    }
}

#[test]
fn another_nodes_or_clusters_directory_is_refused() {
    let bed = Testbed::formatted(local(3));
    fs::remove_dir_all(bed.data(1)).unwrap();
    fs::rename(bed.data(2), bed.data(1)).unwrap();
    run(bed.node_command("serve", 1)).assert_fails(1, &["belongs to node 2"]);

    bed.edit_file("name = \"local\"", "name = \"other\"");
    run(bed.node_command("serve", 3)).assert_fails(1, &["belongs to cluster \"local\""]);
}

#[test]
fn a_second_process_on_one_directory_is_refused() {
    let bed = Testbed::running(local(1));
    for verb in ["serve", "init"] {
        run(bed.node_command(verb, 1)).assert_fails(1, &["in use by another process"]);
    }
    bed.client().set("key", "value");
}

#[test]
fn another_shard_count_is_refused_on_that_node_alone() {
    let mut bed = Testbed::running(local(3));
    bed.stop(3);
    bed.edit_file("shards = 1", "shards = 2");
    run(bed.node_command("serve", 3)).assert_fails(1, &["set `shards = 1`"]);
    bed.client().set("key", "value");
}

#[test]
fn a_node_of_another_cluster_at_a_reused_address_is_refused_without_flooding_the_log() {
    let (mut old, new) = (Testbed::running(local(3)), Testbed::running(local(3)));
    old.client().set("key", "old");
    new.client().set("key", "new");
    old.kill_all();
    old.edit_file(&old.address(3), &new.address(3));
    old.start(1);
    old.await_log(1, "founded apart");
    new.await_log(3, "founded apart");

    let hello = Hello {
        from: Some(1),
        service: Service::Peer,
        ..new.hello(3)
    };
    let limits = Limits {
        frame_bytes: 1024,
        queue_bytes: 1024,
    };
    for _ in 0..200 {
        let refusal = BlockingConnection::dial(
            &new.address(3),
            &hello,
            &Default::default(),
            limits,
            DEADLINE,
        )
        .err();
        assert!(
            matches!(refusal, Some(Error::Refused(Refusal::WrongClusterId))),
            "{refusal:?}"
        );
    }
    let log = new.log(3);
    assert!(log.matches("founded apart").count() < 20, "{log}");
    assert_mentions(&log, &["from=127.0.0.1"]);
    new.client_of(3).assert_holds("key", "new");
}

#[test]
fn an_identity_from_another_disk_does_not_replace_the_true_one() {
    let (mut bed, other) = (Testbed::running(local(1)), Testbed::formatted(local(1)));
    bed.client().set("key", "value");
    bed.stop(1);
    let identity = bed.data(1).join("identity");
    fs::copy(other.data(1).join("identity"), &identity).unwrap();
    run(bed.node_command("serve", 1)).assert_fails(1, &["are of different disks"]);
    fs::remove_file(identity).unwrap();
    bed.start(1);
    bed.client().assert_holds("key", "value");
}
