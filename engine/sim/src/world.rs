//! What all nodes and clients share: time, chance, the network and the checkers.

use std::cmp::Ordering;
use std::collections::{BTreeMap, BinaryHeap};
use std::time::Duration;

use baton_tuning::NodeId;

use super::addresses::Addresses;
use super::checks::Checks;
use super::coverage::{Coverage, Seen};
use super::disk::{DiskId, SnapshotFile};
use super::network::Network;
use super::shape::{Build, Shape};
use super::{ms, us};
use baton_core::protocol::{ClientId, Member, Response, StopReason, TransferMessage};
use baton_core::{FrozenState, Input, Job, Level, Notice, Position, Slot};

/// The same for all, which keeps each client's connection in order.
const CLIENT_LATENCY: Duration = us(100);

/// Administrators' connections are numbered from here.
pub const ADMINS: u64 = 1 << 63;

#[derive(Debug)]
pub enum Event {
    Tick(NodeId),
    /// For whichever process runs on the node by then.
    Arrival(NodeId, Arrival),
    /// For the process with this number only.
    Local(NodeId, u32, Local),
    /// Without a response, the connection has closed.
    Response(ClientId, Option<Response>),
    WakeClient(usize),
    WakeOperator,
}

/// What a process reads, and what waits for it while it is paused.
#[derive(Debug)]
pub enum Arrival {
    Input(Input),
    Transfer(NodeId, TransferMessage),
    Synced(Vec<Position>),
}

impl From<Input> for Arrival {
    fn from(input: Input) -> Self {
        Self::Input(input)
    }
}

/// The end of something that a process began.
#[derive(Debug)]
pub enum Local {
    Turn,
    Alarm,
    RecoveryCore,
    Synced { records: usize },
    Task(Box<Task>),
}

/// Work for a recovery core.
#[derive(Debug)]
pub enum Task {
    Job(Job),
    TransferMessage(NodeId, TransferMessage),
    FinishWriting(Slot, Box<FrozenState>),
    FinishRestoring(SnapshotFile),
}

struct Scheduled {
    /// Microseconds, and then the order of scheduling.
    key: (u64, u64),
    event: Event,
}

impl Ord for Scheduled {
    fn cmp(&self, other: &Self) -> Ordering {
        other.key.cmp(&self.key)
    }
}

impl PartialOrd for Scheduled {
    fn partial_cmp(&self, other: &Self) -> Option<Ordering> {
        Some(self.cmp(other))
    }
}

impl PartialEq for Scheduled {
    fn eq(&self, other: &Self) -> bool {
        self.key == other.key
    }
}

impl Eq for Scheduled {}

/// Moments too brief for a fault at a random time to hit.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum CrashPoint {
    Promised,
    Activated,
    Voted,
    /// A snapshot is durable, and the replica has not heard of it yet.
    Published,
    Checkpointed,
    ServedChunk,
    /// A node has told the coordinator that it holds the whole log.
    Held,
    VotedForBarrier,
    EnteredEpoch,
}

pub struct World {
    pub shape: Shape,
    pub now: Duration,
    pub random: fastrand::Rng,
    pub network: Network,
    pub checks: Checks,
    pub coverage: Coverage,
    pub notices: Vec<(NodeId, Notice)>,
    /// The nodes that have a process, and the level that each allows.
    pub running: BTreeMap<NodeId, Level>,
    /// Unless this collects them, only a build too old for the cluster may stop by itself.
    pub stops: Option<Vec<(NodeId, StopReason)>>,
    pub tracing: bool,
    /// The next node to reach this point crashes.
    pub crash_at: Option<CrashPoint>,
    pub crashing: Option<NodeId>,
    /// Sums up when each event happened, to compare two runs.
    pub fingerprint: u64,
    addresses: Addresses,
    queue: BinaryHeap<Scheduled>,
    scheduled: u64,
    admins: u64,
}

impl World {
    pub fn new(shape: Shape, random: fastrand::Rng) -> Self {
        Self {
            now: Duration::ZERO,
            random,
            network: Network::default(),
            checks: Checks::new(&shape),
            coverage: Coverage::default(),
            notices: Vec::new(),
            running: BTreeMap::new(),
            stops: None,
            tracing: std::env::var_os("BATON_SIM_TRACE").is_some(),
            crash_at: None,
            crashing: None,
            fingerprint: 0,
            addresses: Addresses::default(),
            queue: BinaryHeap::new(),
            scheduled: 0,
            admins: ADMINS,
            shape,
        }
    }

