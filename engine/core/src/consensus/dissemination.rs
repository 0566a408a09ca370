//! Getting a coordinator's new proposals to its peers.
//!
//! Each peer gets a copy, unless the link is [full](super::congestion). Then the followers form a
//! [chain](super::chain) and pass each batch along it, so that no node sends the payload more than
//! once. Acceptors vote on any slot, so a batch may be sent again by any other way.

use std::time::Duration;

use baton_tuning::{Batching, NodeId};

use super::chain::Chain;
use super::congestion::{Congestion, Rates, Wait};
use super::copies::{Copies, Resends};
use super::flights::Flights;
use super::peers::Peers;
use super::stragglers::Stragglers;
use crate::effects::Outbox;
use crate::options::Options;
use crate::protocol::{Accept, Fitness, Message};
use crate::types::{Membership, Moment, NodeSet, Slot};

/// How long batches may queue on a full link. Heartbeats wait behind them.
const QUEUEING: Duration = Duration::from_millis(6);

/// A batch should take no longer over one hop, nor over all of them, unless it is smaller than the
/// third. What the chain holds is what must be sent again when it breaks.
const HOP: Duration = Duration::from_micros(2500);
const ALL_HOPS: Duration = Duration::from_millis(10);
const LEAST_BATCH_BYTES: usize = 8 << 10;

/// New batches get one part in this many of the link while a break is mended, and while a
/// straggler catches up. A follower's clients wait for every batch before their own.
const PARTS_WHILE_MENDING: usize = 4;
const PARTS_WHILE_CATCHING_UP: usize = 2;

/// The most that is sent again over a hop that has failed, in what may be under way at once.
const MOST_RESENT_WINDOWS: usize = 2;

/// By how much a follower must be later than it could be, before the chain counts as broken. That
/// doubles with each break that comes within a timeout of the last.
const LATENESS: Duration = Duration::from_millis(15);

#[derive(Clone, Copy, Debug, Default)]
pub(crate) struct RelayCounts {
    pub relayed: u64,
    pub resent: u64,
}

#[derive(Debug)]
pub(super) struct Dissemination {
    members: Membership,
    batching: Batching,
    timeout: Duration,
    congestion: Congestion,
    chain: Chain,
    flights: Flights,
    stragglers: Stragglers,
    resends: Resends,
    /// That of the last new batch, if it had one.
    last_chain: Vec<NodeId>,
    /// When the chain last broke, and how late a follower may be for now.
    last_break: Option<(Moment, Duration)>,
    pub counts: RelayCounts,
}

/// The peers that a batch is worth sending to on a full link.
fn working(peers: &Peers) -> NodeSet {
    peers.reachable_where(|it| it.fitness != Fitness::Stalled)
}

impl Dissemination {
    pub fn new(members: Membership, options: &Options) -> Self {
        let timeout = options.settings.election.timeout;
        Self {
            members,
            batching: options.settings.batching.clone(),
            timeout,
            congestion: Congestion::default(),
            chain: Chain::new(members.peers_of(options.me)),
            flights: Flights::new(options.me, members, timeout),
            stragglers: Stragglers::new(timeout),
            resends: Resends::default(),
            last_chain: Vec::new(),
            last_break: None,
            counts: RelayCounts::default(),
        }
    }

    /// The followers that pass batches on to each other, while any do.
    pub fn chain(&self) -> &[NodeId] {
        self.congestion.rates().map_or(&[], |_| &self.last_chain)
    }

    pub fn on_connect(&mut self, peer: NodeId) {
        self.chain.on_connect(peer);
        self.resends.on_connect(peer);
    }

    pub fn on_backed_up(&mut self, backed_up: NodeSet, peers: &Peers, me: NodeId) {
        (self.congestion).on_backed_up(backed_up, working(peers).with(me), &self.members);
    }

    /// The size at which a batch closes.
    pub fn batch_bytes(&self) -> usize {
        let hops = self.members.all().len().max(2) as u32 - 1;
        let hop = HOP.min(ALL_HOPS / hops);
        let on_full_link = |it: Rates| it.highest.bytes_in(hop).max(LEAST_BATCH_BYTES);
        (self.congestion.rates().map_or(usize::MAX, on_full_link)).min(self.batching.batch_bytes)
    }

    /// The bytes that keep the chain busy.
    fn window(&self) -> usize {
        let queued = |it: Rates| it.highest.bytes_in(self.flights.least_latency() + QUEUEING);
        self.members.all().len() * self.batch_bytes() + self.congestion.rates().map_or(0, queued)
    }

    /// Whether another batch would do more than lengthen the queues of a full link.
    pub fn has_room(&mut self, out: &mut Outbox) -> bool {
        let Some(rates) = self.congestion.rates() else {
            return true;
        };
        let (nodes, open) = (
            self.members.all().len(),
            self.flights.open(self.stragglers.nodes()),
        );
        let paced = self.flights.last().zip(self.parts_of_link(out.now()));
        let next = paced.map(|((at, bytes), parts)| at + rates.highest.time_for(parts * bytes));
        let has_room = (open.clone().count() < nodes || open.sum::<usize>() < self.window())
            && next.is_none_or(|at| out.is_due(at));
        if !has_room {
            self.congestion
                .on_wait(next.map_or(Wait::Room, |_| Wait::Follower));
        }
        has_room
    }

    /// Into how many parts the link is divided, if new batches may have only one.
    fn parts_of_link(&self, now: Moment) -> Option<usize> {
        let is_mending = self.stragglers.is_any_new(self.patience(now), now)
            || self.flights.is_any_resent(self.stragglers.nodes());
        (is_mending.then_some(PARTS_WHILE_MENDING)).or_else(|| {
            self.stragglers
                .is_any_catching_up(now)
                .then_some(PARTS_WHILE_CATCHING_UP)
        })
    }

