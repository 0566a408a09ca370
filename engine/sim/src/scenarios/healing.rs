//! Damage, rollbacks and empty disks.

use baton_core::protocol::{Condition, Record};
use baton_core::{AbstainReason, Shortfall, Slot};
use baton_wal::Replayed;
use baton_wal::simulation::{Fault, SECTOR, locate};

use super::*;
use crate::damage::empty_disk;

fn latest(shape: &mut Shape) {
    shape.builds = [Build::Latest; 7];
    shape.settings.log.segment_bytes = 64 * SLOT_BYTES;
    shape.settings.healing.rejoin_cluster = Some(1);
}

impl Cluster {
    fn expect_damage(&mut self, id: u16) -> DiskId {
        let (disk, shard) = (
            self.node(id).machine.disk.id,
            self.world.shape.shards.first(),
        );
        self.world.checks[shard].losses.on_fault(disk);
        disk
    }

    /// Flips a bit in the record that has the node's vote in `slot`.
    fn damage_vote(&mut self, id: u16, slot: Slot) {
        self.expect_damage(id);
        let (files, mut found) = (&self.store(id).files, None);
        files.scan(2 * SLOT_BYTES, |it| {
            if let Replayed::Record(at, bytes) = it
                && matches!(Record::decode(bytes), Some(Record::Vote(vote, _)) if vote.slot == slot)
            {
                found = Some(at);
            }
        });
        let at = found.expect("it has voted there");
        let ((file, sectors), within) = (locate(at, 0), at.to_bits() as usize % SECTOR);
        let offset = sectors.start * SECTOR + within + 20;
        files
            .volume
            .inject(&file, Fault::FlipBit { offset, bit: 0 });
    }

    fn lose_log(&mut self, id: u16) {
        self.crash(id);
        self.expect_damage(id);
        self.store(id).files.volume.wipe();
    }

    #[track_caller]
    fn await_healed(&mut self) {
        let is_sound =
            |it: &Self, id| it.status(id).voter && it.status(id).condition == Condition::Sound;
        self.run_until("healing", |it| {
            (1..=it.world.shape.nodes).all(|id| is_sound(it, id))
        });
        self.converge();
    }

    fn last_shortfall(&self) -> Option<Shortfall> {
        self.world
            .notices
            .iter()
            .rev()
            .find_map(|(_, notice)| match notice {
                Notice::Stuck { shortfall, .. } => Some(*shortfall),
                _ => None,
            })
    }

    /// Has `count` writes acknowledged, and returns the slot of the first.
    fn commit_from(&mut self, client: usize, count: u64) -> Slot {
        let first = self.status(1).decided;
        self.commit(client, count);
        first
    }
}

#[test]
fn two_nodes_mend_each_other_in_place_right_after_a_power_cut() {
    let mut cluster = cluster_with(3, latest);
    let client = cluster.settled_client(1);
    cluster.crash(3);
    let first = cluster.commit_from(client, 6);
    (1..=2).for_each(|id| cluster.stop(id, Stop::PowerLoss, FOREVER));
    cluster.damage_vote(1, first + 1);
    cluster.damage_vote(2, first + 3);
    (1..=3).for_each(|id| cluster.restart(id));
    cluster.await_healed();
    assert_eq!(cluster.read_at(3).steps, 7);
    assert_eq!(cluster.seen(Seen::AbstentionsForHoles), 0);
}

#[test]
fn a_vote_that_two_have_lost_is_not_taken_for_none() {
    let mut cluster = cluster_with(3, latest);
    let client = cluster.settled_client(1);
    cluster.crash(3);
    let slot = cluster.commit_from(client, 1);
    for id in 1..=2 {
        cluster.stop(id, Stop::Clean, FOREVER);
        cluster.damage_vote(id, slot);
    }
    (1..=3).for_each(|id| cluster.restart(id));
    cluster.run_until("the alarm", |it| it.last_shortfall().is_some());
    assert!(
        matches!(cluster.last_shortfall(), Some(Shortfall::Values(it) | Shortfall::Votes(it)) if it.start == slot)
    );
    assert!((1..=3).all(|id| cluster.status(id).applied == slot));
}

