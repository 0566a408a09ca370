//! Who should coordinate. Safety never depends on the answer, and replacing a
//! coordinator is cheap, so this is simple and quick rather than stable.

use std::cmp::Reverse;

use baton_tuning::{NodeId, ShardId};

use super::acceptor::Acceptor;
use super::detector;
use super::idleness::Idleness;
use super::peers::Peers;
use super::timeouts::Timeouts;
use crate::effects::{Notice, Outbox, StandReason};
use crate::log::{Log, Pressure};
use crate::options::Options;
use crate::protocol::{
    Claim, Condition, ElectionState, Fitness, Heartbeat, Hop, Message, Progress, Role,
};
use crate::types::{Level, Mark, Membership, Moment, NodeSet, Round, Slot, Timestamp};

/// How to get a message to the coordinator of a round, or to its candidate.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Route {
    pub round: Round,
    /// The coordinator itself, or else a peer that reaches it.
    pub next_hop: NodeId,
}

impl Route {
    pub fn is_direct(self) -> bool {
        self.next_hop == self.round.coordinator
    }

    pub fn send(self, message: impl FnOnce(Hop) -> Message, out: &mut Outbox) {
        let hop = if self.is_direct() {
            Hop::Coordinator
        } else {
            Hop::Relay
        };
        out.send_to(self.next_hop, message(hop));
    }
}

#[derive(Debug)]
pub(crate) struct Election {
    me: NodeId,
    shard: ShardId,
    members: Membership,
    settings: baton_tuning::Election,
    peers: Peers,
    timeouts: Timeouts,
    own: ElectionState,
    progress: Progress,
    condition: Condition,
    /// Their states are wrong, so they pass for lagging. Their logs may well be current.
    diverged: NodeSet,
    /// The route that requests take.
    route: Option<Route>,
    /// The last heartbeat sent, whether it was an idle one, and when.
    announced: Option<(ElectionState, bool, Moment)>,
    /// A node that has just stood waits until then, which ends duels.
    next_stand: Moment,
    is_leaving: bool,
    is_abstaining: bool,
}

impl Election {
    pub fn new(options: &Options, members: Membership, highest: Round, started: Timestamp) -> Self {
        let settings = options.settings.election.clone();
        Self {
            me: options.me,
            shard: options.shard,
            members,
            peers: Peers::new(options),
            timeouts: Timeouts::new(options),
            settings,
            own: ElectionState {
                hears: NodeSet::default(),
                partners: NodeSet::default(),
                fitness: Fitness::Fit,
                eligible: false,
                highest,
                role: Role::Idle,
                claim: None,
                started,
            },
            progress: Progress::default(),
            condition: Condition::Sound,
            diverged: NodeSet::default(),
            route: None,
            announced: None,
            next_stand: Moment::default(),
            is_leaving: false,
            is_abstaining: false,
        }
    }

    pub fn peers(&self) -> &Peers {
        &self.peers
    }

    pub fn peers_mut(&mut self) -> &mut Peers {
        &mut self.peers
    }

    /// This node's own, as of the last review.
    pub fn state(&self) -> &ElectionState {
        &self.own
    }

    pub fn is_lagging(&self) -> bool {
        self.progress.lagging
    }

    pub fn condition(&self) -> Condition {
        self.condition
    }

    /// Returns whether it has changed.
    pub fn set_condition(&mut self, condition: Condition) -> bool {
        std::mem::replace(&mut self.condition, condition) != condition
    }

    pub fn set_diverged(&mut self, diverged: NodeSet) {
        self.diverged = diverged;
    }

    /// The nodes in reach, this one included, whose logs are not known to be far behind.
    pub(super) fn current_logs(&self) -> NodeSet {
        let current = self.peers.current();
        let is_current = |&node: &NodeId| {
            (node == self.me && !self.is_lagging())
                || current.contains(node)
                || self.diverged.contains(node)
        };
        let reached = self
            .peers
            .reachable_set()
            .with(self.me)
            .without(self.abstaining());
        reached.iter().filter(is_current).collect()
    }

    pub fn is_voter(&self) -> bool {
        self.members.voters.contains(self.me)
    }

    pub fn route(&self) -> Option<Route> {
        self.route
    }

    /// The peer that requests go to, unless this node runs the round.
    pub fn next_hop(&self) -> Option<NodeId> {
        (self.route.map(|it| it.next_hop)).filter(|&it| it != self.me)
    }

    pub fn on_epoch(&mut self, members: Membership) {
        // Its last round was ended by the barrier, and by no rival.
        (self.members, self.next_stand) = (members, Moment::default());
        self.on_round(Round::before(members.epoch));
        self.peers.on_epoch(members);
    }

    pub fn on_round(&mut self, round: Round) {
        self.own.highest = self.own.highest.max(round);
    }

