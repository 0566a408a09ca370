//! A node from the moment it stands until it steps down. It takes requests from
//! the start, so that they are at hand when the activation ends.

use std::collections::BTreeMap;
use std::time::Duration;

use baton_tuning::{NodeId, Settings, Validation};

use super::activation::Activation;
use super::confirmation::Confirmations;
use super::dissemination::Dissemination;
use super::peers::Peers;
use super::proposals::Proposals;
use super::queue::Queue;
use super::{acceptor, acceptor::Acceptor, clock::Clock, learner::Learner};
use crate::effects::{Notice, Outbox, Regions, Retry, StepDownReason};
use crate::log::Log;
use crate::options::Options;
use crate::protocol::entry::Entry;
use crate::protocol::{
    Accept, Activated, ClientId, IndexAsk, Message, Probe, Response, Role, Verdict,
};
use crate::types::{Batch, Holdings, Mark, Membership, Moment, NodeSet, Quota, Round, Slot, Span};

#[derive(Debug)]
pub(crate) struct Coordinator {
    round: Round,
    /// A round ends with its epoch, so these never change.
    members: Membership,
    settings: Settings,
    quota: Quota,
    phase: Phase,
    stood: Moment,
    retry: Retry,
    queue: Queue,
    confirmations: Confirmations,
    followers: BTreeMap<NodeId, Follower>,
    pub(super) dissemination: Dissemination,
}

#[derive(Debug)]
enum Phase {
    Activating(Activation),
    /// Original validation only: it proposes nothing until it holds the whole log.
    Recovering {
        regions: Regions,
        lag: u64,
    },
    Serving(Proposals),
}

/// A peer that has no client waiting hears of decisions with the next proposal
/// or heartbeat, which saves it a wake-up per slot.
#[derive(Debug, Default)]
struct Follower {
    told: Slot,
    /// Its clients wait for the slots below this one.
    awaits: Slot,
}

/// How often this node has started to serve, and how that went the last time.
#[derive(Clone, Copy, Debug, Default)]
pub(crate) struct Activations {
    pub count: u64,
    pub took: Duration,
    pub lag: u64,
}

impl Coordinator {
    /// Starts `round`. The node's own promise is also the record that the round has been used.
    pub fn stand(
        round: Round,
        members: Membership,
        quota: Quota,
        options: &Options,
        acceptor: &mut Acceptor,
        log: &mut Log,
        out: &mut Outbox,
    ) -> Self {
        assert!(round > acceptor.promised(), "a round is started only once");
        let is_promised = acceptor.promise(out.me(), round, log, out);
        assert!(
            is_promised,
            "only a voter stands, and only while it can vote"
        );
        let retry = Retry::new(options.retry_after(), out.now());
        let candidate = Self {
            round,
            members,
            settings: options.settings.clone(),
            quota,
            phase: Phase::Activating(Activation::new(round)),
            stood: out.now(),
            retry,
            queue: Queue::default(),
            confirmations: Confirmations::new(retry),
            followers: BTreeMap::new(),
            dissemination: Dissemination::new(members, options),
        };
        candidate.repeat_requests(members.all(), log, out);
        candidate
    }

    /// What is queued is dropped: the nodes that it came from send it again.
    pub fn step_down(self, reason: StepDownReason, out: &mut Outbox) {
        if let Some(proposals) = self.serving() {
            out.send(
                self.members.peers_of(out.me()),
                Message::Commit(proposals.mark()),
            );
        }
        for admin in self.confirmations.admins() {
            out.respond(admin, Response::Verdict(Verdict::NotCoordinator));
        }
        let round = self.round;
        out.notice(Notice::SteppedDown { round, reason });
        out.wake_now();
    }

    pub fn round(&self) -> Round {
        self.round
    }

    pub fn role(&self) -> Role {
        match self.phase {
            Phase::Activating(_) => Role::Candidate(self.round),
            Phase::Recovering { .. } | Phase::Serving(_) => Role::Coordinator(self.round),
        }
    }

    pub fn is_recovering(&self) -> bool {
        matches!(self.phase, Phase::Recovering { .. })
    }

    /// Whether what `learner` knows to be decided proves a higher round.
    pub fn is_overtaken(&self, learner: &Learner) -> bool {
        (self.serving()).is_some_and(|it| it.is_overtaken_by(learner.decided()))
    }

    /// The slots in doubt from the first on which no quorum has been heard.
    pub fn uncovered(&self) -> Option<Span> {
        self.serving()?.uncovered()
    }

    pub fn queued_bytes(&self) -> usize {
        self.queue.weight()
    }

    pub(super) fn serving(&self) -> Option<&Proposals> {
        match &self.phase {
            Phase::Serving(proposals) => Some(proposals),
            Phase::Activating(_) | Phase::Recovering { .. } => None,
        }
    }

