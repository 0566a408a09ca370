//! Nodes that meet a membership change late, or indirectly.

use super::*;
use crate::world::CrashPoint;
use baton_core::Span;

fn is_barrier(message: &Message) -> bool {
    matches!(message, Message::Barrier(_))
}

#[test]
fn a_barrier_hidden_among_the_slots_in_doubt_voids_what_was_proposed_beyond_it() {
    let mut cluster = cluster_with(5, no_budget);
    cluster.crash(1);
    let client = cluster.settled_client(3);
    cluster.commit(client, 50);
    cluster.intercept(|_, to, message| to == 2 && matches!(message, Message::Accepted { .. }));
    cluster.operate().order(remove(5), ms(5));
    let slot = cluster.status(2).decided;
    cluster.run_for(ms(20));
    let write = cluster.write(client);
    assert_eq!(cluster.voters_at(2), [1, 2, 3, 4, 5]);
    let captured = cluster.record();
    cluster.restart(1);
    assert_eq!(cluster.wait(write).unwrap().steps, 52);
    let epochs = captured.take().into_iter().filter_map(|sent| match sent {
        (1, 3, Message::Accept(it)) if it.slot == slot.next() => Some(it.mark.round.epoch.0),
        _ => None,
    });
    assert_eq!(epochs.collect::<Vec<_>>(), [0, 1]);
    assert_eq!(cluster.voters_at(1), [1, 2, 3, 4]);
    assert_eq!(cluster.status(1).recovered_bytes, 0);
}

#[test]
fn a_coordinator_that_is_epochs_behind_serves_in_the_latest_without_recovering() {
    let mut cluster = cluster_with(3, spares);
    cluster.crash(1);
    cluster.node(1).machine.core_stopped_until = FOREVER;
    (4..=5).for_each(|id| cluster.join(id, add));
    (2..=3).for_each(|id| cluster.remove_for_good(id));
    let client = cluster.client(&[4]);
    cluster.commit(client, 20);
    cluster.restart(1);
    cluster.input(1, Input::Stand);
    assert_eq!(cluster.seen(Seen::StandsInEndedEpochs), 1);
    cluster.await_coordinator(1);
    cluster.crash(5);
    assert_eq!(cluster.commit(client, 5).steps, 25);
    let status = cluster.status(1);
    assert_eq!((status.epoch, status.activations), (6, 1));
    assert!(status.recovering && status.commands == 0);
}

#[test]
fn a_paused_coordinator_that_was_removed_serves_no_stale_read() {
    let mut cluster = cluster(3);
    let (reader, writer) = (cluster.settled_client(1), cluster.settled_client(2));
    cluster.node(1).paused_until = FOREVER;
    cluster.intercept(|_, to, message| to == 1 && is_barrier(message));
    cluster.isolate(1, ms(300));
    assert_eq!(cluster.change(remove(1)), Verdict::Done);
    cluster.commit(writer, 1);
    cluster.run_for(ms(300));
    let read = cluster.read(reader);
    cluster.node(1).paused_until = cluster.world.now;
    cluster.wait(read).unwrap_err();
}

#[test]
fn a_paused_coordinator_does_not_call_a_node_removed_that_has_joined_meanwhile() {
    let mut cluster = cluster_with(3, spares);
    cluster.read_at(1);
    cluster.node(1).paused_until = FOREVER;
    cluster.isolate(1, FOREVER);
    cluster.join(4, add);
    cluster.node(1).paused_until = cluster.world.now;
    cluster.remove_for_good(4);
    assert_eq!(cluster.voters_at(2), [1, 2, 3]);
}

#[test]
fn an_abandoned_addition_on_one_disk_does_not_undo_a_later_removal() {
    let mut cluster = cluster_with(3, spares);
    let disk = cluster.operator.format(NodeId::new(4));
    let lost = cluster.intercept(|from, _, it| from == 1 && matches!(it, Message::Accept(_)));
    cluster.operate().order(add(disk), ms(5));
    cluster.run_for(ms(20));
    assert!(!lost.take().is_empty(), "the barrier is proposed");
    cluster.crash(1);
    cluster.await_coordinator(2);
    assert_eq!(cluster.change(remove(4)), Verdict::Done);
    cluster.heal();
    cluster.await_coordinator(1);
    cluster.run_for(ms(200));
    assert_eq!(cluster.status(1).epoch, 0);
}

