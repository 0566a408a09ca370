//! What all nodes and clients share: time, chance, the network and the checkers.

use std::cmp::Ordering;
use std::collections::{BTreeMap, BinaryHeap};
use std::time::Duration;

use baton_tuning::{NodeId, ShardId};

use super::addresses::Addresses;
use super::checks::Checks;
use super::coverage::{Coverage, Seen};
use super::disk::DiskId;
use super::event::Event;
use super::network::Network;
use super::shape::{Build, Shape};
use super::shards::PerShard;
use super::us;
use baton_core::protocol::{ClientId, Response, StopReason};
use baton_core::{Input, Level, Notice};

/// The same for all, which keeps each client's connection in order.
const CLIENT_LATENCY: Duration = us(100);

/// Watchers' connections are numbered from here.
pub const WATCHERS: u64 = 1 << 62;

/// Administrators' connections are numbered from here.
pub const ADMINS: u64 = 1 << 63;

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

/// What its peers can tell of a process.
#[derive(Clone, Copy, Debug)]
pub struct Running {
    /// The highest that it allows.
    pub level: Level,
    /// Its number on its machine.
    pub life: u32,
}

pub struct World {
    pub shape: Shape,
    pub now: Duration,
    pub random: fastrand::Rng,
    pub network: Network,
    pub checks: PerShard<Checks>,
    pub coverage: Coverage,
    pub notices: Vec<(NodeId, Notice)>,
    /// The nodes that have a process.
    pub running: BTreeMap<NodeId, Running>,
    /// Unless this collects them, only a build too old for the cluster may stop by itself.
    pub stops: Option<Vec<(NodeId, StopReason)>>,
    pub tracing: bool,
    /// The next node to reach this point crashes.
    pub crash_at: Option<CrashPoint>,
    pub crashing: Option<NodeId>,
    /// Sums up when each event happened, to compare two runs.
    pub fingerprint: u64,
    pub addresses: PerShard<Addresses>,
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
            checks: shape.shards.map(|_| Checks::new(&shape)),
            coverage: Coverage::default(),
            notices: Vec::new(),
            running: BTreeMap::new(),
            stops: None,
            tracing: std::env::var_os("BATON_SIM_TRACE").is_some(),
            crash_at: None,
            crashing: None,
            fingerprint: 0,
            addresses: shape.shards.map(|_| Addresses::default()),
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

    pub fn send_to_client(&mut self, shard: ShardId, client: ClientId, response: Option<Response>) {
        self.schedule(CLIENT_LATENCY, Event::Response(shard, client, response));
    }

    pub fn send_from_client(&mut self, node: NodeId, shard: ShardId, input: Input) {
        self.schedule(CLIENT_LATENCY, Event::Arrival(node, shard, input.into()));
    }

    pub fn reach(&mut self, node: NodeId, point: CrashPoint) {
        if self.crash_at.take_if(|awaited| *awaited == point).is_some() {
            self.crashing = Some(node);
        }
    }

    /// The operator reads why a node has stopped, and upgrades it.
    pub fn on_stop(&mut self, disk: DiskId, shard: ShardId, reason: StopReason) {
        trace!(self, "{disk} stops: {reason}");
        if let Some(stops) = &mut self.stops {
            return stops.push((disk.node, reason));
        }
        if let StopReason::VersionTooHigh { needed, .. } = reason {
            self.checks[shard].versions.on_stop(disk, needed);
            *self.shape.version(disk.node) = needed;
            return self.coverage.count(Seen::OutdatedMachinesStopped);
        }
        self.checks[shard].levels.on_stop(disk, reason);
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

    /// The level that the process on `node` allows, or the first if there is none.
    pub fn level_of(&self, node: NodeId) -> Level {
        self.running.get(&node).map_or(Level::FIRST, |it| it.level)
    }

    /// Whether no shard needs `disk` any more.
    pub fn is_retired(&self, disk: DiskId) -> bool {
        self.checks.iter().all(|it| it.epochs.is_retired(disk))
    }

    pub fn any_shard(&mut self) -> ShardId {
        let shards = self.shape.shards;
        ShardId::new(shards.first().get() + self.random.u16(..shards.count()))
    }

    pub fn any_node(&mut self) -> NodeId {
        NodeId::new(self.random.u16(1..=self.shape.machines()))
    }
}
