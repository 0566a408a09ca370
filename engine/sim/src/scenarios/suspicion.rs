//! A coordinator that falls silent, and ones that only seem to.

use std::time::Duration;

use baton_core::protocol::Echo;
use baton_tuning::Suspicion;

use super::*;

/// Its nodes have timed their round trips.
fn adaptive(nodes: u16, adjust: impl FnOnce(&mut Shape)) -> Cluster {
    let mut cluster = cluster_with(nodes, |shape| {
        default_timings(shape);
        adjust(shape);
    });
    cluster.run_for(ms(2000));
    cluster.await_coordinator(1);
    cluster
}

impl Cluster {
    fn time_a_write(&mut self, client: usize) -> Duration {
        let began = self.world.now;
        self.commit(client, 1);
        self.world.now - began
    }

    /// How often the coordinator changes while `fault` is called again and again.
    fn changes_in(&mut self, time: Duration, mut fault: impl FnMut(&mut Self)) -> u64 {
        let (end, before) = (self.world.now + time, self.seen(Seen::Activations));
        while self.world.now < end {
            fault(self);
        }
        self.seen(Seen::Activations) - before
    }

    fn freeze(&mut self, id: u16, time: Duration) {
        self.node(id).paused_until = self.world.now + time;
    }
}

#[test]
fn the_first_write_after_a_silent_failure_waits_for_no_timeout() {
    let faults: [fn(&mut Cluster); 2] = [|it| it.freeze(1, ms(210)), |it| it.isolate(1, ms(500))];
    for (nodes, fault) in [3, 5, 7]
        .into_iter()
        .flat_map(|it| faults.map(|fault| (it, fault)))
    {
        let mut cluster = adaptive(nodes, |shape| shape.may_idle = [nodes == 5; 7]);
        let client = cluster.settled_client(nodes);
        // A real failure is no reason to be slower at the next.
        for _ in 0..5 {
            cluster.run_for(ms(1500));
            cluster.await_coordinator(1);
            fault(&mut cluster);
            cluster.run_for(ms(30));
            assert!(cluster.time_a_write(client) < ms(30));
        }
    }
}

/// Node 1 coordinates, and gets another disk. Returns its last heartbeat to each follower.
fn change_the_coordinators_disk(cluster: &mut Cluster) -> Vec<(u16, u16, Message)> {
    let captured = cluster.record();
    cluster.run_for(ms(60));
    let mut heartbeats = captured.take();
    heartbeats.retain(|it| it.0 == 1 && matches!(it.2, Message::Heartbeat(_)));
    assert!(heartbeats.len() >= 2);
    let disk = cluster.operator.format(NodeId::new(1));
    cluster.operate().mount(disk, ms(0));
    cluster.run_for(ms(30));
    heartbeats
}

/// An echo from node 1, after which its followers can doubt it.
fn deliver_echoes(cluster: &mut Cluster) {
    for follower in [2, 3] {
        let machine = &cluster.nodes[usize::from(follower) - 1].machine;
        let now = machine.moment(&cluster.world);
        let (sent, returned) = (0, Some(now.0.as_micros() as u64 - 200));
        cluster.deliver((1, follower, Message::Echo(Echo { sent, returned })));
    }
}

#[test]
fn a_new_disk_does_not_keep_the_coordinator_alive_whose_id_it_has() {
    let mut cluster = adaptive(3, |_| {});
    change_the_coordinators_disk(&mut cluster);
    for _ in 0..30 {
        deliver_echoes(&mut cluster);
        cluster.run_for(ms(10));
    }
    assert_eq!(cluster.status(3).coordinator, Some(NodeId::new(2)));
}

#[test]
fn a_new_disk_answers_no_doubt_about_a_coordinator_whose_last_words_are_late() {
    let mut cluster = adaptive(3, |_| {});
    let client = cluster.settled_client(3);
    let heartbeats = change_the_coordinators_disk(&mut cluster);
    heartbeats.into_iter().for_each(|it| cluster.deliver(it));
    deliver_echoes(&mut cluster);
    assert!(cluster.time_a_write(client) < ms(60));
}

#[test]
fn a_client_of_the_silent_node_leaves_it_as_soon() {
    let mut cluster = adaptive(3, |_| {});
    let client = cluster.client(&[1, 2, 3]);
    cluster.commit(client, 2);
    cluster.freeze(1, FOREVER);
    assert!(cluster.time_a_write(client) < ms(60));
}

