//! The replica as candidate and coordinator.

use std::collections::{BTreeMap, BTreeSet, VecDeque};

use baton_tuning::{NodeId, Validation};

use super::confirmation::Confirmations;
use super::entry::{self, Action, Entry, Ticket};
use super::message::Hop;
use super::notice::StepDownReason;
use super::reconfiguring::Changes;
use super::{Host, Message, Notice, Replica};
use crate::Slot;
use crate::paxos::{
    Accept, Activated, Activation, Coordinator, Holdings, Moment, NodeSet, Post, Retry, Round,
    StandReason,
};
use crate::protocol::Verdict;

pub(super) enum Role {
    Follower,
    Leader(Box<Leader>),
}

/// A node from the moment it stands. It takes requests from then on, so that
/// they are at hand when the activation ends.
pub(super) struct Leader {
    phase: Phase,
    stood: Moment,
    retry: Retry,
    /// Entries to propose, each with the node that it came from.
    queue: VecDeque<(NodeId, Entry)>,
    queued_tickets: BTreeSet<Ticket>,
    pub queued_weight: usize,
    pub confirmations: Confirmations,
    pub changes: Changes,
    learners: BTreeMap<NodeId, Learner>,
}

enum Phase {
    Activating(Activation),
    /// Original validation only: it proposes nothing until it holds the whole log.
    Recovering(Coordinator),
    Serving(Coordinator),
}

/// A peer that has no client waiting hears of decisions with the next proposal
/// or heartbeat, which saves it a wake-up per slot.
#[derive(Debug, Default)]
struct Learner {
    told: Slot,
    /// Its clients wait for the slots below this one.
    awaits: Slot,
}

impl Leader {
    pub fn round(&self) -> Round {
        match &self.phase {
            Phase::Activating(activation) => activation.round(),
            Phase::Recovering(coordinator) | Phase::Serving(coordinator) => coordinator.round(),
        }
    }

    pub fn post(&self) -> Post {
        match self.phase {
            Phase::Activating(_) => Post::Standing(self.round()),
            Phase::Recovering(_) | Phase::Serving(_) => Post::Coordinating(self.round()),
        }
    }

    pub fn serving(&self) -> Option<&Coordinator> {
        match &self.phase {
            Phase::Serving(coordinator) => Some(coordinator),
            Phase::Activating(_) | Phase::Recovering(_) => None,
        }
    }

    pub fn serving_in(&mut self, round: Round) -> Option<&mut Coordinator> {
        match &mut self.phase {
            Phase::Serving(coordinator) if coordinator.round() == round => Some(coordinator),
            _ => None,
        }
    }

    pub fn is_recovering(&self) -> bool {
        matches!(self.phase, Phase::Recovering(_))
    }

    /// Clients of `node` are waiting for the slots below `end`.
    pub fn expedite(&mut self, node: NodeId, end: Slot) {
        let learner = self.learners.entry(node).or_default();
        learner.awaits = learner.awaits.max(end);
    }

    /// Has a slot proposed, unless one is on its way.
    pub fn fill_a_slot(&mut self, me: NodeId) {
        if self.queue.is_empty() && self.serving().is_some_and(|it| it.undecided() == 0) {
            let (ticket, action) = (Ticket::default(), Action::Tick);
            self.enqueue(me, vec![Entry { ticket, action }]);
        }
    }

    /// A node repeats entries that merely wait here, and queueing those again
    /// would make the wait longer, and so on for ever. But all that follow a new
    /// entry are taken, since their first copies will come before their turn.
    fn enqueue(&mut self, from: NodeId, entries: Vec<Entry>) {
        let mut any_new = false;
        for entry in entries {
            any_new |= self.queued_tickets.insert(entry.ticket);
            if any_new {
                self.queued_weight += entry.weight();
                self.queue.push_back((from, entry));
            }
        }
    }

