//! One shard on one node. It routes each input to the parts that it concerns, and decides nothing.

use std::time::Duration;

use baton_tuning::NodeId;

use crate::apply::{Applier, Slice, State, Tidying};
use crate::consensus::{
    Acceptor, Activations, Clock, Coordinator, Election, Epochs, Learner, Reconfiguration,
    Takeovers,
};
use crate::effects::{Effect, Job, Notice, Outbox, Report, StandReason, StepDownReason};
use crate::input::Input;
use crate::log::Log;
use crate::options::Options;
use crate::protocol::{
    Access, ClientId, LeaveReason, Message, Request, Response, Run, ShardStatus, StopReason,
    Verdict, entry,
};
use crate::recovery::{CatchUp, Snapshots, donor};
use crate::replay::Replay;
use crate::requests::Requests;
use crate::types::{Batch, Moment, NodeSet, Now, Round, Slot, SnapshotId};

pub struct Replica {
    options: Options,
    random: fastrand::Rng,
    out: Outbox,
    has_stopped: bool,
    longest_turn: Duration,

    epochs: Epochs,
    acceptor: Acceptor,
    learner: Learner,
    election: Election,
    takeovers: Takeovers,
    clock: Clock,
    /// While this node runs a round, with the changes of configuration in that round.
    coordinator: Option<(Coordinator, Reconfiguration)>,
    activations: Activations,

    log: Log,
    applier: Applier,
    slice: Slice,
    requests: Requests,
    catch_up: CatchUp,
    snapshots: Snapshots,
}

/// What meters and the simulator may see of a replica beyond its status.
#[derive(Clone, Copy, Debug)]
pub struct Inspection {
    pub promised: Round,
    /// The round that it sends its requests to.
    pub followed: Option<Round>,
    pub applied: Slot,
    pub cached_bytes: usize,
    pub unsynced_bytes: usize,
    /// Its own clients' requests.
    pub request_bytes: usize,
    /// Entries that it has yet to propose.
    pub queued_bytes: usize,
}

impl Replica {
    /// Its first effects come out with those of its first input.
    pub fn new(replay: Replay, now: Now) -> Result<Self, StopReason> {
        let mut out = Outbox::new(replay.options.me, now);
        let Replay {
            options,
            epochs,
            acceptor,
            learner,
            log,
            applier,
            ..
        } = replay.finish(&mut out)?;
        let (members, settings) = (epochs.members(), &options.settings);
        let mut random = fastrand::Rng::with_seed(options.seed);
        Ok(Self {
            election: Election::new(&options, members, acceptor.promised(), now.wall_clock),
            takeovers: Takeovers::new(settings.election.detector),
            clock: Clock::new(applier.time(), now.moment),
            coordinator: None,
            activations: Activations::default(),
            slice: Slice::FULL,
            requests: Requests::new(&options, &mut random, now.moment),
            catch_up: CatchUp::new(settings, members),
            snapshots: Snapshots::new(settings, random.f32()),
            has_stopped: false,
            longest_turn: Duration::ZERO,
            options,
            random,
            out,
            epochs,
            acceptor,
            learner,
            log,
            applier,
        })
    }

    /// Takes `input`, and adds what comes of it to `effects`.
    pub fn handle(&mut self, now: Now, input: Input, effects: &mut Vec<Effect>) {
        if self.has_stopped {
            return;
        }
        self.out.set_time(now);
        if let Err(reason) = self.on_input(input).and_then(|()| self.deliver_own()) {
            self.has_stopped = true;
            self.out.push(Effect::Stop(reason));
        }
        self.out.move_into(effects);
    }

    /// When the next turn is due, as of the last. If it has come, work is left.
    pub fn next_deadline(&self) -> Moment {
        self.out.deadline()
    }

    /// Whether the host should apply another slot, having `spent` this long on that in this turn.
    pub fn may_apply(&self, spent: Duration) -> bool {
        let is_little_waiting = || self.learner.is_little_waiting(&self.log);
        !self.has_stopped && self.log.has_next() && self.slice.has_room(spent, is_little_waiting)
    }

