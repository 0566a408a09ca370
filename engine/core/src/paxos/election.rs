//! Who should coordinate. Safety never depends on the answer, and replacing a
//! coordinator is cheap, so this is simple and quick rather than stable.

use std::cmp::Reverse;
use std::collections::BTreeMap;
use std::time::Duration;

use baton_tuning::{Detector, NodeId, ShardId};
use rkyv::{Archive, Deserialize, Serialize};

use super::{Membership, Moment, NodeSet, Round, detector};
use crate::Timestamp;

/// What a node is doing about the coordinator.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Archive, Serialize, Deserialize)]
pub enum Post {
    /// It reaches no coordinator, or only one that wants to be replaced.
    Idle,
    /// It reaches this round's coordinator.
    Follows(Round),
    Standing(Round),
    Coordinating(Round),
}

impl Post {
    fn leads(self) -> Option<Round> {
        match self {
            Self::Standing(round) | Self::Coordinating(round) => Some(round),
            Self::Idle | Self::Follows(_) => None,
        }
    }
}

/// What a node can do, going by its own state alone.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Archive, Serialize, Deserialize)]
pub enum Fitness {
    Fit,
    /// It is shutting down, and votes until then.
    Leaving,
    /// Its disk has stalled, so it sends heartbeats and no votes.
    Stalled,
}

/// An operator's choice of a node, which outranks the detector. The latest wins.
#[derive(
    Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Archive, Serialize, Deserialize,
)]
pub struct Claim(u64);

/// What a node tells its peers in each heartbeat, and at once when it changes.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Archive, Serialize, Deserialize)]
pub struct Stance {
    pub hears: NodeSet,
    /// Itself, and the eligible peers that it reaches.
    pub partners: NodeSet,
    pub fitness: Fitness,
    /// It is a fit voter, and reaches a quorum whose disks work.
    pub eligible: bool,
    /// The highest round that it has heard of.
    pub highest: Round,
    pub post: Post,
    pub claim: Option<Claim>,
    pub started: Timestamp,
}

/// How to get a message to the coordinator of a round, or to its candidate.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Route {
    pub round: Round,
    /// The coordinator itself, or else a peer that reaches it.
    pub next_hop: NodeId,
}

