//! Short stories on a cluster in which only what the script does goes wrong.
//! All the checkers watch them too.

mod activation;
mod applications;
mod barriers;
mod divergence;
mod elections;
mod healing;
mod idleness;
mod levels;
mod membership;
mod network;
mod recovery;
mod relaying;
mod requests;
mod shards;
mod stream;
mod suspicion;

use std::cell::RefCell;
use std::rc::Rc;

use baton_tuning::{Budget, NodeId, Profile, ShardId};

use super::application::{Kind, LATEST_VERSION};
use super::client::{Ending, Workload};
use super::cluster::Cluster;
use super::coverage::Seen;
use super::disk::DiskId;
use super::machine::{Op, Reading};
use super::node::Stop;
use super::operator::{Order, Status, add, replace};
use super::shape::{Build, SLOT_BYTES, Shape};
use super::shards::Shards;
use super::store::Store;
use super::{FOREVER, ms};
use baton_client::internal::Options;
use baton_core::protocol::{Change, Message, Verdict};
use baton_core::{Input, Level, Replica};
use baton_core::{Notice, Regions};

/// A request, and the client that made it.
type Pending = (usize, Op);

/// Messages, each with its sender and its receiver.
type Captured = Rc<RefCell<Vec<(u16, u16, Message)>>>;

fn cluster(nodes: u16) -> Cluster {
    cluster_with(nodes, |_| {})
}

fn cluster_with(nodes: u16, adjust: impl FnOnce(&mut Shape)) -> Cluster {
    let mut shape = Shape::steady(nodes);
    adjust(&mut shape);
    let mut cluster = Cluster::new(shape, fastrand::Rng::with_seed(0));
    cluster.run_for(ms(100));
    cluster.converge();
    cluster
}

/// The latest build, with the timings of the default profile.
fn default_timings(shape: &mut Shape) {
    shape.builds = [Build::Latest; 7];
    shape.settings.election = Profile::default().settings().election;
}

fn no_budget(shape: &mut Shape) {
    shape.settings.recovery.budget = Budget::BytesPerSecond(0);
}

/// A state machine on disk, at its latest version.
fn application(shape: &mut Shape) {
    (shape.kind, shape.builds) = (Kind::OnDisk, [Build::Latest; 7]);
    shape.versions = [LATEST_VERSION; 7];
}

fn spares(shape: &mut Shape) {
    shape.spares = 2;
}

fn remove(id: u16) -> Change {
    let id = NodeId::new(id);
    Change::Remove { id }
}

/// Peers keep no log behind their frequent snapshots, which take many chunks to send.
fn eager_compaction(shape: &mut Shape) {
    shape.settings.log.snapshot_bytes = 4 * SLOT_BYTES;
    shape.settings.log.retain_bytes = 0;
    shape.settings.log.cache_bytes = 400;
}

/// Three nodes, of which the first coordinates after missing `slots`, and may fetch nothing.
fn lagging_coordinator(slots: u64, adjust: impl FnOnce(&mut Shape)) -> Cluster {
    let mut cluster = cluster_with(3, |shape| {
        no_budget(shape);
        adjust(shape);
    });
    cluster.fall_behind(1, slots);
    cluster.await_coordinator(1);
    cluster
}

/// Where no shard is named, the first is meant.
impl Cluster {
    fn replica(&self, id: u16) -> Option<&Replica> {
        self.nodes[usize::from(id) - 1].replica(self.world.shape.shards.first())
    }

    fn store(&mut self, id: u16) -> &mut Store {
        let shard = self.world.shape.shards.first();
        &mut self.node(id).machine.disk.stores[shard]
    }

    fn input(&mut self, id: u16, input: Input) {
        self.tell(id, self.world.shape.shards.first(), input);
    }

    fn take_over(&mut self, id: u16) {
        self.take_over_shard(id, self.world.shape.shards.first());
    }

    fn add_client(&mut self, options: &Options) -> usize {
        self.add_client_of(self.world.shape.shards.first(), options)
    }

    /// A client that knows only `nodes`, and starts with the first.
    fn client(&mut self, nodes: &[u16]) -> usize {
        self.add_client(&Options {
            follow_coordinator: false,
            timeout: ms(1000),
            patience: ms(200),
            suspicion: self.world.shape.settings.election.suspicion,
            ..Options::new(nodes.iter().copied().map(NodeId::new).collect())
        })
    }

    /// A client of one node, with its connection and its session open.
    fn settled_client(&mut self, node: u16) -> usize {
        let client = self.client(&[node]);
        self.commit(client, 1);
        self.run_for(ms(40));
        client
    }

    fn keep_writing(&mut self, client: usize) {
        self.clients[client].workload = Some(Workload {
            pause: ms(5),
            burst: 1,
            read_percent: 0,
        });
        self.clients[client].poll(&mut self.world);
    }

    fn write(&mut self, client: usize) -> Pending {
        self.write_with(client, 0, 0)
    }

