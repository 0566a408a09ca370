//! How a replica gets what it has missed.

use std::collections::BTreeMap;

use baton_wal::Replayed;

use super::*;
use crate::us;
use crate::world::CrashPoint;
use baton_core::protocol::{Accept, Record};
use baton_core::{Certainty, Holding, Holdings, Mark, Round, Span, Waiver};

fn slow_transfers(shape: &mut Shape) {
    eager_compaction(shape);
    shape.settings.recovery.budget = Budget::BytesPerSecond(2000);
}

#[test]
fn a_small_gap_is_filled_by_a_peer_outside_the_budget() {
    let mut cluster = lagging_coordinator(50, |_| {});
    let client = cluster.settled_client(2);
    cluster.node(3).machine.core_stopped_until = FOREVER;
    cluster.intercept(|from, to, message| {
        (from, to) == (1, 3) && matches!(message, Message::Accept(_) | Message::Fetched(_))
    });
    let written = cluster.commit(client, 3);
    assert_eq!(cluster.read_at(3), written);
    assert_eq!(cluster.status(3).recovered_bytes, 0);
}

#[test]
fn a_slot_that_no_live_peer_has_learned_is_settled_by_a_quorums_votes() {
    let mut cluster = cluster(3);
    let client = cluster.settled_client(1);
    let known = cluster.status(1).decided;
    cluster.node(1).machine.core_stopped_until = FOREVER;
    let round = cluster
        .world
        .notices
        .iter()
        .rev()
        .find_map(|(_, notice)| match notice {
            Notice::Serving { round, .. } => Some(*round),
            _ => None,
        });
    cluster.intercept(move |from, to, message| match message {
        Message::Accept(_) | Message::Fetched(_) => (from, to) == (1, 3),
        Message::Heartbeat(it) => {
            to == 2 && Some(it.mark.round) == round && it.mark.decided > known
        }
        _ => false,
    });
    let written = cluster.commit(client, 1);
    cluster.run_until("the mark", |it| it.status(3).decided > known);
    cluster.crash(1);
    cluster.input(2, Input::Stand);
    assert_eq!(cluster.read_at(3), written);
    assert!(cluster.seen(Seen::SlotsSettledByVotes) > 0);
}

#[test]
fn a_gap_closes_under_a_budget_far_below_the_live_stream() {
    let mut cluster = cluster_with(3, |shape| {
        shape.settings.recovery.budget = Budget::BytesPerSecond(2000);
        shape.settings.log.cache_bytes = 2000;
    });
    let client = cluster.settled_client(1);
    cluster.fall_behind(3, 60);
    cluster.keep_writing(client);
    cluster.run_for(ms(1000));
    let (status, load) = (cluster.status(3), cluster.replica(3).unwrap().inspect());
    assert!(status.recovering && status.recovered_bytes <= 2200);
    assert!(status.waiting_bytes > 10_000 && load.cached_bytes < 4000);
    cluster.run_until("the gap's end", |it| !it.status(3).recovering);
    assert!(cluster.status(3).recovered_bytes < 4000, "only the gap");
}

#[test]
fn a_stray_answer_does_not_have_the_log_fetched_twice() {
    let mut cluster = cluster_with(3, |shape| {
        shape.settings.recovery.budget = Budget::Unlimited;
        shape.settings.log.cache_bytes = 8000;
    });
    cluster.crash(3);
    let (client, captured) = (cluster.client(&[2]), cluster.record());
    for _ in 0..200 {
        let write = cluster.write_with(client, 100, 0);
        cluster.wait(write).unwrap();
    }
    let proposals = captured.take().into_iter().filter_map(|sent| match sent {
        (1, 2, Message::Accept(accept)) => Some((accept.slot, accept.batch)),
        _ => None,
    });
    let log = BTreeMap::from_iter(proposals);
    cluster.restart(3);
    cluster.run_until("the transfer", |it| it.status(3).recovered_bytes > 0);
    cluster.run_for(us(250));
    let slot = cluster.status(3).applied;
    let (certainty, value) = (Certainty::Chosen, log[&slot].clone());
    let stray = Holdings {
        span: Span::new(slot, slot.next()),
        slots: vec![Holding {
            slot,
            certainty,
            value,
        }],
        member_in: None,
    };
    cluster.deliver((1, 3, Message::Fetched(stray)));
    cluster.converge();
    let lacked: usize = log.values().map(|batch| batch.bytes()).sum();
    let fetched = cluster.status(3).recovered_bytes as usize;
    assert!(fetched <= lacked * 5 / 4, "{fetched} for {lacked}");
}

