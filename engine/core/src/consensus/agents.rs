//! The paper's agents on one node, and which of them gets each message.

use baton_tuning::NodeId;

use super::coordinator::{Activations, Coordinator};
use super::dissemination::RelayCounts;
use super::idleness::Idleness;
use super::suspicion::Suspicion;
use super::{acceptor::Acceptor, clock::Clock, election::Election, epochs::Epochs};
use super::{learner::Learner, reconfiguration::Reconfiguration, takeover::Takeovers};
use crate::effects::{AbstainReason, Notice, Outbox, StandReason, StepDownReason};
use crate::log::Log;
use crate::options::Options;
use crate::protocol::{
    Change, ClientId, Hop, Message, Rank, Relay, Response, ShardStatus, StopReason, Verdict, entry,
};
use crate::types::{
    Batch, Epoch, FencingToken, Level, Moment, NodeSet, Quota, Round, Slot, Version,
};

pub(crate) struct Agents {
    pub epochs: Epochs,
    pub acceptor: Acceptor,
    pub learner: Learner,
    pub election: Election,
    pub idleness: Idleness,
    suspicion: Suspicion,
    pub takeovers: Takeovers,
    pub clock: Clock,
    /// While this node runs a round, with the changes of configuration in that round.
    running: Option<(Coordinator, Reconfiguration)>,
    activations: Activations,
    /// Of the rounds that have ended.
    relay_counts: RelayCounts,
    options: Options,
    random: fastrand::Rng,
}

impl Agents {
    pub fn new(
        options: Options,
        epochs: Epochs,
        acceptor: Acceptor,
        learner: Learner,
        clock: Clock,
        out: &Outbox,
    ) -> Self {
        Self {
            election: Election::new(
                &options,
                epochs.members(),
                acceptor.promised(),
                out.wall_clock(),
            ),
            idleness: Idleness::new(&options, out.now()),
            suspicion: Suspicion::new(&options),
            takeovers: Takeovers::new(options.settings.election.detector),
            random: fastrand::Rng::with_seed(options.seed),
            running: None,
            activations: Activations::default(),
            relay_counts: RelayCounts::default(),
            options,
            epochs,
            acceptor,
            learner,
            clock,
        }
    }

    pub fn coordinator(&self) -> Option<&Coordinator> {
        self.running.as_ref().map(|(coordinator, _)| coordinator)
    }

    /// The first slot that a member may ask for. One that restarts can be a window further back
    /// than it has said.
    pub fn oldest_wanted(&self) -> Slot {
        let peers = self.epochs.members().peers_of(self.options.me);
        let applied = |peer| {
            self.election
                .peers()
                .progress(peer)
                .unwrap_or_default()
                .applied
        };
        let least = peers
            .iter()
            .map(applied)
            .fold(self.learner.decided(), Slot::min);
        Slot::new((least.get()).saturating_sub(self.options.settings.batching.window.into()))
    }

    /// What the agents and the log have to say of the shard.
    pub fn status(&self, log: &Log) -> ShardStatus {
        let configuration = self.epochs.configuration();
        let members = configuration.membership();
        let dissemination = self.coordinator().map(|own| &own.dissemination);
        let counts = dissemination.map(|it| it.counts).unwrap_or_default();
        let mut status = ShardStatus {
            relay_chain: dissemination.map_or(Vec::new(), |it| it.chain().to_vec()),
            relayed_slots: self.relay_counts.relayed + counts.relayed,
            resent_slots: self.relay_counts.resent + counts.resent,
            coordinator: self.election.coordinator(),
            decided: self.learner.decided(),
            voter: self.election.is_voter() && self.acceptor.takes_part(),
            voters: members.voters.iter().collect(),
            joiners: configuration.of_rank(Rank::Joiner).iter().collect(),
            read_replicas: configuration.of_rank(Rank::ReadReplica).iter().collect(),
            machine: Some(self.options.machine.to_owned()),
            version: configuration.version,
            max_version: self.options.max_version(),
            member: self.epochs.is_member(),
            epoch: configuration.membership_changes(),
            recovering: self.learner.progress(log).lagging,
            compacted: log.compacted(),
            waiting_bytes: log.cursor().waiting().bytes,
            missing: self.learner.missing(log),
            activations: self.activations.count,
            last_activation: self.activations.took,
            last_activation_lag: self.activations.lag,
            level: configuration.level,
            min_level: log.level(),
            max_level: self.options.max_level(),
            ..ShardStatus::empty(self.options.shard)
        };
        self.suspicion.report(&mut status);
        status
    }

