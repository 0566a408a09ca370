//! Upgrades, and what a replica does not understand.

use baton_core::protocol::{Accept, StopReason};
use baton_core::{Batch, Mark, Slot};

use super::*;

const TOO_HIGH: StopReason = StopReason::LevelTooHigh {
    needed: Level::LATEST,
    supported: Level::FIRST,
};

fn levels(cluster: &mut Cluster) -> [Level; 3] {
    cluster.run_for(ms(300));
    [1, 2, 3].map(|id| cluster.status(id).level)
}

#[test]
fn the_level_rises_with_the_last_member_and_until_then_any_can_go_back() {
    let mut cluster = cluster_with(3, |shape| shape.builds = [Build::Older; 7]);
    let client = cluster.client(&[1, 2, 3]);
    use Build::*;
    for (id, build) in [
        (1, Latest),
        (2, Latest),
        (3, HeldBack),
        (1, Older),
        (3, Latest),
    ] {
        cluster.restart_with(id, build);
        cluster.commit(client, 1);
        assert_eq!(levels(&mut cluster), [Level::FIRST; 3]);
    }
    cluster.restart_with(1, Latest);
    assert_eq!(levels(&mut cluster), [Level::LATEST; 3]);
    assert_eq!(
        (cluster.commit(client, 1).steps, cluster.status(1).epoch),
        (6, 0)
    );
}

#[test]
fn a_member_that_is_down_holds_the_level_back() {
    let mut cluster = cluster(3);
    cluster.restart_with(3, Build::Latest);
    cluster.run_for(ms(100));
    cluster.crash(3);
    (1..=2).for_each(|id| cluster.restart_with(id, Build::Latest));
    cluster.run_for(ms(300));
    assert_eq!(cluster.status(1).level, Level::FIRST);
}

#[test]
fn once_it_has_risen_an_older_build_neither_comes_back_nor_joins() {
    let mut cluster = cluster_with(3, |shape| {
        (shape.builds, shape.spares) = ([Build::Latest; 7], 1);
        *shape.build(NodeId::new(4)) = Build::Older;
        eager_compaction(shape);
    });
    let client = cluster.settled_client(1);
    cluster.commit(client, 20);
    cluster.world.stops = Some(Vec::new());
    cluster.restart_with(3, Build::Older);
    cluster.restart_with(3, Build::HeldBack);
    assert_eq!(levels(&mut cluster), [Level::LATEST; 3]);
    let disk = cluster.wipe(4);
    assert_eq!(cluster.change(add(disk)), Verdict::Done);
    cluster.run_for(ms(300));
    assert_eq!(cluster.voters_at(1), [1, 2, 3]);
    assert_eq!(
        cluster.world.stops,
        Some([3, 4].map(|id| (NodeId::new(id), TOO_HIGH)).into())
    );
}

#[test]
fn no_older_build_meets_a_barrier_that_is_left_in_doubt() {
    let mut cluster = cluster(3);
    let is_barrier = |it: &Accept| it.batch.as_barrier().is_some();
    let lost =
        cluster.intercept(move |_, _, it| matches!(it, Message::Accept(it) if is_barrier(it)));
    (1..=3).for_each(|id| cluster.restart_with(id, Build::Latest));
    cluster.run_until("the barrier", |_| !lost.borrow().is_empty());
    cluster.run_for(ms(5));
    let status = cluster.status(3);
    assert_eq!(
        (status.level, status.min_level),
        (Level::FIRST, Level::LATEST)
    );
    cluster.world.stops = Some(Vec::new());
    (1..=3).for_each(|id| cluster.restart_with(id, Build::Older));
    let refused = [1, 2, 3].map(|id| (NodeId::new(id), TOO_HIGH));
    assert_eq!(cluster.world.stops, Some(refused.into()));
}

#[test]
fn a_coordinator_that_lags_knows_the_level() {
    let cluster = lagging_coordinator(30, |shape| shape.builds = [Build::Latest; 7]);
    let status = cluster.status(1);
    assert!(status.recovering && status.level == Level::LATEST);
}

#[test]
fn an_unknown_entry_stops_each_replica_and_is_not_skipped_on_replay() {
    let mut cluster = cluster(3);
    cluster.world.stops = Some(Vec::new());
    let round = cluster.replica(1).unwrap().inspect().promised;
    cluster.crash(1);
    // A time, a request's id, and a kind of entry that no build has yet.
    let batch = Batch([&[0; 16][..], &[200]].concat().into());
    let (slot, mark) = (
        Slot::new(0),
        Mark {
            round,
            ..Mark::NONE
        },
    );
    for to in [2, 3] {
        let batch = batch.clone();
        cluster.deliver((1, to, Message::Accept(Accept { mark, slot, batch })));
    }
    cluster.run_for(ms(200));
    cluster.restart(2);
    cluster.restart(3);
    cluster.run_for(ms(200));
    let stops = cluster.world.stops.take().unwrap();
    assert!(
        stops.len() >= 2
            && stops
                .iter()
                .all(|it| it.1 == StopReason::UnknownEntry(slot))
    );
    assert_eq!(cluster.world.checks.first().agreement.end(), slot);
}

#[test]
fn an_unknown_barrier_stops_the_replica() {
    let mut cluster = cluster(3);
    cluster.world.stops = Some(Vec::new());
    cluster.deliver((1, 2, Message::Barrier(Batch::barrier(b"of another kind"))));
    assert_eq!(
        cluster.world.stops,
        Some(vec![(NodeId::new(2), StopReason::UnknownBarrier)])
    );
    assert!(cluster.replica(2).is_none());
}