#[test]
fn a_value_that_rots_while_it_waits_on_disk_is_fetched_again() {
    let mut cluster = lagging_coordinator(20, |shape| {
        latest(shape);
        shape.settings.log.cache_bytes = 400;
    });
    let client = cluster.settled_client(3);
    let slot = cluster.commit_from(client, 20);
    cluster.damage_vote(1, slot + 2);
    cluster.heal();
    cluster.await_healed();
    assert_eq!(cluster.status(1).damage_found, 1);
}

#[test]
fn a_lost_log_is_readmitted_only_by_a_quorum_of_the_others() {
    let mut cluster = cluster_with(3, latest);
    let client = cluster.settled_client(1);
    cluster.crash(2);
    cluster.lose_log(3);
    cluster.restart(3);
    cluster.run_until("the alarm", |it| it.last_shortfall().is_some());
    assert_eq!(cluster.coordinator(), None);
    cluster.restart(2);
    cluster.await_healed();
    cluster.crash(2);
    cluster.commit(client, 1);
}

#[test]
fn a_node_that_has_gone_back_forms_no_quorum_with_one_that_knows() {
    let mut cluster = cluster_with(3, latest);
    let client = cluster.settled_client(1);
    cluster.stop(2, Stop::Clean, FOREVER);
    let copy = cluster.store(2).files.copy();
    cluster.restart(2);
    cluster.run_for(ms(5));
    cluster.crash(3);
    let written = cluster.commit(client, 1);
    (1..=2).for_each(|id| cluster.crash(id));
    let disk = cluster.expect_damage(2);
    cluster.world.checks[ShardId::new(0)]
        .losses
        .on_rollback(disk);
    cluster.store(2).files.volume.roll_back_to(&copy.volume);

    (2..=3).for_each(|id| cluster.restart(id));
    cluster.run_for(ms(1000));
    let witness = NodeId::new(3);
    assert!(cluster.has_noted(2, Notice::Abstaining(AbstainReason::RolledBack { witness })));
    assert_eq!(cluster.coordinator(), None);
    cluster.restart(1);
    cluster.await_healed();
    assert_eq!(cluster.read_at(2), written);
}

/// Runs are deterministic, so a second cluster that stops halfway holds an image of the first.
#[test]
fn a_coordinator_that_is_resumed_from_an_image_does_not_decide_a_slot_again() {
    let [(mut cluster, client), (mut image, _)] = [(); 2].map(|()| {
        let mut cluster = cluster_with(3, latest);
        cluster.crash(3);
        let client = cluster.settled_client(2);
        cluster.run_for(ms(300));
        (cluster, client)
    });
    let written = cluster.commit(client, 1);
    cluster.run_for(ms(200));
    // It writes more than before, to connections that are dead.
    cluster.isolate(1, ms(30));
    std::mem::swap(cluster.node(1), image.node(1));
    let disk = cluster.expect_damage(1);
    cluster.world.checks[ShardId::new(0)]
        .losses
        .on_rollback(disk);
    for _ in 0..3 {
        let own = cluster.client(&[1]);
        cluster.write(own);
        cluster.run_for(ms(5));
    }
    cluster.run_for(ms(15));
    cluster.world.connect(NodeId::new(1));
    cluster.run_until("the rollback be found", |it| !it.status(1).voter);
    cluster.run_for(ms(200));
    cluster.restart(1);
    cluster.restart(3);
    cluster.await_healed();
    assert!(cluster.read_at(3).steps >= written.steps);
}

#[test]
fn one_intact_copy_of_the_last_write_of_an_idle_shard_is_enough() {
    let mut cluster = cluster_with(3, latest);
    let client = cluster.settled_client(1);
    let slot = cluster.commit_from(client, 1);
    cluster.run_for(ms(200));
    (1..=3).for_each(|id| cluster.stop(id, Stop::PowerLoss, FOREVER));
    (1..=2).for_each(|id| cluster.damage_vote(id, slot));
    (1..=3).for_each(|id| cluster.restart(id));
    cluster.await_healed();
    assert_eq!(cluster.read_at(1).steps, 2);
}

