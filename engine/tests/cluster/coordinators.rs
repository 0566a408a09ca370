//! Coordinator changes: by transfer, by signal and by each detector, and however far behind.

use baton_engine::{LocalCluster, NodeId};
use rustix::process::Signal;

use crate::harness::{
    Counter, DEADLINE, TableClient, Testbed, assert_mentions, eventually, local, wait_until,
};

const WINDOW: u32 = 2;

/// Node 3 is down, and has missed more than 100 windows.
fn with_an_absent_node(plan: LocalCluster) -> (Testbed, u32) {
    let plan = plan.set("batching", "window", WINDOW);
    let mut bed = Testbed::running(plan.set("recovery", "budget", "0B/s"));
    let keys = 110 * WINDOW;
    bed.kill(3);
    bed.client().fill(0..keys, 16);
    (bed, keys)
}

#[test]
fn writes_go_through_a_coordinator_that_lags_by_100_windows_and_recovers_nothing() {
    let (mut bed, keys) = with_an_absent_node(local(3).set("election", "timeout", "2s"));
    bed.start(3);
    bed.transfer(3);
    let before = bed.status(3);
    assert!(before.decided.get() - before.applied.get() >= 100 * u64::from(WINDOW));

    let client = bed.client();
    client.fill(keys..keys + 50, 16);
    client.assert_filled(0..keys + 50, 16);

    let after = bed.status(3);
    assert_eq!(after.coordinator, Some(NodeId::new(3)));
    assert_eq!(after.activations, before.activations);
    assert!(after.decided.get() >= before.decided.get() + 50);
    assert_eq!((after.applied, after.recovered_bytes), (before.applied, 0));
    assert!(after.recovering);
}

#[test]
fn a_client_of_a_lagging_coordinator_is_moved_on() {
    let (mut bed, keys) = with_an_absent_node(local(3));
    bed.start(3);
    bed.transfer(3);
    let client = bed.client_builder().nodes([3, 1, 2].map(NodeId::new));
    // With this much patience, only being sent away makes it leave node 3.
    let client = client.patience(2 * DEADLINE).build().unwrap();
    client.fill(keys..keys + 1, 16);
    client.assert_filled(keys - 1..keys + 1, 16);
    assert!(bed.status(3).recovering);
}

#[test]
fn under_original_validation_a_coordinator_recovers_everything_before_it_serves() {
    let (mut bed, keys) = with_an_absent_node(local(3).set("election", "validation", "original"));
    bed.start(3);
    bed.transfer(3);
    let status = bed.status(3);
    assert!(status.applied.get() >= u64::from(keys), "{status:?}");
    assert!(status.recovered_bytes > 0, "{status:?}");
    bed.client_of(3).fill(keys..keys + 1, 16);
    bed.client_of(3).assert_filled(0..keys + 1, 16);
}

#[test]
fn pipelined_counters_stay_exactly_once_and_in_order_across_transfers_and_kills() {
    let mut bed = Testbed::running(local(3));
    // Those that stay with a follower have their writes forwarded.
    let counters = [[1, 2, 3], [2, 3, 1], [3, 1, 2]].map(|nodes| {
        let client = bed.client_builder().nodes(nodes.map(NodeId::new));
        let client = client.follow_coordinator(nodes[0] == 1).build().unwrap();
        Counter::start(client, format!("counter-{}", nodes[0]))
    });
    for id in [2, 3, 1] {
        counters.iter().for_each(Counter::await_progress);
        bed.transfer(id);
        counters.iter().for_each(Counter::await_progress);
        bed.kill(id);
        counters.iter().for_each(Counter::await_progress);
        bed.start(id);
    }
    _ = counters.map(Counter::finish);
}

#[test]
fn sigterm_hands_the_shards_over_and_exits_with_0() {
    let mut bed = Testbed::running(local(3).shards(2).set("election", "timeout", "2s"));
    bed.transfer(2);
    bed.stop(2);
    bed.client().fill(0..8, 16);
    assert_mentions(
        &(bed.log(1) + &bed.log(3)),
        &["the coordinator is stopping"],
    );
}

