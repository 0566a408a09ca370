//! A coordinator whose link is full.

use std::time::Duration;

use super::*;
use crate::shape::MOST_RUN_BYTES;
use crate::uplink::Uplink;

/// It takes 2 ms for a batch.
const LINK: u64 = 500_000;

/// Narrow links, and more writes than they carry.
fn flooded(nodes: u16, adjust: impl FnOnce(&mut Shape)) -> (Cluster, usize) {
    let mut cluster = cluster_with(nodes, |shape| {
        default_timings(shape);
        (
            shape.settings.batching.window,
            shape.settings.batching.batch_bytes,
        ) = (64, MOST_RUN_BYTES);
        shape.settings.log.segment_bytes = 64 * SLOT_BYTES;
        shape.encodes = false;
        adjust(shape);
    });
    cluster.narrow_links(LINK);
    let client = cluster.settled_client(1);
    cluster.flood(client, ms(800));
    (cluster, client)
}

struct Flood {
    /// Of the link, what the decided batches take.
    share: f64,
    longest_pause: Duration,
}

impl Cluster {
    fn is_relaying(&self) -> bool {
        !self.status(1).relay_chain.is_empty()
    }

    /// Keeps 32 large writes in flight.
    fn flood(&mut self, client: usize, time: Duration) -> Flood {
        let end = |it: &Self| it.world.checks.first().agreement.end();
        let (first, began) = (end(self), self.world.now);
        let (mut last, mut longest_pause) = ((self.clients[client].endings.len(), began), ms(0));
        while self.world.now < began + time {
            while self.clients[client].unfinished < 32 {
                self.write_with(client, 900, 0);
            }
            self.run_for(ms(1));
            longest_pause = longest_pause.max(self.world.now - last.1);
            if self.clients[client].endings.len() > last.0 {
                last = (self.clients[client].endings.len(), self.world.now);
            }
        }
        let endings = &self.clients[client].endings;
        assert_eq!(endings.iter().find(|it| it.1.is_err()), None);
        let share = 950.0 * (end(self) - first) as f64 / (LINK as f64 * time.as_secs_f64());
        Flood {
            share,
            longest_pause,
        }
    }
}

#[test]
fn one_shard_fills_the_link_at_any_size_and_nothing_is_sent_twice() {
    for nodes in [3, 5, 7] {
        let (mut cluster, client) = flooded(nodes, |_| {});
        let (fetched, resent) = (
            cluster.seen(Seen::SlotsFetchedUrgently),
            cluster.status(1).resent_slots,
        );
        let share = cluster.flood(client, ms(1000)).share;
        assert!(share > 0.9, "{nodes} nodes: {share}");
        assert_eq!(cluster.seen(Seen::SlotsFetchedUrgently), fetched);
        assert_eq!(cluster.status(1).resent_slots, resent);
    }
}

#[test]
fn the_end_of_a_long_chain_does_not_fetch_what_is_on_its_way() {
    let (mut cluster, client) = flooded(7, |shape| shape.latency = ms(5));
    let fetched = cluster.seen(Seen::SlotsFetchedUrgently);
    cluster.flood(client, ms(1000));
    assert!(cluster.is_relaying());
    assert_eq!(cluster.seen(Seen::SlotsFetchedUrgently), fetched);
}

#[test]
fn relaying_ends_with_the_load_that_needs_it() {
    let (mut cluster, client) = flooded(5, |_| {});
    assert!(cluster.is_relaying());
    cluster.keep_writing(client);
    cluster.run_for(ms(700));
    let relayed = cluster.status(1).relayed_slots;
    cluster.run_for(ms(500));
    assert_eq!(cluster.status(1).relayed_slots, relayed);
}

#[test]
fn a_relay_that_fails_in_any_way_costs_a_short_pause_and_little_throughput() {
    let faults: [fn(&mut Cluster); 5] = [
        |it| it.crash(2),
        |it| it.node(2).paused_until = FOREVER,
        |it| it.isolate(2, FOREVER),
        |it| _ = (it.world.network.uplinks).insert(NodeId::new(2), Uplink::new(LINK / 10)),
        |it| it.node(2).machine.disk.stalled_until = FOREVER,
    ];
    for (nodes, (index, fault)) in [3, 5, 7]
        .into_iter()
        .flat_map(|it| faults.into_iter().enumerate().map(move |fault| (it, fault)))
    {
        let (mut cluster, client) = flooded(nodes, |_| {});
        let activations = cluster.seen(Seen::Activations);
        fault(&mut cluster);
        let Flood {
            share,
            longest_pause,
        } = cluster.flood(client, ms(2000));
        assert!(
            longest_pause < ms(50) && share > 0.7,
            "fault {index} of {nodes} nodes: {longest_pause:?}, {share}"
        );
        assert_eq!(cluster.seen(Seen::Activations), activations);
    }
}