    pub fn schedule(&mut self, delay: Duration, event: Event) {
        assert!(self.queue.len() < 50_000, "bounds: a storm of messages");
        self.scheduled += 1;
        let key = ((self.now + delay).as_micros() as u64, self.scheduled);
        self.queue.push(Scheduled { key, event });
    }

    /// Moves time on to the next event, or to `limit` if that comes first.
    pub fn next_event(&mut self, limit: Duration) -> Option<Event> {
        let at = us(self.queue.peek()?.key.0);
        self.now = at.min(limit);
        if at > limit {
            return None;
        }
        let Scheduled { key, event } = self.queue.pop()?;
        self.fingerprint = (self.fingerprint.rotate_left(7) ^ key.0).wrapping_add(key.1);
        Some(event)
    }

    pub fn send_to_client(&mut self, client: ClientId, response: Option<Response>) {
        self.schedule(CLIENT_LATENCY, Event::Response(client, response));
    }

    pub fn send_from_client(&mut self, node: NodeId, input: Input) {
        self.schedule(CLIENT_LATENCY, Event::Arrival(node, input.into()));
    }

    pub fn reach(&mut self, node: NodeId, point: CrashPoint) {
        if self.crash_at.take_if(|awaited| *awaited == point).is_some() {
            self.crashing = Some(node);
        }
    }

    pub fn transmit(&mut self, from: NodeId, to: NodeId, packet: impl Fn() -> Arrival) {
        if !self.addresses.can_connect(from, to) {
            return;
        }
        let packet_faults = self.network.packet_faults;
        if self.network.is_cut(from, to, self.now) || self.percent(packet_faults.lost) {
            return self.coverage.count(Seen::PacketsLost);
        }
        for _ in 0..=u8::from(self.percent(packet_faults.repeated)) {
            let mut delay = self.about(self.shape.latency);
            if self.percent(packet_faults.delayed) {
                let most = ms(1 << self.random.u8(1..10));
                delay += self.up_to(most);
            }
            self.schedule(delay, Event::Arrival(to, packet()));
        }
    }

    /// Opens the connections of `node`, if it runs.
    pub fn connect(&mut self, node: NodeId) {
        self.shape.ids().for_each(|peer| self.open(node, peer));
    }

    /// `node` has heard of these members, and calls those that it could not reach before.
    pub fn on_members(&mut self, node: NodeId, members: &[Member]) {
        let is_new = |&peer: &NodeId| !self.addresses.can_connect(node, peer);
        let unreached = Vec::from_iter(self.shape.ids().filter(is_new));
        (self.addresses).learn(node, members, self.shape.listed_at(node));
        unreached.into_iter().for_each(|peer| self.open(node, peer));
    }

    fn open(&mut self, node: NodeId, peer: NodeId) {
        if let (Some(&own), Some(&level)) = (self.running.get(&node), self.running.get(&peer))
            && node != peer
        {
            self.transmit(node, peer, || Input::Connected(node, own).into());
            self.transmit(peer, node, || Input::Connected(peer, level).into());
        }
    }

    /// The operator reads why a node has stopped, and upgrades it.
    pub fn on_stop(&mut self, disk: DiskId, reason: StopReason) {
        trace!(self, "{disk} stops: {reason}");
        if let Some(stops) = &mut self.stops {
            return stops.push((disk.node, reason));
        }
        (self.checks.levels).on_stop(disk, reason);
        self.coverage.count(Seen::OutdatedBuildsStopped);
        *self.shape.build(disk.node) = Build::Latest;
    }

    pub fn new_admin(&mut self) -> ClientId {
        self.admins += 1;
        ClientId(self.admins)
    }

    pub fn percent(&mut self, chance: u8) -> bool {
        chance > 0 && self.random.u8(..100) < chance
    }

    pub fn up_to(&mut self, most: Duration) -> Duration {
        us(self.random.u64(..=most.as_micros() as u64))
    }

    /// `usual` in a steady cluster, and otherwise up to twice that.
    pub fn about(&mut self, usual: Duration) -> Duration {
        if self.shape.steady {
            usual
        } else {
            self.up_to(2 * usual)
        }
    }

    pub fn any_node(&mut self) -> NodeId {
        NodeId::new(self.random.u16(1..=self.shape.machines()))
    }
}
