//! Membership changes, under load.

use std::fs;

use baton_engine::{Cluster, NodeId};
use rustix::process::Signal;

use crate::harness::{Counter, Outcome, TableClient, Testbed, compacting, local, run};

/// A testbed with ports for five nodes, whose file lists as many as the test has got to.
struct Growing {
    bed: Testbed,
    full: String,
}

impl Growing {
    fn running(plan: baton_engine::LocalCluster, founders: u16) -> Self {
        let bed = Testbed::unformatted(plan);
        let full = fs::read_to_string(&bed.file).unwrap();
        let mut growing = Self { bed, full };
        growing.list(1..=founders);
        for id in 1..=founders {
            run(growing.bed.node_command("init", id)).success();
        }
        growing.bed.start_all();
        growing
    }

    fn list(&mut self, ids: impl IntoIterator<Item = u16> + Clone) {
        let is_listed = |table: &&str| {
            !table.starts_with("[node]]")
                || ids
                    .clone()
                    .into_iter()
                    .any(|id| table.contains(&format!("id = {id}\n")))
        };
        let tables = Vec::from_iter(self.full.split("\n[").filter(is_listed));
        fs::write(&self.bed.file, tables.join("\n[")).unwrap();
        self.bed.cluster = Cluster::load(&self.bed.file).unwrap();
    }
}

fn member(bed: &Testbed, verb: &str, id: u16) -> Outcome {
    run(bed.command(["member", verb, "--node", &id.to_string()]))
}

fn await_voters(bed: &Testbed, at: u16, voters: &[u16]) {
    let voters = Vec::from_iter(voters.iter().copied().map(NodeId::new));
    bed.await_status(at, &format!("the voters {voters:?}"), |shard| {
        shard.voters == voters
    });
}

#[test]
fn three_nodes_become_five_and_then_three_others_without_a_lost_request() {
    let mut growing = Growing::running(compacting(5).shards(2), 3);
    growing.bed.client().fill(0..200, 1000);
    let counter = Counter::start(growing.bed.client(), "counter");
    for id in [4, 5] {
        growing.list(1..=id);
        member(&growing.bed, "add", id).success();
        growing.bed.start(id);
        await_voters(&growing.bed, id, &Vec::from_iter(1..=id));
        counter.await_progress();
    }
    for id in [1, 2] {
        member(&growing.bed, "remove", id).success();
        counter.await_progress();
        growing.bed.stop(id);
        growing.list(id + 1..=5);
    }
    let count = counter.finish();
    let bed = &mut growing.bed;
    bed.kill_all();
    bed.start(4);
    bed.start(5);
    bed.client().assert_holds("counter", count.to_string());
    bed.client().assert_filled(0..200, 1000);
}

#[test]
fn a_voter_serves_with_one_that_joined_while_it_was_paused() {
    let mut growing = Growing::running(compacting(5).shards(2), 3);
    growing.bed.process(1).pause();
    // What is sent to a paused node waits in its sockets, so these must not carry the news.
    for id in [2, 3] {
        growing.bed.kill(id);
        growing.bed.start(id);
    }
    growing.list(1..=4);
    let bed = &mut growing.bed;
    member(bed, "add", 4).success();
    bed.start(4);
    await_voters(bed, 4, &[1, 2, 3, 4]);
    member(bed, "remove", 3).success();
    bed.stop(3);
    bed.client_of(4).fill(0..200, 1000);
    bed.await_status(4, "compaction", |shard| shard.compacted.get() > 5);
    bed.kill(2);

    bed.process(1).signal(Signal::CONT);
    await_voters(bed, 1, &[1, 2, 4]);
    bed.client_of(4).set("key", "voters 1 and 4 serve");
    // Only a recovery link can bring the snapshot.
    bed.await_status(1, "a snapshot", |shard| shard.snapshots_installed > 0);
    bed.client_of(1).assert_filled(0..200, 1000);
}

#[test]
fn a_node_that_its_peers_cannot_dial_calls_them() {
    let mut growing = Growing::running(local(5), 3);
    growing.list(1..=4);
    let spare = growing.bed.address(4);
    growing.list(1..=3);
    let bed = &mut growing.bed;
    bed.stop(3);
    bed.edit_file(&bed.address(3), &spare);
    bed.cluster = Cluster::load(&bed.file).unwrap();
    bed.start(3);
    bed.kill(1);
    bed.client_of(3).set("key", "node 2 has the old address");
}