#[test]
fn a_follower_that_is_cut_off_from_a_relay_gets_its_batches_from_the_coordinator() {
    for nodes in [3, 5] {
        let (mut cluster, client) = flooded(nodes, |_| {});
        cluster.cut(2, 3, FOREVER);
        let mut last = (cluster.status(3).applied, cluster.world.now);
        for _ in 0..200 {
            cluster.flood(client, ms(5));
            if cluster.status(3).applied > last.0 {
                last = (cluster.status(3).applied, cluster.world.now);
            }
            assert!(cluster.world.now - last.1 < ms(50), "{nodes} nodes");
        }
        assert!(!cluster.status(3).recovering);
    }
}

#[test]
fn a_followers_write_does_not_wait_for_the_coordinators_own_backlog() {
    let (mut cluster, flooding) = flooded(3, |_| {});
    let light = cluster.settled_client(2);
    cluster.flood(flooding, ms(200));
    let before = cluster.clients[flooding].endings.len();
    cluster.write_with(light, 10, 0);
    while cluster.clients[light].unfinished > 0 {
        cluster.flood(flooding, ms(1));
    }
    let overtaking = cluster.clients[flooding].endings.len() - before;
    assert!(
        overtaking < 16,
        "it came after {overtaking} of the 32 in flight"
    );
}

#[test]
fn a_failed_hop_to_a_voter_that_the_quorum_needs_costs_a_short_pause() {
    let (mut cluster, client) = flooded(5, |_| {});
    cluster.crash(4);
    cluster.crash(5);
    cluster.flood(client, ms(500));
    cluster.cut(2, 3, FOREVER);
    let pause = cluster.flood(client, ms(500)).longest_pause;
    assert!(pause < ms(50), "{pause:?}");
}

#[test]
fn a_node_catches_up_while_the_link_stays_full() {
    let (mut cluster, client) = flooded(3, |shape| {
        shape.settings.recovery.budget = Budget::BytesPerSecond(2 * LINK)
    });
    // The recovery's smallest chunk must be short on it, as it is on a real link.
    cluster.narrow_links(4 * LINK);
    cluster.crash(3);
    cluster.flood(client, ms(500));
    cluster.restart(3);
    cluster.flood(client, ms(200));
    assert!(cluster.status(3).recovering);
    cluster.flood(client, ms(2000));
    assert!(!cluster.status(3).recovering && cluster.is_relaying());
}

#[test]
fn an_older_peer_is_sent_nothing_new() {
    let (mut cluster, client) = flooded(5, |shape| shape.builds[4] = Build::Older);
    let messages = cluster.record();
    cluster.flood(client, ms(500));
    let is_new =
        |it: &Message| matches!(it, Message::Relay(_) | Message::Echo(_) | Message::Doubt(_));
    let messages = messages.borrow();
    let receivers = || messages.iter().filter(|it| is_new(&it.2)).map(|it| it.1);
    assert!(cluster.is_relaying() && receivers().all(|to| to != 5));
}

#[test]
fn a_coordinator_that_a_node_has_not_checked_gets_no_vote_through_a_relay() {
    let (mut cluster, client) = flooded(3, |_| {});
    let is_passed_on = |to, message: &Message| to == 3 && matches!(message, Message::Relay(_));
    let held = cluster.intercept(move |_, to, message| is_passed_on(to, message));
    while !held.borrow().iter().any(|it| it.0 == 2) {
        cluster.flood(client, ms(1));
    }
    cluster.cut(1, 3, FOREVER);
    cluster.input(3, Input::Connected(NodeId::new(1), Level::LATEST));
    let unsynced = |it: &Cluster| it.replica(3).unwrap().inspect().unsynced_bytes;
    let before = unsynced(&cluster);
    cluster.deliver(held.take().into_iter().find(|it| it.0 == 2).unwrap());
    assert_eq!(unsynced(&cluster), before);
}
