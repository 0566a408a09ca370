//! A coordinator's proposals on their way, and which of them a relay has failed to pass on.

use std::collections::{BTreeMap, VecDeque};
use std::time::Duration;

use baton_tuning::NodeId;

use crate::effects::Outbox;
use crate::protocol::Accept;
use crate::types::{Delay, Membership, Moment, NodeSet, Slot};

/// The least by which a batch must be later than usual before it is sent again.
const LATENESS: Duration = Duration::from_millis(8);

/// When a proposal was last sent, and its place among all that were.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
struct Sent {
    number: u64,
    at: Moment,
}

#[derive(Debug)]
struct Flight {
    accept: Accept,
    /// Unless each peer has been sent a copy.
    relay: Option<NodeId>,
    proposed: Moment,
    sent: Sent,
    voters: NodeSet,
    has_quorum: bool,
    /// The peers whose votes it is kept for, once it has a quorum.
    awaited: NodeSet,
}

/// The votes of one peer, or of a quorum.
#[derive(Clone, Copy, Debug, Default)]
struct Votes {
    /// The proposal that was sent last of those that have them, and how long that took.
    newest: (Sent, Duration),
    latest: Moment,
    /// It has been sent a copy of its own for its silence, and has not voted since.
    is_probed: bool,
}

impl Votes {
    fn add(&mut self, sent: Sent, now: Moment) {
        self.newest = self.newest.max((sent, now - sent.at));
        (self.latest, self.is_probed) = (now, false);
    }
}

/// What a vote has completed.
#[derive(Clone, Copy, Debug, Default)]
pub(super) struct Completed {
    /// The size of a batch that now has a quorum.
    pub quorum: Option<usize>,
    /// A relay that has reached all in time.
    pub relay: Option<NodeId>,
}

/// A proposal that has not got to some peers.
#[derive(Debug)]
pub(super) struct Loss {
    pub accept: Accept,
    pub missed: NodeSet,
    /// Its relay, unless the fault may be those peers' own.
    pub culprit: Option<NodeId>,
}

#[derive(Debug)]
pub(super) struct Flights {
    members: Membership,
    timeout: Duration,
    /// In the order of their slots.
    flights: VecDeque<Flight>,
    bytes: usize,
    last_sent: Sent,
    /// From sending to a quorum's votes.
    latency: Delay,
    least_latency: Duration,
    quorums: Votes,
    peers: BTreeMap<NodeId, Votes>,
}

impl Flights {
    pub fn new(members: Membership, timeout: Duration) -> Self {
        Self {
            members,
            timeout,
            flights: VecDeque::new(),
            bytes: 0,
            last_sent: Sent::default(),
            latency: Delay::default(),
            least_latency: timeout,
            quorums: Votes::default(),
            peers: BTreeMap::new(),
        }
    }

    pub fn least_latency(&self) -> Duration {
        self.least_latency
    }

    pub fn first_slot(&self) -> Option<Slot> {
        self.flights.front().map(|it| it.accept.slot)
    }

    /// When the last was proposed, and its size.
    pub fn last(&self) -> Option<(Moment, usize)> {
        (self.flights.back()).map(|it| (it.proposed, it.accept.batch.bytes()))
    }

    /// The sizes of those that have no quorum yet.
    pub fn open(&self) -> impl Iterator<Item = usize> + Clone {
        let open = self.flights.iter().filter(|it| !it.has_quorum);
        open.map(|it| it.accept.batch.bytes())
    }

    /// How many of those `relay` has.
    pub fn open_by(&self, relay: NodeId) -> usize {
        let is_its = |it: &&Flight| it.relay == Some(relay) && !it.has_quorum;
        self.flights.iter().filter(is_its).count()
    }

    pub fn is_any_relayed(&self) -> bool {
        self.flights.iter().any(|it| it.relay.is_some())
    }

    /// The peers that are later with a vote than a quorum should be.
    pub fn late(&self, now: Moment) -> NodeSet {
        let patience = self.patience();
        let old = self
            .flights
            .iter()
            .take_while(|it| now - it.proposed > patience);
        old.flat_map(|it| it.awaited.iter()).collect()
    }

    fn patience(&self) -> Duration {
        self.latency.bound(LATENESS).unwrap_or(self.timeout)
    }

    fn find(&self, slot: Slot) -> Option<usize> {
        (self
            .flights
            .binary_search_by_key(&slot, |it| it.accept.slot))
        .ok()
    }