    /// Whether the host should read more requests from clients. Leaving them
    /// in their sockets is how an overloaded node pushes back.
    pub fn has_room(&self) -> bool {
        self.requests.has_room()
    }

    /// Whether a replica that was told to leave may stop.
    pub fn has_left(&self) -> bool {
        self.election.has_left()
    }

    pub fn status(&self) -> ShardStatus {
        let configuration = self.epochs.configuration();
        let members = configuration.membership();
        let mut status = ShardStatus {
            coordinator: self.election.coordinator(),
            decided: self.learner.decided(),
            voter: self.election.is_voter(),
            voters: members.voters.iter().collect(),
            joiners: members.joiners.iter().collect(),
            member: self.epochs.is_member(),
            epoch: configuration.membership_changes(),
            recovering: self.learner.progress(&self.log).lagging,
            compacted: self.log.compacted(),
            waiting_bytes: self.log.cursor().waiting().bytes,
            missing: self.learner.missing(&self.log),
            snapshots_installed: self.snapshots.installed(),
            activations: self.activations.count,
            last_activation: self.activations.took,
            last_activation_lag: self.activations.lag,
            longest_turn: self.longest_turn,
            level: configuration.level,
            max_level: self.options.max_level(),
            ..ShardStatus::empty(self.options.shard)
        };
        self.applier.report(&mut status);
        self.catch_up.report(&mut status);
        status
    }

    pub fn inspect(&self) -> Inspection {
        Inspection {
            promised: self.acceptor.promised(),
            followed: self.election.route().map(|route| route.round),
            applied: self.applier.applied(),
            cached_bytes: self.log.cached_bytes(),
            unsynced_bytes: self.log.journal().unsynced_bytes(),
            request_bytes: self.requests.bytes(),
            queued_bytes: (self.coordinator.as_ref()).map_or(0, |it| it.0.queued_bytes()),
        }
    }

    /// Queries the state as it is, however stale.
    pub fn peek(&mut self, queries: &Run) -> Run {
        self.applier.query(self.applier.time(), queries.iter())
    }

    /// Hands this node its own messages, and all nodes those that have waited for the disk.
    fn deliver_own(&mut self) -> Result<(), StopReason> {
        loop {
            self.log.journal_mut().flush(&mut self.out);
            let Some(message) = self.out.pop_own() else {
                return Ok(());
            };
            self.on_message(self.options.me, message)?;
        }
    }

    fn on_input(&mut self, input: Input) -> Result<(), StopReason> {
        let Self {
            election,
            requests,
            log,
            out,
            ..
        } = self;
        match input {
            Input::Connected(peer, max_level) => {
                election.on_connect(peer, max_level);
                self.epochs.send_barrier(NodeSet::of(peer), out);
                if let Some((coordinator, _)) = &self.coordinator {
                    coordinator.repeat_requests(NodeSet::of(peer), log, out);
                }
            }
            Input::Message(from, message) => self.on_message(from, message)?,
            Input::Disconnected(peer) => election.peers_mut().on_disconnect(peer),
            Input::ClientConnected(client, access) => {
                requests.clients().on_connect(client, access, election, out)
            }
            Input::Request(client, request) => self.on_request(client, request),
            Input::Congested(client) => requests.clients().on_congested(client),
            Input::Relieved(client) => requests.clients().on_relieved(client),
            Input::ClientGone(client) => {
                requests.clients().on_gone(client);
                self.takeovers.on_gone(client);
            }
            Input::Durable(position) => log.journal_mut().on_durable(position),
            Input::Report(report) => self.on_report(report)?,
            Input::Stand => self.stand(StandReason::Preferred),
            Input::Leave => election.leave(),
            Input::TurnTook(time) => self.longest_turn = self.longest_turn.max(time),
            Input::Dispatch => self.dispatch()?,
            Input::Apply => {
                if let Some((slot, batch)) = log.pop_next() {
                    self.slice.on_applied(batch.bytes());
                    out.push(Effect::Applied(slot, batch.clone()));
                    let done = |id, outcome| requests.on_outcome(id, outcome, out);
                    self.applier.apply(slot, &batch, done)?;
                }
            }
            Input::Serve => self.serve(),
        }
        Ok(())
    }

