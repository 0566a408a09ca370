//! Once faults stop, the cluster heals if it can, and otherwise says what it lacks.

use baton_core::protocol::Condition;
use baton_core::{Level, Notice, Span};
use baton_tuning::ShardId;

use super::checks::membership::{has_quorum, members};
use super::cluster::Cluster;
use super::coverage::Seen;
use super::damage::{Reach, empty_disk};
use super::disk::DiskId;
use super::survey::Survey;
use super::{ms, us};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Outcome {
    Healed,
    Stuck,
}

pub fn await_healing(cluster: &mut Cluster, reach: Reach) -> Outcome {
    let (shards, mut outcome) = (cluster.world.shape.shards, Outcome::Healed);
    let mut next_survey = cluster.world.now;
    cluster.run_until("the healing of all that can be healed", |it| {
        if it.world.now < next_survey {
            return false;
        }
        next_survey = it.world.now + ms(50);
        // Here a handshake can be lost, or overtaken by the end of the connection before it.
        if it
            .world
            .checks
            .iter()
            .any(|it| it.epochs.in_force().level < Level::LATEST)
        {
            it.world.shape.ids().for_each(|id| it.world.connect(id));
        }
        replace_retired_disks(it);
        let has_said_so = it
            .world
            .notices
            .iter()
            .any(|it| matches!(it.1, Notice::Stuck { .. }));
        if reach == Reach::Anywhere && has_said_so && !shards.ids().all(|shard| can_heal(it, shard))
        {
            outcome = Outcome::Stuck;
            return true;
        }
        shards.ids().all(|shard| is_healed(it, shard))
    });
    (cluster.world.coverage).count(match (outcome, reach) {
        (Outcome::Stuck, _) => Seen::RunsStuck,
        (Outcome::Healed, Reach::Anywhere) => Seen::SpreadDamageHealed,
        (Outcome::Healed, Reach::Minority) => Seen::MinoritiesHealed,
    });
    outcome
}

/// A disk that has lost its place on any shard needs a person, who empties it.
fn replace_retired_disks(cluster: &mut Cluster) {
    for node in cluster.world.shape.ids() {
        let disk = cluster.node(node.get()).machine.disk.id;
        if cluster
            .world
            .checks
            .iter()
            .any(|it| it.epochs.is_retired(disk))
        {
            let empty = empty_disk(cluster, node);
            cluster.operate().mount(empty, us(0));
        }
    }
}

/// Every machine is a sound member, and scrubbing has left no hole and no damaged snapshot.
fn is_healed(cluster: &Cluster, shard: ShardId) -> bool {
    let checks = &cluster.world.checks[shard];
    let is_sound = cluster.nodes.iter().all(|node| {
        let (disk, status) = (
            node.machine.disk.id,
            node.replica(shard).map(|it| it.status()),
        );
        status.is_some_and(|it| it.voter && it.condition == Condition::Sound)
            && members(checks.epochs.latest()).any(|it| it == disk)
            && !checks.losses.is_unaware(disk)
    });
    is_sound
        && cluster.nodes.iter().all(|node| {
            let store = &node.machine.disk.stores[shard];
            !Survey::of(&store.files).has_holes && store.snapshot().is_none_or(|it| !it.damaged)
        })
}

/// Whether the disks alone hold enough: a quorum that can vote, a state to start from, and for each
/// later slot either its decision or a quorum that remembers its votes.
fn can_heal(cluster: &Cluster, shard: ShardId) -> bool {
    let configuration = cluster.world.checks[shard].epochs.latest();
    let node = |disk: DiskId| &cluster.nodes[usize::from(disk.node.get()) - 1];
    let survey = |disk| {
        (
            disk,
            Survey::of(&node(disk).machine.disk.stores[shard].files),
        )
    };
    let surveys = std::collections::BTreeMap::from_iter(members(configuration).map(survey));
    let can_vote = |disk| {
        let has_memory = node(disk)
            .replica(shard)
            .is_none_or(|it| it.inspect().has_memory);
        has_memory && !surveys[&disk].is_unbounded
    };
    let Some(base) = surveys.values().filter_map(Survey::base).max() else {
        return false;
    };
    let end = surveys
        .values()
        .map(|it| it.end)
        .fold(configuration.start, Ord::max);
    let is_recoverable = |slot| {
        let remembers = |disk| can_vote(disk) && surveys[&disk].remembers(slot);
        surveys.values().any(|it| it.has_decision(slot))
            || (slot >= configuration.start && has_quorum(configuration, remembers))
    };
    has_quorum(configuration, can_vote) && Span::new(base, end).slots().all(is_recoverable)
}
