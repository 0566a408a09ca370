//! A coordinator's proposals on their way, and how far along the chain each has got.

use std::collections::{BTreeMap, VecDeque};
use std::time::Duration;

use baton_tuning::NodeId;

use crate::effects::Outbox;
use crate::protocol::Accept;
use crate::types::{Membership, Moment, NodeSet, Slot};

/// However often a node votes, a batch may wait for it only this many times the silence that it is
/// allowed. The wait for the first node includes that for the coordinator's link.
const MOST_SILENCES: f64 = 1.5;
const MOST_FIRST_SILENCES: f64 = 2.0;

#[derive(Debug)]
struct Flight {
    accept: Accept,
    proposed: Moment,
    voters: NodeSet,
    /// The peers that were to get it by the chain, and have not voted.
    awaited: NodeSet,
    /// The furthest node of the chain that has voted, and when. At first that is the coordinator.
    reached: Option<(NodeId, Moment)>,
    /// The chain from there on.
    ahead: Vec<NodeId>,
    is_resent: bool,
    /// How many copies the coordinator has sent of it at first.
    copies: usize,
}

impl Flight {
    /// The node from which `peer` is to get it.
    fn before(&self, peer: NodeId) -> Option<NodeId> {
        let place = self.ahead.iter().position(|&it| it == peer)?;
        (self.ahead[..place].last().copied()).or(self.reached.map(|it| it.0))
    }

    fn rest_from(&self, peer: NodeId) -> (Accept, NodeSet) {
        let rest = self.ahead.iter().copied().skip_while(|&it| it != peer);
        (self.accept.clone(), rest.collect())
    }
}

/// What a vote has shown.
#[derive(Clone, Copy, Debug, Default)]
pub(super) struct Vote {
    /// The size of a batch that now has a quorum.
    pub quorum: Option<usize>,
    /// How long after the furthest node of the chain the voter has voted.
    pub hop: Option<Duration>,
}

#[derive(Debug)]
pub(super) struct Flights {
    me: NodeId,
    members: Membership,
    /// In the order of their slots.
    flights: VecDeque<Flight>,
    bytes: usize,
    /// From proposing to a quorum's votes.
    least_latency: Duration,
    last_votes: BTreeMap<NodeId, Moment>,
    /// When one last passed the first hop. They all wait for the same link there.
    last_departure: Moment,
    highest_votes: BTreeMap<NodeId, Slot>,
}

