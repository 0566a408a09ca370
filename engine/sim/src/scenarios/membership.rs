//! Adding, removing and replacing members, as an operator sees it.

use super::*;
use baton_core::protocol::Objection;

#[test]
fn three_nodes_grow_to_five_and_shrink_to_three_under_load_without_an_error() {
    let mut cluster = cluster_with(3, spares);
    let client = cluster.client(&[1, 2, 3, 4, 5]);
    cluster.keep_writing(client);
    (4..=5).for_each(|id| cluster.join(id, add));
    (1..=2).for_each(|id| cluster.remove_for_good(id));
    cluster.crash(3);
    let written = cluster.commit(client, 1);
    assert!(cluster.read_at(5).steps >= written.steps);
    assert_eq!(cluster.voters_at(4), [3, 4, 5]);
    assert!(
        cluster.clients[client]
            .endings
            .iter()
            .all(|it| it.1.is_ok())
    );
}

#[test]
fn a_voter_serves_with_one_that_joined_while_it_was_paused() {
    let mut cluster = cluster_with(3, |shape| {
        spares(shape);
        eager_compaction(shape);
    });
    cluster.node(1).paused_until = FOREVER;
    cluster.isolate(1, FOREVER);
    cluster.join(4, add);
    cluster.remove_for_good(3);
    let client = cluster.client(&[4]);
    cluster.commit(client, 50);
    cluster.crash(2);
    cluster.world.network = Default::default();
    cluster.node(1).paused_until = ms(0);
    let written = cluster.commit(client, 1);
    cluster.run_until("its recovery", |it| {
        it.status(1).applied == it.status(4).applied
    });
    assert_eq!(cluster.read_at(1), written);
    assert_eq!(cluster.voters_at(1), [1, 2, 4]);
}

#[test]
fn a_joiner_counts_toward_no_quorum_until_it_has_caught_up() {
    let mut cluster = cluster_with(3, |shape| {
        spares(shape);
        no_budget(shape);
    });
    let client = cluster.settled_client(1);
    cluster.commit(client, 50);
    let disk = cluster.wipe(4);
    assert_eq!(cluster.change(add(disk)), Verdict::Done);
    cluster.commit(client, 5);
    assert!(
        cluster.status(4).waiting_bytes > 0,
        "it gets the live stream"
    );
    (2..=3).for_each(|id| cluster.stop(id, Stop::PowerLoss, FOREVER));
    let write = cluster.write(client);
    cluster.wait(write).unwrap_err();
    cluster.heal();
    cluster.run_until("the promotion", |it| it.status(4).voter);
}

#[test]
fn a_joiner_that_never_answers_harms_no_quorum_and_can_be_removed() {
    let mut cluster = cluster_with(3, spares);
    let disk = cluster.operator.format(NodeId::new(4));
    assert_eq!(cluster.change(add(disk)), Verdict::Done);
    cluster.crash(3);
    let client = cluster.client(&[2]);
    cluster.commit(client, 1);
    assert_eq!(cluster.change(remove(4)), Verdict::Done);
    assert_eq!(cluster.status(1).joiners, []);
}

#[test]
fn a_removal_waits_for_voters_with_gaps() {
    // The first is too small for the node to count as lagging.
    for gap in [3, 50] {
        let mut cluster = cluster_with(3, no_budget);
        cluster.intercept(|_, _, message| matches!(message, Message::Fetched(_)));
        cluster.node(3).machine.core_stopped_until = FOREVER;
        let client = cluster.settled_client(2);
        cluster.fall_behind(3, gap);
        cluster.run_for(ms(100));
        let removal = cluster.operate().order(remove(1), FOREVER);
        cluster.run_for(ms(1000));
        let written = cluster.commit(client, 1);
        assert_eq!(cluster.voters_at(2), [1, 2, 3]);
        cluster.heal();
        assert_eq!(cluster.verdict(removal), Verdict::Done);
        cluster.operate().destroy_retired_disks(NodeId::new(1));
        assert_eq!(cluster.status(3).missing, 0);
        assert_eq!(cluster.read_at(3), written);
    }
}

#[test]
fn a_wiped_disk_has_no_vote_until_it_is_made_a_member() {
    let mut cluster = cluster(3);
    let client = cluster.settled_client(1);
    let disk = cluster.wipe(3);
    cluster.crash(2);
    let write = cluster.write(client);
    cluster.wait(write).unwrap_err();
    assert!(!cluster.status(3).member);
    cluster.restart(2);
    cluster.await_coordinator(1);
    assert_eq!(cluster.change(replace(disk)), Verdict::Done);
    cluster.run_until("the promotion", |it| it.status(3).voter);
}

#[test]
fn a_replaced_disk_that_returns_never_counts_again() {
    let mut cluster = cluster(3);
    let client = cluster.settled_client(1);
    cluster.join(3, replace);
    let (old, new) = (
        DiskId::founder(NodeId::new(3)),
        cluster.node(3).machine.disk.id,
    );
    cluster.crash(2);
    cluster.operate().mount(old, ms(0));
    cluster.restart(3);
    assert!(cluster.status(3).voter, "or so it believes");
    cluster.input(3, Input::Stand);
    let write = cluster.write(client);
    cluster.wait(write).unwrap_err();
    assert!(!cluster.status(3).member);
    cluster.operate().mount(new, ms(0));
    cluster.commit(client, 1);
    let refusal = Verdict::Refused(Objection::Retired);
    assert_eq!(cluster.change(replace(old)), refusal);
}

#[test]
fn of_two_removals_that_would_leave_nobody_one_is_refused() {
    let mut cluster = cluster(2);
    let removals = [1, 2].map(|id| cluster.operate().order(remove(id), FOREVER));
    let outcomes = removals.map(|removal| cluster.verdict(removal));
    let refusal = Verdict::Refused(Objection::LastVoter);
    assert_eq!(outcomes, [Verdict::Done, refusal]);
    assert_eq!(cluster.voters_at(2), [2]);
}

#[test]
fn a_removal_that_would_leave_no_live_quorum_is_refused() {
    let mut cluster = cluster(3);
    cluster.crash(3);
    cluster.run_for(ms(10));
    let refusal = Verdict::Refused(Objection::NoLiveQuorum);
    assert_eq!(cluster.change(remove(2)), refusal);
    assert_eq!(cluster.change(remove(3)), Verdict::Done);
}

#[test]
fn a_change_sent_to_an_isolated_coordinator_changes_nothing() {
    let mut cluster = cluster(3);
    cluster.isolate(1, FOREVER);
    cluster.operate().order(remove(3), ms(30));
    cluster.run_for(ms(30));
    cluster.heal();
    cluster.run_for(ms(500));
    cluster.restart(1);
    cluster.converge();
    assert_eq!(cluster.status(1).epoch, 0);
}
