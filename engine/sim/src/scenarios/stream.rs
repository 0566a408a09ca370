//! The change stream, against each fault that etcd's watch has had. The checkers see every response.

use super::*;

fn few_events(shape: &mut Shape) {
    application(shape);
    shape.settings.limits.event_bytes = 1000;
}

impl Cluster {
    /// A watcher that knows only `nodes`, and starts with the first.
    fn watch(&mut self, nodes: &[u16], first: u64) -> usize {
        let options = Options {
            patience: ms(200),
            ..Options::new(nodes.iter().copied().map(NodeId::new).collect())
        };
        self.add_watcher(self.world.shape.shards.first(), options, first)
    }

    #[track_caller]
    fn await_events(&mut self, watcher: usize) {
        self.run_until("every event", |it| {
            it.watchers[watcher].next.0 == it.steps()
        });
    }
}

#[test]
fn a_watcher_does_not_go_back_in_time_on_a_node_that_was_cut_off() {
    let mut cluster = cluster_with(3, application);
    let (client, watcher) = (cluster.client(&[1]), cluster.watch(&[2, 3], 0));
    cluster.commit(client, 2);
    cluster.isolate(3, FOREVER);
    cluster.commit(client, 5);
    cluster.await_events(watcher);
    cluster.crash(2);
    cluster.run_until("a move", |it| {
        it.watchers[watcher].node() == Some(NodeId::new(3))
    });
    cluster.world.network = Default::default();
    cluster.commit(client, 3);
    cluster.await_events(watcher);
    assert_eq!(cluster.seen(Seen::EventsDelivered), 10);
}

#[test]
fn a_watcher_leaves_a_node_that_is_cut_off() {
    let mut cluster = cluster_with(3, application);
    let (client, watcher) = (cluster.client(&[1]), cluster.watch(&[3, 2], 0));
    cluster.commit(client, 2);
    cluster.isolate(3, FOREVER);
    cluster.commit(client, 5);
    cluster.await_events(watcher);
    assert_eq!(cluster.watchers[watcher].node(), Some(NodeId::new(2)));
}

/// The position of a read is what tells a watcher how far the stream has got.
#[test]
fn no_position_is_ahead_of_the_events() {
    let mut cluster = cluster_with(3, application);
    let (writer, reader) = (cluster.client(&[1]), cluster.settled_client(2));
    let watcher = cluster.watch(&[2], 0);
    cluster.node(2).machine.apply_stalled_until = FOREVER;
    cluster.commit(writer, 3);
    let read = (
        reader,
        cluster.clients[reader].read_locally(&mut cluster.world),
    );
    cluster.clients[reader].poll(&mut cluster.world);
    cluster.run_for(ms(30));
    assert!(!cluster.has_ended(read));
    assert_eq!(cluster.watchers[watcher].next.0, 1);
    cluster.heal();
    assert_eq!(cluster.wait(read).unwrap().steps, 4);
    cluster.await_events(watcher);
}

#[test]
fn a_starved_watcher_loses_nothing_that_is_kept() {
    let mut cluster = cluster_with(3, application);
    let (client, watcher) = (cluster.client(&[1]), cluster.watch(&[2], 0));
    cluster.run_for(ms(10));
    cluster.node(2).machine.congested_until = FOREVER;
    cluster.run_for(ms(20));
    cluster.commit(client, 30);
    assert_eq!(cluster.watchers[watcher].next.0, 0);
    cluster.heal();
    cluster.await_events(watcher);
    assert_eq!(cluster.seen(Seen::EventsDelivered), 30);
}

#[test]
fn many_starved_watchers_keep_no_shard_busy() {
    let mut cluster = cluster_with(3, application);
    let watchers = [(); 40].map(|()| cluster.watch(&[2], 0));
    cluster.run_for(ms(10));
    cluster.node(2).machine.congested_until = FOREVER;
    cluster.settled_client(1);
    let before = cluster.seen(Seen::Events);
    cluster.run_for(ms(100));
    assert!(cluster.seen(Seen::Events) < before + 1000);
    cluster.heal();
    watchers.into_iter().for_each(|it| cluster.await_events(it));
}

#[test]
fn a_starved_watcher_is_told_of_what_is_no_longer_kept() {
    let mut cluster = cluster_with(3, few_events);
    let (client, watcher) = (cluster.client(&[1]), cluster.watch(&[2], 0));
    cluster.run_for(ms(10));
    cluster.node(2).machine.congested_until = FOREVER;
    cluster.run_for(ms(20));
    cluster.commit(client, 30);
    cluster.heal();
    cluster.commit(client, 2);
    cluster.await_events(watcher);
    assert_ne!(cluster.seen(Seen::WatchersOvertaken), 0);
}

#[test]
fn no_event_is_lost_at_the_point_of_compaction() {
    let mut cluster = cluster_with(3, |shape| {
        few_events(shape);
        eager_compaction(shape);
    });
    cluster.fall_behind(2, 40);
    cluster.converge();
    assert_eq!(cluster.seen(Seen::SnapshotsInstalledInStores), 1);
    cluster.restart(2);
    cluster.converge();
    // Each is either served in full or told, and the latter are the earlier.
    let served = Vec::from_iter((28..40).map(|first| {
        let (before, watcher) = (
            cluster.seen(Seen::EventsDelivered),
            cluster.watch(&[2], first),
        );
        cluster.await_events(watcher);
        cluster.seen(Seen::EventsDelivered) - before == 40 - first
    }));
    assert!(served.is_sorted() && !served[0] && served[6], "{served:?}");
}

#[test]
fn a_watch_of_the_future_gets_no_earlier_event() {
    let mut cluster = cluster_with(3, application);
    let client = cluster.client(&[1]);
    cluster.commit(client, 3);
    let watcher = cluster.watch(&[2], 8);
    cluster.commit(client, 7);
    cluster.await_events(watcher);
    assert_eq!(cluster.seen(Seen::EventsDelivered), 2);
}

#[test]
fn compaction_does_not_overtake_an_idle_watcher() {
    let mut cluster = cluster_with(3, |shape| {
        few_events(shape);
        eager_compaction(shape);
    });
    let (client, watcher) = (cluster.client(&[1]), cluster.watch(&[2], 0));
    cluster.commit(client, 2);
    cluster.await_events(watcher);
    cluster.crash(2);
    // Each new coordinator decides a slot, and none of those has an event.
    for id in [1, 3].repeat(20) {
        cluster.take_over(id);
        cluster.run_for(ms(10));
    }
    cluster.restart(2);
    cluster.converge();
    assert_eq!(cluster.seen(Seen::SnapshotsInstalledInStores), 1);
    cluster.commit(client, 1);
    cluster.await_events(watcher);
    assert_eq!(cluster.seen(Seen::WatchersOvertaken), 0);
}