    /// How many queued entries make the next batch, and their weight.
    fn next_batch(&self, batch_bytes: usize) -> (usize, usize) {
        let (mut count, mut weight) = (0, 0);
        for (_, entry) in &self.queue {
            if count > 0 && weight + entry.weight() > batch_bytes {
                break;
            }
            (count, weight) = (count + 1, weight + entry.weight());
        }
        (count, weight)
    }
}

impl Role {
    pub fn leader(&self) -> Option<&Leader> {
        match self {
            Self::Leader(leader) => Some(leader),
            Self::Follower => None,
        }
    }

    pub fn leader_mut(&mut self) -> Option<&mut Leader> {
        match self {
            Self::Leader(leader) => Some(leader),
            Self::Follower => None,
        }
    }
}

impl Replica {
    /// Starts a round, whatever the detector thinks. That is always safe.
    pub fn stand(&mut self, host: &mut dyn Host, reason: StandReason) {
        let (me, now) = (self.config.me, host.now());
        let round = self.election.stance().highest.successor(me);
        // The promise is also the record that this round has been used.
        if !self.members.voters.contains(me) || !self.promise(host, me, round) {
            return;
        }
        self.journal
            .send_when_durable(self.members.all(), Message::Activate(round));
        self.role = Role::Leader(Box::new(Leader {
            phase: Phase::Activating(Activation::new(round)),
            stood: now,
            retry: Retry::new(self.config.patience(), now),
            queue: VecDeque::new(),
            queued_tickets: BTreeSet::new(),
            queued_weight: 0,
            confirmations: Confirmations::new(self.config.patience(), now),
            changes: Changes::default(),
            learners: BTreeMap::new(),
        }));
        self.next_stand = now
            + self
                .config
                .settings
                .election
                .heartbeat
                .mul_f32(self.random.f32());
        host.notice(Notice::Standing { round, reason });
    }

    pub(super) fn note_round(&mut self, host: &mut dyn Host, round: Round) {
        self.election.on_round(round);
        if self
            .role
            .leader()
            .is_some_and(|leader| leader.round() < round)
        {
            self.step_down(host, StepDownReason::HigherRound);
        }
    }

    /// What is queued is dropped: the nodes that it came from send it again.
    pub(super) fn step_down(&mut self, host: &mut dyn Host, reason: StepDownReason) {
        if let Role::Leader(leader) = std::mem::replace(&mut self.role, Role::Follower) {
            if let Some(coordinator) = leader.serving() {
                self.send(host, self.peers(), Message::Commit(coordinator.mark()));
            }
            self.give_verdict(host, leader.confirmations.admins(), Verdict::NotCoordinator);
            host.notice(Notice::SteppedDown {
                round: leader.round(),
                reason,
            });
        }
    }

    pub(super) fn on_activated(&mut self, host: &mut dyn Host, from: NodeId, reply: Activated) {
        if let Some(leader) = self.role.leader_mut()
            && let Phase::Activating(activation) = &mut leader.phase
            && let Some(regions) = activation.on_reply(&self.members, from, reply)
        {
            let coordinator = Coordinator::new(reply.round, regions);
            let mark = coordinator.mark();
            leader.phase = Phase::Recovering(coordinator);
            host.notice(Notice::Activated {
                round: reply.round,
                regions,
            });
            self.send(host, self.members.all(), Message::Commit(mark));
            self.counters.last_activation_lag = self.log.decided() - self.log.applied();
            self.start_serving(host);
        }
    }