    fn on_message(&mut self, from: NodeId, message: Message) -> Result<(), StopReason> {
        self.election.peers_mut().on_traffic(from, self.out.now());
        if !(self.epochs).admits(from, &message, &mut self.election, &mut self.out) {
            return Ok(());
        }
        let round = message.round();
        round.inspect(|&round| self.on_round(round));
        let Self {
            acceptor,
            learner,
            election,
            epochs,
            log,
            out,
            ..
        } = self;
        // Answers count only in their own round. Requests name none.
        let own = (self.coordinator.as_mut())
            .filter(|it| round.is_none_or(|round| round == it.0.round()));
        match (message, own) {
            (Message::Heartbeat(heartbeat), _) => {
                self.clock.on_peer(from, heartbeat.wall_clock, out.now());
                if election.on_heartbeat(from, &heartbeat, out) {
                    learner.on_mark(heartbeat.mark, log, out);
                    learner.note_decided(heartbeat.progress.decided);
                }
            }
            (Message::Activate(round), _) => acceptor.on_activate(from, round, learner, log, out),
            (Message::Activated(reply), Some((coordinator, _))) => {
                coordinator.on_activated(from, reply, learner, log, out);
                coordinator.validate(&mut self.activations, learner, log, out);
            }
            (Message::Prepare(prepare), _) => {
                acceptor.on_prepare(from, &prepare, learner, log, out)
            }
            (Message::Prepared { decided, votes, .. }, own) => {
                learner.note_decided(decided);
                if let Some((coordinator, _)) = own {
                    coordinator.on_prepared(from, decided, votes, learner, log, out);
                }
            }
            (Message::Accept(accept), _) => {
                let (time, bytes) = (entry::unpack(&accept.batch).0, accept.batch.bytes());
                learner.on_mark(accept.mark, log, out);
                if acceptor.on_accept(from, accept, learner, log, out) {
                    self.clock.on_batch(time, out.now());
                    self.slice.on_vote(bytes);
                }
            }
            (Message::Accepted { slot, .. }, Some((coordinator, _))) => {
                coordinator.on_accepted(from, slot, learner, log, out)
            }
            (Message::Commit(mark), _) => learner.on_mark(mark, log, out),

            (Message::Forward { entries, .. }, Some(own)) => own.0.on_forward(from, entries),
            (Message::Forward { hop, entries }, None) => {
                election.relay(hop, |hop| Message::Forward { hop, entries }, out)
            }
            (Message::AskIndex { ask, .. }, Some(own)) => own.0.on_ask_index(from, ask),
            (Message::AskIndex { hop, ask }, None) => {
                election.relay(hop, |hop| Message::AskIndex { hop, ask }, out)
            }
            (Message::Confirm { round, probe }, _) => acceptor.on_confirm(from, round, probe, out),
            (Message::Confirmed { probe, .. }, Some(own)) => own.0.on_confirmed(from, probe, out),
            (Message::Index { epoch, ask, index }, _) => {
                (self.requests.reads()).on_index(epoch, ask, index, epochs.members(), out)
            }

            (Message::Fetch(span), _) => donor::on_fetch(from, span, epochs, log, out),
            (Message::Fetched(holdings), _) => {
                self.catch_up.on_fetched(from, holdings, learner, log, out)
            }

            (Message::Hold(mark), _) => {
                learner.on_mark(mark, log, out);
                acceptor.on_hold(from, mark, log, out);
            }
            (Message::Held(mark), Some((coordinator, reconfiguration))) => {
                reconfiguration.on_held(from, mark, coordinator, election, out)
            }
            // The next heartbeat brings the latest again.
            (Message::Barrier(_), _) if log.is_backed_up() && from != out.me() => {}
            (Message::Barrier(barrier), _) => self.on_barrier(&barrier)?,
            (Message::Behind, _) => epochs.send_barrier(NodeSet::of(from), out),

            (Message::Refused { .. }, _)
            | (Message::Activated(_) | Message::Accepted { .. }, None)
            | (Message::Confirmed { .. } | Message::Held(_), None) => {}
        }
        Ok(())
    }

