//! What all nodes and clients share: time, chance, the network and the checkers.

use std::cmp::Ordering;
use std::collections::BinaryHeap;
use std::time::Duration;

use baton_tuning::NodeId;

use super::checks::Checks;
use super::coverage::Coverage;
use super::network::Network;
use super::node::{Input, Local};
use super::shape::Shape;
use super::us;
use baton_core::protocol::Response;
use baton_core::replica::{ClientId, Notice};

/// The same for all, which keeps each client's connection in order.
const CLIENT_LATENCY: Duration = us(100);

#[derive(Debug)]
pub enum Event {
    Tick(NodeId),
    /// For whichever process runs on the node by then.
    Input(NodeId, Input),
    /// For the process with this number only.
    Local(NodeId, u32, Local),
    /// Without a response, the connection has closed.
    Response(ClientId, Option<Response>),
    WakeClient(usize),
    WakeOperator,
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
pub enum Cue {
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
    pub tracing: bool,
    /// The next node to reach this cue crashes.
    pub ambush: Option<Cue>,
    pub ambushed: Option<NodeId>,
    /// Sums up when each event happened, to compare two runs.
    pub fingerprint: u64,
    queue: BinaryHeap<Scheduled>,
    scheduled: u64,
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
            tracing: std::env::var_os("BATON_SIM_TRACE").is_some(),
            ambush: None,
            ambushed: None,
            fingerprint: 0,
            queue: BinaryHeap::new(),
            scheduled: 0,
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
        self.schedule(CLIENT_LATENCY, Event::Input(node, input));
    }

    pub fn cue(&mut self, node: NodeId, cue: Cue) {
        if self.ambush.take_if(|awaited| *awaited == cue).is_some() {
            self.ambushed = Some(node);
        }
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
