//! Suspecting a coordinator long before the timeout, while requests wait for it.
//!
//! A node that has waited in silence for a little more than a round trip *doubts* the coordinator,
//! which must answer at once. It tells the other members, who then do the same. Each suspects the
//! coordinator if no answer comes within a round trip and a margin. No node stands while another
//! in reach still follows, so one bad link changes nothing.

use std::collections::BTreeMap;
use std::time::Duration;

use baton_tuning::NodeId;

use super::peers::Peers;
use crate::effects::Outbox;
use crate::options::Options;
use crate::protocol::{Echo, Message, ShardStatus};
use crate::types::{Countdown, Delay, Level, Membership, Moment, NodeSet};

/// The least wait beyond a round trip before a doubt. Most syncs take less.
const DOUBT_MARGIN: Duration = Duration::from_millis(3);

/// The same for the answer. A process on a busy machine can wait nearly this long for a core.
const LEAST_MARGIN: Duration = Duration::from_millis(19);

/// While batches are relayed the links are full, and an answer may wait this long behind some.
const QUEUEING: Duration = Duration::from_millis(40);

/// A margin that has grown halves after this long without an answer that needed it.
const MARGIN_LIFE: Duration = Duration::from_secs(5);

#[derive(Debug)]
pub(crate) struct Suspicion {
    is_adaptive: bool,
    timeout: Duration,
    timings: BTreeMap<NodeId, Timing>,
    wait: Option<(NodeId, Wait)>,
    /// The last peer suspected, and since when it has been silent, until it is heard again.
    suspect: Option<(NodeId, Moment)>,
    /// When a batch last came along a chain.
    relayed: Option<Moment>,
    early: u64,
    mistaken: u64,
}

#[derive(Debug)]
struct Timing {
    /// The time in its last echo, and when that arrived.
    echoed: (u64, Moment),
    round_trip: Delay,
    margin: Duration,
    margin_needed: Moment,
    reassured: Moment,
}

#[derive(Clone, Copy, Debug)]
enum Wait {
    /// Since then, for whatever the peer has to say.
    Expecting(Moment),
    /// Since then, for its answer to a doubt.
    Doubting(Moment, Countdown),
}

fn micros(time: Duration) -> u64 {
    time.as_micros() as u64
}

impl Suspicion {
    pub fn new(options: &Options) -> Self {
        Self {
            is_adaptive: options.is_adaptive(),
            timeout: options.settings.election.timeout,
            timings: BTreeMap::new(),
            wait: None,
            suspect: None,
            relayed: None,
            early: 0,
            mistaken: 0,
        }
    }

    pub fn report(&self, status: &mut ShardStatus) {
        (status.early_suspicions, status.false_suspicions) = (self.early, self.mistaken);
    }

    /// It may be another process, with another clock.
    pub fn on_connect(&mut self, peer: NodeId) {
        self.timings.remove(&peer);
        self.suspect.take_if(|it| it.0 == peer);
    }

    /// The members that echo and can be doubted, as far as their handshakes show.
    fn understanding(&self, peers: &Peers, nodes: NodeSet) -> NodeSet {
        let allowing = self
            .is_adaptive
            .then(|| peers.allowing(nodes, Level::SECOND));
        allowing.unwrap_or_default()
    }

    /// A heartbeat has just gone to `nodes`.
    pub fn echo_to(&self, nodes: NodeSet, peers: &Peers, out: &mut Outbox) {
        for peer in self.understanding(peers, nodes).iter() {
            let echoed = self.timings.get(&peer).map(|it| it.echoed);
            let echo = Echo {
                sent: micros(out.now().0),
                returned: echoed.map(|(sent, at)| sent.saturating_add(micros(out.now() - at))),
            };
            out.send_to(peer, Message::Echo(echo));
        }
    }

    /// `peer` is sending this coordinator a long message, and its doubts would wait behind that.
    pub fn reassure(&mut self, peer: NodeId, peers: &Peers, out: &mut Outbox) {
        if let Some(timing) = self.timings.get_mut(&peer)
            && out.now() - timing.reassured > LEAST_MARGIN / 2
        {
            timing.reassured = out.now();
            self.echo_to(NodeSet::of(peer), peers, out);
        }
    }