    fn on_request(&mut self, client: ClientId, request: Request) {
        let Self {
            requests,
            election,
            out,
            ..
        } = self;
        match (requests.clients().access(client), request) {
            (Some(Access::Admin(level)), request @ (Request::Status | Request::SetBudget(_))) => {
                if let Request::SetBudget(budget) = request {
                    self.catch_up.set_budget(budget, out);
                }
                let status = Response::status(self.status(), level);
                self.out.respond(client, status);
            }
            (Some(Access::Admin(level)), Request::TakeOver) => {
                self.takeovers.on_request(client, level)
            }
            (Some(Access::Admin(_)), Request::Change(change)) => match &mut self.coordinator {
                Some((own, changes)) => changes.on_change(client, &change, own, election, out),
                None => out.respond(client, Response::Verdict(Verdict::NotCoordinator)),
            },
            (_, request) => {
                requests.on_request(client, request, &self.applier, election, &self.clock, out)
            }
        }
    }

    fn on_report(&mut self, report: Report) -> Result<(), StopReason> {
        let Self {
            catch_up,
            snapshots,
            applier,
            learner,
            epochs,
            log,
            out,
            ..
        } = self;
        match report {
            Report::Asked { by, ask } => donor::on_asked(by, ask, epochs, log, out),
            Report::Fetched { from, holdings } => {
                catch_up.count_transferred(holdings.bytes() as u64);
                catch_up.on_fetched(from, holdings, learner, log, out);
            }
            Report::Unanswered => catch_up.give_up(),
            Report::Loaded(batches) => catch_up.on_loaded(batches, log),
            Report::SnapshotWanted { at_least } => snapshots.want(at_least),
            Report::SnapshotUnreadable => snapshots.want(applier.durable()),
            Report::SnapshotWritten(None) => snapshots.on_failed(out.now()),
            Report::SnapshotWritten(Some(id)) => {
                snapshots.on_written(id, applier, log, out);
                log.checkpoint(self.acceptor.promised(), epochs.configuration(), out);
            }
            Report::SnapshotProgress { bytes, left } => catch_up.on_chunk(bytes, left),
            Report::SnapshotReceived { id, state } => self.on_snapshot(id, state)?,
        }
        Ok(())
    }

    /// A peer's snapshot is durable here, and `state` has been read from it.
    fn on_snapshot(&mut self, id: SnapshotId, mut state: Box<State>) -> Result<(), StopReason> {
        self.applier.on_snapshot(id);
        if Snapshots::is_useful(id, &self.log) {
            state.barrier().map_or(Ok(()), |it| self.on_barrier(&it))?;
            let Self {
                applier,
                learner,
                log,
                out,
                ..
            } = self;
            (self.snapshots).install(id, &mut state, applier, learner, log, out);
            log.checkpoint(self.acceptor.promised(), self.epochs.configuration(), out);
            // Their writes may be in the slots skipped, where no reply is seen.
            (self.requests).dismiss_all(LeaveReason::Lagging, &self.election, out);
        }
        self.catch_up.give_up();
        self.out.submit(Job::Discard(state));
        Ok(())
    }