impl Route {
    pub fn is_direct(self) -> bool {
        self.next_hop == self.round.coordinator
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum StandReason {
    NoCoordinator,
    CoordinatorUnfit,
    Preferred,
    Transfer,
}

#[derive(Debug)]
struct Peer {
    heard: Moment,
    stance: Stance,
}

#[derive(Debug)]
pub struct Election {
    me: NodeId,
    shard: ShardId,
    members: Membership,
    detector: Detector,
    timeout: Duration,
    /// The peers heard within the timeout, on a connection that is still open.
    peers: BTreeMap<NodeId, Peer>,
    /// The peers that have fallen silent on a connection that is still open.
    silent: NodeSet,
    /// Until then, one of those may only seem to be back: what it sent before
    /// the silence arrives first, and TCP may need another timeout for the rest.
    unsure_until: Moment,
    own: Stance,
    checked: Moment,
}

impl Election {
    pub fn new(
        me: NodeId,
        shard: ShardId,
        members: Membership,
        settings: &baton_tuning::Election,
        started: Timestamp,
    ) -> Self {
        Self {
            me,
            shard,
            members,
            detector: settings.detector,
            timeout: settings.timeout,
            peers: BTreeMap::new(),
            silent: NodeSet::default(),
            unsure_until: Moment::default(),
            own: Stance {
                hears: NodeSet::default(),
                partners: NodeSet::default(),
                fitness: Fitness::Fit,
                eligible: false,
                highest: Round::NONE,
                post: Post::Idle,
                claim: None,
                started,
            },
            checked: Moment::default(),
        }
    }

    pub fn stance(&self) -> Stance {
        self.own
    }

    /// A new epoch has begun, in which nobody leads yet.
    pub fn on_members(&mut self, members: Membership) {
        self.members = members;
        self.on_round(Round::before(members.epoch));
        self.peers.retain(|&node, peer| {
            peer.stance.post = Post::Idle;
            peer.stance.eligible &= members.voters.contains(node);
            members.all().contains(node)
        });
    }

    pub fn on_round(&mut self, round: Round) {
        self.own.highest = self.own.highest.max(round);
    }

    pub fn on_stance(&mut self, from: NodeId, stance: Stance, now: Moment) {
        self.on_round(stance.highest);
        self.peers.insert(from, Peer { heard: now, stance });
        if self.silent.contains(from) {
            self.silent = self.silent.without(NodeSet::of(from));
            self.unsure_until = now + 2 * self.timeout;
        }
    }

    /// What still counts of a stance from an earlier epoch. A node whose disk
    /// has stalled cannot enter this one, and must not be waited for.
    pub fn on_fitness(&mut self, from: NodeId, fitness: Fitness) {
        if let Some(Peer { stance, .. }) = self.peers.get_mut(&from) {
            stance.fitness = fitness;
            stance.eligible &= fitness == Fitness::Fit;
        }
    }

    /// Any message is a sign of life: heartbeats can queue behind batches.
    pub fn on_traffic(&mut self, from: NodeId, now: Moment) {
        if let Some(peer) = self.peers.get_mut(&from) {
            peer.heard = now;
        }
    }

    pub fn on_disconnect(&mut self, from: NodeId) {
        self.peers.remove(&from);
        self.silent = self.silent.without(NodeSet::of(from));
    }

    /// Suspects the peers that have been silent for the timeout.
    pub fn expire(&mut self, now: Moment) {
        // Time in which this node did not run is not held against them.
        let away = now - std::mem::replace(&mut self.checked, now);
        let excused = away.saturating_sub(self.timeout / 4);
        self.peers.retain(|&node, peer| {
            peer.heard = now.min(peer.heard + excused);
            let is_heard = now - peer.heard < self.timeout;
            if !is_heard {
                self.silent.insert(node);
            }
            is_heard
        });
    }

    /// Brings the own stance up to date. `role` is the post if it is a leading one.
    pub fn review(&mut self, fitness: Fitness, role: Option<Post>) {
        self.own.hears = self.peers.keys().copied().collect();
        self.own.partners = self.circle(|stance| stance.eligible);
        self.own.fitness = fitness;
        let working = self.circle(|stance| stance.fitness != Fitness::Stalled);
        self.own.eligible = fitness == Fitness::Fit
            && self.members.voters.contains(self.me)
            && self.members.is_quorum(working);
        self.own.post = role.unwrap_or_else(|| match self.leading_peer() {
            Some((round, stance)) if stance.eligible => Post::Follows(round),
            _ => Post::Idle,
        });
        if !self.own.eligible || self.highest_other_claim() > self.own.claim {
            self.own.claim = None;
        }
    }

    /// Makes this node the operator's choice, until it fails or another is chosen.
    pub fn claim(&mut self) {
        let other = self.highest_other_claim();
        if self.own.claim <= other {
            self.own.claim = Some(Claim(other.unwrap_or_default().0 + 1));
        }
    }

    pub fn drop_claim(&mut self) {
        self.own.claim = None;
    }

    /// Whether a peer is an operator's choice.
    pub fn has_rival(&self) -> bool {
        self.highest_other_claim().is_some()
    }

    fn highest_other_claim(&self) -> Option<Claim> {
        self.reachable()
            .filter_map(|(_, stance)| stance.claim)
            .max()
    }

    /// The peers that this node hears, and that hear it.
    pub fn reachable(&self) -> impl Iterator<Item = (NodeId, &Stance)> {
        let stances = self.peers.iter().map(|(&node, peer)| (node, &peer.stance));
        stances.filter(|(_, stance)| stance.hears.contains(self.me))
    }

    pub fn reachable_set(&self) -> NodeSet {
        self.reachable().map(|(node, _)| node).collect()
    }

    fn stance_of(&self, node: NodeId) -> Option<&Stance> {
        self.reachable()
            .find(|&(peer, _)| peer == node)
            .map(|(_, stance)| stance)
    }

    /// This node, and those in reach that `counts` accepts.
    fn circle(&self, counts: impl Fn(&Stance) -> bool) -> NodeSet {
        let peers = self.reachable().filter(|(_, stance)| counts(stance));
        peers.map(|(node, _)| node).chain([self.me]).collect()
    }

    pub fn has_quorum(&self) -> bool {
        self.members.is_quorum(self.circle(|_| true))
    }

    fn leading_peer(&self) -> Option<(Round, &Stance)> {
        let leading = self
            .reachable()
            .filter_map(|(_, stance)| Some((stance.post.leads()?, stance)));
        leading.max_by_key(|&(round, _)| round)
    }

    /// The way to the highest round that someone is leading.
    pub fn route(&self) -> Option<Route> {
        let leads = [
            self.own.post.leads(),
            self.leading_peer().map(|(round, _)| round),
        ];
        let direct = leads.into_iter().flatten().map(|round| Route {
            round,
            next_hop: round.coordinator,
        });
        let relayed = self
            .reachable()
            .filter_map(|(next_hop, stance)| match stance.post {
                Post::Follows(round)
                    if round.coordinator != self.me
                        && self.stance_of(round.coordinator).is_none() =>
                {
                    Some(Route { round, next_hop })
                }
                _ => None,
            });
        direct.chain(relayed).max_by_key(|route| route.round)
    }

    /// The coordinator, if the route leads to one that is past its activation.
    pub fn coordinator(&self) -> Option<NodeId> {
        let node = self.route()?.round.coordinator;
        let stance = if node == self.me {
            Some(&self.own)
        } else {
            self.stance_of(node)
        };
        let standing = stance.is_some_and(|stance| matches!(stance.post, Post::Standing(_)));
        (!standing).then_some(node)
    }

    /// Why this node, which leads no round, should start one now.
    pub fn reason_to_stand(&self) -> Option<StandReason> {
        // A coordinator that others reach is left in peace.
        let cut_off = self.route().is_some_and(|route| !route.is_direct());
        // The node that started the highest round may be about to say why.
        let owner = self.stance_of(self.own.highest.coordinator);
        let news_due = owner.is_some_and(|stance| stance.highest < self.own.highest);
        if cut_off || news_due || self.preferred() != Some(self.me) {
            return None;
        }
        Some(match self.leading_peer() {
            _ if self.own.claim.is_some() => StandReason::Transfer,
            None => StandReason::NoCoordinator,
            Some((_, stance)) if !stance.eligible => StandReason::CoordinatorUnfit,
            Some((_, stance)) if self.would_strand(stance) => return None,
            Some(_) => StandReason::Preferred,
        })
    }

    /// Whether `coordinator` serves a node that this one may not reach. The
    /// links of a node that returns come back one by one, some a second late.
    fn would_strand(&self, coordinator: &Stance) -> bool {
        self.checked < self.unsure_until
            || !(coordinator.partners.without(self.circle(|_| true))).is_empty()
    }

    /// The detector's pick among the eligible nodes in reach.
    pub fn preferred(&self) -> Option<NodeId> {
        let candidates = self.reachable().chain([(self.me, &self.own)]);
        let eligible = candidates.filter(|(_, stance)| stance.eligible);
        let best = eligible.min_by_key(|&(node, stance)| {
            let voters = self.members.voters;
            let rank = detector::rank(self.detector, self.shard, voters, node, stance.started);
            (Reverse(stance.claim), rank, node)
        });
        best.map(|(node, _)| node)
    }
}
