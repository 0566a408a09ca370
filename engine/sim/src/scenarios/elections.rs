//! Who coordinates.

use baton_tuning::{Detector, ShardId, Validation};

use super::*;
use baton_core::protocol::{Access, Response};

fn cluster_under(detector: Detector, shard: u16) -> Cluster {
    cluster_with(3, |shape| {
        shape.settings.election.detector = detector;
        shape.shards = Shards::One(ShardId::new(shard));
    })
}

/// The coordinator of the moment, while it is down, and once it is back.
fn succession(cluster: &mut Cluster) -> [u16; 3] {
    let first = cluster.coordinator().unwrap();
    cluster.crash(first);
    cluster.run_for(ms(10));
    let second = cluster.coordinator().unwrap();
    cluster.restart(first);
    cluster.run_for(ms(200));
    [first, second, cluster.coordinator().unwrap()]
}

#[test]
fn lowest_id_gives_the_shard_back_to_a_node_that_returns() {
    let mut cluster = cluster_under(Detector::LowestId, 1);
    assert_eq!(succession(&mut cluster), [1, 2, 1]);
}

#[test]
fn a_node_that_returns_takes_over_only_once_it_reaches_all_that_the_coordinator_serves() {
    let endings: [fn(&mut Cluster); 4] = [
        Cluster::heal,
        |it| it.crash(2),
        |it| (2..=4).for_each(|id| it.cut_one_way(id, 5, FOREVER)),
        |it| {
            (3..=4).for_each(|id| it.cut(2, id, FOREVER));
            it.node(5).machine.disk.stalled_until = FOREVER;
            let client = it.client(&[3]);
            it.commit(client, 1);
        },
    ];
    for ending in endings {
        let mut cluster = cluster(5);
        cluster.crash(1);
        cluster.await_coordinator(2);
        cluster.cut(1, 5, FOREVER);
        cluster.restart(1);
        cluster.run_for(ms(500));
        assert!(cluster.has_noted(1, Notice::PeerReachable(NodeId::new(4))));
        assert_eq!(cluster.coordinator(), Some(2));
        ending(&mut cluster);
        cluster.run_until("the hand-back", |it| it.status(1).activations > 0);
    }
}

#[test]
fn a_link_that_falls_silent_again_after_a_partition_costs_its_clients_nothing() {
    let mut cluster = cluster(5);
    cluster.isolate(1, FOREVER);
    cluster.run_for(ms(200));
    let activations = cluster.seen(Seen::Activations);
    cluster.heal();
    cluster.run_for(ms(50));
    assert_eq!(cluster.status(1).coordinator, Some(NodeId::new(2)));
    cluster.cut(1, 5, FOREVER);
    cluster.run_for(ms(300));
    assert_eq!(cluster.seen(Seen::Activations), activations);
    cluster.heal();
    cluster.await_coordinator(1);
}

#[test]
fn longest_uptime_leaves_the_shard_with_the_successor() {
    let mut cluster = cluster_under(Detector::LongestUptime, 0);
    let [first, second, third] = succession(&mut cluster);
    assert!(first != second && second == third);
}

#[test]
fn balanced_deals_shards_out_and_spreads_a_failed_nodes() {
    let of = |shard| succession(&mut cluster_under(Detector::Balanced, shard));
    let expected = [[1, 2, 1], [2, 3, 2], [3, 1, 3], [1, 3, 1]];
    assert_eq!([0, 1, 2, 3].map(of), expected);
}

#[test]
fn a_transfer_holds_under_balanced() {
    let mut cluster = cluster_under(Detector::Balanced, 0);
    for id in [3, 2] {
        let activations = cluster.seen(Seen::Activations);
        cluster.take_over(id);
        cluster.run_for(ms(500));
        assert_eq!(cluster.admin_responses.pop(), Some(Response::Coordinating));
        cluster.restart(1);
        cluster.run_for(ms(500));
        assert_eq!(cluster.coordinator(), Some(id));
        assert_eq!(cluster.seen(Seen::Activations), activations + 1);
    }
}

#[test]
fn two_slow_transfers_do_not_duel_and_the_later_wins() {
    let mut cluster = cluster_with(5, |shape| {
        shape.settings.election.detector = Detector::Balanced;
        shape.settings.election.validation = Validation::Original;
    });
    let activations = cluster.seen(Seen::Activations);
    for id in [4, 5] {
        cluster.node(id).machine.core_stopped_until = FOREVER;
        cluster.fall_behind(id, 30);
    }
    for id in [4, 5] {
        cluster.run_for(ms(100));
        cluster.take_over(id);
    }
    cluster.run_for(ms(500));
    assert_eq!(cluster.seen(Seen::Activations), activations + 2);
    cluster.heal();
    cluster.converge();
    assert_eq!(cluster.coordinator(), Some(5));
    let by = NodeId::new(5);
    assert_eq!(
        cluster.admin_responses,
        [Response::Superseded { by }, Response::Coordinating]
    );
}