    /// `barrier` has been decided.
    fn on_barrier(&mut self, barrier: &Batch) -> Result<(), StopReason> {
        if let Some(next) = self.epochs.later(barrier)? {
            self.step_down(StepDownReason::Reconfigured);
            let Self {
                acceptor,
                learner,
                log,
                out,
                ..
            } = self;
            self.epochs.adopt(next, acceptor, learner, log, out);
            let members = self.epochs.members();
            self.election.on_epoch(members);
            self.clock.keep_only(members.all());
            self.catch_up.on_epoch(members);
            self.requests.reads().on_epoch(out.now());
        }
        Ok(())
    }

    /// Some node has started `round`.
    fn on_round(&mut self, round: Round) {
        self.election.on_round(round);
        if (self.coordinator.as_ref()).is_some_and(|it| it.0.round() < round) {
            self.step_down(StepDownReason::HigherRound);
        }
    }

    fn stand(&mut self, reason: StandReason) {
        let round = self.election.next_round(&mut self.random, self.out.now());
        if self.election.is_voter() && !self.log.is_backed_up() {
            self.on_round(round);
            let Self {
                options,
                acceptor,
                epochs,
                log,
                out,
                ..
            } = self;
            let coordinator =
                Coordinator::stand(round, epochs.members(), options, acceptor, log, out);
            self.coordinator = Some((
                coordinator,
                Reconfiguration::new(epochs.configuration(), options),
            ));
            out.notice(Notice::Standing { round, reason });
        }
    }

    fn step_down(&mut self, reason: StepDownReason) {
        if let Some((coordinator, _)) = self.coordinator.take() {
            coordinator.step_down(reason, &mut self.out);
        }
    }

    fn review_election(&mut self) {
        let role = self.coordinator.as_ref().map(|it| it.0.role());
        let progress = self.learner.progress(&self.log);
        (self.election).review(role, progress, &self.log, &mut self.out);
    }

    fn dispatch(&mut self) -> Result<(), StopReason> {
        self.out.clear_deadline();
        self.election.peers_mut().expire(&mut self.out);
        if !self.election.has_quorum() {
            self.step_down(StepDownReason::NoQuorum);
        } else if (self.coordinator.as_ref()).is_some_and(|it| it.0.is_overtaken(&self.learner)) {
            self.step_down(StepDownReason::HigherRound);
        }
        self.review_election();
        (self.takeovers).review_claim(&mut self.election, &mut self.random, &mut self.out);
        if self.coordinator.is_none()
            && let Some(reason) = self.election.reason_to_stand(&mut self.out)
        {
            self.stand(reason);
            self.review_election();
        }
        let Self {
            election,
            requests,
            out,
            ..
        } = self;
        election.announce(self.learner.mark(), out);
        if election.update_route() {
            requests.on_route(out.now());
        }
        requests.dispatch(election, out);
        self.deliver_own()?;

        let Self {
            election,
            learner,
            log,
            out,
            ..
        } = self;
        if let Some((coordinator, reconfiguration)) = &mut self.coordinator {
            coordinator.validate(&mut self.activations, learner, log, out);
            coordinator.repeat_if_due(log, out);
            reconfiguration.pursue(coordinator, election, out);
            if !reconfiguration.is_pausing() {
                coordinator.propose_batches(&self.clock, log, out);
            }
            coordinator.serve_followers(out);
        }
        let coordinator = self.coordinator.as_ref().map(|it| &it.0);
        self.takeovers.answer(election, coordinator, out);
        self.deliver_own()?;
        (self.acceptor).report_holding(&self.learner, &mut self.log, &mut self.out);
        Ok(())
    }

    fn serve(&mut self) {
        let Self {
            applier,
            learner,
            election,
            log,
            out,
            ..
        } = self;
        self.slice.end(log.has_next());
        self.requests.serve(applier, election, &self.clock, out);
        let coordinator = self.coordinator.as_ref().map(|it| &it.0);
        (self.catch_up).review(election, coordinator, learner, log, out);
        self.snapshots.review(applier, log, out);
        log.trim_cache(learner.decided());
        if applier.tidy() == Tidying::Unfinished || log.has_next() {
            out.wake_now();
        }
    }
}