    pub fn on_echo(&mut self, from: NodeId, echo: Echo, peers: &Peers, now: Moment) {
        let timing = self.timings.entry(from).or_insert(Timing {
            echoed: (echo.sent, now),
            round_trip: Delay::default(),
            margin: LEAST_MARGIN,
            margin_needed: now,
            reassured: now,
        });
        timing.echoed = (echo.sent, now);
        let took = (echo.returned).and_then(|it| now.0.checked_sub(Duration::from_micros(it)));
        // What has waited out a failure says nothing of a working peer.
        let is_usual = peers.state_of(from).is_some() && !peers.is_unsure();
        if let Some(took) = took.filter(|&it| is_usual && it < self.timeout) {
            timing.round_trip.add(took);
            timing.on_answer(took, now);
        }
    }

    pub fn on_traffic(&mut self, from: NodeId, now: Moment) {
        let wait = self.wait.take_if(|it| it.0 == from);
        if let Some((_, Wait::Doubting(since, _))) = wait
            && let Some(timing) = self.timings.get_mut(&from)
        {
            timing.on_answer(now - since, now);
        }
        // After the whole timeout, it would have been suspected anyway.
        if let Some((_, since)) = self.suspect.take_if(|it| it.0 == from)
            && now - since < self.timeout
            && let Some(timing) = self.timings.get_mut(&from)
        {
            self.mistaken += 1;
            timing.margin = (timing.margin * 3 / 2).min(self.timeout);
            timing.margin_needed = now;
        }
    }

    /// A batch of `coordinator` has come along the chain, so it had not failed a moment ago.
    pub fn on_relayed(&mut self, coordinator: NodeId, now: Moment) {
        self.relayed = Some(now);
        self.wait.take_if(|it| it.0 == coordinator);
    }

    /// Requests wait for `peer`, which is the next hop to the coordinator, or else for nobody.
    pub fn expect(&mut self, peer: Option<NodeId>, now: Moment) {
        if !matches!(self.wait, Some((_, Wait::Doubting(..)))) && self.wait.map(|it| it.0) != peer {
            self.wait = peer.map(|peer| (peer, Wait::Expecting(now)));
        }
    }

    /// Another node waits for `peer`, which is this one's next hop.
    pub fn share_doubt(&mut self, peer: NodeId, peers: &Peers, out: &mut Outbox) {
        if !matches!(self.wait, Some((doubted, Wait::Doubting(..))) if doubted == peer) {
            self.doubt(peer, NodeSet::of(peer), peers, out);
        }
    }

    fn bound(&self, peer: NodeId, margin: impl Fn(&Timing) -> Duration) -> Option<Duration> {
        let timing = self.timings.get(&peer).filter(|_| self.is_adaptive)?;
        timing.round_trip.bound(margin(timing))
    }

    fn doubt(&mut self, peer: NodeId, told: NodeSet, peers: &Peers, out: &mut Outbox) {
        let is_link_full = self.relayed.is_some_and(|at| out.now() - at < self.timeout);
        let queueing = QUEUEING * u32::from(is_link_full);
        self.wait = self.bound(peer, |it| it.margin + queueing).map(|patience| {
            out.send(self.understanding(peers, told), Message::Doubt(peer));
            let countdown = Countdown::new(out.now(), patience);
            (peer, Wait::Doubting(out.now(), countdown))
        });
    }

    /// Has `peers` suspect the `next_hop`, if that has been silent for too long.
    pub fn review(
        &mut self,
        next_hop: Option<NodeId>,
        members: Membership,
        peers: &mut Peers,
        out: &mut Outbox,
    ) {
        self.wait.take_if(|it| Some(it.0) != next_hop);
        if let Some((peer, Wait::Expecting(since))) = self.wait
            && (self.bound(peer, |_| DOUBT_MARGIN)).is_some_and(|it| out.is_due(since + it))
        {
            self.doubt(peer, members.peers_of(out.me()), peers, out);
        }
        let Some((peer, Wait::Doubting(_, countdown))) = &mut self.wait else {
            return;
        };
        if !countdown.has_ended(out.now()) {
            return out.wake_at(countdown.next());
        }
        // Without a quorum of others nothing is gained, and a mistake would send the clients away.
        let others = peers.reachable_set().without(NodeSet::of(*peer));
        if members.is_quorum(others.without(peers.abstaining()).with(out.me())) {
            self.suspect = peers.suspect(*peer).map(|heard| (*peer, heard));
            self.early += u64::from(self.suspect.is_some());
            self.wait = None;
        }
    }
}

impl Timing {
    fn on_answer(&mut self, took: Duration, now: Moment) {
        if took > self.margin / 2 {
            self.margin_needed = now;
        } else if now - self.margin_needed > MARGIN_LIFE {
            (self.margin, self.margin_needed) = (LEAST_MARGIN.max(self.margin / 2), now);
        }
    }
}