#[test]
fn newer_snapshots_do_not_restart_a_transfer() {
    let mut cluster = cluster_with(3, slow_transfers);
    let client = cluster.settled_client(1);
    cluster.fall_behind(3, 200);
    cluster.keep_writing(client);
    cluster.run_until("a chunk", |it| it.status(3).recovered_bytes > 0);
    let written = cluster.seen(Seen::SnapshotsWritten);
    cluster.run_until("the snapshot", |it| it.status(3).snapshots_installed == 1);
    assert!(cluster.seen(Seen::SnapshotsWritten) > written + 10);
    assert_eq!(cluster.seen(Seen::TransfersAbandoned), 0);
    cluster.run_until("catching up", |it| !it.status(3).recovering);
    assert_eq!(cluster.status(3).snapshots_installed, 1);
}

#[test]
fn a_transfer_whose_donor_dies_finishes_from_another() {
    let mut cluster = cluster_with(3, slow_transfers);
    cluster.fall_behind(3, 200);
    cluster.run_until("a chunk", |it| it.status(3).recovered_bytes > 0);
    cluster.world.crash_at = Some(CrashPoint::ServedChunk);
    cluster.run_until("the snapshot", |it| it.status(3).snapshots_installed == 1);
    assert_eq!(cluster.seen(Seen::CrashesAtPoints), 1);
    assert_eq!(cluster.read_at(3).steps, 200);
}

#[test]
fn a_transfer_resumes_after_its_receiver_was_cut_off_for_long() {
    let mut cluster = cluster_with(3, slow_transfers);
    cluster.fall_behind(3, 200);
    cluster.crash(1);
    cluster.run_until("a chunk", |it| it.status(3).recovered_bytes > 0);
    cluster.isolate(3, ms(3000));
    cluster.run_until("the snapshot", |it| it.status(3).snapshots_installed == 1);
    assert_eq!(cluster.seen(Seen::TransfersAbandoned), 0);
}

#[test]
fn a_transfer_whose_donors_disk_is_wiped_finishes_from_another() {
    for donor in [1, 2] {
        let mut cluster = cluster_with(3, slow_transfers);
        cluster.fall_behind(3, 200);
        cluster.run_until("a chunk", |it| it.status(3).recovered_bytes > 0);
        cluster.wipe(donor);
        cluster.run_for(ms(3000));
        assert_eq!(cluster.status(3).snapshots_installed, 1);
    }
}

#[test]
fn the_budget_gives_way_when_the_waiting_log_nears_its_cap() {
    let mut cluster = lagging_coordinator(50, |shape| {
        shape.settings.recovery.waiting_log_bytes = 40 * SLOT_BYTES;
    });
    let client = cluster.client(&[2]);
    cluster.commit(client, 20);
    assert_eq!(cluster.status(1).recovered_bytes, 0);
    cluster.commit(client, 20);
    assert!(cluster.has_noted(1, Notice::BudgetWaived(Waiver::WaitingLogNearItsCap)));
    cluster.converge();
}

#[test]
fn the_budget_gives_way_when_no_replica_is_current() {
    let mut cluster = lagging_coordinator(30, |_| {});
    cluster.fall_behind(2, 30);
    cluster.run_for(ms(100));
    assert!(cluster.status(1).recovering && cluster.status(2).recovering);
    cluster.crash(3);
    assert_eq!(cluster.read_at(2).steps, 60);
    assert!(cluster.has_noted(1, Notice::BudgetWaived(Waiver::NoCurrentReplica)));
}

#[test]
fn a_coordinator_keeps_coordinating_while_it_installs_a_snapshot() {
    let mut cluster = lagging_coordinator(200, slow_transfers);
    let (client, activations) = (cluster.client(&[2]), cluster.seen(Seen::Activations));
    let mut writes = 0;
    while cluster.status(1).recovering {
        let (write, sent) = (cluster.write(client), cluster.world.now);
        cluster.wait(write).unwrap();
        assert!(cluster.world.now - sent <= ms(3));
        writes += 1;
    }
    assert!(writes > 100 && cluster.status(1).snapshots_installed == 1);
    assert_eq!(cluster.seen(Seen::Activations), activations);
}

