//! The membership changes of a random run.

use std::time::Duration;

use baton_tuning::NodeId;

use super::cluster::Cluster;
use super::coverage::Seen;
use super::operator::{self, Order, Remount, Status};
use super::shape::pick;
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
        Self {
            longest_gap: ms(pick(random, &[15, 40, 80])),
            moves,
            anchors: founders.into_iter().collect(),
            trend: Trend::Growing,
            resizing: None,
        }
    }

    /// Makes one move, against `victim` if it needs one.
    pub fn step(&mut self, cluster: &mut Cluster, victim: NodeId) {
        let world = &mut cluster.world;
        let chosen = pick(&mut world.random, &self.moves);
        let patience = pick(&mut world.random, &[ms(15), ms(100), FOREVER, FOREVER]);
        trace!(world, "churn: {chosen:?} at node {victim}");
        match chosen {
            Move::Add => _ = add_any(cluster, patience),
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
        let voters = world.checks.epochs.latest().membership().voters;
        if voters.len() == usize::from(world.shape.machines()) {
            self.trend = Trend::Shrinking;
        } else if self.trend == Trend::Shrinking && voters.len() <= world.shape.nodes.into() {
            self.trend = Trend::Growing;
            let has_grown = world.shape.spares > 0;
            (world.coverage).add(Seen::ResizesThereAndBack, has_grown.into());
        }
        self.resizing = match self.trend {
            Trend::Growing => add_any(cluster, FOREVER),
            Trend::Shrinking => {
                let candidates = voters.without(self.anchors);
                let id = Some(victim).filter(|&id| candidates.contains(id));
                let id = id.or(candidates.iter().next());
                id.map(|id| cluster.operate().order(Change::Remove { id }, FOREVER))
            }
        };
    }
}

/// Adds a machine that is no member, if there is one.
fn add_any(cluster: &mut Cluster, patience: Duration) -> Option<Order> {
    let world = &mut cluster.world;
    let configuration = world.checks.epochs.latest();
    let outsiders = world
        .shape
        .ids()
        .filter(|&id| configuration.member(id).is_none());
    let id = world.random.choice(outsiders.collect::<Vec<_>>())?;
    let disk = cluster.operator.format(id);
    // Otherwise it is as if its address were mistyped.
    if world.percent(90) {
        let downtime = world.up_to(ms(30));
        cluster.operate().mount(disk, downtime);
    }
    Some(cluster.operate().order(operator::add(disk), patience))
}
