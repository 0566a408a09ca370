//! The person who changes the membership: asks as `baton member` does, and
//! moves disks between the machines.

use std::collections::{BTreeMap, BTreeSet};
use std::time::Duration;

use baton_tuning::{NodeId, ShardId};

use super::checks::membership::{Epochs, has_quorum, members, voters};
use super::coverage::Seen;
use super::disk::{Disk, DiskId};
use super::event::Event;
use super::node::{Node, Stop};
use super::shards::{PerShard, Shards};
use super::world::World;
use super::{FOREVER, ms};
use baton_core::protocol::{Access, Change, ClientId, Request, Verdict};
use baton_core::{Epoch, NodeSet};
use baton_core::{Input, Level};

const ASK_EVERY: Duration = ms(10);

/// One run of `baton member`.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Order(usize);

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Status {
    Asking { until: Duration },
    Interrupted,
    Ended(Verdict),
}

struct Attempt {
    change: Change,
    /// Each shard's latest epoch when it was ordered.
    epochs: PerShard<Epoch>,
    /// The shards that have not called it done.
    unfinished: BTreeSet<ShardId>,
    status: Status,
}

/// Which disks the operator brings back from those set aside unasked.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum Remount {
    #[default]
    None,
    /// Only those that a configuration has no quorum without. The others are as good as lost.
    Quorums,
    Members,
}

pub struct Operator {
    pub remount: Remount,
    /// The minority whose snapshots may be damaged, and that no quorum may rest on.
    pub fragile: NodeSet,
    pub unmounted: Vec<Disk>,
    shards: Shards,
    formatted: u32,
    orders: Vec<Attempt>,
    calls: BTreeMap<ClientId, (NodeId, Order)>,
    is_awake: bool,
}

impl Operator {
    pub fn new(shards: Shards) -> Self {
        Self {
            remount: Remount::default(),
            fragile: NodeSet::default(),
            unmounted: Vec::new(),
            shards,
            formatted: 0,
            orders: Vec::new(),
            calls: BTreeMap::new(),
            is_awake: false,
        }
    }

    pub fn status(&self, order: Order) -> Status {
        self.orders[order.0].status
    }

    pub fn is_asking(&self) -> bool {
        let mut statuses = self.orders.iter().map(|it| it.status);
        statuses.any(|status| matches!(status, Status::Asking { .. }))
    }

    /// Puts an empty disk aside.
    pub fn format(&mut self, node: NodeId) -> DiskId {
        self.formatted += 1;
        let id = DiskId::joiner(node, self.formatted);
        self.unmounted.push(Disk::new(id, self.shards));
        id
    }
}

pub fn add(disk: DiskId) -> Change {
    Change::Add {
        id: disk.node,
        disk: disk.identity(),
        address: disk.to_string(),
    }
}

pub fn add_read_replica(disk: DiskId) -> Change {
    Change::AddReadReplica {
        id: disk.node,
        disk: disk.identity(),
        address: disk.to_string(),
    }
}

pub fn replace(disk: DiskId) -> Change {
    Change::Replace {
        id: disk.node,
        disk: disk.identity(),
        address: disk.to_string(),
    }
}

/// The operator, with the machines at hand.
pub struct Operating<'a> {
    pub operator: &'a mut Operator,
    pub world: &'a mut World,
    pub nodes: &'a mut [Node],
}