impl Flights {
    pub fn new(me: NodeId, members: Membership, timeout: Duration) -> Self {
        Self {
            me,
            members,
            flights: VecDeque::new(),
            bytes: 0,
            least_latency: timeout,
            last_votes: BTreeMap::new(),
            last_departure: Moment::default(),
            highest_votes: BTreeMap::new(),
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

    pub fn is_any_relayed(&self) -> bool {
        self.flights.iter().any(|it| !it.awaited.is_empty())
    }

    /// Whether one that was sent again has yet to reach any but `stragglers`.
    pub fn is_any_resent(&self, stragglers: NodeSet) -> bool {
        (self.flights.iter()).any(|it| it.is_resent && !it.awaited.without(stragglers).is_empty())
    }

    /// What those that have no quorum, or have yet to reach any but `stragglers`, take of the link.
    pub fn open(&self, stragglers: NodeSet) -> impl Iterator<Item = usize> + Clone {
        let open = self
            .flights
            .iter()
            .filter(move |it| self.is_open(it, stragglers));
        open.map(|it| it.copies * it.accept.batch.bytes())
    }

    fn is_open(&self, flight: &Flight, stragglers: NodeSet) -> bool {
        !self.members.is_quorum(flight.voters)
            || flight.ahead.iter().any(|&it| !stragglers.contains(it))
    }

    /// The last that is to get to `peer` by the chain, and the node before it there.
    pub fn last_bound_for(&self, peer: NodeId) -> Option<(&Accept, NodeId)> {
        (self.flights.iter().rev()).find_map(|it| Some((&it.accept, it.before(peer)?)))
    }

    /// Those that `from` has yet to pass on to `to`, each with the chain from there.
    pub fn held_between(&self, from: NodeId, to: NodeId) -> Vec<(Accept, NodeSet)> {
        let held = self.flights.iter().filter(|it| it.before(to) == Some(from));
        held.map(|it| it.rest_from(to)).collect()
    }

    /// Those that `peer` has yet to pass on, each with the chain from there.
    pub fn held_by(&self, peer: NodeId) -> Vec<(Accept, NodeSet)> {
        let held = self.flights.iter().map(|it| it.rest_from(peer));
        held.filter(|it| it.1.len() > 1).collect()
    }

    /// Those that a node is overdue with, though it votes for later ones, each with the chain from
    /// there. They have taken a way that the chain has left since.
    pub fn overtaken(
        &self,
        stragglers: NodeSet,
        patience: Duration,
        out: &mut Outbox,
    ) -> Vec<(Accept, NodeSet)> {
        let overtaken = self.flights.iter().filter_map(|flight| {
            let ((_, since), next) = (flight.reached?, flight.ahead.first()?);
            let is_overtaken =
                *self.highest_votes.get(next)? > flight.accept.slot && !stragglers.contains(*next);
            (is_overtaken && !flight.is_resent && out.is_due(since + patience))
                .then(|| flight.rest_from(*next))
        });
        overtaken.collect()
    }

    fn find(&self, slot: Slot) -> Option<usize> {
        (self
            .flights
            .binary_search_by_key(&slot, |it| it.accept.slot))
        .ok()
    }

    /// `accept` leaves along `chain`, or leaves again.
    pub fn on_sent(&mut self, accept: &Accept, chain: Vec<NodeId>, copies: usize, now: Moment) {
        if let Some(index) = self.find(accept.slot) {
            let flight = &mut self.flights[index];
            flight.is_resent = true;
            return (flight.reached, flight.ahead) = (Some((self.me, now)), chain);
        }
        self.bytes += accept.batch.bytes();
        self.flights.push_back(Flight {
            accept: accept.clone(),
            proposed: now,
            voters: NodeSet::default(),
            awaited: chain.iter().copied().collect(),
            reached: None,
            ahead: chain,
            is_resent: false,
            copies,
        });
    }

    /// None is expected to reach `peer` by the chain any more.
    pub fn skip(&mut self, peer: NodeId) {
        (self.flights.iter_mut()).for_each(|it| it.ahead.retain(|&node| node != peer));
    }

    /// `peer` has to fetch those that it lacks, as far as they have a quorum without it.
    pub fn give_up_on(&mut self, peer: NodeId) {
        let decided = self
            .flights
            .iter_mut()
            .filter(|it| self.members.is_quorum(it.voters));
        for flight in decided {
            flight.ahead.retain(|&node| node != peer);
            flight.awaited = flight.awaited.without(NodeSet::of(peer));
        }
    }

    pub fn on_vote(&mut self, from: NodeId, slot: Slot, now: Moment) -> Vote {
        self.last_votes.insert(from, now);
        let highest = self.highest_votes.entry(from).or_default();
        *highest = slot.max(*highest);
        let (mut vote, index) = (Vote::default(), self.find(slot));
        let Some(flight) = index.map(|it| &mut self.flights[it]) else {
            return vote;
        };
        let voters = flight.voters;
        flight.voters.insert(from);
        if !self.members.is_quorum(voters) && self.members.is_quorum(flight.voters) {
            vote.quorum = Some(flight.accept.batch.bytes());
            self.least_latency = self.least_latency.min(now - flight.proposed);
        }
        if from == self.me {
            // Until then, the disks or this process may be what is slow.
            flight.reached.get_or_insert((from, now));
        } else if flight.awaited.contains(from) {
            flight.awaited = flight.awaited.without(NodeSet::of(from));
            if let Some(place) = flight.ahead.iter().position(|&it| it == from) {
                if flight.reached.is_none_or(|it| it.0 == self.me) {
                    self.last_departure = now;
                }
                vote.hop = flight.reached.replace((from, now)).map(|(_, at)| now - at);
                (flight.ahead.drain(..=place)).for_each(|it| _ = self.last_votes.insert(it, now));
            }
        } else if flight.voters != voters {
            vote.hop = Some(now - flight.reached.map_or(now, |it| it.1));
        }
        vote
    }

    /// Forgets those that are done with. A straggler has to fetch what is older than `time`, or
    /// beyond `bytes`.
    pub fn retire(&mut self, time: Duration, bytes: usize, now: Moment) {
        while let Some(flight) = self.flights.pop_front_if(|it| {
            let is_stale = now - it.proposed > time || self.bytes > bytes;
            self.members.is_quorum(it.voters) && (it.awaited.is_empty() || is_stale)
        }) {
            self.bytes -= flight.accept.batch.bytes();
        }
    }

    /// The next node to be overdue with an open batch, and when, if each may be silent for `patience`.
    pub fn next_overdue(
        &self,
        stragglers: NodeSet,
        patience: Duration,
    ) -> Option<(NodeId, Moment)> {
        let open = self
            .flights
            .iter()
            .filter(|it| self.is_open(it, stragglers));
        let waits = open.filter_map(|flight| {
            let ((from, since), to) = (flight.reached?, *flight.ahead.first()?);
            let departure = (from == self.me).then_some(&self.last_departure);
            let heard = self
                .last_votes
                .get(&to)
                .into_iter()
                .chain(departure)
                .fold(since, |one, &other| one.max(other));
            let most = departure.map_or(MOST_SILENCES, |_| MOST_FIRST_SILENCES);
            let due = (heard + patience).min(since + patience.mul_f64(most));
            (!stragglers.contains(to)).then_some((to, due))
        });
        waits.min_by_key(|it| it.1)
    }

    /// The nodes that batches have yet to pass.
    pub fn ahead(&self) -> NodeSet {
        self.flights
            .iter()
            .flat_map(|it| it.ahead.iter().copied())
            .collect()
    }
}