#[test]
fn a_replaced_disk_never_votes_again_and_its_successor_does() {
    let mut bed = Testbed::running(compacting(3));
    let counter = Counter::start(bed.client(), "counter");
    counter.await_progress();
    bed.kill(3);
    member(&bed, "replace", 3).assert_fails(1, &["empty data directory"]);
    let (old, new) = (bed.dir().join("old"), bed.dir().join("new"));
    fs::rename(bed.data(3), &old).unwrap();
    member(&bed, "replace", 3).success();
    assert!(member(&bed, "replace", 3).success().contains("already"));
    bed.start(3);
    await_voters(&bed, 3, &[1, 2, 3]);
    bed.kill(1);
    counter.await_progress();
    counter.finish();

    bed.kill(3);
    fs::rename(bed.data(3), &new).unwrap();
    fs::rename(&old, bed.data(3)).unwrap();
    bed.start(3);
    bed.await_status(3, "that it is out", |shard| !shard.member && !shard.voter);
    bed.await_status(2, "no quorum", |shard| shard.coordinator.is_none());
}

#[test]
fn a_replaced_node_that_still_runs_does_not_keep_its_successor_out() {
    let mut growing = Growing::running(compacting(5), 3);
    growing.bed.client().fill(0..60, 1000);
    for id in [1, 2] {
        (growing.bed).await_status(id, "compaction", |shard| shard.compacted.get() > 5);
    }
    // The new node 3 takes the address and the directory that were made for node 4.
    growing.list([1, 2, 4]);
    let bed = &mut growing.bed;
    bed.edit_file("id = 4\n", "id = 3\n");
    bed.cluster = Cluster::load(&bed.file).unwrap();
    member(bed, "replace", 3).success();
    bed.spawn(4, bed.node_command("serve", 3));
    await_voters(bed, 3, &[1, 2, 3]);
    bed.kill(1);
    bed.client_of(3).assert_filled(0..60, 1000);
}

#[test]
fn a_wiped_node_is_told_to_be_replaced_by_a_peer_that_joined_later() {
    let mut bed = Testbed::running(local(3));
    let wipe = |bed: &mut Testbed, id| {
        bed.kill(id);
        fs::remove_dir_all(bed.data(id)).unwrap();
    };
    wipe(&mut bed, 2);
    member(&bed, "replace", 2).success();
    bed.start(2);
    await_voters(&bed, 2, &[1, 2, 3]);
    bed.kill(1);
    wipe(&mut bed, 3);
    run(bed.node_command("init", 3)).success();
    run(bed.node_command("serve", 3)).assert_fails(1, &["must not vote", "member replace"]);
}

#[test]
fn a_joiner_counts_toward_no_quorum_until_it_has_caught_up() {
    let plan = local(3)
        .set("recovery", "budget", "0B/s")
        .set("batching", "window", 2);
    let mut growing = Growing::running(plan, 1);
    growing.bed.client().fill(0..50, 10);
    growing.list(1..=2);
    let bed = &mut growing.bed;
    member(bed, "add", 2).success();
    bed.start(2);
    bed.await_status(2, "a lagging joiner", |shard| {
        shard.member && shard.recovering
    });
    bed.client().fill(50..60, 10);
    await_voters(bed, 1, &[1]);
    bed.kill(2);
    bed.client().fill(60..70, 10);
}

#[test]
fn a_node_added_with_a_mistyped_address_does_no_harm_and_can_be_removed() {
    let mut growing = Growing::running(local(5), 3);
    growing.list(1..=4);
    let bed = &mut growing.bed;
    // Nothing ever listens at node 4's address.
    member(bed, "add", 4).success();
    bed.kill(3);
    bed.client().set("key", "two of three are still a quorum");
    member(bed, "remove", 4).success();
    bed.await_status(1, "no joiner", |shard| shard.joiners.is_empty());
    assert!(
        member(bed, "remove", 4)
            .success()
            .contains("is not a member")
    );
}

#[test]
fn a_change_that_would_leave_no_live_quorum_or_no_member_is_refused() {
    let mut bed = Testbed::running(local(3));
    bed.kill(3);
    bed.await_log(1, "peer out of reach");
    member(&bed, "remove", 2).assert_fails(1, &["no live quorum"]);
    assert_eq!(bed.status(1).epoch, 0);
    member(&bed, "remove", 3).success();
    member(&bed, "remove", 2).success();
    member(&bed, "remove", 1).assert_fails(1, &["no voter would be left"]);
    bed.client().set("key", "the last node serves alone");
}

#[test]
fn a_node_moves_to_another_address() {
    let mut growing = Growing::running(local(5), 3);
    let spare = {
        growing.list(1..=4);
        growing.bed.address(4)
    };
    growing.list(1..=3);
    let bed = &mut growing.bed;
    bed.stop(3);
    bed.edit_file(&bed.address(3), &spare);
    bed.cluster = Cluster::load(&bed.file).unwrap();
    member(bed, "move", 3).success();
    bed.start(3);
    bed.kill(1);
    bed.client_of(3).set("key", "through the new address");
}

#[test]
fn a_cluster_is_not_founded_with_an_even_number_of_nodes() {
    let bed = Testbed::unformatted(local(2));
    run(bed.node_command("init", 1)).assert_fails(2, &["1, 3, 5 or 7"]);
}