    fn write_with(&mut self, client: usize, padding: usize, alarm: u16) -> Pending {
        let op = self.clients[client].write(&mut self.world, 1, padding, alarm);
        self.clients[client].poll(&mut self.world);
        (client, op)
    }

    fn read(&mut self, client: usize) -> Pending {
        let op = self.clients[client].read(&mut self.world);
        self.clients[client].poll(&mut self.world);
        (client, op)
    }

    fn has_ended(&self, (client, op): Pending) -> bool {
        self.clients[client].ending(op).is_some()
    }

    #[track_caller]
    fn wait(&mut self, pending: Pending) -> Ending {
        self.run_until("an answer", |it| it.has_ended(pending));
        self.clients[pending.0].ending(pending.1).unwrap().clone()
    }

    /// Has `count` writes acknowledged, each in a slot of its own.
    #[track_caller]
    fn commit(&mut self, client: usize, count: u64) -> Reading {
        let mut reading = Reading::default();
        for _ in 0..count {
            let write = self.write(client);
            reading = self.wait(write).unwrap();
        }
        reading
    }

    #[track_caller]
    fn read_at(&mut self, node: u16) -> Reading {
        let client = self.client(&[node]);
        let read = self.read(client);
        self.wait(read).unwrap()
    }

    fn crash(&mut self, id: u16) {
        self.stop(id, Stop::Crash, FOREVER);
    }

    /// Keeps a node down for `slots` writes, which go through another.
    fn fall_behind(&mut self, id: u16, slots: u64) {
        self.crash(id);
        let client = self.client(&[if id == 3 { 2 } else { 3 }]);
        self.commit(client, slots);
        self.run_for(ms(40));
        self.restart(id);
    }

    #[track_caller]
    fn await_coordinator(&mut self, id: u16) {
        self.run_until("a new coordinator", |it| it.coordinator() == Some(id));
    }

    /// Starts a node from an empty disk.
    fn wipe(&mut self, id: u16) -> DiskId {
        let disk = self.operator.format(NodeId::new(id));
        self.operate().mount(disk, FOREVER);
        self.restart(id);
        disk
    }

    #[track_caller]
    fn verdict(&mut self, order: Order) -> Verdict {
        self.run_until("a verdict", |it| !it.operator.is_asking());
        match self.operator.status(order) {
            Status::Ended(verdict) => verdict,
            status => panic!("the change is {status:?}"),
        }
    }

    #[track_caller]
    fn change(&mut self, change: Change) -> Verdict {
        let order = self.operate().order(change, FOREVER);
        self.verdict(order)
    }

    /// Makes a node a voter on an empty disk, by [`add`] or by [`replace`].
    #[track_caller]
    fn join(&mut self, id: u16, how: fn(DiskId) -> Change) {
        let disk = self.wipe(id);
        assert_eq!(self.change(how(disk)), Verdict::Done);
        self.run_until("the promotion", |it| it.status(id).voter);
    }

    #[track_caller]
    fn remove_for_good(&mut self, id: u16) {
        assert_eq!(self.change(remove(id)), Verdict::Done);
        self.operate().destroy_retired_disks(NodeId::new(id));
    }

    fn voters_at(&self, id: u16) -> Vec<u16> {
        self.status(id).voters.iter().map(|id| id.get()).collect()
    }

    /// Loses the messages that `is_lost` picks, and keeps them for the script.
    fn intercept(&mut self, is_lost: impl Fn(u16, u16, &Message) -> bool + 'static) -> Captured {
        let captured = Captured::default();
        let lost = captured.clone();
        self.world.network.filter = Some(Box::new(move |from, to, message| {
            let is_lost = is_lost(from, to, message);
            (lost.borrow_mut()).extend(is_lost.then(|| (from, to, message.clone())));
            !is_lost
        }));
        captured
    }

    /// Loses no message, and shows them all to the script.
    fn record(&mut self) -> Captured {
        let captured = Captured::default();
        let sent = captured.clone();
        self.world.network.filter = Some(Box::new(move |from, to, message| {
            sent.borrow_mut().push((from, to, message.clone()));
            true
        }));
        captured
    }

    fn deliver(&mut self, (from, to, message): (u16, u16, Message)) {
        self.input(to, Input::Message(NodeId::new(from), message));
    }

    fn has_noted(&self, id: u16, notice: Notice) -> bool {
        self.world.notices.contains(&(NodeId::new(id), notice))
    }

    fn last_regions(&self) -> Regions {
        let mut notices = self.world.notices.iter().rev();
        let regions = notices.find_map(|(_, notice)| match notice {
            Notice::Activated { regions, .. } => Some(*regions),
            _ => None,
        });
        regions.unwrap()
    }

    fn seen(&self, seen: Seen) -> u64 {
        self.world.coverage.of(seen)
    }

    fn steps(&self) -> u64 {
        self.world.checks.first().agreement.steps().len() as u64
    }
}
