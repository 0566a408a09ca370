//! Who is connected: taking requests in, and sending clients away.

use std::collections::{BTreeMap, BTreeSet};

use baton_tuning::{Detector, NodeId};

use super::entry::{Action, Stamp};
use super::{Access, ClientId, Host, Job, Replica};
use crate::paxos::{Fitness, Moment};
use crate::protocol::{LeaveReason, MAX_RUN_BYTES, MAX_RUN_ITEMS, ReadId, Request, Response, Run};

#[derive(Debug, Default)]
pub(super) struct Clients {
    /// Connections that are open and have not been told to leave.
    connected: BTreeMap<ClientId, Access>,
    /// Administrators waiting for this node to coordinate.
    takeovers: BTreeSet<ClientId>,
    /// One of them has yet to have its claim made.
    is_takeover_new: bool,
    reassured: Moment,
}

impl Clients {
    pub fn contains(&self, client: ClientId) -> bool {
        self.connected.contains_key(&client)
    }

    fn awaits_takeover(&self) -> bool {
        !self.takeovers.is_empty()
    }

    fn ordinary(&self) -> impl Iterator<Item = ClientId> {
        let connected = self.connected.iter();
        connected
            .filter(|(_, access)| **access == Access::Client)
            .map(|(&client, _)| client)
    }
}

fn is_well_formed(run: &Run) -> bool {
    let mut items = run.iter();
    let count = items.by_ref().take(MAX_RUN_ITEMS).count();
    count > 0 && items.rest().is_empty() && run.as_bytes().len() <= MAX_RUN_BYTES
}

impl Replica {
    pub fn on_client(&mut self, host: &mut dyn Host, client: ClientId, access: Access) {
        self.clients.connected.insert(client, access);
        if access == Access::Admin {
            return;
        }
        match self.cannot_serve(host) {
            Some(reason) => self.dismiss(host, client, reason),
            None => host.respond(
                client,
                Response::Greeting {
                    coordinator: self.serviceable_coordinator(),
                },
            ),
        }
    }

    pub fn on_client_gone(&mut self, client: ClientId) {
        self.clients.connected.remove(&client);
        self.clients.takeovers.remove(&client);
    }

    /// Whether the host should read more requests from clients. Leaving them
    /// in their sockets is how an overloaded node pushes back.
    pub fn has_room(&self) -> bool {
        self.writes.weight() + self.reads.weight() < self.config.settings.limits.in_flight_bytes
    }

    pub fn on_request(&mut self, host: &mut dyn Host, client: ClientId, request: Request) {
        let Some(&access) = self.clients.connected.get(&client) else {
            return;
        };
        match (access, request) {
            (
                Access::Client,
                Request::Write {
                    session,
                    sequence,
                    oldest,
                    commands,
                },
            ) if oldest <= sequence && is_well_formed(&commands) => {
                let stamp = Stamp {
                    session,
                    sequence,
                    oldest,
                };
                self.writes
                    .admit(Some(client), Action::Write(stamp, commands));
            }
            (Access::Client, Request::Read { id, queries }) if is_well_formed(&queries) => {
                let now = self.clock.read(host);
                let overdue = self
                    .state
                    .next_deadline()
                    .filter(|&deadline| deadline <= now);
                self.reads.admit(client, id, queries, overdue, host.now());
            }
            (Access::Client, Request::Open) => self.writes.admit(Some(client), Action::Open),
            (Access::Client, Request::Close { session }) => {
                self.writes.admit(None, Action::Close(session));
            }
            (Access::Admin, Request::Status) => {
                host.respond(client, Response::Status(self.status().into()))
            }
            (Access::Admin, Request::Fence) => match self.cannot_serve(host) {
                Some(reason) => self.dismiss(host, client, reason),
                None => {
                    (self.reads).admit(client, ReadId::default(), Run::default(), None, host.now())
                }
            },
            (Access::Admin, Request::TakeOver) => {
                self.clients.takeovers.insert(client);
                self.clients.is_takeover_new = true;
            }
            (Access::Admin, Request::SetBudget(budget)) => {
                self.config.settings.recovery.budget = budget;
                host.submit(Job::SetBudget(budget));
                host.respond(client, Response::Status(self.status().into()));
            }
            (Access::Admin, Request::Change(change)) => self.on_change(host, client, &change),
            _ => self.dismiss(host, client, LeaveReason::BadRequest),
        }
    }