    /// Returns whether to learn from the heartbeat. A third party's news can outrun the
    /// coordinator's proposals, and would have this node fetch what is already on its way.
    pub fn on_heartbeat(&mut self, from: NodeId, heartbeat: &Heartbeat, out: &mut Outbox) -> bool {
        if self.peers.state_of(from).is_none() && heartbeat.state.hears.contains(self.me) {
            out.notice(Notice::PeerReachable(from));
        }
        self.peers.on_heartbeat(from, heartbeat, out.now());
        let direct = self.find_route().filter(|route| route.is_direct());
        direct.is_none_or(|route| [from, self.me].contains(&route.next_hop))
    }

    /// If `heartbeat` is from the next hop, how many slots it is the first news of. The coordinator
    /// itself tells of each as it goes.
    pub fn news_in(&self, from: NodeId, heartbeat: &Heartbeat) -> Option<u64> {
        let route = self
            .route
            .filter(|it| [from, self.me].contains(&it.next_hop))?;
        let before = self.peers.progress(from).filter(|_| !route.is_direct());
        Some(before.map_or(0, |it| heartbeat.progress.decided - it.decided))
    }

    /// What was sent to `peer` before may be lost.
    pub fn on_connect(&mut self, peer: NodeId, max_level: Level, out: &mut Outbox) {
        self.peers.on_connect(peer, max_level);
        self.timeouts.on_connect(peer, max_level, out);
        self.announced = None;
        self.route.take_if(|route| route.next_hop == peer);
    }

    pub fn on_timeout(&mut self, peer: NodeId, micros: u32, out: &mut Outbox) {
        self.timeouts.on_timeout(peer, micros, out);
    }

    /// Starts handing over, before a shutdown.
    pub fn leave(&mut self) {
        self.is_leaving = true;
    }

    /// Whether another node has taken over from this leaving one, or none could.
    pub fn has_left(&self) -> bool {
        let has_successor = self.coordinator().is_some_and(|node| node != self.me);
        let is_announced = self.announced.is_some_and(|(state, ..)| !state.eligible);
        is_announced && (has_successor || self.preferred().is_none())
    }

    /// Brings the own state up to date. `role` is that of a candidate or coordinator, which
    /// carries on even if it is unfit, until another node takes over.
    pub fn review(
        &mut self,
        role: Option<Role>,
        progress: Progress,
        acceptor: &Acceptor,
        log: &Log,
        out: &mut Outbox,
    ) {
        let heard = std::mem::replace(&mut self.own.hears, self.peers.heard());
        for lost in heard.without(self.own.hears).iter() {
            out.notice(Notice::PeerUnreachable(lost));
        }
        self.progress = progress;
        self.progress.lagging |= !self.condition.serves_clients();
        // No peer is to take it for a source of state.
        if !self.condition.shares_state() {
            self.progress.applied = Slot::default();
        }
        self.is_abstaining = acceptor.admission.is_abstaining();
        self.own.partners = self.peers.reachable_where(|it| it.eligible).with(self.me);
        self.own.fitness = match log.journal().waiting_since() {
            _ if self.is_abstaining || log.pressure() == Pressure::Full => Fitness::Stalled,
            Some(since) if out.is_due(since + self.settings.disk_stall) => Fitness::Stalled,
            _ if self.is_leaving => Fitness::Leaving,
            _ => Fitness::Fit,
        };
        let working = (self.peers).reachable_where(|it| it.fitness != Fitness::Stalled);
        self.own.eligible = self.own.fitness == Fitness::Fit
            && self.is_voter()
            && self.members.is_quorum(working.with(self.me));
        self.own.role = role.unwrap_or_else(|| match self.highest_peer() {
            Some((round, state)) if state.eligible => Role::Follower(round),
            _ => Role::Idle,
        });
        if !self.own.eligible || self.rival().map(|(claim, _)| claim) > self.own.claim {
            self.own.claim = None;
        }
    }

    pub fn heartbeat(&self, mark: Mark, out: &Outbox) -> Heartbeat {
        Heartbeat {
            state: self.own,
            progress: self.progress,
            mark,
            wall_clock: out.wall_clock(),
        }
    }

    /// Sends `heartbeat`, if one is due or the state has changed. Returns to whom.
    pub fn announce(
        &mut self,
        heartbeat: Heartbeat,
        idleness: &Idleness,
        out: &mut Outbox,
    ) -> NodeSet {
        let (state, is_idle) = (heartbeat.state, idleness.is_idle());
        let interval =
            idleness.heartbeat_interval(self.timeouts.heartbeat(state.hears), state.hears);
        let is_known =
            |(told, as_idle, at)| (told, as_idle) == (state, is_idle) && !out.is_due(at + interval);
        if self.announced.is_some_and(is_known) {
            return NodeSet::default();
        }
        self.announced = Some((state, is_idle, out.now()));
        out.wake_at(out.now() + interval);
        let message = match is_idle {
            true => Message::IdleHeartbeat(heartbeat.into()),
            false => Message::Heartbeat(heartbeat.into()),
        };
        let peers = self.members.peers_of(self.me);
        out.send(peers, message);
        peers
    }

    /// Returns whether requests must take another route from now on.
    pub fn update_route(&mut self) -> bool {
        let route = self.find_route();
        std::mem::replace(&mut self.route, route) != route
    }

