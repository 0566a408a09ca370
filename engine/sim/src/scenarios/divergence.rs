//! Replicas that answer otherwise than their peers.

use baton_core::protocol::{Condition, Digest};

use super::*;
use crate::divergence::rebuild;

const SHARD: ShardId = ShardId::new(0);

fn latest(shape: &mut Shape) {
    shape.builds = [Build::Latest; 7];
}

impl Cluster {
    fn go_wrong(&mut self, id: u16) {
        self.node(id).machine.volatile.shards[SHARD].is_faulty = true;
    }

    fn conditions(&self) -> [Condition; 3] {
        [1, 2, 3].map(|id| self.status(id).condition)
    }
}

#[test]
fn a_fenced_coordinator_still_coordinates_and_votes() {
    let mut cluster = cluster_with(3, latest);
    let client = cluster.settled_client(2);
    cluster.go_wrong(1);
    cluster.commit(client, 1);
    cluster.run_until("the fence", |it| {
        it.status(1).condition == Condition::Fenced
    });
    cluster.crash(3);
    cluster.commit(client, 3);
    rebuild(&mut cluster, 1, SHARD);
    cluster.run_until("the rebuild", |it| it.status(2).diverged.is_empty());
    assert_eq!(cluster.read_at(1), cluster.read_at(2));
}

#[test]
fn of_two_that_differ_none_is_fenced_until_the_third_is_back() {
    let mut cluster = cluster_with(3, latest);
    let client = cluster.settled_client(1);
    cluster.crash(3);
    cluster.go_wrong(2);
    cluster.commit(client, 1);
    cluster.run_until("the alarm", |it| it.status(1).disputed.is_some());
    assert_eq!(cluster.status(2).condition, Condition::Sound);
    cluster.restart(3);
    cluster.run_until("the fence", |it| {
        it.status(2).condition == Condition::Fenced
    });
    assert_eq!(cluster.status(1).disputed, None);
}

#[test]
fn a_fenced_replica_outvotes_nobody() {
    let mut cluster = cluster_with(3, latest);
    let client = cluster.settled_client(3);
    for id in [1, 2] {
        cluster.go_wrong(id);
        cluster.commit(client, 1);
        cluster.run_for(ms(1000));
    }
    assert_eq!(
        cluster.conditions(),
        [Condition::Fenced, Condition::Sound, Condition::Sound]
    );
    assert!(cluster.status(3).disputed.is_some());
}

#[test]
fn a_replica_that_has_applied_another_batch_gives_none_of_its_log() {
    let mut cluster = cluster_with(3, latest);
    let client = cluster.settled_client(1);
    cluster.run_for(ms(200));
    let held = cluster
        .intercept(|from, to, it| matches!(it, Message::Digests(_)) && (from == 3 || to == 3));
    cluster.go_wrong(3);
    cluster.commit(client, 1);
    cluster.run_for(ms(200));
    let sent = cluster.record();
    for (from, to, mut message) in held.take().into_iter().filter(|it| it.1 == 3) {
        if let Message::Digests(digests) = &mut message {
            (digests.values.iter_mut()).for_each(|Digest { decided, .. }| *decided ^= 1);
        }
        cluster.deliver((from, to, message));
    }
    let span = baton_core::Span::new(Default::default(), cluster.status(3).decided);
    cluster.deliver((2, 3, Message::Fetch(span)));
    let is_empty =
        |it: &(_, _, Message)| matches!(&it.2, Message::Fetched(held) if held.span.is_empty());
    assert!(sent.borrow().iter().any(is_empty));
}

#[test]
fn an_order_to_rebuild_every_replica_at_once_loses_no_state() {
    let mut cluster = cluster_with(3, latest);
    let client = cluster.settled_client(1);
    (1..=3).for_each(|id| rebuild(&mut cluster, id, SHARD));
    assert_eq!(cluster.conditions(), [Condition::Rebuilding; 3]);
    cluster.run_until("an end", |it| it.conditions() == [Condition::Sound; 3]);
    assert_eq!(cluster.commit(client, 1).steps, 2);
}
