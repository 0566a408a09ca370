//! Getting a coordinator's new proposals to its peers.
//!
//! Each peer gets a copy, unless the link is [full](super::congestion). Then one follower gets the
//! batch and passes it on, so that no node sends much more than the payload. Acceptors vote on any
//! slot, so the order of arrival does not matter.

use std::time::Duration;

use baton_tuning::{Batching, NodeId, Settings};

use super::congestion::Congestion;
use super::flights::{Flights, Loss};
use super::peers::Peers;
use super::relays::{Path, Relays, working};
use crate::effects::Outbox;
use crate::protocol::{Accept, Message, Relay};
use crate::types::{Membership, Moment, NodeSet, Slot};

/// How long batches may queue on a full link. Heartbeats and resent batches wait behind them.
const QUEUEING: Duration = Duration::from_millis(6);

/// A relay should take no longer over its copies of one batch, unless that is smaller than the second.
const COPYING: Duration = Duration::from_millis(8);
const LEAST_BATCH_BYTES: usize = 8 << 10;

/// For how many election timeouts at a stretch a peer that is catching up may slow the writes.
const YIELDING_TIMEOUTS: u32 = 10;

#[derive(Clone, Copy, Debug, Default)]
pub(crate) struct RelayCounts {
    pub relayed: u64,
    pub resent: u64,
}

#[derive(Debug)]
pub(super) struct Dissemination {
    members: Membership,
    batching: Batching,
    congestion: Congestion,
    relays: Relays,
    flights: Flights,
    /// Until when the writes slow down, while a peer that is catching up is late with its votes.
    yielding_until: Option<Moment>,
    longest_yielding: Duration,
    pub counts: RelayCounts,
}

impl Dissemination {
    pub fn new(members: Membership, settings: &Settings) -> Self {
        Self {
            members,
            batching: settings.batching.clone(),
            congestion: Congestion::default(),
            relays: Relays::default(),
            flights: Flights::new(members, settings.election.timeout),
            yielding_until: None,
            longest_yielding: YIELDING_TIMEOUTS * settings.election.timeout,
            counts: RelayCounts::default(),
        }
    }

    pub fn is_relaying(&self) -> bool {
        self.congestion.rates().is_some() && self.relays.is_in_use()
    }

    pub fn on_connect(&mut self, peer: NodeId) {
        self.relays.on_connect(peer);
    }

    pub fn on_backed_up(&mut self, backed_up: NodeSet, peers: &Peers, me: NodeId) {
        (self.congestion).on_backed_up(backed_up, working(peers).with(me), &self.members);
    }

    /// The size at which a batch closes.
    pub fn batch_bytes(&self) -> usize {
        let copies = self.members.all().len().saturating_sub(2).max(1);
        let on_full_link = self
            .congestion
            .rates()
            .map(|it| it.recent.bytes_in(COPYING) / copies);
        (on_full_link.into_iter()).fold(self.batching.batch_bytes, |most, it| {
            most.min(it.max(LEAST_BATCH_BYTES))
        })
    }

    /// Whether another batch would do more than lengthen the queues of a full link.
    pub fn has_room(&mut self, out: &mut Outbox) -> bool {
        let Some(rates) = self.congestion.rates() else {
            return true;
        };
        // A relay takes as long over its copies as the coordinator over as many batches.
        let (stages, open) = (self.members.all().len(), self.flights.open());
        let most = stages * self.batch_bytes()
            + rates
                .recent
                .bytes_in(self.flights.least_latency() + QUEUEING);
        // A recovering peer's link is as full as this one, and its transfers need a share.
        let is_yielding = self.yielding_until.is_some_and(|it| out.now() < it);
        let last = self.flights.last().filter(|_| is_yielding);
        let has_room = (open.clone().count() < stages || open.sum::<usize>() < most)
            && last.is_none_or(|(at, bytes)| out.is_due(at + rates.direct.time_for(bytes)));
        if !has_room {
            self.congestion.on_saturated();
        }
        has_room
    }

    /// Sends a new proposal on its way, and returns the nodes that get it from this one.
    pub fn send(&mut self, accept: Accept, peers: &Peers, out: &mut Outbox) -> NodeSet {
        let (me, now) = (out.me(), out.now());
        let targets = self.congestion.rates().map(|_| working(peers));
        let Some(path) = targets.and_then(|it| self.relays.choose(it, peers, &self.flights, now))
        else {
            let targets = targets.map_or(self.members.all(), |it| it.with(me));
            self.flights.on_sent(&accept, None, NodeSet::default(), now);
            out.send(targets, Message::Accept(accept));
            return targets;
        };
        self.counts.relayed += 1;
        let direct = path.direct.with(me);
        self.send_along(Path { direct, ..path }, accept, out);
        direct.with(path.relay)
    }

    fn send_along(&mut self, path: Path, accept: Accept, out: &mut Outbox) {
        let awaited = path.onward.with(path.relay);
        (self.flights).on_sent(&accept, Some(path.relay), awaited, out.now());
        let relay = Relay {
            accept: accept.clone(),
            onward: path.onward,
            tracked: self.flights.first_slot().unwrap_or(accept.slot),
        };
        out.send_to(path.relay, Message::Relay(relay.into()));
        out.send(path.direct, Message::Accept(accept));
    }

    pub fn on_vote(&mut self, from: NodeId, slot: Slot, now: Moment) {
        self.relays.on_vote(from);
        let completed = self.flights.on_vote(from, slot, now);
        if let Some(bytes) = completed.quorum {
            self.congestion.on_quorum(bytes, now);
        }
        if let Some(relay) = completed.relay {
            self.relays.on_delivered(relay);
        }
    }

    /// Sends again what a relay has not passed on.
    pub fn review(&mut self, peers: &Peers, out: &mut Outbox) {
        let now = out.now();
        self.congestion.review(now);
        self.flights.retire(2 * self.batching.window_bytes, now);
        if !self.flights.is_any_relayed() {
            return self.yielding_until = None;
        }
        for loss in self.flights.losses(working(peers), out) {
            self.resend(loss, peers, out);
        }
        let is_yielding = !self.flights.late(now).without(peers.current()).is_empty();
        let until = self.yielding_until.unwrap_or(now + self.longest_yielding);
        self.yielding_until = is_yielding.then_some(until);
    }

    fn resend(&mut self, loss: Loss, peers: &Peers, out: &mut Outbox) {
        let now = out.now();
        self.counts.resent += 1;
        if let Some(relay) = loss.culprit {
            self.relays.on_failed(relay, now);
        }
        match self
            .relays
            .choose_again(loss.missed, peers, &self.flights, now)
        {
            Some(path) => self.send_along(path, loss.accept, out),
            None => {
                self.flights.on_sent(&loss.accept, None, loss.missed, now);
                out.send(loss.missed, Message::Accept(loss.accept));
            }
        }
    }
}