    /// The whole difference between the two validations.
    fn start_serving(&mut self, host: &mut dyn Host) {
        let may_serve = match self.config.settings.election.validation {
            Validation::Seamless => true,
            Validation::Original => self.log.missing() == 0,
        };
        let Some(leader) = self
            .role
            .leader_mut()
            .filter(|l| may_serve && l.is_recovering())
        else {
            return;
        };
        let round = leader.round();
        let placeholder = Phase::Activating(Activation::new(round));
        if let Phase::Recovering(coordinator) = std::mem::replace(&mut leader.phase, placeholder) {
            leader.phase = Phase::Serving(coordinator);
        }
        leader.retry.reset(host.now());
        let (took, lag) = (host.now() - leader.stood, self.counters.last_activation_lag);
        self.counters.activations += 1;
        self.counters.last_activation = took;
        host.notice(Notice::Serving { round, took, lag });
        // Its own promise is durable, and its own votes are mostly those of the others.
        let (me, leader) = (self.config.me, self.role.leader());
        if let Some(prepare) = leader.and_then(|leader| leader.serving()?.to_prepare(me)) {
            let votes = self.log.votes_for(&prepare, usize::MAX);
            self.on_prepared(host, me, round, self.log.decided(), votes);
        }
        // The slots in doubt go first: until they are decided, no replica can
        // apply anything that follows.
        self.repeat_requests(host, self.members.all());
    }

    pub(super) fn on_prepared(
        &mut self,
        host: &mut dyn Host,
        from: NodeId,
        round: Round,
        decided: Slot,
        votes: Holdings,
    ) {
        self.log.note_decided(decided);
        let Some(coordinator) = self.role.leader_mut().and_then(|l| l.serving_in(round)) else {
            return;
        };
        let asked = coordinator.unheard(from);
        let accepts = coordinator.on_prepared(&self.members, from, decided, votes);
        let (mark, rest) = (coordinator.mark(), coordinator.to_prepare(from));
        self.learn(host, mark);
        if let Some(rest) = rest.filter(|rest| Some(rest.span) != asked) {
            self.send(host, NodeSet::of(from), Message::Prepare(rest));
        }
        for accept in accepts {
            self.broadcast(host, accept, self.members.all());
        }
    }

    pub(super) fn on_accepted(
        &mut self,
        host: &mut dyn Host,
        from: NodeId,
        round: Round,
        slot: Slot,
    ) {
        if let Some(leader) = self.role.leader_mut()
            && let Some(coordinator) = leader.serving_in(round)
        {
            let before = coordinator.mark();
            coordinator.on_accepted(&self.members, from, slot);
            let (mark, barrier) = (
                coordinator.mark(),
                coordinator.decided_barrier(&self.members),
            );
            if mark != before {
                leader.retry.reset(host.now());
                self.learn(host, mark);
            }
            if let Some(barrier) = barrier {
                self.adopt(host, barrier);
            }
        }
    }

    pub(super) fn on_forward(
        &mut self,
        host: &mut dyn Host,
        from: NodeId,
        hop: Hop,
        entries: Vec<Entry>,
    ) {
        let Some(leader) = self.role.leader_mut() else {
            return self.relay(host, hop, |hop| Message::Forward { hop, entries });
        };
        // Each node admits a bounded amount, so only repeats can get this far.
        let most = (self.members.all().len() + 1) * self.config.settings.limits.in_flight_bytes;
        if leader.queued_weight < most {
            leader.enqueue(from, entries);
        }
    }

    /// Passes a request on to the coordinator, if that is what its sender wanted.
    pub(super) fn relay(
        &mut self,
        host: &mut dyn Host,
        hop: Hop,
        message: impl FnOnce(Hop) -> Message,
    ) {
        if let Some(route) = self.route
            && hop == Hop::Relay
            && route.is_direct()
        {
            self.send(host, NodeSet::of(route.next_hop), message(Hop::Coordinator));
        }
    }

    /// The leader's share of [`Replica::dispatch`].
    pub(super) fn lead(&mut self, host: &mut dyn Host) {
        self.start_serving(host);
        let decided = self.log.decided();
        let Some(leader) = self.role.leader_mut() else {
            return;
        };
        if leader
            .serving()
            .is_some_and(|coordinator| coordinator.is_overtaken_by(decided))
        {
            return self.step_down(host, StepDownReason::HigherRound);
        }
        if leader
            .serving()
            .is_some_and(|coordinator| coordinator.undecided() == 0)
        {
            leader.retry.reset(host.now());
        } else if leader.retry.fires(host.now()) {
            self.repeat_requests(host, self.members.all());
        }
        self.pursue_change(host);
        while let Some((accept, origins)) = self.close_batch(host) {
            self.broadcast(host, accept, origins);
        }
        self.confirm_reads(host);
        self.announce_decisions(host);
    }

