//! The membership changes of a random run.

use std::collections::BTreeMap;
use std::time::Duration;

use baton_tuning::NodeId;

use super::cluster::Cluster;
use super::coverage::Seen;
use super::disk::DiskId;
use super::operator::{self, Order, Remount, Status};
use super::shape::pick;
use super::shards::Shards;
use super::world::CrashPoint;
use super::{FOREVER, ms};
use baton_core::NodeSet;
use baton_core::protocol::Change;

#[derive(Clone, Copy, Debug)]
enum Move {
    Add,
    Remove,
    Replace,
    /// A machine starts from another of the disks that it has had.
    SwapDisk,
    /// The next step of growing to all the machines, and shrinking back.
    Resize,
    CrashAtPoint,
}

const MOVES: [Move; 6] = [
    Move::Add,
    Move::Remove,
    Move::Replace,
    Move::SwapDisk,
    Move::Resize,
    Move::CrashAtPoint,
];

const CRASH_POINTS: [CrashPoint; 3] = [
    CrashPoint::Held,
    CrashPoint::VotedForBarrier,
    CrashPoint::EnteredEpoch,
];

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
enum Trend {
    Growing,
    Shrinking,
}

pub struct Churn {
    pub longest_gap: Duration,
    moves: Vec<Move>,
    /// They are never removed or replaced, so that at most half the voters are fragile.
    anchors: NodeSet,
    trend: Trend,
    resizing: Option<Order>,
    /// The disk with which each machine was last to be added.
    added: BTreeMap<NodeId, DiskId>,
}

impl Churn {
    pub fn new(cluster: &mut Cluster) -> Self {
        cluster.operator.remount = Remount::Quorums;
        cluster.operate().wake();
        let world = &mut cluster.world;
        let mut founders: Vec<_> = world.shape.founders().iter().collect();
        world.random.shuffle(&mut founders);
        founders.truncate(2 * cluster.operator.fragile.len());
        let random = &mut world.random;
        let mut moves = match random.u8(..3) {
            0 => vec![Move::Resize; 4],
            1 => vec![Move::Add, Move::Remove],
            _ => vec![Move::Replace, Move::SwapDisk],
        };
        moves.extend((0..random.u8(..4)).map(|_| pick(random, &MOVES)));
        if let Shards::Several(_) = world.shape.shards {
            // After an unfinished replacement, two shards may each need another disk of one machine.
            let replacements = moves.iter_mut().filter(|it| matches!(it, Move::Replace));
            replacements.for_each(|it| *it = Move::Resize);
        }
        Self {
            longest_gap: ms(pick(random, &[15, 40, 80])),
            moves,
            anchors: founders.into_iter().collect(),
            trend: Trend::Growing,
            resizing: None,
            added: BTreeMap::new(),
        }
    }

    /// Makes one move, against `victim` if it needs one.
    pub fn step(&mut self, cluster: &mut Cluster, victim: NodeId) {
        let world = &mut cluster.world;
        let chosen = pick(&mut world.random, &self.moves);
        let patience = pick(&mut world.random, &[ms(15), ms(100), FOREVER, FOREVER]);
        let first = &world.checks.first().epochs.latest().members;
        let differ = world
            .checks
            .iter()
            .any(|it| it.epochs.latest().members != *first);
        (world.coverage).add(Seen::ShardsWithDifferentMembers, differ.into());
        trace!(world, "churn: {chosen:?} at node {victim}");
        match chosen {
            Move::Add if world.shape.kind.is_named() && world.percent(40) => {
                _ = self.add_any(cluster, operator::add_read_replica, patience)
            }
            Move::Add => _ = self.add_any(cluster, operator::add, patience),
            Move::Remove | Move::Replace if self.anchors.contains(victim) => {}
            Move::Remove => {
                _ = cluster
                    .operate()
                    .order(Change::Remove { id: victim }, patience)
            }
            Move::Replace => {
                let disk = cluster.operator.format(victim);
                // Otherwise the old disk runs on, and has a vote on its own replacement.
                if cluster.world.percent(70) {
                    let downtime = cluster.world.up_to(ms(50));
                    cluster.operate().mount(disk, downtime);
                }
                cluster.operate().order(operator::replace(disk), patience);
            }
            Move::SwapDisk => {
                let unmounted = &cluster.operator.unmounted;
                if let Some(disk) = world.random.choice(unmounted).map(|it| it.id) {
                    cluster.operate().mount(disk, Duration::ZERO);
                }
            }
            Move::Resize => self.resize(cluster, victim),
            Move::CrashAtPoint => world.crash_at = Some(pick(&mut world.random, &CRASH_POINTS)),
        }
    }

    fn resize(&mut self, cluster: &mut Cluster, victim: NodeId) {
        let status = self.resizing.map(|order| cluster.operator.status(order));
        if matches!(status, Some(Status::Asking { .. })) {
            return;
        }
        let world = &mut cluster.world;
        let voters = world.checks.first().epochs.latest().membership().voters;
        if voters.len() == usize::from(world.shape.machines()) {
            self.trend = Trend::Shrinking;
        } else if self.trend == Trend::Shrinking && voters.len() <= world.shape.nodes.into() {
            self.trend = Trend::Growing;
            let has_grown = world.shape.spares > 0;
            (world.coverage).add(Seen::ResizesThereAndBack, has_grown.into());
        }
        self.resizing = match self.trend {
            Trend::Growing => self.add_any(cluster, operator::add, FOREVER),
            Trend::Shrinking => {
                let candidates = voters.without(self.anchors);
                let id = Some(victim).filter(|&id| candidates.contains(id));
                let id = id.or(candidates.iter().next());
                id.map(|id| cluster.operate().order(Change::Remove { id }, FOREVER))
            }
        };
    }

    /// Adds a machine that is no member of some shard, if there is one.
    fn add_any(
        &mut self,
        cluster: &mut Cluster,
        how: fn(DiskId) -> Change,
        patience: Duration,
    ) -> Option<Order> {
        let world = &mut cluster.world;
        let is_outsider = |&id: &NodeId| {
            world
                .checks
                .iter()
                .any(|it| it.epochs.latest().member(id).is_none())
        };
        let outsiders = Vec::from_iter(world.shape.ids().filter(is_outsider));
        let id = world.random.choice(outsiders)?;
        if let Shards::Several(_) = world.shape.shards {
            // A machine gets another disk only once no shard can need the one before.
            let is_founder = world.shape.founders().contains(id);
            match self.added.get(&id) {
                Some(&disk) if !world.is_retired(disk) => {
                    return Some(cluster.operate().order(how(disk), patience));
                }
                None if is_founder && !world.is_retired(DiskId::founder(id)) => return None,
                _ => {}
            }
        }
        let disk = cluster.operator.format(id);
        self.added.insert(id, disk);
        // Otherwise it is as if its address were mistyped.
        if world.percent(90) {
            let downtime = world.up_to(ms(30));
            cluster.operate().mount(disk, downtime);
        }
        Some(cluster.operate().order(how(disk), patience))
    }
}
