//! The event loop, and the levers that faults and scripts pull.

use std::time::Duration;

use baton_tuning::{Budget, NodeId, ShardId};

use super::checks::Checks;
use super::checks::membership::members;
use super::client::{self, Client};
use super::coverage::Seen;
use super::disk::{Disk, DiskId};
use super::event::{Arrival, Event, Local};
use super::machine::{self, Reading};
use super::network::Network;
use super::node::{Node, Stop, TICK};
use super::operator::{Operating, Operator};
use super::shape::{Build, Shape};
use super::uplink::Uplink;
use super::watcher::{self, Watcher};
use super::world::{ADMINS, WATCHERS, World};
use super::{FOREVER, ms};
use baton_client::ShardStatus;
use baton_client::internal::Options;
use baton_core::protocol::{Access, Request, Response};
use baton_core::{Input, Level};

/// How long anything may take that must happen.
const PATIENCE: Duration = Duration::from_secs(20);

pub struct Cluster {
    pub world: World,
    pub nodes: Vec<Node>,
    pub clients: Vec<Client>,
    pub watchers: Vec<Watcher>,
    pub operator: Operator,
    pub admin_responses: Vec<Response>,
}

impl Cluster {
    pub fn new(shape: Shape, random: fastrand::Rng) -> Self {
        // A run that failed on this thread may have left some behind.
        machine::drain_steps(drop);
        let (budget, shards) = (shape.settings.recovery.budget, shape.shards);
        let machine = |id| {
            if shape.founders().contains(id) {
                return Node::new(Disk::new(DiskId::founder(id), shards), shards, budget);
            }
            let mut spare = Node::new(
                Disk::new(DiskId::joiner(id, u32::MAX), shards),
                shards,
                budget,
            );
            spare.down_until = FOREVER;
            spare
        };
        let nodes = shape.ids().map(machine).collect();
        let mut world = World::new(shape, random);
        trace!(world, "{:?}", world.shape);
        for id in world.shape.ids() {
            let delay = world.up_to(TICK);
            world.schedule(delay, Event::Tick(id));
        }
        Self {
            world,
            nodes,
            clients: Vec::new(),
            watchers: Vec::new(),
            operator: Operator::new(shards),
            admin_responses: Vec::new(),
        }
    }

    pub fn add_client_of(&mut self, shard: ShardId, options: &Options) -> usize {
        let index = self.clients.len();
        self.clients.push(Client::new(index, shard, options));
        index
    }

    /// It begins with the event `first`.
    pub fn add_watcher(&mut self, shard: ShardId, options: Options, first: u64) -> usize {
        let index = self.watchers.len();
        let mut watcher = Watcher::new(index, shard, options, first, self.world.now);
        watcher.poll(&mut self.world);
        self.watchers.push(watcher);
        index
    }

    pub fn node(&mut self, id: u16) -> &mut Node {
        &mut self.nodes[usize::from(id) - 1]
    }

    /// Of the first shard.
    pub fn status(&self, id: u16) -> ShardStatus {
        let replica = self.nodes[usize::from(id) - 1].replica(self.world.shape.shards.first());
        replica.expect("the node is up").status()
    }

    /// The machines that have the disk of a member.
    fn members(&self, shard: ShardId) -> impl Iterator<Item = &Node> {
        let latest = self.world.checks[shard].epochs.latest();
        let is_member = |node: &&Node| members(latest).any(|disk| disk == node.machine.disk.id);
        self.nodes.iter().filter(is_member)
    }

    /// Of the first shard.
    pub fn coordinator(&self) -> Option<u16> {
        self.coordinator_of(self.world.shape.shards.first())
    }

    /// The coordinator, if all running members name the same one.
    pub fn coordinator_of(&self, shard: ShardId) -> Option<u16> {
        let replicas = self.members(shard).filter_map(|node| node.replica(shard));
        let mut named = replicas.map(|replica| replica.status().coordinator);
        let first = named.next()??;
        let is_up = self.world.running.contains_key(&first);
        (is_up && named.all(|other| other == Some(first))).then_some(first.get())
    }

    pub fn run_for(&mut self, time: Duration) {
        let limit = self.world.now + time;
        while let Some(event) = self.world.next_event(limit) {
            self.handle(event);
        }
    }

