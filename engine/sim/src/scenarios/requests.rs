//! Writes, reads and deadlines, as clients see them.

use super::*;
use crate::host::START_MILLIS;

#[test]
fn a_lone_write_waits_for_no_timer() {
    let mut cluster = cluster(3);
    let (hop, sync) = (cluster.world.shape.latency, cluster.world.shape.sync_time);
    for (node, hops) in [(1, 4), (2, 6)] {
        let client = cluster.settled_client(node);
        let write = cluster.write(client);
        cluster.run_for(hops * hop + sync);
        assert!(cluster.has_ended(write), "through node {node}");
    }
}

#[test]
fn nothing_is_sent_before_it_is_durable() {
    let mut cluster = cluster(3);
    let client = cluster.settled_client(1);
    (1..=3).for_each(|id| cluster.node(id).machine.disk.stalled_until = FOREVER);
    let (captured, write) = (cluster.record(), cluster.write(client));
    cluster.run_for(ms(20));
    cluster.input(2, Input::Stand);
    cluster.run_for(ms(20));
    let sent = captured.take();
    assert!(sent.iter().any(|it| matches!(it.2, Message::Accept(_))));
    let is_early = |it: &Message| matches!(it, Message::Accepted { .. } | Message::Activate(_));
    assert!(!sent.iter().any(|it| is_early(&it.2)) && !cluster.has_ended(write));
    cluster.heal();
    assert_eq!(cluster.wait(write).unwrap().steps, 2);
}

#[test]
fn duplicates_that_pass_a_lagging_coordinator_apply_once() {
    let mut cluster = lagging_coordinator(50, |_| {});
    let (client, captured) = (cluster.settled_client(2), cluster.record());
    let written = cluster.commit(client, 5);
    let decided = cluster.status(1).decided;
    let forwards = captured.take().into_iter();
    for forward in forwards.filter(|it| matches!(it.2, Message::Forward { .. })) {
        cluster.deliver(forward);
    }
    assert_eq!(cluster.read_at(3), written);
    assert!(
        cluster.status(3).applied > decided,
        "they were decided again"
    );
    assert_eq!(cluster.status(1).commands, 0);
}

#[test]
fn writes_that_wait_long_at_a_busy_coordinator_are_proposed_once() {
    let mut cluster = cluster_with(3, |shape| {
        shape.settings.batching.batch_bytes = 1;
        shape.sync_time = ms(12);
    });
    let client = cluster.settled_client(2);
    let decided = cluster.status(1).decided;
    (0..100).for_each(|_| _ = cluster.write(client));
    cluster.run_for(ms(5));
    let captured = cluster.record();
    let writes = [(); 10].map(|()| cluster.write(client));
    cluster.run_for(ms(5));
    let mut forwards = captured.take();
    forwards.retain(|it| matches!(it.2, Message::Forward { .. }));
    assert!(!forwards.is_empty());
    forwards.into_iter().for_each(|it| cluster.deliver(it));
    assert_eq!(cluster.wait(writes[9]).unwrap().steps, 111);
    cluster.run_for(ms(500));
    assert_eq!(cluster.status(1).decided, decided + 110);
}

#[test]
fn a_follower_applies_during_a_sync_only_for_a_client_of_its_own() {
    let mut cluster = cluster_with(3, default_timings);
    let (client, reader) = (cluster.settled_client(1), cluster.settled_client(3));
    cluster.run_for(ms(100));
    let applied = cluster.status(3).applied;
    cluster.node(3).machine.disk.stalled_until = FOREVER;
    cluster.commit(client, 3);
    cluster.run_for(ms(10));
    assert!(cluster.status(3).decided > applied && cluster.status(3).applied == applied);
    cluster.write(reader);
    cluster.run_for(ms(20));
    assert_eq!(cluster.status(3).applied, cluster.status(1).applied);
}

#[test]
fn reads_need_no_state_at_the_coordinator() {
    let mut cluster = lagging_coordinator(50, |_| {});
    assert_eq!(cluster.read_at(2).steps, 50);
    let client = cluster.client(&[2]);
    let written = cluster.commit(client, 1);
    assert_eq!(cluster.read_at(3), written);
    assert_eq!(cluster.status(1).commands, 0);
}

#[test]
fn a_read_does_not_share_a_confirmation_sent_before_it_arrived() {
    let mut cluster = cluster(3);
    let (reader, writer) = (cluster.settled_client(1), cluster.settled_client(2));
    let late = cluster.intercept(|_, to, it| to == 1 && matches!(it, Message::Confirmed { .. }));
    let early_read = cluster.read(reader);
    cluster.run_for(ms(1));
    cluster.isolate(1, FOREVER);
    cluster.input(2, Input::Stand);
    cluster.commit(writer, 1);
    let late_read = cluster.read(reader);
    cluster.run_for(ms(1));
    late.take().into_iter().for_each(|it| cluster.deliver(it));
    assert_eq!(cluster.wait(early_read).unwrap().steps, 2);
    cluster.wait(late_read).unwrap_err();
}

#[test]
fn a_client_of_a_lagging_node_moves_to_a_current_one() {
    let mut cluster = lagging_coordinator(50, |_| {});
    let (client, began) = (cluster.client(&[1, 2, 3]), cluster.world.now);
    assert_eq!(cluster.commit(client, 1).steps, 51);
    assert!(cluster.world.now - began < ms(5));
    assert_ne!(cluster.clients[client].node(), Some(NodeId::new(1)));
    assert!(cluster.status(1).recovering);
}

/// Sets an alarm through node 2, and sees it ring on time with no further request.
fn assert_alarm_rings(mut cluster: Cluster) {
    let client = cluster.settled_client(2);
    let write = cluster.write_with(client, 0, 500);
    let steps = cluster.wait(write).unwrap().steps;
    cluster.run_for(ms(490));
    assert_eq!(cluster.steps(), steps);
    cluster.run_for(ms(60));
    assert_eq!(cluster.steps(), steps + 1);
    let rang = cluster.world.checks.first().agreement.steps()[steps as usize].time;
    let now = START_MILLIS + cluster.world.now.as_millis() as u64;
    assert!(rang.as_millis().abs_diff(now) <= 60);
}

#[test]
fn a_deadline_fires_on_an_idle_shard_with_a_lagging_coordinator() {
    assert_alarm_rings(lagging_coordinator(50, |_| {}));
}

#[test]
fn a_deadline_fires_on_time_with_one_wrong_clock() {
    for (id, error) in [(1, 1 << 32), (1, -1 << 32), (2, 1 << 32), (2, -1 << 32)] {
        let mut cluster = cluster(3);
        cluster.node(id).machine.clock_error = error;
        cluster.run_for(ms(50));
        assert_alarm_rings(cluster);
    }
}

#[test]
fn a_client_follows_a_coordinator_that_has_lasted() {
    let balanced = baton_tuning::Detector::Balanced;
    let mut cluster = cluster_with(3, |shape| shape.settings.election.detector = balanced);
    let client = cluster.add_client(&Options::new([1, 2, 3].map(NodeId::new).into()));
    cluster.commit(client, 1);
    cluster.take_over(3);
    for is_forwarded in [true, false] {
        cluster.run_for(ms(200));
        let sent = cluster.record();
        cluster.commit(client, 3);
        let forwards = |it: &(_, _, Message)| matches!(it.2, Message::Forward { .. });
        assert_eq!(sent.borrow().iter().any(forwards), is_forwarded);
    }
}
