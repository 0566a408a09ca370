//! A state on disk.

use std::sync::atomic::Ordering::SeqCst;

use baton_engine::*;

use crate::bed::*;
use crate::ledger::{Command, Place};

#[test]
fn a_restart_after_a_clean_stop_applies_nothing_again() {
    let bed = Bed::new(LocalCluster::new(1), Place::Disk);
    let (node, client) = (bed.start(1), bed.client());
    add(&client, 0..20);
    node.stop().unwrap();
    let _node = bed.start(1);
    add(&client, 20..21);
    assert_eq!(all(&client), texts(0..21));
    assert_eq!(bed.controls(1).applied.load(SeqCst), 21);
}

#[test]
fn a_store_that_has_lost_its_last_commits_is_brought_up_from_the_log() {
    let bed = Bed::new(LocalCluster::new(1), Place::Disk);
    let (node, client, controls) = (bed.start(1), bed.client(), bed.controls(1));
    add(&client, 0..10);
    eventually(|| controls.synced.lock().unwrap().texts.len() == 10);
    let earlier = controls.synced.lock().unwrap().clone();
    add(&client, 10..20);
    node.stop().unwrap();
    *controls.committed.lock().unwrap() = earlier;
    let _node = bed.start(1);
    assert_eq!(all(&client), texts(0..20));
    assert_eq!(controls.applied.load(SeqCst), 30);
}

#[test]
fn a_store_that_is_older_than_the_log_gets_a_peers_state_and_no_snapshot_stays() {
    let bed = Bed::new(forgetful(3), Place::Disk);
    let ([_first, _second, third], client) = (bed.start_three(), bed.client());
    add(&client, 0..50);
    eventually(|| bed.status(3).compacted > Slot::new(10));
    third.stop().unwrap();
    *bed.controls(3).committed.lock().unwrap() = Default::default();
    add(&client, 50..100);
    eventually(|| [1, 2].map(|it| bed.status(it).compacted > Slot::new(60)) == [true; 2]);
    let _third = bed.start(3);
    assert_eq!(all(&bed.client_of(3)), texts(0..100));
    assert_eq!(bed.controls(3).restored.load(SeqCst), 1);
    let snapshots = bed.cluster.nodes[2].data.join("shard-000/snapshots");
    eventually(|| snapshots.read_dir().unwrap().count() == 0);
}

#[test]
fn a_store_of_another_node_is_refused() {
    let bed = Bed::new(LocalCluster::new(3), Place::Disk);
    let nodes = bed.start_three();
    add(&bed.client(), 0..1);
    drop(nodes);
    let foreign = bed.controls(1).committed.lock().unwrap().clone();
    *bed.controls(2).committed.lock().unwrap() = foreign;
    let error = bed.try_start::<1>(2).unwrap_err();
    assert_eq!(error.kind(), NodeErrorKind::Machine);
    assert!(
        error.to_string().contains("another data directory"),
        "{error}"
    );
}

#[test]
fn votes_go_on_while_the_coordinators_state_machine_stalls() {
    let local = LocalCluster::new(3).set("election", "timeout", "1s");
    let bed = Bed::new(local.set("election", "disk_stall", "1h"), Place::Memory);
    let (_nodes, client) = (bed.start_three(), bed.client());
    add(&client, 0..1);
    Admin::new(&bed.cluster)
        .timeout(DEADLINE)
        .transfer(NodeId::new(1), None)
        .unwrap();
    let gate = bed.controls(1).gate.lock().unwrap();
    let other = bed.client_of(2);
    other.write(SHARD, &Command::Wait).wait().unwrap();
    let activations = bed.status(1).activations;
    eventually(|| bed.status(1).apply_stalls == 1);
    add(&other, 1..5);
    let status = bed.status(1);
    assert_eq!(
        (status.coordinator, status.activations),
        (Some(NodeId::new(1)), activations)
    );
    assert!(status.backlog_bytes > 0);
    drop(gate);
    assert_eq!(all(&bed.client_of(1)), texts(0..5));
}
