//! Taking requests in, within a bound, and seeing each through.

use std::time::Duration;

use super::clients::Clients;
use super::keep_alive::{self, KeepAlive};
use super::reads::{Freshness, Reads};
use super::watchers::Watchers;
use super::writes::Writes;
use crate::apply::{Applier, Fault, Outcome, ReadKey};
use crate::consensus::{Agents, Election};
use crate::effects::{Outbox, Retry};
use crate::options::Options;
use crate::protocol::entry::{Action, RequestId, WriteOrder};
use crate::protocol::{Access, ClientId, LeaveReason, ReadId, Request, Run};
use crate::types::Moment;

#[derive(Debug)]
pub(crate) struct Requests {
    clients: Clients,
    writes: Writes,
    reads: Reads,
    watchers: Watchers,
    keep_alive: KeepAlive,
    most_bytes: usize,
    /// The least time between two slots that are decided only to move time on.
    tick_every: Duration,
    ticked: Moment,
    /// Until when writes may wait for an upgrade that changes how they apply.
    upgrade_awaited: Moment,
}

impl Requests {
    pub fn new(options: &Options, random: &mut fastrand::Rng, now: Moment) -> Self {
        let election = &options.settings.election;
        let timeout = election.timeout;
        Self {
            clients: Clients::new(timeout, random.fork()),
            writes: Writes::new(RequestId::first(random), Retry::new(2 * timeout, now)),
            reads: Reads::new(RequestId::first(random), timeout, now),
            watchers: Watchers::default(),
            keep_alive: KeepAlive::new(options),
            most_bytes: options.settings.limits.in_flight_bytes,
            tick_every: 2 * election.heartbeat,
            ticked: now,
            upgrade_awaited: now + 5 * timeout,
        }
    }

    pub fn clients(&mut self) -> &mut Clients {
        &mut self.clients
    }

    pub fn reads(&mut self) -> &mut Reads {
        &mut self.reads
    }

    pub fn watchers(&self) -> usize {
        self.watchers.len()
    }

    pub fn on_gone(&mut self, client: ClientId) {
        self.clients.on_gone(client);
        self.watchers.remove(client);
        self.keep_alive.remove(client);
    }

    pub fn bytes(&self) -> usize {
        self.writes.weight() + self.reads.weight()
    }

    pub fn has_room(&self) -> bool {
        self.bytes() < self.most_bytes
    }

    pub fn admit(
        &mut self,
        client: ClientId,
        request: Request,
        applier: &Applier,
        agents: &Agents,
        out: &mut Outbox,
    ) {
        let (election, clock) = (&agents.election, &agents.clock);
        match (self.clients.access(client), request) {
            (
                Some(Access::Client),
                Request::Write {
                    session,
                    sequence,
                    oldest,
                    commands,
                },
            ) if oldest <= sequence && commands.is_well_formed() => {
                let order = WriteOrder {
                    session,
                    sequence,
                    oldest,
                };
                (self.writes).admit(Some(client), Action::Write(order, commands));
            }
            (Some(Access::Client), Request::Read { id, queries }) if queries.is_well_formed() => {
                let overdue = applier.next_deadline().filter(|&at| at <= clock.read(out));
                (self.reads).admit(
                    client,
                    id,
                    queries,
                    Freshness::Latest { overdue },
                    out.now(),
                );
            }
            (
                Some(Access::Client | Access::Reader),
                Request::ReadLocally {
                    id,
                    queries,
                    at_least,
                },
            ) if queries.is_well_formed() => {
                (self.reads).admit(client, id, queries, Freshness::AtLeast(at_least), out.now());
            }
            (Some(Access::Client), Request::Watch(first)) if applier.events().is_some() => {
                self.watchers.add(client, first);
            }
            (Some(Access::Client | Access::Reader), Request::KeepAlive) => {
                self.keep_alive.add(client, out)
            }
            (Some(Access::Client), Request::Open) => self.writes.admit(Some(client), Action::Open),
            (Some(Access::Client), Request::Close { session }) => {
                self.writes.admit(None, Action::Close(session));
            }
            (Some(Access::Admin(_)), Request::Fence) => {
                if self.clients.keeps(client, election, out) {
                    let (id, latest) = (ReadId::default(), Freshness::Latest { overdue: None });
                    (self.reads).admit(client, id, Run::default(), latest, out.now());
                }
            }
            _ => (self.clients).dismiss(client, LeaveReason::BadRequest, election, out),
        }
    }

