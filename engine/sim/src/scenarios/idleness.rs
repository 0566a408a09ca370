//! Replicas with nothing to do.

use std::time::Duration;

use super::*;

const TIMEOUT: Duration = ms(60);
const IDLE_INTERVAL: Duration = ms(1000);

/// Three replicas that may be idle, and have had the time to become so.
fn rested(adjust: impl FnOnce(&mut Shape)) -> Cluster {
    let mut cluster = cluster_with(3, |shape| {
        (shape.builds, shape.may_idle) = ([Build::Latest; 7], [true; 7]);
        adjust(shape);
    });
    cluster.run_for(3 * IDLE_INTERVAL);
    cluster
}

/// How many messages node `from` sends node 2 in ten idle intervals.
fn sent_by(from: u16, cluster: &mut Cluster) -> usize {
    let sent = cluster.record();
    cluster.run_for(10 * IDLE_INTERVAL);
    let sent = sent.borrow();
    sent.iter().filter(|it| (it.0, it.1) == (from, 2)).count()
}

fn suspects(cluster: &Cluster, id: u16, peer: u16) -> bool {
    cluster.has_noted(id, Notice::PeerUnreachable(NodeId::new(peer)))
}

#[test]
fn idle_replicas_send_rare_heartbeats_and_suspect_nobody() {
    let mut cluster = rested(|_| {});
    assert!((9..=10).contains(&sent_by(1, &mut cluster)));
    let client = cluster.client(&[2]);
    cluster.commit(client, 1);
    cluster.run_for(3 * IDLE_INTERVAL);
    assert!(!suspects(&cluster, 2, 1) && !suspects(&cluster, 2, 3) && !suspects(&cluster, 1, 2));
}

#[test]
fn a_replica_that_is_never_idle_gets_every_heartbeat() {
    let mut cluster = rested(|shape| shape.may_idle[1] = false);
    assert!(sent_by(1, &mut cluster) > 490);
    assert!(cluster.seen(Seen::IdleHeartbeats) > 0 && !suspects(&cluster, 2, 1));
}

#[test]
fn an_older_build_gets_no_idle_heartbeat() {
    let mut cluster = rested(|shape| shape.builds[1] = Build::Older);
    assert!(sent_by(1, &mut cluster) > 490);
    assert_eq!(cluster.seen(Seen::IdleHeartbeats), 0);
}

#[test]
fn a_write_has_a_silent_coordinator_replaced_within_the_timeout() {
    let mut cluster = rested(|_| {});
    cluster.isolate(1, FOREVER);
    let (client, began) = (cluster.client(&[2]), cluster.world.now);
    cluster.commit(client, 1);
    assert!(cluster.world.now - began < 2 * TIMEOUT);
}

#[test]
fn the_suspicion_of_another_shard_has_it_replaced_without_any_write() {
    let mut cluster = rested(|_| {});
    cluster.isolate(1, FOREVER);
    cluster.run_for(TIMEOUT);
    for id in [2, 3] {
        cluster.input(id, Input::Suspected(NodeId::new(1)));
    }
    cluster.run_for(ms(5));
    assert_eq!(cluster.status(3).coordinator, Some(NodeId::new(2)));
}

#[test]
fn a_false_suspicion_passes() {
    let mut cluster = rested(|_| {});
    cluster.input(2, Input::Suspected(NodeId::new(1)));
    cluster.run_for(2 * TIMEOUT);
    assert_eq!(cluster.coordinator(), Some(1));
}

#[test]
fn with_neither_a_silent_coordinator_is_replaced_in_the_end() {
    let mut cluster = rested(|_| {});
    cluster.isolate(1, FOREVER);
    cluster.run_for(IDLE_INTERVAL + 2 * TIMEOUT);
    assert_eq!(cluster.status(3).coordinator, Some(NodeId::new(2)));
}

#[test]
fn a_node_with_a_shorter_timeout_is_patient_enough() {
    let mut cluster = rested(|_| {});
    cluster.world.shape.settings.election.timeout = TIMEOUT * 2 / 3;
    cluster.restart(2);
    cluster.run_for(5 * IDLE_INTERVAL);
    assert!(!suspects(&cluster, 2, 1) && !suspects(&cluster, 2, 3));
}

#[test]
fn idle_heartbeats_of_any_number_of_strangers_do_no_harm() {
    let mut cluster = rested(|_| {});
    let sent = cluster.record();
    cluster.run_for(IDLE_INTERVAL);
    let heartbeat = sent.borrow()[0].2.clone();
    assert!(matches!(heartbeat, Message::IdleHeartbeat(_)));
    (10..30).for_each(|stranger| cluster.deliver((stranger, 2, heartbeat.clone())));
    assert_eq!(cluster.coordinator(), Some(1));
}