#[test]
fn a_transfer_wins_over_an_earlier_one_that_its_node_has_not_heard_of() {
    let mut cluster = cluster_under(Detector::Balanced, 0);
    for id in [3, 1] {
        cluster.take_over(id);
        cluster.run_for(ms(100));
    }
    cluster.cut(1, 3, ms(40));
    cluster.restart(3);
    cluster.run_for(ms(20));
    cluster.take_over(3);
    cluster.run_until("the transfer's end", |it| !it.is_taking_over());
    cluster.run_for(ms(500));
    assert_eq!(cluster.coordinator(), Some(3));
    assert_eq!(cluster.admin_responses, vec![Response::Coordinating; 3]);
}

#[test]
fn a_coordinator_whose_disk_stalls_is_replaced() {
    let mut cluster = cluster(3);
    let client = cluster.client(&[1, 2, 3]);
    cluster.commit(client, 1);
    cluster.node(1).machine.disk.stalled_until = FOREVER;
    cluster.commit(client, 1);
    cluster.await_coordinator(2);
    assert_eq!(cluster.commit(client, 1).steps, 3);
    cluster.heal();
    cluster.await_coordinator(1);
}

#[test]
fn a_coordinator_whose_quorum_needs_a_stalled_disk_is_replaced() {
    let mut cluster = cluster(5);
    let client = cluster.settled_client(2);
    for (one, other) in [(1, 3), (1, 4), (3, 4), (3, 5), (4, 5)] {
        cluster.cut(one, other, FOREVER);
    }
    cluster.node(5).machine.disk.stalled_until = FOREVER;
    assert_eq!(cluster.commit(client, 1).steps, 2);
    cluster.restart(1);
    cluster.run_for(ms(500));
    assert_eq!(cluster.commit(client, 1).steps, 3);
    assert_eq!(cluster.status(2).coordinator, Some(NodeId::new(2)));
}

#[test]
fn a_successor_that_stalls_short_of_the_new_epoch_is_not_waited_for() {
    let mut cluster = cluster(5);
    let client = cluster.settled_client(3);
    cluster.node(2).machine.disk.stalled_until = FOREVER;
    // A node whose log is backed up ignores them.
    cluster.intercept(|_, to, message| to == 2 && matches!(message, Message::Barrier(_)));
    assert_eq!(cluster.change(remove(1)), Verdict::Done);
    assert_eq!(cluster.commit(client, 1).steps, 2);
}

#[test]
fn a_stalled_node_sends_its_clients_to_a_follower_that_has_no_quorum_of_its_own() {
    let mut cluster = cluster(5);
    for (one, other) in [(1, 3), (1, 4), (3, 4), (2, 5), (4, 5)] {
        cluster.cut(one, other, FOREVER);
    }
    let client = cluster.settled_client(3);
    cluster.node(5).machine.disk.stalled_until = FOREVER;
    cluster.commit(client, 1);
    cluster.run_for(ms(300));
    let mut targets = std::collections::BTreeSet::new();
    for _ in 0..20 {
        let client = cluster.world.new_admin();
        cluster.input(5, Input::ClientConnected(client, Access::Client));
        cluster.run_for(ms(1));
        let Some(Response::Leave { to, .. }) = cluster.admin_responses.pop() else {
            panic!("the client is kept");
        };
        targets.extend(to.map(NodeId::get));
    }
    assert_eq!(Vec::from_iter(targets), [1, 3]);
}

#[test]
fn a_leaving_coordinator_stops_only_once_it_has_a_successor() {
    let mut cluster = cluster(3);
    let activations = cluster.seen(Seen::Activations);
    cluster.input(1, Input::Leave);
    assert!(cluster.replica(1).is_some());
    cluster.run_for(ms(5));
    assert!(cluster.replica(1).is_none());
    assert_eq!(cluster.coordinator(), Some(2));
    assert_eq!(cluster.seen(Seen::Activations), activations + 1);
}

#[test]
fn unequal_timeouts_are_named_once_and_nobody_is_suspected() {
    let mut cluster = cluster_with(3, |shape| {
        (shape.builds, shape.slowness[0]) = ([Build::Latest; 7], 10);
    });
    cluster.run_for(ms(3000));
    let of_node = |id, is_wanted: fn(&Notice) -> bool| {
        let notices = cluster.world.notices.iter();
        let wanted = notices.filter(|(node, it)| node.get() == id && is_wanted(it));
        Vec::from_iter(wanted.map(|it| it.1))
    };
    let (peer, own, theirs) = (NodeId::new(1), ms(60), ms(600));
    for id in [2, 3] {
        let named = of_node(id, |it| matches!(it, Notice::UnequalTimeouts { .. }));
        assert_eq!(named, [Notice::UnequalTimeouts { peer, own, theirs }]);
        assert_eq!(
            of_node(id, |it| matches!(it, Notice::PeerUnreachable(_))),
            []
        );
    }
    assert_eq!(cluster.coordinator(), Some(1));
}