    /// `accept` leaves, or leaves again, for `awaited` by way of `relay`.
    pub fn on_sent(
        &mut self,
        accept: &Accept,
        relay: Option<NodeId>,
        awaited: NodeSet,
        now: Moment,
    ) {
        let number = self.last_sent.number + 1;
        self.last_sent = Sent { number, at: now };
        if let Some(index) = self.find(accept.slot) {
            let flight = &mut self.flights[index];
            return (flight.sent, flight.relay, flight.awaited) = (self.last_sent, relay, awaited);
        }
        self.bytes += accept.batch.bytes();
        self.flights.push_back(Flight {
            accept: accept.clone(),
            relay,
            proposed: now,
            sent: self.last_sent,
            voters: NodeSet::default(),
            has_quorum: false,
            awaited,
        });
    }

    pub fn on_vote(&mut self, from: NodeId, slot: Slot, now: Moment) -> Completed {
        let mut completed = Completed::default();
        let Some(index) = self.find(slot) else {
            self.peers.entry(from).or_default().latest = now;
            return completed;
        };
        let flight = &mut self.flights[index];
        // After a resend, a vote may be for either copy.
        let is_timed = flight.sent.at == flight.proposed;
        flight.voters.insert(from);
        if flight.awaited.contains(from) {
            flight.awaited = flight.awaited.without(NodeSet::of(from));
            self.peers.entry(from).or_default().add(flight.sent, now);
            completed.relay = flight
                .relay
                .filter(|_| is_timed && flight.awaited.is_empty());
        }
        if !flight.has_quorum && self.members.is_quorum(flight.voters) {
            (flight.has_quorum, self.quorums.latest) = (true, now);
            completed.quorum = Some(flight.accept.batch.bytes());
            if is_timed {
                self.quorums.add(flight.sent, now);
                self.latency.add(now - flight.proposed);
                self.least_latency = self.least_latency.min(now - flight.proposed);
            }
        }
        completed
    }

    /// Forgets those that are done with. A peer that is too late for the rest has to fetch them.
    pub fn retire(&mut self, most_bytes: usize, now: Moment) {
        while let Some(flight) = self.flights.pop_front_if(|it| {
            let is_stale = now - it.proposed > self.timeout || self.bytes > most_bytes;
            it.has_quorum && (it.awaited.is_empty() || is_stale)
        }) {
            self.bytes -= flight.accept.batch.bytes();
        }
    }

    /// The proposals that `working` peers should have voted for by now.
    pub fn losses(&mut self, working: NodeSet, out: &mut Outbox) -> Vec<Loss> {
        let (patience, mut losses) = (self.patience(), Vec::new());
        for flight in &mut self.flights {
            flight.awaited = flight.awaited.within(working);
            let Some(relay) = flight.relay else { continue };
            let missing = flight.awaited.without(NodeSet::of(relay));
            let has_reached_none = flight
                .voters
                .without(NodeSet::of(relay).with(out.me()))
                .is_empty();
            let (missed, is_culprit) = if !working.contains(relay) {
                (missing, true)
            } else if flight.has_quorum {
                let is_missed = |&peer: &NodeId| {
                    is_missed(
                        flight.sent,
                        self.peers.entry(peer).or_default(),
                        patience,
                        out,
                    )
                };
                (missing.iter().filter(is_missed).collect(), has_reached_none)
            } else if self.quorums.newest.0 > flight.sent {
                (missing.only_if(out.is_due(flight.sent.at + patience)), true)
            } else {
                // Nothing has overtaken it, so the whole cluster may be slow.
                let progress = self.quorums.latest.max(self.last_sent.at);
                (
                    missing.only_if(losses.is_empty() && out.is_due(progress + 2 * patience)),
                    true,
                )
            };
            if !missed.is_empty() {
                let (accept, culprit) = (flight.accept.clone(), is_culprit.then_some(relay));
                losses.push(Loss {
                    accept,
                    missed,
                    culprit,
                });
            }
        }
        losses
    }
}

/// Whether a peer that is not needed for the quorum has missed a proposal. If it has voted for one
/// that left later, it has. If it has voted for none, one copy finds out whether it still can.
fn is_missed(sent: Sent, votes: &mut Votes, patience: Duration, out: &mut Outbox) -> bool {
    let (newest, took) = votes.newest;
    if newest > sent {
        // More copies would only bury a peer that is slow by itself.
        return took < 2 * patience && out.is_due(sent.at + took.max(patience) + LATENESS);
    }
    let due = (sent.at + patience + LATENESS).max(votes.latest + 2 * LATENESS);
    let is_missed = !votes.is_probed && out.is_due(due);
    votes.is_probed |= is_missed;
    is_missed
}