    pub fn on_connect(&mut self, peer: NodeId, max_level: Level, log: &mut Log, out: &mut Outbox) {
        self.idleness.on_work(out.now());
        // A peer that holds the level back still supports the one in effect.
        let max_level = max_level.max(self.epochs.configuration().level);
        self.election.on_connect(peer, max_level, out);
        self.epochs.send_barrier(NodeSet::of(peer), out);
        self.suspicion.on_connect(peer);
        if let Some((own, reconfiguration)) = &mut self.running {
            own.dissemination.on_connect(peer);
            own.repeat_requests(NodeSet::of(peer), log, out);
            reconfiguration.on_connect(peer, own, out);
        }
    }

    /// Another replica of the thread has found `peer` silent.
    pub fn on_suspected(&mut self, peer: NodeId, out: &Outbox) {
        self.idleness.on_work(out.now());
        self.election.peers_mut().on_suspected(peer);
    }

    /// A long message is no silence.
    pub fn on_receiving(&mut self, from: NodeId, out: &mut Outbox) {
        self.election.peers_mut().on_traffic(from, out.now());
        self.suspicion.on_traffic(from, out.now());
        if self.running.is_some() {
            self.suspicion.reassure(from, self.election.peers(), out);
        }
    }

    /// Bytes wait to go to these peers, and to no others.
    pub fn on_backed_up(&mut self, peers: NodeSet) {
        if let Some((own, _)) = &mut self.running {
            (own.dissemination).on_backed_up(peers, self.election.peers(), self.options.me);
        }
    }

    /// Requests wait for the coordinator, or none do.
    pub fn set_waiting(&mut self, is_waiting: bool, now: Moment) {
        if is_waiting {
            self.idleness.on_work(now);
        }
        (self.suspicion).expect(self.election.next_hop().filter(|_| is_waiting), now);
    }

    /// Passes on the request of a node that does not reach the coordinator, and so cannot doubt it.
    fn forward(&mut self, hop: Hop, message: impl FnOnce(Hop) -> Message, out: &mut Outbox) {
        if let Some(route) =
            (self.election.route()).filter(|it| hop == Hop::Relay && it.is_direct())
        {
            route.send(message, out);
            (self.suspicion).share_doubt(route.next_hop, self.election.peers(), out);
        }
    }

    /// Passes `relay` on. Returns the message that its coordinator would have sent.
    pub fn pass_on(&mut self, mut relay: Box<Relay>, out: &mut Outbox) -> Message {
        let accept = relay.accept.clone();
        if accept.mark.round >= self.acceptor.promised() {
            (self.learner).on_relayed(accept.mark.round, relay.tracked, out.now());
            (self.suspicion).on_relayed(accept.mark.round.coordinator, out.now());
            let peers = self.epochs.members().peers_of(self.options.me);
            let peers = self.election.peers().allowing(peers, Level::SECOND);
            if relay.onward.first().is_some_and(|&it| peers.contains(it)) {
                out.send_to(relay.onward.remove(0), Message::Relay(relay));
            }
        }
        Message::Accept(accept)
    }