#[test]
fn a_fenced_voter_helps_to_readmit_another() {
    let mut cluster = cluster_with(3, latest);
    let client = cluster.settled_client(1);
    cluster.node(2).machine.volatile.shards[ShardId::new(0)].is_faulty = true;
    cluster.commit(client, 1);
    cluster.run_until("the fence", |it| {
        it.status(2).condition == Condition::Fenced
    });
    cluster.lose_log(3);
    cluster.restart(3);
    cluster.run_until("the readmission", |it| it.status(3).voter);
}

#[test]
fn a_lost_log_is_readmitted_where_the_files_hold_back_a_level_that_has_risen() {
    let mut cluster = cluster_with(3, latest);
    (1..=2).for_each(|id| cluster.restart_with(id, Build::HeldBack));
    cluster.lose_log(3);
    cluster.restart_with(3, Build::HeldBack);
    cluster.await_healed();
}

#[test]
fn at_the_first_level_a_hole_is_mended_in_place_within_a_window() {
    let mut cluster = cluster_with(3, |it| it.settings.log.segment_bytes = 64 * SLOT_BYTES);
    let client = cluster.settled_client(1);
    let slot = cluster.commit_from(client, 2);
    cluster.stop(3, Stop::Clean, FOREVER);
    cluster.damage_vote(3, slot);
    cluster.restart(3);
    cluster.await_healed();
    assert_eq!(cluster.status(3).min_level, Level::FIRST);
}

#[test]
fn a_peer_that_has_missed_many_starts_accuses_nobody() {
    let mut cluster = cluster_with(3, latest);
    cluster.crash(3);
    for _ in 0..40 {
        cluster.restart(2);
        cluster.run_for(ms(5));
    }
    cluster.restart(3);
    cluster.await_healed();
    assert_eq!(cluster.status(2).damage_found, 0);
}

#[test]
fn two_empty_disks_do_not_evict_each_other_in_turn() {
    let mut cluster = cluster_with(3, latest);
    let disks = [(); 2].map(|()| empty_disk(&mut cluster, NodeId::new(3)));
    for disk in disks.into_iter().cycle().take(6) {
        cluster.operate().mount(disk, ms(0));
        cluster.run_for(ms(1000));
    }
    cluster.await_healed();
    assert_eq!(cluster.status(1).epoch, 2);
}

#[test]
fn an_intact_vote_does_not_pass_for_the_last_if_a_later_one_is_lost() {
    let mut cluster = cluster_with(3, latest);
    let client = cluster.settled_client(1);
    // Node 1 votes alone, and then for another value with node 2.
    cluster.intercept(|from, _, it| from == 1 && matches!(it, Message::Accept(_)));
    let slot = cluster.status(1).decided;
    cluster.write(client);
    cluster.run_for(ms(5));
    cluster.crash(1);
    cluster.intercept(|_, to, it| to == 3 && matches!(it, Message::Accept(_)));
    cluster.await_coordinator(2);
    let other = cluster.client(&[2]);
    cluster.write(other);
    cluster.run_for(ms(5));
    cluster.intercept(|from, to, it| match it {
        Message::Accept(_) => to == 3,
        Message::Activate(_) => from == 1,
        Message::Accepted { .. } => true,
        _ => false,
    });
    cluster.node(1).machine.core_stopped_until = FOREVER;
    cluster.restart(1);
    cluster.run_for(ms(2));
    cluster.stop(1, Stop::Clean, FOREVER);
    cluster.crash(2);
    cluster.damage_vote(1, slot);

    cluster.intercept(|_, _, _| false);
    cluster.restart(1);
    cluster.run_until("the alarm", |it| it.last_shortfall().is_some());
    assert_eq!(cluster.status(1).applied, slot);
}

#[test]
fn a_connection_that_opens_anew_does_not_cost_a_readmission_its_attempt() {
    let mut cluster = cluster_with(3, latest);
    cluster.settled_client(1);
    cluster.run_for(ms(100));
    let lost = cluster.intercept(|_, to, it| to == 2 && matches!(it, Message::Hold(_)));
    cluster.lose_log(3);
    cluster.restart(3);
    cluster.run_until("the attempt", |_| !lost.borrow().is_empty());
    cluster.intercept(|_, _, _| false);
    cluster.world.connect(NodeId::new(2));
    let epoch = |it: &Cluster| it.world.checks.first().epochs.latest().epoch;
    let before = epoch(&cluster);
    cluster.run_for(ms(10));
    assert!(epoch(&cluster) > before);
}