#[test]
fn fixed_timings_and_older_peers_get_the_whole_timeout() {
    let shapes: [fn(&mut Shape); 2] = [
        |it| it.settings.election.suspicion = Suspicion::Fixed,
        |it| it.builds[0] = Build::Older,
    ];
    for shape in shapes {
        let mut cluster = adaptive(3, shape);
        let client = cluster.settled_client(3);
        cluster.freeze(1, FOREVER);
        assert!(cluster.time_a_write(client) >= ms(150));
    }
}

#[test]
fn slow_disks_and_long_round_trips_move_neither_coordinator_nor_client() {
    let shapes: [fn(&mut Shape); 2] = [|it| it.sync_time = ms(80), |it| it.latency = ms(25)];
    for shape in shapes {
        let mut cluster = adaptive(3, shape);
        let clients = [[1, 2], [3, 2]].map(|nodes| cluster.client(&nodes));
        let changes = cluster.changes_in(ms(3000), |it| {
            clients
                .into_iter()
                .for_each(|client| _ = it.commit(client, 1))
        });
        let nodes = clients.map(|it| cluster.clients[it].node().map(NodeId::get));
        assert_eq!((changes, nodes), (0, [Some(1), Some(3)]));
        assert_eq!(cluster.status(3).early_suspicions, 0);
    }
}

#[test]
fn a_write_that_is_long_on_the_link_is_no_silence() {
    let mut cluster = adaptive(3, |_| {});
    let client = cluster.settled_client(3);
    cluster.narrow_links(25_000);
    for _ in 0..5 {
        let write = cluster.write_with(client, 900, 0);
        cluster.wait(write).unwrap();
        cluster.run_for(ms(1000));
    }
    assert_eq!(cluster.status(3).early_suspicions, 0);
}

#[test]
fn a_coordinator_that_keeps_stalling_is_soon_left_in_peace_and_is_watched_closely_again_after() {
    let mut cluster = adaptive(3, |_| {});
    let client = cluster.settled_client(3);
    cluster.keep_writing(client);
    let stall = |it: &mut Cluster| {
        it.freeze(1, ms(60));
        it.run_for(ms(700));
    };
    assert!(cluster.changes_in(ms(5000), stall) > 0);
    assert_eq!(cluster.changes_in(ms(20_000), stall), 0);
    cluster.run_for(ms(20_000));
    cluster.freeze(1, FOREVER);
    assert!(cluster.time_a_write(client) < ms(30));
}

#[test]
fn loss_in_one_direction_starts_no_election() {
    for (from, to) in [(1, 3), (3, 1), (1, 2), (2, 1)] {
        let mut cluster = adaptive(3, |_| {});
        let clients = [2, 3].map(|id| cluster.settled_client(id));
        cluster.cut_one_way(from, to, FOREVER);
        let write = |it: &mut Cluster| {
            clients
                .into_iter()
                .for_each(|client| _ = it.commit(client, 1))
        };
        assert_eq!(cluster.changes_in(ms(2000), write), 0);
    }
}

#[test]
fn a_pause_of_all_nodes_is_held_against_none() {
    for micros in (0..6000).step_by(250) {
        let mut cluster = adaptive(3, |shape| shape.sync_time = ms(10));
        let client = cluster.settled_client(3);
        let write = cluster.write(client);
        cluster.run_for(crate::us(micros));
        // The coordinator is the first to stop, and the last to go on.
        cluster.freeze(1, ms(100));
        cluster.run_for(ms(4));
        (2..=3).for_each(|id| cluster.freeze(id, ms(95)));
        cluster.wait(write).unwrap();
        assert_eq!([2, 3].map(|id| cluster.status(id).early_suspicions), [0; 2]);
    }
}

#[test]
fn a_bare_majority_keeps_its_clients_through_a_stall() {
    let mut cluster = adaptive(3, |_| {});
    cluster.crash(2);
    let client = cluster.settled_client(3);
    cluster.freeze(1, ms(100));
    assert_eq!(
        cluster.changes_in(ms(200), |it| _ = it.commit(client, 1)),
        0
    );
    assert_eq!(cluster.status(3).early_suspicions, 0);
}