    /// A batch closes when it is full, or when the pipeline has room: a lone
    /// write leaves at once, and under load batches grow while the disk syncs.
    fn close_batch(&mut self, host: &mut dyn Host) -> Option<(Accept, NodeSet)> {
        let batching = &self.config.settings.batching;
        let backed_up = self.is_disk_backed_up();
        let leader = self
            .role
            .leader_mut()
            .filter(|leader| !leader.queue.is_empty() && !leader.changes.is_pausing())?;
        let coordinator = leader.serving()?;
        // Nothing can apply before the slots in doubt, and what piled up behind them would be
        // in doubt for the next coordinator: changes in quick succession would settle nothing.
        let full = leader.queued_weight >= batching.batch_bytes && !coordinator.is_settling();
        let room = coordinator.undecided() < batching.pipeline.into();
        if backed_up || !coordinator.has_room(self.config.window()) || !(full || room) {
            return None;
        }
        let (count, weight) = leader.next_batch(batching.batch_bytes);
        leader.queued_weight -= weight;
        let mut origins = NodeSet::default();
        let entries = leader.queue.drain(..count).map(|(from, entry)| {
            origins.insert(from);
            leader.queued_tickets.remove(&entry.ticket);
            entry
        });
        let batch = entry::pack(self.clock.read(host), weight, entries);
        Some((leader.serving_in(leader.round())?.propose(batch), origins))
    }

    /// Phase 2a. The peers get it while this node's own vote goes to disk.
    pub(super) fn broadcast(&mut self, host: &mut dyn Host, accept: Accept, waiting: NodeSet) {
        let peers = self.peers();
        if let Some(leader) = self.role.leader_mut() {
            for peer in peers.iter() {
                leader.learners.entry(peer).or_default().told = accept.mark.decided;
                if waiting.contains(peer) {
                    leader.expedite(peer, accept.slot.next());
                }
            }
        }
        self.send(host, self.members.all(), Message::Accept(accept));
    }

    fn announce_decisions(&mut self, host: &mut dyn Host) {
        let Some(leader) = self.role.leader_mut() else {
            return;
        };
        let Some(mark) = leader.serving().map(Coordinator::mark) else {
            return;
        };
        let mut to = NodeSet::default();
        for (&node, learner) in &mut leader.learners {
            if learner.told < mark.decided.min(learner.awaits) {
                learner.told = mark.decided;
                to.insert(node);
            }
        }
        self.send(host, to, Message::Commit(mark));
    }

    /// Sends `nodes` whatever the leader has not had their answer to.
    pub(super) fn repeat_requests(&mut self, host: &mut dyn Host, nodes: NodeSet) {
        let mut requests = Vec::new();
        match self.role.leader().map(|leader| &leader.phase) {
            Some(Phase::Activating(activation)) => {
                let silent = nodes.without(activation.answered());
                self.journal
                    .send_when_durable(silent, Message::Activate(activation.round()));
            }
            Some(Phase::Serving(coordinator)) => {
                requests.extend(nodes.iter().filter_map(|node| {
                    let prepare = coordinator.to_prepare(node)?;
                    Some((NodeSet::of(node), Message::Prepare(prepare)))
                }));
                let proposals = coordinator.proposals();
                requests
                    .extend(proposals.map(|(a, voted)| (nodes.without(voted), Message::Accept(a))));
            }
            Some(Phase::Recovering(_)) | None => {}
        }
        for (to, request) in requests {
            self.send(host, to, request);
        }
    }
}