    /// Sends a new proposal on its way, and returns the nodes that get it from this one.
    pub fn send(&mut self, accept: Accept, peers: &Peers, out: &mut Outbox) -> NodeSet {
        let (mut targets, mut chain) = (self.members.all(), Vec::new());
        if self.congestion.rates().is_some() {
            targets = working(peers).with(out.me());
            chain = self
                .chain
                .through(targets, self.stragglers.nodes(), peers, out.now());
        }
        self.counts.relayed += u64::from(!chain.is_empty());
        self.last_chain.clone_from(&chain);
        let copies = self.plan(chain, targets, accept, out.me(), out.now());
        let told = copies.receivers();
        copies.send(out);
        told
    }

    /// Takes note that `accept` leaves at `time`. The `targets` that are not in the `chain` get
    /// copies of their own.
    fn plan(
        &mut self,
        chain: Vec<NodeId>,
        targets: NodeSet,
        accept: Accept,
        me: NodeId,
        time: Moment,
    ) -> Copies {
        let tracked = self.flights.first_slot().unwrap_or(accept.slot);
        let copies = Copies::new(accept, &chain, targets, tracked);
        self.flights
            .on_sent(&copies.accept, chain, copies.count(me), time);
        copies
    }

    pub fn on_vote(&mut self, from: NodeId, slot: Slot, now: Moment) {
        self.chain.on_vote(from);
        let vote = self.flights.on_vote(from, slot, now);
        if vote
            .quorum
            .is_some_and(|bytes| self.congestion.on_quorum(bytes, now))
        {
            // The first batches wait behind the direct copies that have piled up.
            self.last_break = Some((now, self.timeout / 2));
        }
        // One that is only just in time would be overdue again at once.
        let is_timely = vote.hop.is_some_and(|it| it < self.patience(now) / 2);
        self.stragglers.on_vote(from, slot, is_timely, now);
    }

    fn lateness(&self, now: Moment) -> Option<Duration> {
        let recent = self.last_break.filter(|it| now - it.0 < self.timeout);
        recent.map(|it| it.1)
    }

    /// For how long a follower may be silent, once the node before it has voted.
    fn patience(&self, now: Moment) -> Duration {
        let (bytes, rates) = (
            self.flights.last().map_or(0, |it| it.1),
            self.congestion.rates(),
        );
        let hop = rates.map_or(HOP, |it| it.highest.time_for(bytes).max(HOP));
        self.flights.least_latency() + 2 * hop + self.lateness(now).unwrap_or(LATENESS)
    }

    /// Routes the batches around a follower that does not pass them on.
    pub fn review(&mut self, peers: &Peers, out: &mut Outbox) {
        let now = out.now();
        self.congestion.review(now);
        self.resends.release(out);
        (self.flights).retire(self.timeout, 2 * self.batching.window_bytes, now);
        if !self.flights.is_any_relayed() {
            return;
        }
        for lost in self.flights.ahead().without(working(peers)).iter() {
            self.resend(self.flights.held_by(lost), peers, out);
            self.flights.skip(lost);
        }
        self.stragglers.keep_only(working(peers));
        while let Some((from, to)) = self
            .stragglers
            .take_failed_hop(self.patience(now), peers.current())
        {
            let held = self.flights.held_between(from, to);
            if !held.is_empty() {
                self.chain.avoid(from, to, now + 2 * self.timeout);
            }
            // A long backlog would hold up all else on the link, so that one is left to recovery.
            let bytes: usize = held.iter().map(|it| it.0.batch.bytes()).sum();
            if bytes > self.window().saturating_mul(MOST_RESENT_WINDOWS) {
                self.flights.give_up_on(to);
            }
            self.resend(self.flights.held_between(from, to), peers, out);
        }
        let overtaken = (self.flights).overtaken(self.stragglers.nodes(), self.patience(now), out);
        self.resend(overtaken, peers, out);
        while let Some((peer, due)) = self
            .flights
            .next_overdue(self.stragglers.nodes(), self.patience(now))
            && out.is_due(due)
        {
            let lateness = self
                .lateness(now)
                .map_or(LATENESS, |it| self.timeout.min(2 * it));
            let held = self.flights.held_by(peer);
            if !held.is_empty() {
                self.last_break = Some((now, lateness));
            }
            self.chain.move_to_end(peer);
            self.stragglers.add(peer);
            // It must not wait behind the batches that are sent again.
            self.probe(peer, out);
            self.resend(held, peers, out);
        }
        (self.stragglers.nodes().iter()).for_each(|peer| self.probe(peer, out));
    }

    fn probe(&mut self, peer: NodeId, out: &mut Outbox) {
        let patience = self.patience(out.now());
        if let Some((accept, around)) = self.flights.last_bound_for(peer)
            && around != out.me()
            && (self.stragglers).probe(peer, accept.slot, around, patience, out.now())
        {
            out.send_to(peer, Message::Accept(accept.clone()));
        }
    }

    fn resend(&mut self, batches: Vec<(Accept, NodeSet)>, peers: &Peers, out: &mut Outbox) {
        for (accept, targets) in batches {
            let targets = targets.within(working(peers));
            let chain = self
                .chain
                .through(targets, self.stragglers.nodes(), peers, out.now());
            self.counts.resent += 1;
            let (bytes, time) = (
                accept.batch.bytes(),
                self.resends.next_time(out.now(), self.timeout / 4),
            );
            let copies = self.plan(chain, targets, accept, out.me(), time);
            let takes = |it: Rates| it.highest.time_for(copies.count(out.me()) * bytes);
            let takes = self.congestion.rates().map_or(Duration::ZERO, takes);
            self.resends.push(copies, time, takes);
        }
        self.resends.release(out);
    }
}
