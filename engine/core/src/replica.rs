//! One shard on one node. It routes each input to the parts that it concerns, and decides nothing.

use std::time::Duration;

use baton_tuning::NodeId;

use crate::apply::{Applier, Done, Durability, Halt, MachineFailure, Received, Runner, Slice};
use crate::consensus::{Agents, Clock};
use crate::effects::{Effect, Job, Outbox, Report, StandReason};
use crate::healing::Healer;
use crate::input::Input;
use crate::log::Log;
use crate::protocol::{
    Access, ClientId, LeaveReason, Message, Nonce, Request, Response, ShardStatus, StopReason,
};
use crate::recovery::{Backlog, CatchUp, Retention, Snapshots, Syncs, donor};
use crate::replay::Replay;
use crate::requests::Requests;
use crate::types::{Batch, FencingToken, Moment, Now, Quota, Round, Slot, SnapshotId, Usage};

pub struct Replica {
    agents: Agents,
    log: Log,
    applier: Applier,
    slice: Slice,
    requests: Requests,
    catch_up: CatchUp,
    snapshots: Snapshots,
    syncs: Syncs,
    retention: Retention,
    backlog: Backlog,
    healer: Healer,
    out: Outbox,
    has_stopped: bool,
    longest_turn: Duration,
}

/// What metrics and the simulator may see of a replica beyond its status.
#[derive(Clone, Copy, Debug)]
pub struct Inspection {
    pub promised: Round,
    /// Whether it takes itself to know all that it has promised and voted.
    pub has_memory: bool,
    /// The round that it sends its requests to.
    pub followed: Option<Round>,
    pub applied: Slot,
    pub is_idle: bool,
    pub cached_bytes: usize,
    pub unsynced_bytes: usize,
    /// Its own clients' requests.
    pub request_bytes: usize,
    /// Entries that it has yet to propose.
    pub queued_bytes: usize,
}

impl Replica {
    /// Its first effects come out with those of its first input.
    pub fn new(mut disk: Replay, now: Now) -> Result<Self, StopReason> {
        let mut out = Outbox::new(disk.options.me, now);
        disk.finish(&mut out)?;
        let (options, clock) = (disk.options, Clock::new(disk.applier.time(), now.moment));
        let mut random = fastrand::Rng::with_seed(!options.seed);
        Ok(Self {
            requests: Requests::new(&options, &mut random, now.moment),
            catch_up: CatchUp::new(&options, disk.epochs.members()),
            snapshots: Snapshots::new(&options.settings, random.f32()),
            syncs: Syncs::new(&options, &disk.applier),
            retention: Retention::new(&options),
            backlog: Backlog::new(&options),
            healer: Healer::new(
                &options,
                disk.remembered,
                Nonce(random.u64(..)),
                &disk.applier,
                &disk.log,
                now.moment,
            ),
            agents: Agents::new(
                options,
                disk.epochs,
                disk.acceptor,
                disk.learner,
                clock,
                &out,
            ),
            log: disk.log,
            applier: disk.applier,
            slice: Slice::FULL,
            out,
            has_stopped: false,
            longest_turn: Duration::ZERO,
        })
    }

