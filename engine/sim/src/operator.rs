//! The person who changes the membership: asks as `baton member` does, and
//! moves disks between the machines.

use std::collections::BTreeMap;
use std::time::Duration;

use baton_tuning::NodeId;

use super::checks::membership::{has_quorum, members, voters};
use super::coverage::Seen;
use super::disk::{Disk, DiskId};
use super::node::{Node, Stop};
use super::world::{Event, World};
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
    /// The latest epoch when it was ordered.
    epoch: Epoch,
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

#[derive(Default)]
pub struct Operator {
    pub remount: Remount,
    /// The minority whose snapshots may be damaged, and that no quorum may rest on.
    pub fragile: NodeSet,
    pub unmounted: Vec<Disk>,
    formatted: u32,
    orders: Vec<Attempt>,
    calls: BTreeMap<ClientId, (NodeId, Order)>,
    is_awake: bool,
}

impl Operator {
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
        self.unmounted.push(Disk::new(id));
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

    /// Asks for `change` until the verdict is final, or for `patience` at most.
    pub fn order(&mut self, change: Change, patience: Duration) -> Order {
        trace!(self.world, "the operator orders {change:?}");
        if self.operator.is_asking() {
            self.world.coverage.count(Seen::ChangesCompeting);
        }
        let until = self.world.now + patience;
        self.operator.orders.push(Attempt {
            change,
            epoch: self.world.checks.epochs.latest().epoch,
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
                Status::Asking { until } if self.world.now < *until => self.ask(Order(index)),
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

    /// Asks each node that takes itself for the coordinator.
    fn ask(&mut self, order: Order) {
        for id in self.world.shape.ids() {
            let round = self.node(id).replica().and_then(|it| it.inspect().followed);
            if round.is_some_and(|round| round.coordinator == id) {
                let (call, change) = (
                    self.world.new_admin(),
                    self.operator.orders[order.0].change.clone(),
                );
                self.operator.calls.insert(call, (id, order));
                let world = &mut *self.world;
                world.send_from_client(
                    id,
                    Input::ClientConnected(call, Access::Admin(Level::LATEST)),
                );
                world.send_from_client(id, Input::Request(call, Request::Change(change)));
            }
        }
    }

    pub fn on_verdict(&mut self, call: ClientId, verdict: Verdict) {
        let (node, order) = (self.operator.calls.remove(&call)).expect("a call is answered once");
        self.world.send_from_client(node, Input::ClientGone(call));
        let Attempt {
            change,
            epoch,
            status,
        } = &mut self.operator.orders[order.0];
        if verdict == Verdict::Done {
            self.world.checks.epochs.on_done(*epoch, change);
        }
        let is_final = matches!(verdict, Verdict::Done | Verdict::Refused(_));
        if !is_final || !matches!(status, Status::Asking { .. }) {
            return;
        }
        trace!(self.world, "the operator hears {verdict:?} of {change:?}");
        *status = Status::Ended(verdict);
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
        if self.world.checks.epochs.is_retired(mounted) {
            let mut members = members(self.world.checks.epochs.in_force());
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
        let is_doomed =
            |disk: &mut Disk| disk.id.node == node && world.checks.epochs.is_retired(disk.id);
        let destroyed = self.operator.unmounted.extract_if(.., is_doomed).count();
        (world.coverage).add(Seen::RetiredDisksDestroyed, destroyed as u64);
    }

    fn bring_back_disks(&mut self) {
        let epochs = &self.world.checks.epochs;
        let is_sound = |disk| self.is_mounted(disk) && !self.operator.fragile.contains(disk.node);
        let wanted: Vec<_> = match self.operator.remount {
            Remount::None => return,
            Remount::Quorums => (epochs.possible())
                .filter(|configuration| !has_quorum(configuration, is_sound))
                .flat_map(voters)
                .collect(),
            Remount::Members => members(epochs.in_force()).collect(),
        };
        for disk in wanted {
            self.mount(disk, Duration::ZERO);
        }
    }
}
