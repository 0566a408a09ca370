//! Silent links, paused processes and lost quorums.

use std::time::Duration;

use baton_engine::table::{MAX_VALUE_BYTES, Reply};
use baton_engine::{Cause, LocalCluster, NodeId, Outcome};
use rustix::process::Signal;

use crate::harness::{
    Counter, DEADLINE, Proxy, TableClient, Testbed, compacting, eventually, local, wait_until,
};

/// Node 1 reaches node 3 through the first proxy. Node 3 dials the second, which is cut.
fn with_proxies(plan: LocalCluster) -> (Testbed, [Proxy; 2]) {
    let mut bed = Testbed::running(plan);
    let [proxy, back] = [3, 1].map(|id| Proxy::to(bed.address(id)));
    back.cut();
    bed.stop(3);
    bed.edit_file(&bed.address(1), &back.address.to_string());
    bed.start(3);
    bed.edit_file(&back.address.to_string(), &bed.address(1));
    bed.stop(1);
    bed.edit_file(&bed.address(3), &proxy.address.to_string());
    bed.start(1);
    bed.await_log(1, "peer in reach shard=0 peer=3");
    (bed, [proxy, back])
}

#[test]
fn a_connection_that_goes_silent_is_dialled_again() {
    let (mut bed, [proxy, _back]) = with_proxies(local(3).set("election", "timeout", "300ms"));
    bed.kill(2);
    let client = bed.client();
    client.set("key", "before");
    let connections = proxy.connections();
    proxy.silence();
    // The only quorum needs this link.
    client.set("key", "after");
    assert!(proxy.connections() > connections);
}

#[test]
fn with_the_link_to_the_coordinator_cut_a_node_serves_and_starts_no_duel() {
    let (bed, [proxy, _back]) = with_proxies(local(3).set("election", "timeout", "1s"));
    bed.transfer(1);
    bed.await_coordinator(3, 1);
    let activations = || {
        [1, 2, 3]
            .map(|id| bed.status(id).activations)
            .iter()
            .sum::<u64>()
    };
    let (before, connections) = (activations(), proxy.connections());
    let counters = [1, 2, 3].map(|id| Counter::start(bed.client_of(id), format!("counter-{id}")));
    proxy.cut();
    counters.iter().for_each(Counter::await_progress);
    _ = counters.map(Counter::finish);
    // That takes five timeouts, in which a duel would have many turns.
    wait_until("another dial", || proxy.connections() > connections);
    bed.client_of(3).set("key", "value");
    assert!(activations() <= before + 1);
}

#[test]
fn a_coordinator_that_is_paused_replaced_and_resumed_gives_no_stale_read() {
    let mut bed = Testbed::running(local(3));
    let stale = bed.client_builder().nodes([NodeId::new(1)]);
    // It must keep its connection, so that its reads are the first thing that node 1 finds.
    let stale = stale.patience(DEADLINE).build().unwrap();
    for value in ["first", "second"] {
        bed.transfer(1);
        stale.set("key", "old");
        bed.process(1).pause();
        bed.client_of(2).set("key", value);
        let reads = [(); 8].map(|()| stale.ask("key"));
        bed.process(1).signal(Signal::CONT);
        for read in reads {
            let reply = read.wait().unwrap();
            assert_eq!(
                Reply::decode(&reply),
                Ok(Reply::Value(Some(value.as_bytes())))
            );
        }
    }
}

#[test]
fn a_silent_coordinator_is_replaced_without_the_timeout() {
    let plan = local(3).set("election", "timeout", "1h");
    let mut bed = Testbed::running(plan.set("election", "suspicion", "adaptive"));
    let client = bed.client_of(3);
    // A node suspects nobody early before it has timed a round trip, and a hasty pause can precede that.
    wait_until("a read past a paused coordinator", || {
        bed.transfer(1);
        bed.process(1).pause();
        let hasty = bed
            .client_builder()
            .nodes([NodeId::new(3)])
            .timeout(DEADLINE / 20);
        let is_served = hasty.build().unwrap().ask("key").wait().is_ok();
        bed.process(1).signal(Signal::CONT);
        is_served
    });
    client.set("key", "value");
    assert!(bed.status(3).early_suspicions > 0);
}

#[test]
fn a_follower_that_is_paused_under_large_writes_has_them_dropped_and_not_queued() {
    const KEYS: u32 = 24;
    // The timeout is long, so that only the bound in bytes can be what drops them.
    let plan = local(3)
        .set("election", "timeout", "10s")
        .set("batching", "window", 2);
    let plan = plan.set("batching", "window_bytes", "2MiB");
    let mut bed = Testbed::running(plan.set("limits", "peer_queue_bytes", "2MiB"));
    bed.transfer(1);
    bed.process(3).pause();
    bed.client_of(1).fill(0..KEYS, MAX_VALUE_BYTES);
    bed.process(3).signal(Signal::CONT);
    bed.await_current();
    assert!(bed.status(3).recovered_bytes > 0);
    assert_eq!(bed.client_of(3).digests(), bed.client_of(1).digests());
}

/// Node 3 has begun to fetch a snapshot from node 1, which takes a second or so. Node 2 is down.
fn in_a_snapshot_transfer() -> Testbed {
    let plan = compacting(3).set("batching", "window", 2);
    let mut bed = Testbed::running(plan.set("recovery", "budget", "1MiB/s"));
    bed.kill(3);
    bed.transfer(1);
    bed.client().fill(0..24, 64 << 10);
    for id in [1, 2] {
        bed.await_status(id, "compaction", |shard| shard.compacted.get() > 5);
    }
    bed.await_current();
    bed.kill(2);
    bed.start(3);
    bed.await_status(3, "a transfer", |shard| shard.recovered_bytes > 0);
    bed
}

#[test]
fn a_snapshot_transfer_finishes_from_another_donor_when_its_own_is_killed() {
    let mut bed = in_a_snapshot_transfer();
    bed.kill(1);
    bed.start(2);
    bed.await_current();
    assert!(bed.status(3).snapshots_installed > 0);
    bed.client_of(3).assert_filled(0..24, 64 << 10);
}

#[test]
fn a_snapshot_transfer_finishes_although_its_donor_compacts() {
    let bed = in_a_snapshot_transfer();
    let (client, before) = (bed.client(), bed.status(1).compacted);
    wait_until("the donor compact", || {
        client.fill(0..8, 64 << 10);
        bed.status(1).compacted > before
    });
    bed.await_current();
    assert!(bed.status(3).snapshots_installed > 0);
    bed.client_of(3).assert_filled(0..24, 64 << 10);
}

#[test]
fn without_a_quorum_requests_fail_by_their_deadline_with_the_cause_and_service_returns() {
    let mut bed = Testbed::running(local(3));
    bed.client().set("key", "before");
    bed.kill(2);
    bed.kill(3);
    bed.await_status(1, "no coordinator", |shard| shard.coordinator.is_none());
    let client = bed.client_builder().timeout(Duration::from_millis(500));
    let client = client.build().unwrap();
    eventually("both fail for lack of a quorum", || {
        let replies = [client.submit_set("key", b"refused"), client.ask("key")];
        let errors = replies.map(|reply| reply.wait().unwrap_err());
        assert!(errors.iter().all(|it| it.outcome() == Outcome::NotApplied));
        let has_the_cause = errors.iter().all(|it| it.cause() == Cause::NoQuorum);
        has_the_cause.then_some(()).ok_or(errors)
    });
    bed.start(2);
    eventually("service return", || client.submit_set("other", b"").wait());
    bed.client().assert_holds("key", "before");
}