impl Operating<'_> {
    fn node(&mut self, id: NodeId) -> &mut Node {
        &mut self.nodes[usize::from(id.get()) - 1]
    }

    /// Asks for `change` until all shards have made it or one refuses, or for `patience` at most.
    pub fn order(&mut self, change: Change, patience: Duration) -> Order {
        trace!(self.world, "the operator orders {change:?}");
        if self.operator.is_asking() {
            self.world.coverage.count(Seen::ChangesCompeting);
        }
        let (until, shards) = (self.world.now + patience, self.world.shape.shards);
        self.operator.orders.push(Attempt {
            change,
            epochs: shards.map(|shard| self.world.checks[shard].epochs.latest().epoch),
            unfinished: shards.ids().collect(),
            status: Status::Asking { until },
        });
        self.wake();
        Order(self.operator.orders.len() - 1)
    }

    pub fn wake(&mut self) {
        if !std::mem::replace(&mut self.operator.is_awake, true) {
            self.world.schedule(Duration::ZERO, Event::WakeOperator);
        }
    }

    pub fn on_wake(&mut self) {
        let delay = self.world.about(ASK_EVERY);
        self.world.schedule(delay, Event::WakeOperator);
        for index in 0..self.operator.orders.len() {
            match &mut self.operator.orders[index].status {
                Status::Asking { until } if self.world.now < *until => {
                    for shard in self.operator.orders[index].unfinished.clone() {
                        self.ask(Order(index), shard);
                    }
                }
                status @ Status::Asking { .. } => {
                    *status = Status::Interrupted;
                    self.world.coverage.count(Seen::ChangesInterrupted);
                }
                Status::Interrupted | Status::Ended(_) => {}
            }
        }
        if self.world.percent(25) {
            self.bring_back_disks();
        }
    }

    /// Asks each node that takes itself for the coordinator of `shard`.
    fn ask(&mut self, order: Order, shard: ShardId) {
        for id in self.world.shape.ids() {
            let round = self
                .node(id)
                .replica(shard)
                .and_then(|it| it.inspect().followed);
            if round.is_some_and(|round| round.coordinator == id) {
                let (call, change) = (
                    self.world.new_admin(),
                    self.operator.orders[order.0].change.clone(),
                );
                self.operator.calls.insert(call, (id, order));
                let world = &mut *self.world;
                world.send_from_client(
                    id,
                    shard,
                    Input::ClientConnected(call, Access::Admin(Level::LATEST)),
                );
                world.send_from_client(id, shard, Input::Request(call, Request::Change(change)));
            }
        }
    }

    pub fn on_verdict(&mut self, shard: ShardId, call: ClientId, verdict: Verdict) {
        let (node, order) = (self.operator.calls.remove(&call)).expect("a call is answered once");
        self.world
            .send_from_client(node, shard, Input::ClientGone(call));
        let Attempt {
            change,
            epochs,
            unfinished,
            status,
        } = &mut self.operator.orders[order.0];
        if verdict == Verdict::Done {
            self.world.checks[shard]
                .epochs
                .on_done(epochs[shard], change);
        }
        let is_final = match verdict {
            Verdict::Done => unfinished.remove(&shard) && unfinished.is_empty(),
            Verdict::Refused(_) => unfinished.contains(&shard),
            _ => false,
        };
        if !is_final || !matches!(status, Status::Asking { .. }) {
            return;
        }
        trace!(self.world, "the operator hears {verdict:?} of {change:?}");
        *status = Status::Ended(verdict);
        if verdict == Verdict::Done && self.world.shape.shards.count() > 1 {
            self.world.coverage.count(Seen::ChangesOfSeveralShards);
        }
        match (verdict, &*change) {
            (Verdict::Refused(_), _) => self.world.coverage.count(Seen::ChangesRefused),
            (_, &(Change::Remove { id } | Change::Replace { id, .. })) => {
                let is_destroyed = !self.world.shape.steady && self.world.percent(50);
                if is_destroyed {
                    self.destroy_retired_disks(id);
                }
            }
            _ => {}
        }
    }

    fn is_mounted(&self, disk: DiskId) -> bool {
        self.nodes[usize::from(disk.node.get()) - 1].machine.disk.id == disk
    }

    /// Pulls the plug of the disk's machine, and starts it from `disk` after
    /// `downtime`. The one that it had goes aside.
    pub fn mount(&mut self, disk: DiskId, downtime: Duration) {
        let Some(place) = self.operator.unmounted.iter().position(|it| it.id == disk) else {
            return;
        };
        trace!(self.world, "the operator mounts {disk}");
        let node = &mut self.nodes[usize::from(disk.node.get()) - 1];
        node.stop(self.world, Stop::PowerLoss, downtime);
        std::mem::swap(&mut node.machine.disk, &mut self.operator.unmounted[place]);
        node.down_until = self.world.now + downtime;
    }

    pub fn destroy_retired_disks(&mut self, node: NodeId) {
        let mounted = self.node(node).machine.disk.id;
        if self.world.is_retired(mounted) {
            let mut members = self
                .world
                .checks
                .iter()
                .flat_map(|it| members(it.epochs.in_force()));
            let successor = members.find(|disk| disk.node == node);
            drop(members);
            match successor {
                Some(disk) => self.mount(disk, Duration::ZERO),
                None => {
                    let empty = self.operator.format(node);
                    self.mount(empty, FOREVER);
                }
            }
        }
        let world = &mut *self.world;
        let is_doomed = |disk: &mut Disk| disk.id.node == node && world.is_retired(disk.id);
        let destroyed = self.operator.unmounted.extract_if(.., is_doomed).count();
        (world.coverage).add(Seen::RetiredDisksDestroyed, destroyed as u64);
    }

    fn bring_back_disks(&mut self) {
        let epochs = self.world.checks.iter().map(|it| &it.epochs);
        let is_sound = |disk| self.is_mounted(disk) && !self.operator.fragile.contains(disk.node);
        let wanted: Vec<_> = match self.operator.remount {
            Remount::None => return,
            Remount::Quorums => epochs
                .flat_map(Epochs::possible)
                .filter(|configuration| !has_quorum(configuration, is_sound))
                .flat_map(voters)
                .collect(),
            Remount::Members => epochs.flat_map(|it| members(it.in_force())).collect(),
        };
        for disk in wanted {
            self.mount(disk, Duration::ZERO);
        }
    }
}
