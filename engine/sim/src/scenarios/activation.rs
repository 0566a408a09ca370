//! What a new coordinator does, and does not wait for.

use baton_tuning::{Detector, Validation};

use super::*;
use baton_core::protocol::Prepare;
use baton_core::{Round, Slot, Span};

#[test]
fn activation_messages_have_the_same_size_whatever_the_lag() {
    let sizes = [1, 30, 1000].map(|slots| {
        let mut cluster = cluster_with(3, no_budget);
        cluster.fall_behind(1, slots);
        let captured = cluster.record();
        cluster.await_coordinator(1);
        assert!(cluster.status(1).last_activation_lag >= slots.min(30) - 1);
        let sizes = captured.take().into_iter().filter_map(|(_, _, message)| {
            let is_activation = matches!(message, Message::Activate(_) | Message::Activated(_));
            is_activation.then(|| baton_codec::encode(&message).len())
        });
        sizes.collect::<Vec<_>>()
    });
    assert_eq!(sizes[0].len(), 4, "two requests and two replies");
    assert_eq!([&sizes[1], &sizes[2]], [&sizes[0]; 2]);
}

#[test]
fn writes_are_acknowledged_through_a_coordinator_a_hundred_windows_behind() {
    let mut cluster = lagging_coordinator(400, |_| {});
    let (client, before) = (cluster.client(&[2]), cluster.status(1));
    assert!(before.decided - before.applied >= 100 * cluster.world.shape.window());
    cluster.commit(client, 200);
    let after = cluster.status(1);
    assert_eq!((cluster.coordinator(), after.activations), (Some(1), 1));
    assert!(after.decided >= before.decided + 200);
    assert_eq!((after.applied, after.recovered_bytes), (before.applied, 0));
}

#[test]
fn original_validation_proposes_nothing_until_it_holds_the_log() {
    let mut cluster = cluster_with(3, |shape| {
        shape.settings.election.validation = Validation::Original;
    });
    cluster.node(1).machine.core_stopped_until = FOREVER;
    cluster.fall_behind(1, 50);
    cluster.await_coordinator(1);
    let (client, captured) = (cluster.client(&[2]), cluster.record());
    let write = cluster.write(client);
    cluster.run_for(ms(500));
    assert!(!cluster.has_ended(write));
    assert!(!(captured.take().iter()).any(|sent| matches!(sent.2, Message::Accept(_))));
    cluster.heal();
    cluster.wait(write).unwrap();
    assert!(cluster.status(1).applied > Slot::new(50));
}

#[test]
fn slots_in_doubt_are_settled_before_any_recovery() {
    let mut cluster = cluster_with(3, no_budget);
    cluster.crash(1);
    let client = cluster.settled_client(3);
    cluster.commit(client, 50);
    cluster.intercept(|_, to, message| to == 2 && matches!(message, Message::Accepted { .. }));
    let write = cluster.write(client);
    cluster.run_for(ms(40));
    assert!(!cluster.has_ended(write));
    cluster.restart(1);
    assert_eq!(cluster.wait(write).unwrap().steps, 52);
    let regions = cluster.last_regions();
    assert_eq!(regions.free - regions.decided, 1);
    assert_eq!(cluster.status(1).recovered_bytes, 0);
}

/// Every node has voted in four slots of which none is decided, and a write takes a whole batch.
fn with_slots_in_doubt(is_lost: fn(&Message) -> bool) -> (Cluster, Captured, Vec<Pending>) {
    let mut cluster = cluster_with(3, |shape| {
        shape.settings.election.detector = Detector::Balanced;
        (
            shape.settings.batching.window,
            shape.settings.batching.batch_bytes,
        ) = (32, 1);
    });
    let client = cluster.settled_client(3);
    let captured = cluster.intercept(move |_, _, message| is_lost(message));
    let writes = Vec::from_iter((0..4).map(|_| cluster.write(client)));
    cluster.run_for(ms(5));
    (cluster, captured, writes)
}

#[test]
fn votes_that_the_new_coordinator_holds_are_not_sent_to_it() {
    let (mut cluster, captured, _) =
        with_slots_in_doubt(|it| matches!(it, Message::Accepted { .. } | Message::Prepared { .. }));
    cluster.take_over(2);
    cluster.run_for(ms(5));
    let answers = captured
        .take()
        .into_iter()
        .filter_map(|(_, to, message)| match message {
            Message::Prepared { votes, .. } if to == 2 => Some(votes),
            _ => None,
        });
    let sizes = answers.map(|votes| (votes.span.slots().count(), votes.slots.len()));
    assert_eq!(Vec::from_iter(sizes), [(4, 0); 2]);
}