    /// Takes note of any message's sender and round, and returns whether to act on it.
    pub fn admit(&mut self, from: NodeId, message: &Message, out: &mut Outbox) -> bool {
        // That may come from a new disk, which must not keep the lost one alive.
        if !matches!(message, Message::AskAdmission(_)) {
            self.election.peers_mut().on_traffic(from, out.now());
            self.suspicion.on_traffic(from, out.now());
        }
        let is_admitted = self.epochs.admits(from, message, &mut self.election, out);
        if let Some(round) = message.round().filter(|_| is_admitted) {
            self.on_round(round, out);
        }
        is_admitted
    }

    /// Routes an admitted message. Returns the bytes that it has had this node vote for.
    pub fn on_message(
        &mut self,
        from: NodeId,
        message: Message,
        log: &mut Log,
        out: &mut Outbox,
    ) -> usize {
        let (acceptor, learner, election) =
            (&mut self.acceptor, &mut self.learner, &mut self.election);
        // Answers count only in their own round. Clients' requests name none.
        let is_for = |own: &Coordinator| message.round().is_none_or(|round| round == own.round());
        let running = self.running.as_mut().filter(|(own, _)| is_for(own));
        match (message, running) {
            (Message::Activate(round), _) => acceptor.on_activate(from, round, learner, log, out),
            (Message::Activated(reply), Some((own, _))) => {
                own.on_activated(from, reply, learner, log, out);
                own.validate(&mut self.activations, learner, log, out);
            }
            (Message::Prepare(ask), _) => acceptor.on_prepare(from, &ask, learner, log, out),
            (Message::Prepared { decided, votes, .. }, running) => {
                learner.note_decided(decided);
                if let Some((own, _)) = running {
                    own.on_prepared(from, decided, votes, learner, log, out);
                }
            }
            (Message::Accept(accept), _) => {
                let (time, bytes) = (entry::unpack(&accept.batch).0, accept.batch.bytes());
                learner.on_mark(accept.mark, log, out);
                if acceptor.on_accept(from, accept, learner, log, out) {
                    self.clock.on_batch(time, out.now());
                    return bytes;
                }
            }
            (Message::Accepted { slot, .. }, Some((own, _))) => {
                own.on_accepted(from, slot, learner, log, out)
            }
            (Message::Commit(mark), _) => learner.on_mark(mark, log, out),
            (Message::Heartbeat(heartbeat), _) => {
                self.clock.on_peer(from, heartbeat.wall_clock, out.now());
                if let Some(slots) = election.news_in(from, &heartbeat) {
                    learner.set_heard_at_once(slots);
                }
                if election.on_heartbeat(from, &heartbeat, out) {
                    learner.on_mark(heartbeat.mark, log, out);
                    learner.note_decided(heartbeat.progress.decided);
                }
            }

            (Message::Forward { entries, .. }, Some((own, _))) => own.on_forward(from, entries),
            (Message::Forward { hop, entries }, None) => {
                self.forward(hop, |hop| Message::Forward { hop, entries }, out)
            }
            (Message::AskIndex { ask, .. }, Some((own, _))) => own.on_ask_index(from, ask),
            (Message::AskIndex { hop, ask }, None) => {
                self.forward(hop, |hop| Message::AskIndex { hop, ask }, out)
            }
            (Message::Confirm { round, probe }, _) => acceptor.on_confirm(from, round, probe, out),
            (Message::Confirmed { probe, .. }, Some((own, _))) => {
                own.on_confirmed(from, probe, out)
            }

            (Message::Hold(mark), _) => {
                learner.on_mark(mark, log, out);
                acceptor.on_hold(from, mark, log, out);
            }
            (Message::Held(mark), Some((own, it))) => it.on_held(from, mark, own, out),
            (Message::Upgrade(round, level), _) if level <= self.options.max_level() => {
                acceptor.on_upgrade(round, level, log, out)
            }
            (Message::Upgraded(_, level), Some((_, it))) => it.on_upgraded(from, level),
            (Message::Timeout { micros }, _) => election.on_timeout(from, micros, out),
            (Message::Echo(echo), _) => {
                (self.suspicion).on_echo(from, echo, election.peers(), out.now())
            }
            // Another disk must not answer for the member whose id it has.
            (Message::Doubt(node), _) if node == out.me() && self.epochs.is_member() => {
                (self.suspicion).echo_to(NodeSet::of(from), election.peers(), out)
            }
            (Message::Doubt(node), _) if election.next_hop() == Some(node) => {
                self.suspicion.share_doubt(node, election.peers(), out)
            }
            (Message::AskAdmission(ask), running) => {
                election.peers_mut().on_admission_ask(from);
                if let Some((own, it)) = running {
                    it.on_admission_ask(from, *ask, own, election, out);
                }
            }
            (Message::Behind, _) => self.epochs.send_barrier(NodeSet::of(from), out),

            // A late answer, a level that this node does not allow, or a refusal, whose round
            // has been noted.
            _ => {}
        }
        0
    }

