//! State on disk and on a thread of its own, versions and read replicas.

use baton_core::Version;

use super::*;
use crate::operator::add_read_replica;

#[test]
fn a_stall_in_apply_changes_no_coordinator_and_stops_no_other_node() {
    let mut cluster = cluster_with(3, application);
    let (client, activations) = (cluster.settled_client(2), cluster.seen(Seen::Activations));
    cluster.node(1).machine.apply_stalled_until = FOREVER;
    for _ in 0..10 {
        cluster.commit(client, 1);
        cluster.run_for(ms(100));
    }
    assert_eq!(cluster.status(1).apply_stalls, 1);
    cluster.heal();
    cluster.converge();
    assert_eq!(cluster.seen(Seen::Activations), activations);
}

#[test]
fn an_error_stops_only_its_replica_until_it_restarts() {
    let mut cluster = cluster_with(3, application);
    let (client, shard) = (cluster.client(&[2]), cluster.world.shape.shards.first());
    cluster.node(1).machine.volatile.shards[shard].is_error_due = true;
    assert_eq!(cluster.commit(client, 5).steps, 5);
    let failure = cluster.status(1).failure.unwrap();
    assert!(failure.contains("the disk has failed"), "{failure}");
    cluster.restart(1);
    cluster.converge();
}

#[test]
fn a_store_that_is_older_than_the_log_takes_a_snapshot() {
    let mut cluster = cluster_with(3, |shape| {
        application(shape);
        eager_compaction(shape);
    });
    let client = cluster.settled_client(1);
    let old = cluster.store(2).files.state.copy();
    cluster.commit(client, 40);
    cluster.crash(2);
    cluster.store(2).files.state = old;
    cluster.restart(2);
    cluster.converge();
    assert_eq!(cluster.seen(Seen::SnapshotsInstalledInStores), 1);
}

#[test]
fn a_slot_that_is_missed_during_a_snapshots_transfer_takes_no_second_snapshot() {
    let mut cluster = cluster_with(3, |shape| {
        application(shape);
        eager_compaction(shape);
        shape.settings.recovery.budget = Budget::BytesPerSecond(2000);
    });
    let client = cluster.settled_client(1);
    cluster.fall_behind(3, 200);
    cluster.run_until("the transfer", |it| it.status(3).snapshot_bytes_left > 0);
    cluster.commit(client, 5);
    cluster.intercept(|_, to, message| to == 3 && matches!(message, Message::Accept(_)));
    cluster.commit(client, 1);
    cluster.world.network.filter = None;
    cluster.commit(client, 40);
    assert_eq!(cluster.status(3).snapshots_installed, 0);
    cluster.converge();
    assert_eq!(cluster.status(3).snapshots_installed, 1);

    let caught_up = cluster.status(3).applied;
    cluster.run_for(ms(4000));
    cluster.commit(client, 40);
    assert!((1..=2).all(|id| cluster.status(id).compacted > caught_up));
}

#[test]
fn a_new_command_is_refused_until_every_member_has_its_version() {
    let mut cluster = cluster_with(3, |shape| {
        application(shape);
        shape.versions[2] = Version::FIRST;
    });
    let client = cluster.client(&[1]);
    cluster.commit(client, 16);
    assert_eq!(
        (cluster.steps(), cluster.seen(Seen::CommandsTooNew)),
        (14, 2)
    );
    cluster.world.shape.versions[2] = LATEST_VERSION;
    cluster.restart(3);
    cluster.run_until("the version", |it| it.status(3).version == LATEST_VERSION);
    cluster.commit(client, 16);
    assert_eq!(cluster.steps(), 30);

    cluster.world.shape.versions[2] = Version::FIRST;
    cluster.restart(3);
    assert_eq!(cluster.seen(Seen::OutdatedMachinesStopped), 1);
}

#[test]
fn a_read_replica_serves_reads_and_never_counts() {
    let mut cluster = cluster_with(3, |shape| {
        application(shape);
        spares(shape);
    });
    let (client, disk) = (cluster.settled_client(1), cluster.wipe(4));
    assert_eq!(cluster.change(add_read_replica(disk)), Verdict::Done);
    let written = cluster.commit(client, 3);
    cluster.run_for(ms(500));
    assert_eq!(cluster.read_at(4), written);
    assert_eq!(cluster.voters_at(4), [1, 2, 3]);

    [2, 3].into_iter().for_each(|id| cluster.crash(id));
    let write = cluster.write(client);
    assert!(cluster.wait(write).is_err());
    assert_eq!(cluster.steps(), written.steps);
}

#[test]
fn a_stalled_machine_keeps_no_more_log_waiting_than_the_cap() {
    let mut cluster = cluster_with(3, |shape| {
        application(shape);
        eager_compaction(shape);
        shape.settings.recovery.waiting_log_bytes = 16 * SLOT_BYTES;
    });
    let client = cluster.settled_client(1);
    cluster.node(3).machine.apply_stalled_until = FOREVER;
    cluster.commit(client, 30);
    let waiting = cluster.status(3).waiting_bytes;
    cluster.commit(client, 100);
    assert_eq!(cluster.status(3).waiting_bytes, waiting);
    cluster.heal();
    cluster.converge();
}
