//! The coordinator's role, and reads without a quorum.

use std::time::Duration;

use baton_engine::*;

use crate::bed::*;
use crate::ledger::{Command, Ledger, Place, Query};

#[test]
fn each_coordinator_gets_a_higher_token_though_nobody_writes() {
    let bed = Bed::new(LocalCluster::new(3), Place::Memory);
    let (nodes, admin) = (
        bed.start_three(),
        Admin::new(&bed.cluster).timeout(DEADLINE),
    );
    let (mut roles, mut tokens) = (nodes.each_ref().map(|it| it.role(SHARD)), Vec::new());
    for index in [0, 2, 1, 0] {
        admin.transfer(nodes[index].id(), None).unwrap();
        eventually(|| (0..3).all(|other| other == index || roles[other].get() == Role::Standby));
        tokens.push(loop {
            if let Role::Coordinator(token) = roles[index].wait_for(DEADLINE).unwrap() {
                break token;
            }
        });
    }
    assert!(tokens.is_sorted_by(|a, b| a < b), "{tokens:?}");
    drop(nodes);
    assert_eq!([roles[0].wait(), roles[0].wait()], [Role::Stopped; 2]);
}

#[test]
fn a_local_read_needs_no_quorum_and_is_no_older_than_its_position() {
    let bed = Bed::new(LocalCluster::new(3), Place::Memory);
    let [first, second, _third] = bed.start_three();
    let write = bed.client().write(SHARD, &Command::Add("one".into()));
    let (_, written) = write.with_position().wait().unwrap();
    let local = bed.client_of(3);
    assert_eq!(
        local
            .read_at_least(SHARD, written, &Query::All)
            .wait()
            .unwrap(),
        ["one"]
    );
    drop((first, second));
    eventually(|| bed.status(3).coordinator.is_none());
    assert_eq!(
        bed.client_of(3)
            .read_local(SHARD, &Query::All)
            .wait()
            .unwrap(),
        ["one"]
    );

    let hasty = bed
        .builder()
        .timeout(Duration::from_millis(500))
        .build_for::<Ledger>()
        .unwrap();
    let future = StreamPosition::from_bytes([1; 16]);
    assert!(
        hasty
            .read_at_least(SHARD, future, &Query::All)
            .wait()
            .is_err()
    );
    assert!(hasty.read(SHARD, &Query::All).wait().is_err());
}