    /// Looks at `is_done` once per millisecond.
    #[track_caller]
    pub fn run_until(&mut self, goal: &str, mut is_done: impl FnMut(&mut Self) -> bool) {
        let (deadline, mut extra) = (self.world.now + PATIENCE, None);
        while !is_done(self) {
            // It is reckoned once, or a log that grows would put the deadline off for ever.
            let now = self.world.now;
            if now >= deadline
                && now >= deadline + *extra.get_or_insert_with(|| self.recovery_time())
            {
                let of_shard = |shard| {
                    self.nodes
                        .iter()
                        .map(move |it| it.replica(shard).map(|it| it.status()))
                };
                let statuses = Vec::from_iter(self.world.shape.shards.ids().flat_map(of_shard));
                panic!("progress: {PATIENCE:?} without {goal}\n{statuses:?}");
            }
            self.run_for(ms(1));
        }
    }

    /// How long it takes to carry the log to each member: one that is back after long may
    /// lack as much as a joiner. A snapshot with all events is about as large.
    fn recovery_time(&self) -> Duration {
        let of_shard = |checks: &Checks| {
            checks.epochs.latest().members.len() as u64 * checks.agreement.wire_bytes()
        };
        let bytes: u64 = self.world.checks.iter().map(of_shard).sum();
        let (shape, checks) = (&self.world.shape, self.world.checks.iter());
        let slots: u64 = checks.map(|it| it.agreement.end().get()).sum();
        // The smallest caches take a round trip for every two or three slots.
        let round_trips = shape.latency * slots as u32;
        match shape.healed_budget() {
            Budget::BytesPerSecond(rate @ 1..) => round_trips + ms(1000 * bytes / rate),
            _ => round_trips,
        }
    }

    /// Waits until every member of every shard is up and holds the effect of all that was ever applied.
    #[track_caller]
    pub fn converge(&mut self) {
        let shards = self.world.shape.shards;
        self.run_until("convergence", |it| {
            shards.ids().all(|shard| it.has_converged(shard))
        });
        for shard in shards.ids() {
            for id in Vec::from_iter(self.members(shard).map(|node| node.machine.id)) {
                let replies = self.node(id.get()).peek(shard).expect("it is current");
                let reading = Reading::decode(self.world.shape.kind.answer(&replies).0);
                self.world.checks[shard].agreement.on_converged(reading);
            }
        }
    }

    fn has_converged(&self, shard: ShardId) -> bool {
        let end = self.world.checks[shard].agreement.end();
        let is_current = |node: &Node| {
            let status = node.replica(shard).map(|replica| replica.status());
            status.is_some_and(|it| it.applied == end && it.decided == it.applied)
        };
        self.members(shard).all(is_current) && self.coordinator_of(shard).is_some()
    }

    fn handle(&mut self, event: Event) {
        let (world, nodes) = (&mut self.world, &mut self.nodes);
        let index = |id: NodeId| usize::from(id.get()) - 1;
        world.coverage.count(Seen::Events);
        match event {
            Event::Tick(id) => {
                world.schedule(TICK, Event::Tick(id));
                nodes[index(id)].on_tick(world);
            }
            Event::Arrival(id, shard, arrival) => {
                nodes[index(id)].on_arrival(world, shard, arrival)
            }
            Event::Transfer { from, to, message } => {
                nodes[index(to)].on_transfer(world, from, message)
            }
            Event::Local(id, life, local) if nodes[index(id)].machine.life == life => {
                nodes[index(id)].on_local(world, local);
            }
            Event::Local(_, _, Local::Arrival(_, arrival)) => {
                let is_message = matches!(*arrival, Arrival::Message { .. });
                (world.coverage).add(Seen::MessagesEndedWithConnection, is_message.into());
            }
            Event::Local(..) => {}
            Event::Response(shard, from, Some(Response::Verdict(it))) => {
                self.operate().on_verdict(shard, from, it)
            }
            Event::Response(shard, from, response) if from.0 >= ADMINS => {
                let is_superseded = matches!(response, Some(Response::Superseded { .. }));
                (world.coverage).add(Seen::TakeoversSuperseded, is_superseded.into());
                world.checks[shard]
                    .takeovers
                    .on_response(from, response.as_ref(), world.now);
                self.admin_responses.extend(response);
            }
            Event::Response(_, from, response) if from.0 >= WATCHERS => {
                self.watchers[watcher::owner(from)].on_response(world, from, response);
            }
            Event::Response(_, from, response) => {
                self.clients[client::owner(from)].on_response(world, from, response);
            }
            Event::WakeClient(client) => self.clients[client].on_wake(world),
            Event::WakeWatcher(watcher) => self.watchers[watcher].on_wake(world),
            Event::WakeOperator => self.operate().on_wake(),
        }
        let (world, nodes) = (&mut self.world, &mut self.nodes);
        if let Some(id) = world.crashing.take() {
            world.coverage.count(Seen::CrashesAtPoints);
            let downtime = if world.shape.steady {
                FOREVER
            } else {
                world.up_to(ms(60))
            };
            nodes[index(id)].stop(world, Stop::Crash, downtime);
        }
    }