#[test]
fn changes_in_quick_succession_do_not_add_to_the_slots_in_doubt() {
    let (mut cluster, _, writes) = with_slots_in_doubt(|it| matches!(it, Message::Accepted { .. }));
    for id in [2, 3, 2, 3] {
        cluster.take_over(id);
        cluster.run_for(ms(25));
        assert_eq!(cluster.coordinator(), Some(id));
        let regions = cluster.last_regions();
        assert_eq!(regions.free - regions.decided, 4);
    }
    cluster.heal();
    for write in writes {
        cluster.wait(write).unwrap();
    }
}

/// Node 1 votes in a slot, alone, and the next round decides something else there.
fn lost_vote() -> Cluster {
    let mut cluster = cluster(3);
    let (loser, winner) = (cluster.settled_client(1), cluster.settled_client(2));
    cluster.isolate(1, FOREVER);
    let lost = cluster.write(loser);
    cluster.wait(lost).unwrap_err();
    cluster.commit(winner, 1);
    cluster
}

#[test]
fn a_vote_from_a_round_that_lost_is_not_taken_for_the_decision() {
    let mut cluster = lost_vote();
    let stuck = cluster.status(1);
    assert!(stuck.waiting_bytes > 0, "it holds a vote");
    cluster.heal();
    cluster.converge();
    assert!(cluster.status(1).applied > stuck.applied);
    assert_eq!(cluster.read_at(1).steps, 3);
}

#[test]
fn a_vote_from_a_round_that_lost_is_not_applied_on_replay() {
    let mut cluster = lost_vote();
    let (applied, client) = (cluster.status(1).applied, cluster.client(&[2]));
    cluster.heal();
    cluster.node(1).machine.core_stopped_until = FOREVER;
    cluster.intercept(|_, _, message| matches!(message, Message::Fetched(_)));
    cluster.await_coordinator(1);
    cluster.commit(client, 2);
    cluster.restart(1);
    let replayed = cluster.status(1);
    assert!(replayed.decided > applied && replayed.applied == applied);
    cluster.heal();
    cluster.converge();
}

#[test]
fn a_coordinator_that_hears_of_a_higher_rounds_decision_steps_down_before_its_mark_moves() {
    let mut cluster = cluster(3);
    let (loser, winner) = (cluster.settled_client(1), cluster.settled_client(2));
    let (before, captured) = (cluster.status(1), cluster.record());
    cluster.isolate(1, FOREVER);
    cluster.write(loser);
    cluster.input(2, Input::Stand);
    cluster.commit(winner, 2);
    assert_eq!(cluster.status(1).coordinator, before.coordinator);
    let mut sent = captured.take().into_iter();
    let news = sent.rfind(|it| matches!(it, (2, 1, Message::Accept(_))));
    cluster.deliver(news.unwrap());
    let after = cluster.status(1);
    assert!(after.decided > before.decided && after.applied == before.applied);
    assert_ne!(after.coordinator, before.coordinator);
}

#[test]
fn forgotten_slots_are_not_free_after_a_restart() {
    let mut cluster = cluster_with(3, eager_compaction);
    cluster.fall_behind(1, 40);
    [1, 2, 3].into_iter().for_each(|id| cluster.restart(id));
    let forgotten = cluster.status(2).compacted.min(cluster.status(3).compacted);
    assert!(forgotten > Slot::new(30));
    cluster.await_coordinator(1);
    let regions = cluster.last_regions();
    assert!(regions.decided >= forgotten && regions.free > Slot::new(40));
    assert_eq!(cluster.read_at(2).steps, 40);
}

#[test]
fn phase_one_for_a_forgotten_slot_answers_decided() {
    let mut cluster = cluster_with(3, eager_compaction);
    cluster.fall_behind(1, 40);
    let captured = cluster.intercept(|_, _, message| matches!(message, Message::Prepared { .. }));
    let round = Round {
        number: 99,
        ..Round::NONE.successor(NodeId::new(1))
    };
    let span = Span::new(Slot::new(3), Slot::new(5));
    let seen = Vec::new();
    cluster.deliver((1, 2, Message::Prepare(Prepare { round, span, seen })));
    cluster.run_for(ms(1));
    let (_, _, Message::Prepared { decided, votes, .. }) = captured.take().remove(0) else {
        unreachable!()
    };
    assert!(decided >= span.end && votes.span.is_empty());
}