    pub fn on_activated(
        &mut self,
        from: NodeId,
        reply: Activated,
        learner: &mut Learner,
        log: &mut Log,
        out: &mut Outbox,
    ) {
        if let Phase::Activating(activation) = &mut self.phase
            && let Some(regions) = activation.on_reply(&self.members, from, reply)
        {
            let (round, decided) = (self.round, regions.decided);
            out.notice(Notice::Activated { round, regions });
            let mark = Mark { round, decided };
            out.send(self.members.peers_of(out.me()), Message::Commit(mark));
            learner.on_mark(mark, log, out);
            let lag = learner.lag(log);
            self.phase = Phase::Recovering { regions, lag };
        }
    }

    /// The whole difference between the two validations.
    pub fn validate(
        &mut self,
        activations: &mut Activations,
        learner: &mut Learner,
        log: &mut Log,
        out: &mut Outbox,
    ) {
        let Phase::Recovering { regions, lag } = self.phase else {
            return;
        };
        let may_serve = match self.settings.election.validation {
            Validation::Seamless => true,
            Validation::Original => learner.missing(log) == 0,
        };
        if !may_serve {
            return;
        }
        let (round, took, count) = (self.round, out.now() - self.stood, activations.count + 1);
        *activations = Activations { count, took, lag };
        out.notice(Notice::Serving { round, took, lag });
        let proposals = Proposals::new(round, regions);
        let own = proposals.to_prepare(out.me());
        self.phase = Phase::Serving(proposals);
        self.retry.reset(out.now());
        // Its own promise is durable, and its own votes are mostly those of the others.
        if let Some(prepare) = own {
            let votes = acceptor::votes_for(&prepare, usize::MAX, learner, log);
            self.on_prepared(out.me(), learner.decided(), votes, learner, log, out);
        }
        // The slots in doubt go first: until they are decided, no replica can
        // apply anything that follows.
        self.repeat_requests(self.members.all(), log, out);
    }

    /// Phase 1b of this round.
    pub fn on_prepared(
        &mut self,
        from: NodeId,
        decided: Slot,
        votes: Holdings,
        learner: &mut Learner,
        log: &mut Log,
        out: &mut Outbox,
    ) {
        let Phase::Serving(proposals) = &mut self.phase else {
            return;
        };
        let asked = proposals.unheard(from);
        let accepts = proposals.on_prepared(&self.members, from, decided, votes);
        learner.on_mark(proposals.mark(), log, out);
        if let Some(rest) = proposals
            .to_prepare(from)
            .filter(|it| Some(it.span) != asked)
        {
            out.send_to(from, Message::Prepare(rest));
        }
        for accept in accepts {
            self.broadcast(accept, self.members.all(), out);
        }
    }

    /// Phase 2b of this round.
    pub fn on_accepted(
        &mut self,
        from: NodeId,
        slot: Slot,
        learner: &mut Learner,
        log: &mut Log,
        out: &mut Outbox,
    ) {
        let Phase::Serving(proposals) = &mut self.phase else {
            return;
        };
        self.dissemination.on_vote(from, slot, out.now());
        let before = proposals.mark();
        proposals.on_accepted(&self.members, from, slot);
        if proposals.mark() != before {
            self.retry.reset(out.now());
            learner.on_mark(proposals.mark(), log, out);
        }
        if let Some(barrier) = proposals.decided_barrier(&self.members) {
            out.send_to(out.me(), Message::Barrier(barrier));
        }
    }

    pub fn on_forward(&mut self, from: NodeId, entries: Vec<Entry>) {
        // Each node admits a bounded amount, so only repeats can get this far.
        let most = (self.members.all().len() + 1) * self.settings.limits.in_flight_bytes;
        if self.queue.weight() < most {
            self.queue.push(from, entries);
        }
    }

    pub fn on_ask_index(&mut self, from: NodeId, ask: IndexAsk) {
        if self.members.all().contains(ask.origin) {
            (self.confirmations.waiters().asks).insert(ask.origin, (ask, from));
        }
    }

    /// A confirmation of this round.
    pub fn on_confirmed(&mut self, from: NodeId, probe: Probe, out: &mut Outbox) {
        let Some((index, waiters)) = self.confirmations.on_confirmed(from, probe, &self.members)
        else {
            return;
        };
        for admin in waiters.admins {
            out.respond(admin, Response::Verdict(Verdict::Done));
        }
        let epoch = self.round.epoch;
        for (ask, through) in waiters.asks.into_values() {
            let follower = self.followers.entry(through).or_default();
            follower.awaits = follower.awaits.max(index);
            out.send_to(through, Message::Index { epoch, ask, index });
        }
    }