    pub(super) fn review_clients(&mut self, host: &mut dyn Host) {
        if let Some(reason) = self.cannot_serve(host) {
            self.dismiss_all(host, reason);
        }
        self.review_takeovers(host);
        if host.now() - self.clients.reassured >= self.config.settings.election.timeout {
            self.clients.reassured = host.now();
            let waiting: BTreeSet<_> = if self.has_room() {
                self.writes.clients().chain(self.reads.clients()).collect()
            } else {
                self.clients.ordinary().collect()
            };
            for client in waiting
                .into_iter()
                .filter(|&client| self.clients.contains(client))
            {
                host.respond(client, Response::Alive);
            }
        }
    }

    /// A request outbids other nodes only once, or two would outbid each other for ever.
    pub(super) fn review_claim(&mut self) {
        if !self.clients.awaits_takeover() {
            // The paper's detectors have no memory, and take the shard back.
            if self.config.settings.election.detector != Detector::Balanced {
                self.election.drop_claim();
            }
        } else if self.election.stance().eligible
            && (std::mem::take(&mut self.clients.is_takeover_new) || !self.election.has_rival())
        {
            self.election.claim();
        }
    }

    fn review_takeovers(&mut self, host: &mut dyn Host) {
        if !self.clients.awaits_takeover() {
            return;
        }
        let stance = self.election.stance();
        let is_able =
            stance.fitness == Fitness::Fit && self.members.voters.contains(self.config.me);
        let response = if !self.election.has_quorum() || (is_able && !stance.eligible) {
            Response::Leave {
                reason: LeaveReason::NoQuorum,
                to: None,
            }
        } else if !stance.eligible {
            Response::Leave {
                reason: LeaveReason::Unfit,
                to: None,
            }
        } else if self
            .role
            .leader()
            .is_some_and(|leader| leader.serving().is_some())
        {
            Response::Coordinating
        } else {
            return;
        };
        for client in std::mem::take(&mut self.clients.takeovers) {
            host.respond(client, response.clone());
        }
    }

    /// A lagging or unfit node keeps its clients only if no other could serve them.
    fn cannot_serve(&self, host: &dyn Host) -> Option<LeaveReason> {
        let reason = if !self.election.has_quorum() {
            return Some(LeaveReason::NoQuorum);
        } else if self.fitness(host) != Fitness::Fit {
            LeaveReason::Unfit
        } else if self.is_lagging() {
            LeaveReason::Lagging
        } else {
            return None;
        };
        (!self.serviceable_peers().is_empty()).then_some(reason)
    }

    fn serviceable_coordinator(&self) -> Option<NodeId> {
        self.election
            .coordinator()
            .filter(|&node| self.serviceable_peers().contains(node))
    }

    pub(super) fn dismiss_all(&mut self, host: &mut dyn Host, reason: LeaveReason) {
        // An administrator may be among the readers.
        let readers = self.reads.clients().filter(|&it| self.clients.contains(it));
        for client in BTreeSet::from_iter(self.clients.ordinary().chain(readers)) {
            self.dismiss(host, client, reason);
        }
        self.writes.clear();
        self.reads.clear();
    }

    fn dismiss(&mut self, host: &mut dyn Host, client: ClientId, reason: LeaveReason) {
        self.on_client_gone(client);
        let peers = self.serviceable_peers();
        let any = peers
            .iter()
            .cycle()
            .nth(self.random.usize(..peers.len().max(1)));
        host.respond(
            client,
            Response::Leave {
                reason,
                to: self.serviceable_coordinator().or(any),
            },
        );
    }
}