    pub fn stop(&mut self, id: u16, stop: Stop, downtime: Duration) {
        self.nodes[usize::from(id) - 1].stop(&mut self.world, stop, downtime);
    }

    /// Hands `input` to every shard of a node.
    pub fn tell_all(&mut self, id: u16, input: impl Fn() -> Input) {
        (self.world.shape.shards.ids()).for_each(|shard| self.tell(id, shard, input()));
    }

    pub fn tell(&mut self, id: u16, shard: ShardId, input: Input) {
        let arrival = match input {
            Input::Message(from, message) => {
                let level = self.world.level_of(from);
                Arrival::Message {
                    from,
                    level,
                    message,
                }
            }
            input => input.into(),
        };
        self.handle(Event::Arrival(NodeId::new(id), shard, arrival));
    }

    pub fn operate(&mut self) -> Operating<'_> {
        let (operator, world, nodes) = (&mut self.operator, &mut self.world, &mut self.nodes[..]);
        Operating {
            operator,
            world,
            nodes,
        }
    }

    pub fn take_over_shard(&mut self, id: u16, shard: ShardId) {
        let (admin, life) = (self.world.new_admin(), self.node(id).machine.life);
        self.world.checks[shard]
            .takeovers
            .on_asked(admin, NodeId::new(id), life, self.world.now);
        self.tell(
            id,
            shard,
            Input::ClientConnected(admin, Access::Admin(Level::LATEST)),
        );
        self.tell(id, shard, Input::Request(admin, Request::TakeOver));
    }

    /// Whether a process that was asked to take over, and still runs, has yet to answer.
    pub fn is_taking_over(&self) -> bool {
        let runs =
            |(id, life): (NodeId, _)| self.nodes[usize::from(id.get()) - 1].machine.life == life;
        self.world
            .checks
            .iter()
            .flat_map(|it| it.takeovers.waiting())
            .any(runs)
    }

    pub fn restart(&mut self, id: u16) {
        self.stop(id, Stop::Crash, FOREVER);
        let node = &mut self.nodes[usize::from(id) - 1];
        node.down_until = self.world.now;
        node.start(&mut self.world);
    }

    pub fn restart_with(&mut self, id: u16, build: Build) {
        *self.world.shape.build(NodeId::new(id)) = build;
        self.restart(id);
    }

    /// Drops what `from` sends to `to`.
    pub fn cut_one_way(&mut self, from: u16, to: u16, time: Duration) {
        let until = self.world.now + time;
        (self.world.network).cut(NodeId::new(from), NodeId::new(to), until);
    }

    pub fn cut(&mut self, one: u16, other: u16, time: Duration) {
        self.cut_one_way(one, other, time);
        self.cut_one_way(other, one, time);
    }

    /// Limits what each machine sends.
    pub fn narrow_links(&mut self, bytes_per_second: u64) {
        let ids = self.world.shape.ids();
        self.world.network.uplinks = ids.map(|id| (id, Uplink::new(bytes_per_second))).collect();
    }

    pub fn isolate(&mut self, id: u16, time: Duration) {
        (1..=self.world.shape.machines()).for_each(|other| self.cut(id, other, time));
    }

    /// Ends every fault. Wall clocks stay as they are, and so does any budget above zero.
    pub fn heal(&mut self) {
        trace!(self.world, "all faults end");
        (self.world.network, self.world.crash_at) = (Network::default(), None);
        let budget = self.world.shape.healed_budget();
        for node in &mut self.nodes {
            node.set_budget(budget);
            let machine = &mut node.machine;
            let ends = [
                &mut node.down_until,
                &mut node.paused_until,
                &mut machine.congested_until,
                &mut machine.core_stopped_until,
                &mut machine.apply_stalled_until,
                &mut machine.disk.stalled_until,
                &mut machine.disk.full_until,
                &mut machine.disk.rotten_until,
            ];
            ends.into_iter().for_each(|end| *end = Duration::ZERO);
            (machine.volatile.shards.iter_mut()).for_each(|it| it.is_error_due = false);
            if node.has_failed_machine() {
                node.stop(&mut self.world, Stop::Clean, Duration::ZERO);
            }
        }
    }
}