    /// Tells `admin` that its change is done, once a quorum has confirmed this round.
    pub(super) fn confirm_to(&mut self, admin: ClientId) {
        self.confirmations.waiters().admins.insert(admin);
    }

    /// Has a slot proposed, unless one is on its way.
    pub(super) fn fill_a_slot(&mut self, me: NodeId) {
        if self.queue.weight() == 0 && self.serving().is_some_and(|it| it.undecided() == 0) {
            self.queue.push(me, vec![Entry::tick()]);
        }
    }

    /// A batch closes when it is full, or when the pipeline has room: a lone
    /// write leaves at once, and under load batches grow while the disk syncs.
    pub fn propose_batches(&mut self, clock: &Clock, peers: &Peers, log: &Log, out: &mut Outbox) {
        while let Some(proposals) = self.serving().filter(|_| self.queue.weight() > 0) {
            let (batching, most_bytes) =
                (&self.settings.batching, self.dissemination.batch_bytes());
            // Nothing can apply before the slots in doubt, and what piled up behind them would be
            // in doubt for the next coordinator: changes in quick succession would settle nothing.
            let is_full = self.queue.weight() >= most_bytes && !proposals.is_settling();
            let is_idle = proposals.undecided() < batching.pipeline.into();
            let is_due =
                !log.is_backed_up() && proposals.has_room(batching) && (is_full || is_idle);
            if !is_due || !self.dissemination.has_room(out) {
                return;
            }
            let (batch, origins) = (self.queue).pop(most_bytes, clock.read(out), self.quota);
            let accept = self.next_accept(batch);
            let (mark, slot) = (accept.mark, accept.slot);
            let told = self.dissemination.send(accept, peers, out);
            self.note_sent(mark, slot, told, origins, out);
        }
    }

    /// Proposes `batch` in the next free slot. Clients of the nodes `waiting` wait for it.
    pub(super) fn propose(&mut self, batch: Batch, waiting: NodeSet, out: &mut Outbox) {
        let accept = self.next_accept(batch);
        self.broadcast(accept, waiting, out);
    }

    fn next_accept(&mut self, batch: Batch) -> Accept {
        let Phase::Serving(proposals) = &mut self.phase else {
            panic!("round {} proposes before it serves", self.round);
        };
        proposals.propose(batch)
    }

    /// Phase 2a. The peers get it while this node's own vote goes to disk.
    fn broadcast(&mut self, accept: Accept, waiting: NodeSet, out: &mut Outbox) {
        self.note_sent(accept.mark, accept.slot, self.members.all(), waiting, out);
        out.send(self.members.all(), Message::Accept(accept));
    }

    /// The proposal for `slot` has gone out, and brings `mark` straight to the nodes `told`.
    fn note_sent(&mut self, mark: Mark, slot: Slot, told: NodeSet, waiting: NodeSet, out: &Outbox) {
        for peer in self.members.peers_of(out.me()).iter() {
            let follower = self.followers.entry(peer).or_default();
            if told.contains(peer) {
                follower.told = mark.decided;
            }
            if waiting.contains(peer) {
                follower.awaits = follower.awaits.max(slot.next());
            }
        }
    }

    /// Has the reads confirmed, and tells the followers of decisions that their clients wait for.
    pub fn serve_followers(&mut self, out: &mut Outbox) {
        let Some((mark, index)) = self.serving().map(|it| (it.mark(), it.next_free())) else {
            return;
        };
        (self.confirmations).probe(self.round, index, &self.members, out);
        let mut to = NodeSet::default();
        for (&node, follower) in &mut self.followers {
            if follower.told < mark.decided.min(follower.awaits) {
                follower.told = mark.decided;
                to.insert(node);
            }
        }
        out.send(to, Message::Commit(mark));
    }

    pub fn repeat_if_due(&mut self, log: &mut Log, out: &mut Outbox) {
        if self.serving().is_some_and(|it| it.undecided() == 0) {
            self.retry.reset(out.now());
        } else if self.retry.fires(out) {
            self.repeat_requests(self.members.all(), log, out);
        }
    }

    /// Sends `nodes` whatever they have yet to answer.
    pub fn repeat_requests(&self, nodes: NodeSet, log: &mut Log, out: &mut Outbox) {
        match &self.phase {
            Phase::Activating(activation) => {
                let silent = nodes.without(activation.answered());
                (log.journal_mut()).send_when_durable(silent, Message::Activate(self.round));
            }
            Phase::Recovering { .. } => {}
            Phase::Serving(proposals) => {
                for node in nodes.iter() {
                    if let Some(prepare) = proposals.to_prepare(node) {
                        out.send_to(node, Message::Prepare(prepare));
                    }
                }
                for (accept, voted) in proposals.open() {
                    out.send(nodes.without(voted), Message::Accept(accept));
                }
            }
        }
    }
}