    pub fn on_change(&mut self, admin: ClientId, change: &Change, out: &mut Outbox) {
        match &mut self.running {
            Some((own, it)) => it.on_change(admin, change, own, &self.election, out),
            None => out.respond(admin, Response::Verdict(Verdict::NotCoordinator)),
        }
    }

    /// `barrier` has been decided. Returns whether it opens a new epoch.
    pub fn on_barrier(
        &mut self,
        barrier: &Batch,
        log: &mut Log,
        out: &mut Outbox,
    ) -> Result<bool, StopReason> {
        let Some(next) = self.epochs.later(barrier)? else {
            return Ok(false);
        };
        self.step_down(StepDownReason::Reconfigured, out);
        (self.epochs).adopt(next, &mut self.acceptor, &mut self.learner, log, out);
        self.election.on_epoch(self.epochs.members());
        (self.election.peers_mut()).on_level(self.epochs.configuration().level);
        self.clock.keep_only(self.epochs.members().all());
        Ok(true)
    }

    /// Lets the log go of its old records, unless their damage is why this node abstains.
    pub fn checkpoint(&self, log: &mut Log, out: &mut Outbox) {
        log.checkpoint(self.acceptor.promised(), self.epochs.configuration(), out);
        if !self.acceptor.admission.is_abstaining() {
            log.release();
        }
    }

    /// A peer has shown that this node may have forgotten any promise or vote.
    pub fn abstain(&mut self, reason: AbstainReason, log: &mut Log, out: &mut Outbox) {
        self.acceptor.admission.abstain(reason);
        self.step_down(StepDownReason::Abstaining, out);
        log.journal_mut().drop_messages();
        log.void_own_votes(out.me());
    }

    /// What this node stamps its batches with, in the current epoch.
    pub fn quota(&self) -> Quota {
        self.options.quota(self.epochs.configuration().level)
    }

    /// Whether a barrier is about to bring the quota, or a new cluster's version.
    pub fn is_upgrade_near(&self) -> bool {
        let lacks_quota = self.quota() != self.options.quota(self.options.max_level());
        let lacks_version = self.epochs.members().epoch == Epoch::default()
            && self.options.max_version() > Version::FIRST
            && self.options.max_level() >= Level::SECOND;
        (lacks_quota || lacks_version) && self.election.peers().all_allow(Level::SECOND)
    }

    /// While this node coordinates and is current, and has `applied` all from before its round.
    pub fn fencing_token(&self, applied: Slot) -> Option<FencingToken> {
        let first = self.coordinator()?.serving()?.first_decided()?;
        let is_current = first < applied && !self.election.is_lagging();
        (is_current && self.election.state().eligible).then_some(FencingToken(first))
    }

    /// Some node has started `round`.
    fn on_round(&mut self, round: Round, out: &mut Outbox) {
        self.election.on_round(round);
        if self.coordinator().is_some_and(|own| own.round() < round) {
            self.step_down(StepDownReason::HigherRound, out);
        }
    }

