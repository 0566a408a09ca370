//! Cut links, pauses and lost quorums.

use super::*;
use baton_client::{Cause, Outcome};

#[test]
fn one_cut_link_starts_no_election_and_every_nodes_clients_are_served() {
    for (nodes, cut_off) in [(3, 2), (3, 3), (5, 2)] {
        let mut cluster = cluster(nodes);
        let activations = cluster.seen(Seen::Activations);
        cluster.cut(1, cut_off, FOREVER);
        cluster.run_for(ms(500));
        for id in 1..=nodes {
            let client = cluster.client(&[id]);
            let written = cluster.commit(client, 3);
            assert_eq!(cluster.read_at(id), written);
        }
        assert_eq!(cluster.seen(Seen::Activations), activations);
    }
}

#[test]
fn a_node_that_hears_of_many_slots_with_each_heartbeat_keeps_its_clients() {
    let mut cluster = cluster(3);
    let (cut_off, busy) = (cluster.settled_client(3), cluster.settled_client(1));
    cluster.cut(1, 3, FOREVER);
    cluster.run_for(ms(200));
    cluster.clients[busy].workload = Some(Workload {
        pause: crate::us(500),
        burst: 1,
        read_percent: 0,
    });
    cluster.clients[busy].poll(&mut cluster.world);
    cluster.commit(cut_off, 10);
    let is_lag = |it: &(_, _)| matches!(it.1, Notice::Lagging { .. });
    assert_eq!(cluster.world.notices.iter().find(|it| is_lag(it)), None);
}

#[test]
fn the_others_carry_on_when_a_node_can_only_send_or_only_receive() {
    for (id, is_deaf) in [(1, true), (1, false), (2, true), (2, false)] {
        let mut cluster = cluster(3);
        let activations = cluster.seen(Seen::Activations);
        for other in 1..=3 {
            let (from, to) = if is_deaf { (other, id) } else { (id, other) };
            cluster.cut_one_way(from, to, FOREVER);
        }
        let client = cluster.client(&[id, 3]);
        assert_eq!(cluster.commit(client, 10).steps, 10);
        cluster.run_for(ms(1000));
        assert!(cluster.seen(Seen::Activations) <= activations + 1);
    }
}

#[test]
fn a_silent_peer_is_noticed_within_the_timeout() {
    let mut cluster = cluster(3);
    let timeout = cluster.world.shape.settings.election.timeout;
    cluster.stop(1, Stop::PowerLoss, FOREVER);
    cluster.run_for(timeout / 2);
    assert!(!cluster.has_noted(2, Notice::PeerUnreachable(NodeId::new(1))));
    cluster.run_for(timeout / 2 + ms(12));
    assert!(cluster.has_noted(2, Notice::PeerUnreachable(NodeId::new(1))));
    assert_eq!(cluster.coordinator(), Some(2));
}

#[test]
fn a_coordinator_that_was_paused_and_replaced_serves_no_stale_read() {
    let mut cluster = cluster(3);
    let (reader, writer) = (cluster.settled_client(1), cluster.settled_client(2));
    cluster.node(1).paused_until = FOREVER;
    cluster.isolate(1, FOREVER);
    let written = cluster.commit(writer, 1);
    let read = cluster.read(reader);
    cluster.node(1).paused_until = cluster.world.now;
    // Less than the timeout, even with a heartbeat and the unexcused part of the pause added.
    cluster.run_for(ms(20));
    assert_eq!(cluster.status(1).coordinator, Some(NodeId::new(1)));
    assert!(!cluster.has_ended(read));
    cluster.heal();
    assert_eq!(cluster.wait(read), Ok(written));
}

#[test]
fn a_paused_follower_costs_the_others_no_memory() {
    let mut cluster = cluster_with(3, |shape| shape.settings.log.cache_bytes = 8000);
    let client = cluster.settled_client(1);
    cluster.node(3).paused_until = FOREVER;
    for _ in 0..300 {
        let write = cluster.write_with(client, 900, 0);
        cluster.wait(write).unwrap();
        for id in [1, 2] {
            let load = cluster.replica(id).unwrap().inspect();
            assert!(load.cached_bytes + load.queued_bytes + load.request_bytes <= 8000);
        }
    }
    cluster.heal();
    cluster.converge();
}

#[test]
fn writes_forwarded_across_a_change_of_coordinator_apply_once_and_in_order() {
    for micros in (0..1500).step_by(50) {
        let mut cluster = cluster_with(3, |shape| shape.settings.batching.batch_bytes = 1);
        let client = cluster.settled_client(3);
        let writes = [(); 6].map(|()| cluster.write(client));
        cluster.run_for(crate::us(micros));
        cluster.crash(1);
        let steps = writes.map(|write| cluster.wait(write).unwrap().steps);
        assert_eq!(steps, [2, 3, 4, 5, 6, 7]);
        assert_eq!(cluster.read_at(2).steps, 7);
    }
}

#[test]
fn without_a_quorum_requests_fail_in_time_with_the_cause_and_service_returns() {
    let mut cluster = cluster(3);
    let client = cluster.settled_client(1);
    (2..=3).for_each(|id| cluster.stop(id, Stop::PowerLoss, FOREVER));
    for outcome in [Outcome::Unknown, Outcome::NotApplied] {
        let write = cluster.write(client);
        cluster.run_for(ms(1000));
        assert!(cluster.has_ended(write));
        let error = cluster.wait(write).unwrap_err();
        assert_eq!((error.outcome(), error.cause()), (outcome, Cause::NoQuorum));
    }
    cluster.restart(2);
    assert_eq!(cluster.commit(client, 1).steps, 3);
}