#[test]
fn a_rolling_restart_loses_no_request() {
    let mut bed = Testbed::running(local(3).shards(2));
    let client = bed.client();
    assert_ne!(client.shard_of(b"a"), client.shard_of(b"b"));
    let counters = ["a", "b"].map(|key| Counter::start(client.clone(), key));
    for id in bed.ids() {
        bed.stop(id);
        counters.iter().for_each(Counter::await_progress);
        bed.start(id);
        bed.await_current();
    }
    _ = counters.map(Counter::finish);
}

#[test]
fn lowest_id_takes_the_shards_back_when_it_returns() {
    let mut bed = Testbed::running(local(3).set("election", "detector", "lowest-id"));
    bed.await_coordinator(3, 1);
    bed.kill(1);
    bed.await_coordinator(3, 2);
    bed.start(1);
    bed.await_coordinator(3, 1);
}

#[test]
fn longest_uptime_passes_over_a_node_that_has_restarted() {
    let plan = local(3).set("election", "detector", "longest-uptime");
    let mut bed = Testbed::running(plan);
    for id in [1, 2] {
        bed.kill(id);
        bed.start(id);
        bed.await_current();
    }
    bed.await_coordinator(2, 3);
    bed.kill(3);
    bed.await_coordinator(2, 1);
}

#[test]
fn balanced_gives_each_live_node_a_shard() {
    let mut bed = Testbed::running(local(3).shards(3));
    let await_spread = |bed: &Testbed, wanted: &[u16]| {
        eventually("the shards spread", || {
            let shards = bed.await_status(1, "coordinators", |it| it.coordinator.is_some());
            let mut nodes = Vec::from_iter(shards.iter().flat_map(|it| it.coordinator));
            nodes.sort();
            nodes.dedup();
            let is_spread = nodes.iter().map(|node| node.get()).eq(wanted.to_vec());
            is_spread.then_some(()).ok_or(nodes)
        });
    };
    await_spread(&bed, &[1, 2, 3]);
    bed.kill(2);
    await_spread(&bed, &[1, 3]);
    bed.start(2);
    await_spread(&bed, &[1, 2, 3]);
}

#[test]
fn a_transfer_to_a_node_that_has_just_started_wins_over_an_earlier_one() {
    let mut bed = Testbed::running(local(3));
    for _ in 0..15 {
        bed.transfer(1);
        bed.kill(3);
        bed.start(3);
        bed.transfer(3);
        bed.await_coordinator(1, 3);
    }
}

#[test]
fn the_shards_of_a_thread_all_replace_a_frozen_coordinator_and_then_serve() {
    const SHARDS: usize = 9;
    let mut bed = Testbed::running(local(3).shards(SHARDS as u16));
    let admin = bed.admin();
    let await_all = |is_wanted: &dyn Fn(usize, u16) -> bool| {
        wait_until("each shard's coordinator", || {
            let shards = admin.node_status(NodeId::new(2)).unwrap_or_default();
            let named = shards
                .iter()
                .filter_map(|status| status.coordinator)
                .enumerate();
            named
                .filter(|(shard, node)| is_wanted(*shard, node.get()))
                .count()
                == SHARDS
        });
    };
    let is_balanced = |shard, node| usize::from(node) == shard % 3 + 1;
    await_all(&is_balanced);
    bed.process(1).signal(Signal::STOP);
    await_all(&|_, node| node != 1);
    bed.process(1).signal(Signal::CONT);
    await_all(&is_balanced);
    bed.client().fill(0..50, 16);
}

#[test]
fn a_cluster_with_unequal_election_timeouts_serves_and_names_them_once() {
    let plan = local(3).shards(2).set("election", "heartbeat", "5s");
    let mut bed = Testbed::formatted(plan.set("election", "timeout", "20s"));
    bed.start(1);
    bed.start(2);
    bed.edit_file("\"5s\"", "\"50ms\"");
    bed.edit_file("\"20s\"", "\"1s\"");
    bed.start(3);
    bed.await_log(1, "`election.timeout` is 1s on node 3, and 20s here");
    bed.await_log(3, "`election.timeout` is 20s on node 1, and 1s here");
    bed.client_of(3).fill(0..10, 16);
    assert_eq!(bed.log(1).matches("timeouts differ").count(), 1);
}