    /// The route has changed. Sessions see to it that nothing applies twice.
    pub fn on_route(&mut self, now: Moment) {
        self.writes.start_over(&self.clients, now);
        self.reads.start_over(now);
    }

    /// Sends the requests toward the coordinator, or else their clients to another node.
    pub fn dispatch(&mut self, agents: &Agents, out: &mut Outbox) {
        let election = &agents.election;
        if let Some(reason) = Clients::reason_to_leave(election) {
            self.dismiss_all(reason, election, out);
        }
        let has_room = self.has_room();
        let waiting = |clients: &Clients| match has_room {
            true => (self.writes.clients().chain(self.reads.clients()))
                .chain(self.watchers.clients())
                .collect(),
            false => clients.ordinary().collect(),
        };
        let is_any_waiting = self.bytes() + self.watchers.len() > 0;
        self.clients
            .reassure(is_any_waiting.then_some(waiting), out);
        if self.keep_alive.is_due(self.bytes() > 0, out) {
            let writers = self.writes.take_waiting();
            let readers = self.reads.waiting_for(keep_alive::INTERVAL, out.now());
            // What has not been read may be anybody's.
            let unread = (!has_room)
                .then(|| self.clients.ordinary())
                .into_iter()
                .flatten();
            let waiting = writers.chain(readers).chain(unread);
            (self.keep_alive).speak_to(waiting.filter(|&it| self.clients.contains(it)), out);
        }
        self.clients.announce_coordinator(election, out);
        // A new cluster upgrades within moments, and its first writes must not slip in before.
        if !agents.is_upgrade_near() || out.is_due(self.upgrade_awaited) {
            self.writes.forward(election, &self.clients, out);
        }
        self.reads.ask_index(election, out);
    }

    pub fn dismiss_all(&mut self, reason: LeaveReason, election: &Election, out: &mut Outbox) {
        // An administrator may be among the readers.
        for client in Vec::from_iter(self.clients.ordinary().chain(self.reads.clients())) {
            if !self.clients.is_spared(client, election) {
                self.clients.dismiss(client, reason, election, out);
            }
        }
        self.writes.clear();
        self.reads.keep_only(&self.clients);
        self.watchers = Watchers::default();
    }

    pub fn on_answered(&mut self, answers: Vec<(ReadKey, Result<Run, Fault>)>, out: &mut Outbox) {
        self.reads.on_answered(answers, &self.clients, out);
    }

    /// Sends the watchers what is new to them.
    fn publish(&mut self, applier: &Applier, out: &mut Outbox) {
        if let Some(events) = applier.events() {
            self.watchers.serve(events, &self.clients, out);
        }
    }

    /// An entry has had its turn in the log, whichever node it came from.
    pub fn on_outcome(&mut self, id: RequestId, outcome: Outcome, out: &mut Outbox) {
        let response = match outcome {
            // It overtook a write that was lost. Both will be sent again.
            Outcome::Early => return,
            Outcome::Silent => None,
            Outcome::Answer(response) => Some(response),
        };
        if let Some(client) = self.writes.complete(id, out.now())
            && let Some(response) = response.filter(|_| self.clients.contains(client))
        {
            out.respond(client, response);
        }
    }

    /// Sees to the reads and the watchers, and has a slot decided when the state machine's deadline
    /// has come. Every replica does that, since the coordinator may not know the deadline.
    pub fn serve(&mut self, applier: &mut Applier, agents: &Agents, out: &mut Outbox) {
        let (election, clock) = (&agents.election, &agents.clock);
        for client in self.reads.disappointed(applier.handed(), out) {
            (self.clients).dismiss(client, LeaveReason::Lagging, election, out);
        }
        self.reads.submit(applier, &self.clients, clock, out);
        self.publish(applier, out);
        let is_idle =
            self.writes.weight() == 0 && !election.is_lagging() && election.route().is_some();
        let Some(deadline) = applier.next_deadline().filter(|_| is_idle) else {
            return;
        };
        let (time, wait) = (applier.time(), deadline - clock.read(out));
        let is_due = deadline <= time
            || (out.is_due(out.now() + wait)
                && (out.is_due(self.ticked + self.tick_every) || self.reads.awaits_time(time)));
        if is_due {
            self.ticked = out.now();
            self.writes.admit(None, Action::Tick);
            out.wake_now();
        }
    }
}