    /// Takes `input`, and adds what comes of it to `effects`.
    pub fn handle(&mut self, now: Now, input: Input, effects: &mut Vec<Effect>) {
        if self.has_stopped {
            return;
        }
        self.out.set_time(now);
        if let Err(reason) = (self.on_input(input))
            .and_then(|()| self.run_tasks())
            .and_then(|()| self.deliver_own())
        {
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
        let is_little_waiting = || self.agents.learner.is_little_waiting(&self.log);
        !self.has_stopped && self.is_apply_due() && self.slice.has_room(spent, is_little_waiting)
    }

    /// Applying on this core would hold up a vote whose sync is under way, and a client waits for
    /// that vote. So unless one waits here too, it is left for the turn in which a sync ends.
    fn is_apply_due(&self) -> bool {
        let can_wait = || {
            !self.slice.follows_sync
                && self.log.journal().waiting_since().is_some()
                && self.requests.bytes() + self.requests.watchers() == 0
                && self.agents.learner.is_little_waiting(&self.log)
        };
        self.has_next() && !can_wait()
    }

    fn has_next(&self) -> bool {
        self.log.has_next() && self.applier.has_room() && !self.healer.is_rebuilding()
    }

    /// Whether the host should read more requests from clients. Leaving them
    /// in their sockets is how an overloaded node pushes back.
    pub fn has_room(&self) -> bool {
        self.requests.has_room()
    }

    /// Whether a replica that was told to leave may stop.
    pub fn has_left(&self) -> bool {
        self.agents.election.has_left()
    }

    pub fn status(&self) -> ShardStatus {
        let mut status = self.agents.status(&self.log);
        self.applier.report(&mut status);
        self.catch_up.report(&mut status);
        self.healer
            .report(&self.agents, &self.applier, &self.log, &mut status);
        status.snapshots_installed = self.snapshots.installed();
        status.watchers = self.requests.watchers() as u64;
        status.apply_stalls = self.backlog.stalls();
        status.longest_turn = self.longest_turn;
        status
    }

    pub fn inspect(&self) -> Inspection {
        Inspection {
            promised: self.agents.acceptor.promised(),
            has_memory: !self.agents.acceptor.admission.is_abstaining(),
            followed: self.agents.election.route().map(|route| route.round),
            applied: self.applier.applied(),
            is_idle: self.agents.idleness.is_idle(),
            cached_bytes: self.log.cached_bytes(),
            unsynced_bytes: self.log.journal().unsynced_bytes(),
            request_bytes: self.requests.bytes(),
            queued_bytes: self.agents.coordinator().map_or(0, |it| it.queued_bytes()),
        }
    }

    /// The state's size, and the quota that this node would give it as coordinator.
    pub fn usage(&self) -> (Usage, Quota) {
        (self.applier.usage(), self.agents.quota())
    }

    /// While this node is the coordinator, and its state is current.
    pub fn fencing_token(&self) -> Option<FencingToken> {
        self.agents.fencing_token(self.applier.applied())
    }

    pub fn failure(&self) -> Option<&MachineFailure> {
        self.applier.failure()
    }

    /// Unless it has been taken.
    pub fn runner(&mut self) -> Option<&mut Runner> {
        self.applier.runner()
    }

    /// For the host to run on another thread. From then on, tasks come out as [`Effect::Run`].
    pub fn take_runner(&mut self) -> Option<Runner> {
        self.applier.take_runner()
    }

    fn run_tasks(&mut self) -> Result<(), StopReason> {
        while let Some(done) = self.applier.run_here() {
            self.on_done(done)?;
        }
        while let Some(task) = self.applier.pop_task() {
            self.out.push(Effect::Run(task));
        }
        Ok(())
    }

    fn on_done(&mut self, done: Done) -> Result<(), StopReason> {
        let (log, out) = (&mut self.log, &mut self.out);
        self.applier.on_done(&done)?;
        self.backlog.on_done(out);
        match done {
            Done::Applied(applied) => {
                for (id, outcome) in applied.result.outcomes {
                    self.requests.on_outcome(id, outcome, out);
                }
            }
            Done::Answered(answers) => self.requests.on_answered(answers, out),
            Done::Committed(Some(_)) => {
                // A repair may have waited for it.
                out.wake_now();
                if self.syncs.on_synced(log) {
                    self.compact();
                }
            }
            Done::Frozen(slot, state) => self.snapshots.on_frozen(slot, state, out),
            Done::Installed(it) => it
                .former
                .into_iter()
                .for_each(|it| out.submit(Job::Discard(it))),
            Done::Halted(Halt::Failed(failure)) => {
                self.snapshots.on_machine_failed(out);
                out.push(Effect::Failed(failure));
                out.wake_now();
            }
            Done::Committed(None) | Done::Halted(Halt::Stopped(_)) => {}
        }
        Ok(())
    }

    /// Hands this node its own messages, and all nodes those that have waited for the disk.
    fn deliver_own(&mut self) -> Result<(), StopReason> {
        loop {
            self.log.journal_mut().flush(&mut self.out);
            let Some(message) = self.out.pop_own() else {
                return Ok(());
            };
            self.on_message(self.out.me(), message)?;
        }
    }

    fn on_input(&mut self, input: Input) -> Result<(), StopReason> {
        let (agents, log, out) = (&mut self.agents, &mut self.log, &mut self.out);
        let clients = self.requests.clients();
        match input {
            Input::Connected(peer, level) => self.healer.on_connect(peer, level, agents, log, out),
            Input::Message(from, message) => self.on_message(from, message)?,
            Input::Receiving(peer) => agents.on_receiving(peer, out),
            Input::Disconnected(peer) => {
                self.healer.introductions.on_disconnect(peer, out);
                agents.election.peers_mut().on_disconnect(peer);
            }
            Input::Suspected(peer) => agents.on_suspected(peer, out),
            Input::BackedUp(peers) => agents.on_backed_up(peers),
            Input::ClientConnected(id, access) => clients.add(id, access, &agents.election, out),
            Input::Request(client, request) => self.on_request(client, request),
            Input::Congested(client) => clients.on_congested(client),
            Input::Relieved(client) => clients.on_relieved(client),
            Input::ClientGone(client) => {
                self.requests.on_gone(client);
                agents.takeovers.on_gone(client);
            }
            Input::Durable(position) => {
                self.slice.follows_sync = true;
                log.journal_mut().on_durable(position)
            }
            Input::Report(report) => self.on_report(report)?,
            Input::Done(done) => self.on_done(done)?,
            Input::Stand => agents.stand(StandReason::Preferred, log, out),
            Input::Leave => agents.election.leave(),
            Input::Close => {
                self.healer.close(agents, log, out);
                self.applier.commit(Durability::Synced);
            }
            Input::TurnTook(time) => self.longest_turn = self.longest_turn.max(time),
            Input::Dispatch => self.dispatch()?,
            Input::Apply => self.apply(),
            Input::Serve => self.serve()?,
        }
        Ok(())
    }

    fn on_message(&mut self, from: NodeId, message: Message) -> Result<(), StopReason> {
        let (agents, log, out) = (&mut self.agents, &mut self.log, &mut self.out);
        let (healer, members) = (&mut self.healer, agents.epochs.members().all());
        if !healer.introductions.admits(from, &message) {
            return Ok(());
        }
        let message = agents
            .idleness
            .on_message(from, message, members, out.now());
        if !agents.admit(from, &message, out) {
            return Ok(());
        }
        match message {
            Message::Index { epoch, ask, index } => {
                (self.requests.reads()).on_index(epoch, ask, index, agents.epochs.members(), out)
            }
            // A coordinator that this node would not listen to gets no vote by way of another.
            Message::Relay(relay) => {
                let coordinator = relay.accept.mark.round.coordinator;
                if healer.introductions.is_open(coordinator)
                    && agents.election.peers().hears(coordinator)
                {
                    let accept = agents.pass_on(relay, out);
                    (self.slice).on_vote(agents.on_message(coordinator, accept, log, out));
                }
            }
            Message::Introduction(it) => {
                healer.on_introduction(from, *it, agents, &self.applier, log, out)
            }
            Message::Reached(it) => healer.lineage.on_reached(from, *it, &agents.epochs),
            Message::Digests(it) => healer.comparison.on_digests(from, &it, out),
            Message::Fetch(span) => {
                donor::on_fetch(from, span, healer.reliable_for(from, agents), log, out)
            }
            Message::Fetched(held) => {
                (self.catch_up).on_fetched(from, held, &mut agents.learner, log, out)
            }
            // The next heartbeat brings the latest again.
            Message::Barrier(_) if log.is_backed_up() && from != out.me() => {}
            Message::Barrier(barrier) => self.on_barrier(&barrier)?,
            message => (self.slice).on_vote(agents.on_message(from, message, log, out)),
        }
        Ok(())
    }

    fn on_barrier(&mut self, barrier: &Batch) -> Result<(), StopReason> {
        if (self.agents).on_barrier(barrier, &mut self.log, &mut self.out)? {
            self.catch_up.on_epoch(self.agents.epochs.members());
            self.requests.reads().on_epoch(self.out.now());
        }
        Ok(())
    }

    fn on_request(&mut self, client: ClientId, request: Request) {
        let (agents, out) = (&mut self.agents, &mut self.out);
        match (self.requests.clients().access(client), request) {
            (
                Some(Access::Admin(level)),
                request @ (Request::Status | Request::SetBudget(_) | Request::Rebuild),
            ) => {
                match request {
                    Request::SetBudget(budget) => self.catch_up.set_budget(budget, out),
                    Request::Rebuild => {
                        self.healer
                            .rebuild
                            .order(&agents.election, &self.applier, out)
                    }
                    _ => {}
                }
                let status = Response::status(self.status(), level);
                self.out.respond(client, status);
            }
            (Some(Access::Admin(level)), Request::TakeOver) => agents.takeovers.add(client, level),
            (Some(Access::Admin(_)), Request::Change(it)) => agents.on_change(client, &it, out),
            (_, request) => (self.requests).admit(client, request, &self.applier, agents, out),
        }
    }

    fn on_report(&mut self, report: Report) -> Result<(), StopReason> {
        let (agents, log, out) = (&mut self.agents, &mut self.log, &mut self.out);
        let (catch_up, snapshots) = (&mut self.catch_up, &mut self.snapshots);
        if !matches!(report, Report::Scrubbed) {
            agents.idleness.on_work(out.now());
        }
        match report {
            Report::Asked { by, ask } => {
                donor::on_asked(by, ask, self.healer.reliable_for(by, agents), log, out)
            }
            Report::Fetched { from, holdings } => {
                catch_up.count_transferred(holdings.bytes() as u64);
                catch_up.on_fetched(from, holdings, &mut agents.learner, log, out);
            }
            Report::Unanswered => catch_up.give_up(),
            Report::Loaded(batches) => catch_up.on_loaded(batches, log),
            Report::SnapshotWanted { at_least } => snapshots.want(at_least),
            Report::Damaged(damaged) => self.healer.on_damaged(damaged, &self.applier, log, out),
            Report::Scrubbed => self.healer.repair.on_scrubbed(out.now()),
            Report::WriterFree => {
                self.retention.on_freeze(&self.applier, log, out.now());
                snapshots.freeze(&mut self.applier, log, out);
            }
            Report::SnapshotWritten(None) => snapshots.on_failed(out.now()),
            Report::SnapshotWritten(Some(id)) => {
                snapshots.on_written(id, &mut self.applier, out);
                self.compact();
            }
            Report::SnapshotProgress { bytes, left } => catch_up.on_chunk(bytes, left),
            Report::SnapshotReceived { id, received } => self.on_snapshot(id, received)?,
        }
        Ok(())
    }

    /// More of the state is durable than before.
    fn compact(&mut self) {
        let (agents, log, out) = (&self.agents, &mut self.log, &mut self.out);
        (self.retention).compact(&self.applier, &agents.election, log, out.now());
        agents.checkpoint(log, out);
    }

    /// A peer's snapshot is durable here.
    fn on_snapshot(&mut self, id: SnapshotId, received: Received) -> Result<(), StopReason> {
        self.applier.on_snapshot(id);
        if Snapshots::is_useful(id, &self.log) {
            received
                .barrier()
                .map_or(Ok(()), |it| self.on_barrier(&it))?;
            let (agents, log, out) = (&mut self.agents, &mut self.log, &mut self.out);
            self.applier.install(id.slot, received);
            agents.learner.note_decided(id.slot);
            self.snapshots.on_installed(id, log, out);
            agents.checkpoint(log, out);
            // Their writes may be in the slots skipped, where no reply is seen.
            (self.requests).dismiss_all(LeaveReason::Lagging, &agents.election, out);
        } else if let Received::State(state) = received {
            self.out.submit(Job::Discard(state));
        }
        self.catch_up.give_up();
        Ok(())
    }

    fn dispatch(&mut self) -> Result<(), StopReason> {
        let (agents, out) = (&mut self.agents, &mut self.out);
        out.clear_deadline();
        agents.set_waiting(self.requests.bytes() > 0, out.now());
        (self.healer).review(
            agents,
            &self.applier,
            &mut self.snapshots,
            &mut self.log,
            out,
        );
        agents.elect(&mut self.log, out);
        if agents.election.update_route() {
            self.requests.on_route(out.now());
        }
        self.requests.dispatch(agents, out);
        self.deliver_own()?;
        self.agents.coordinate(&mut self.log, &mut self.out);
        self.deliver_own()?;
        (self.agents.acceptor).report_holding(&self.agents.learner, &mut self.log, &mut self.out);
        (self.healer).record(&self.agents, &mut self.log, &mut self.out);
        Ok(())
    }

    fn apply(&mut self) {
        if let Some((slot, batch)) = self.log.pop_next() {
            self.slice.on_applied(batch.bytes());
            self.out.push(Effect::Applied(slot, batch.clone()));
            self.applier.apply(slot, batch);
        }
    }

    fn serve(&mut self) -> Result<(), StopReason> {
        self.slice.end(self.has_next());
        self.requests
            .serve(&mut self.applier, &self.agents, &mut self.out);
        self.syncs
            .review(&mut self.applier, &self.log, &mut self.out);
        self.run_tasks()?;
        let (agents, log, out) = (&mut self.agents, &mut self.log, &mut self.out);
        let rebuild = (self.healer.rebuild.reach()).filter(|&reach| self.applier.handed() < reach);
        self.catch_up.review(rebuild, agents, log, out);
        if !self.healer.is_rebuilding() && self.applier.failure().is_none() {
            self.snapshots.review(&mut self.applier, log, out);
        }
        log.trim_cache(agents.learner.decided(), agents.oldest_wanted());
        self.backlog.review(&mut self.applier, log, out);
        self.run_tasks()?;
        if self.is_apply_due() || self.applier.runner().is_some_and(|it| it.is_untidy()) {
            self.out.wake_now();
        }
        Ok(())
    }
}