    pub fn stand(&mut self, reason: StandReason, log: &mut Log, out: &mut Outbox) {
        let round = self.election.next_round(&mut self.random, out.now());
        if self.election.is_voter() && self.acceptor.takes_part() && !log.is_backed_up() {
            self.on_round(round, out);
            let (members, options) = (self.epochs.members(), &self.options);
            let (quota, acceptor) = (self.quota(), &mut self.acceptor);
            let own = Coordinator::stand(round, members, quota, options, acceptor, log, out);
            let reconfiguration =
                Reconfiguration::new(self.epochs.configuration(), options, out.now());
            self.running = Some((own, reconfiguration));
            out.notice(Notice::Standing { round, reason });
        }
    }

    fn step_down(&mut self, reason: StepDownReason, out: &mut Outbox) {
        if let Some((coordinator, _)) = self.running.take() {
            self.relay_counts.relayed += coordinator.dissemination.counts.relayed;
            self.relay_counts.resent += coordinator.dissemination.counts.resent;
            coordinator.step_down(reason, out);
        }
    }

    /// The election's share of a turn.
    pub fn elect(&mut self, log: &mut Log, out: &mut Outbox) {
        (self.election.peers_mut()).expire(self.idleness.patience(), out);
        let (next_hop, members) = (self.election.next_hop(), self.epochs.members());
        (self.suspicion).review(next_hop, members, self.election.peers_mut(), out);
        if !self.election.has_quorum() {
            self.step_down(StepDownReason::NoQuorum, out);
        } else if (self.coordinator()).is_some_and(|own| own.is_overtaken(&self.learner)) {
            self.step_down(StepDownReason::HigherRound, out);
        }
        let (role, progress) = (
            self.coordinator().map(Coordinator::role),
            self.learner.progress(log),
        );
        self.election
            .review(role, progress, &self.acceptor, log, out);
        (self.takeovers).review_claim(&mut self.election, &mut self.random, out);
        if self.running.is_none()
            && let Some(reason) = self.election.reason_to_stand(out)
        {
            self.stand(reason, log, out);
            let role = self.coordinator().map(Coordinator::role);
            self.election
                .review(role, progress, &self.acceptor, log, out);
        }
        let heartbeat = self.election.heartbeat(self.learner.mark(), out);
        self.idleness.review(heartbeat, self.may_be_idle(log), out);
        let told = self.election.announce(heartbeat, &self.idleness, out);
        self.suspicion.echo_to(told, self.election.peers(), out);
    }

    /// Whether nothing is under way, and every peer would understand an idle heartbeat.
    fn may_be_idle(&self, log: &Log) -> bool {
        let is_done = |own: &Coordinator| own.serving().is_some_and(|it| it.undecided() == 0);
        self.options.max_level() >= Level::SECOND
            && self.election.peers().all_allow(Level::SECOND)
            && self.election.coordinator().is_some()
            && self.coordinator().is_none_or(is_done)
            && self.learner.lag(log) == 0
            && log.journal().waiting_since().is_none()
    }

    /// The coordinator's share of a turn.
    pub fn coordinate(&mut self, log: &mut Log, out: &mut Outbox) {
        let mut is_serving = false;
        if let Some((own, reconfiguration)) = &mut self.running {
            own.validate(&mut self.activations, &mut self.learner, log, out);
            own.repeat_if_due(log, out);
            reconfiguration.pursue(own, &self.election, out);
            if self.options.has_role
                && own
                    .serving()
                    .is_some_and(|it| !it.has_decided_anew() && !it.may_close())
            {
                own.fill_a_slot(out.me());
            }
            own.dissemination.review(self.election.peers(), out);
            if !reconfiguration.is_pausing() {
                own.propose_batches(&self.clock, self.election.peers(), log, out);
            }
            own.serve_followers(out);
            is_serving = own.serving().is_some();
        }
        self.takeovers.answer(&self.election, is_serving, out);
    }
}