#[test]
fn an_abandoned_addition_that_is_under_way_does_not_undo_a_later_removal() {
    let mut cluster = cluster_with(3, spares);
    cluster.settled_client(1);
    let disk = cluster.operator.format(NodeId::new(4));
    let held = cluster.intercept(|_, _, it| matches!(it, Message::Held(_)));
    cluster.operate().order(add(disk), ms(1));
    cluster.run_until("the pause", |_| held.borrow().len() >= 2);
    let removal = cluster.operate().order(remove(4), FOREVER);
    cluster.operate().on_wake();
    cluster.run_for(ms(2));
    cluster.heal();
    held.take().into_iter().for_each(|it| cluster.deliver(it));
    assert_eq!(cluster.verdict(removal), Verdict::Done);
    cluster.converge();
    let status = cluster.status(1);
    assert_eq!((status.epoch, status.joiners.len()), (2, 0));
}

/// The answer is to an earlier process on node 3, which knew of the barrier and had not stored it.
#[test]
fn a_late_answer_to_a_fetch_is_cut_off_at_a_barrier_that_the_node_has_not_met() {
    let mut cluster = cluster(5);
    let (client, start) = (cluster.settled_client(1), cluster.status(3).applied);
    cluster.crash(3);
    cluster.remove_for_good(5);
    cluster.commit(client, 2);
    let late = cluster.intercept(|_, to, _| to == 3);
    let span = Span::new(start, cluster.status(1).decided);
    cluster.deliver((3, 1, Message::Fetch(span)));
    let is_answer = |it: &(_, _, Message)| matches!(it.2, Message::Fetched(_));
    let answer = late.take().into_iter().find(is_answer).unwrap();
    assert!(matches!(&answer.2, Message::Fetched(it) if it.slots.len() == 4));
    cluster.restart(3);
    cluster.deliver(answer);
    assert!(cluster.status(3).decided <= start);
    cluster.heal();
    cluster.converge();
}

#[test]
fn an_epoch_that_came_in_a_snapshot_outlives_the_snapshot() {
    let mut cluster = cluster_with(5, eager_compaction);
    cluster.node(3).machine.core_stopped_until = FOREVER;
    cluster.fall_behind(3, 40);
    cluster.run_for(ms(40));
    cluster.intercept(|_, to, message| to == 3 && is_barrier(message));
    cluster.remove_for_good(5);
    let client = cluster.client(&[1]);
    cluster.commit(client, 10);
    cluster.run_for(ms(40));
    cluster.node(3).machine.core_stopped_until = cluster.world.now;
    cluster.world.crash_at = Some(CrashPoint::Published);
    cluster.run_until("the crash", |it| it.seen(Seen::CrashesAtPoints) == 1);
    cluster.node(3).machine.disk.full_until = FOREVER;
    cluster.restart(3);
    cluster.commit(client, 1);
    assert_eq!(cluster.status(3).epoch, 1);
    assert!(cluster.store(3).damage_snapshot());
    cluster.restart(3);
    assert_eq!(cluster.status(3).epoch, 1, "it has voted in that epoch");
}

#[test]
fn barriers_do_not_pile_up_before_a_stalled_disk() {
    let mut cluster = cluster_with(3, |shape| {
        spares(shape);
        shape.settings.log.cache_bytes = 400;
    });
    cluster.node(3).machine.disk.stalled_until = FOREVER;
    let mut waiting = Vec::new();
    for _ in 0..6 {
        let disk = cluster.operator.format(NodeId::new(4));
        assert_eq!(cluster.change(add(disk)), Verdict::Done);
        assert_eq!(cluster.change(remove(4)), Verdict::Done);
        waiting.push(cluster.store(3).unsynced());
    }
    assert_eq!(waiting[2], waiting[5]);
    cluster.heal();
    cluster.converge();
    assert_eq!(cluster.status(3).epoch, 12);
}

#[test]
fn late_requests_from_any_number_of_former_members_do_no_harm() {
    let mut cluster = cluster(3);
    let (client, captured) = (cluster.settled_client(2), cluster.record());
    cluster.commit(client, 12);
    let forwards = captured.take().into_iter().map(|(_, _, message)| message);
    let forwards = forwards.filter(|it| matches!(it, Message::Forward { .. }));
    cluster.node(1).paused_until = cluster.world.now + ms(1);
    for (former, forward) in (10..).zip(forwards) {
        cluster.deliver((former, 1, forward));
    }
    assert_eq!(cluster.commit(client, 1).steps, 14);
}