#[test]
fn a_crash_between_a_snapshot_and_its_checkpoint_loses_nothing() {
    let mut cluster = cluster_with(1, eager_compaction);
    let client = cluster.settled_client(1);
    cluster.world.crash_at = Some(CrashPoint::Published);
    cluster.keep_writing(client);
    cluster.run_until("the crash", |it| it.seen(Seen::CrashesAtPoints) == 1);
    cluster.clients[client].workload = None;
    let steps = cluster.steps();
    cluster.restart(1);
    assert_eq!(cluster.seen(Seen::SnapshotsRestored), 1);
    assert!(cluster.read_at(1).steps >= steps);
}

#[test]
fn a_damaged_snapshot_is_replaced_by_a_peers() {
    let mut cluster = cluster_with(3, eager_compaction);
    let client = cluster.client(&[2]);
    let written = cluster.commit(client, 40);
    cluster.crash(1);
    assert!(cluster.store(1).damage_snapshot());
    cluster.restart(1);
    assert!(cluster.status(1).recovering);
    cluster.converge();
    assert_eq!(cluster.status(1).snapshots_installed, 1);
    assert_eq!(cluster.read_at(1), written);
}

#[test]
fn a_vote_that_comes_after_its_mark_is_stored_with_it() {
    let mut cluster = cluster(3);
    let client = cluster.settled_client(1);
    let late = cluster.intercept(|_, to, it| to == 3 && !matches!(it, Message::Heartbeat(_)));
    cluster.node(3).machine.core_stopped_until = FOREVER;
    cluster.commit(client, 1);
    cluster.run_for(ms(25));
    let request = late.take().remove(0);
    let Message::Accept(Accept { mark, slot, .. }) = request.2 else {
        panic!("{request:?}");
    };
    // A later round's mark sends this round's to the disk, and takes its place in memory.
    let round = mark.round.successor(NodeId::new(2));
    cluster.deliver((2, 3, Message::Commit(Mark { round, ..mark })));
    cluster.deliver(request);
    cluster.run_for(ms(1));
    let mut stored = None;
    cluster.store(3).files.scan(2 * SLOT_BYTES, |found| {
        if let Replayed::Record(_, bytes) = found
            && let Some(Record::Vote(vote, _)) = Record::decode(bytes)
            && vote.slot == slot
        {
            stored.get_or_insert(vote.mark.decided);
        }
    });
    assert_eq!(stored, Some(slot.next()));
}

#[test]
fn of_two_voters_one_settles_the_slot_that_the_other_lost_with_its_snapshot() {
    let mut cluster = cluster_with(2, |shape| {
        eager_compaction(shape);
        shape.settings.log.snapshot_bytes = 1;
    });
    let client = cluster.settled_client(1);
    cluster.intercept(|_, to, it| to == 2 && !matches!(it, Message::Accept(_)));
    let written = cluster.commit(client, 1);
    cluster.run_for(ms(20));
    assert!(cluster.status(1).compacted > cluster.status(2).decided);
    cluster.crash(1);
    assert!(cluster.store(1).damage_snapshot());
    cluster.heal();
    cluster.converge();
    assert_eq!(cluster.read_at(1), written);
}

#[test]
fn of_two_voters_one_asks_the_other_before_it_trusts_its_own_vote() {
    let mut cluster = cluster(2);
    let client = cluster.settled_client(1);
    cluster.intercept(|_, to, it| to == 2 && !matches!(it, Message::Accept(_)));
    let written = cluster.commit(client, 1);
    let captured = cluster.record();
    let mark = Mark {
        round: Round::NONE,
        decided: cluster.status(1).decided,
    };
    cluster.deliver((1, 2, Message::Commit(mark)));
    assert_eq!(cluster.read_at(2), written);
    let asked = |sent: &(u16, u16, Message)| matches!(sent, (2, 1, Message::Fetch(_)));
    assert!(captured.borrow().iter().any(asked));
}