    /// A claim makes this node the operator's choice, until it fails or sees a higher one.
    pub(super) fn set_claim(&mut self, claim: Option<Claim>) {
        self.own.claim = claim;
    }

    /// The highest claim of a peer.
    pub(super) fn rival(&self) -> Option<(Claim, NodeId)> {
        let peers = self.peers.reachable();
        peers.filter_map(|(node, it)| Some((it.claim?, node))).max()
    }

    pub fn has_quorum(&self) -> bool {
        let reached = self.peers.reachable_set().with(self.me);
        self.members.is_quorum(reached.without(self.abstaining()))
    }

    /// The members that are known to wait for their readmission.
    pub fn abstaining(&self) -> NodeSet {
        let peers = self.peers.abstaining();
        if self.is_abstaining {
            peers.with(self.me)
        } else {
            peers
        }
    }

    /// The peer that runs the highest round.
    fn highest_peer(&self) -> Option<(Round, &ElectionState)> {
        let states = self.peers.reachable().map(|(_, state)| state);
        let running = states.filter_map(|state| Some((state.role.own_round()?, state)));
        running.max_by_key(|&(round, _)| round)
    }

    /// The way to the highest round that someone is running.
    fn find_route(&self) -> Option<Route> {
        let rounds = [
            self.own.role.own_round(),
            self.highest_peer().map(|it| it.0),
        ];
        let direct = rounds.into_iter().flatten().map(|it| (it, it.coordinator));
        let is_out_of_reach = |node| node != self.me && self.peers.state_of(node).is_none();
        let relayed = (self.peers.reachable()).filter_map(|(peer, state)| match state.role {
            Role::Follower(round) if is_out_of_reach(round.coordinator) => Some((round, peer)),
            _ => None,
        });
        let (round, next_hop) = direct.chain(relayed).max_by_key(|&(round, _)| round)?;
        Some(Route { round, next_hop })
    }

    /// The coordinator, if the route leads to one that is past its activation.
    pub fn coordinator(&self) -> Option<NodeId> {
        let node = self.find_route()?.round.coordinator;
        let state = self
            .peers
            .state_of(node)
            .or((node == self.me).then_some(&self.own));
        let is_candidate = state.is_some_and(|it| matches!(it.role, Role::Candidate(_)));
        (!is_candidate).then_some(node)
    }

    /// The peers that a client could be sent to.
    pub fn serviceable_peers(&self) -> NodeSet {
        let current = self.peers.current();
        // A follower needs no quorum of its own.
        let serves = |&(node, state): &(NodeId, &ElectionState)| {
            let follows =
                matches!(state.role, Role::Follower(_)) && self.members.voters.contains(node);
            current.contains(node) && (state.eligible || (follows && state.fitness == Fitness::Fit))
        };
        self.peers
            .reachable()
            .filter(serves)
            .map(|it| it.0)
            .collect()
    }

    /// Why this node, which runs no round, should start one now.
    pub fn reason_to_stand(&self, out: &mut Outbox) -> Option<StandReason> {
        // A coordinator that others reach is left in peace.
        let cut_off = self.find_route().is_some_and(|route| !route.is_direct());
        // The node that started the highest round may be about to say why.
        let owner = self.peers.state_of(self.own.highest.coordinator);
        let news_due = owner.is_some_and(|state| state.highest < self.own.highest);
        if cut_off || news_due || self.preferred() != Some(self.me) || !out.is_due(self.next_stand)
        {
            return None;
        }
        Some(match self.highest_peer() {
            _ if self.own.claim.is_some() => StandReason::Takeover,
            None => StandReason::NoCoordinator,
            Some((_, state)) if !state.eligible => StandReason::CoordinatorUnfit,
            Some((_, state)) if self.would_strand(state) => return None,
            Some(_) => StandReason::Preferred,
        })
    }

    /// The round for this node to stand in. It will not stand again for a random moment.
    pub fn next_round(&mut self, random: &mut fastrand::Rng, now: Moment) -> Round {
        self.next_stand = now + self.settings.heartbeat.mul_f32(random.f32());
        self.own.highest.successor(self.me)
    }

    /// Whether `coordinator` serves a node that this one may not reach. The
    /// links of a node that returns come back one by one, some a second late.
    fn would_strand(&self, coordinator: &ElectionState) -> bool {
        let reached = self.peers.reachable_set().with(self.me);
        self.peers.is_unsure() || !coordinator.partners.without(reached).is_empty()
    }

    /// The detector's pick among the eligible nodes in reach.
    fn preferred(&self) -> Option<NodeId> {
        let candidates = self.peers.reachable().chain([(self.me, &self.own)]);
        let eligible = candidates.filter(|(_, state)| state.eligible);
        let (detector, voters) = (self.settings.detector, self.members.voters);
        let best = eligible.min_by_key(|&(node, state)| {
            let rank = detector::rank(detector, self.shard, voters, node, state.started);
            (Reverse(state.claim), rank, node)
        });
        best.map(|(node, _)| node)
    }
}
