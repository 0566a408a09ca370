//! Who is connected, and who must go to another node.

use std::collections::{BTreeMap, BTreeSet};
use std::time::Duration;

use baton_tuning::NodeId;

use crate::consensus::Election;
use crate::effects::Outbox;
use crate::protocol::{Access, ClientId, Fitness, LeaveReason, Response};
use crate::types::Moment;

/// For how many timeouts a coordinator must have lasted before clients are told to go to it.
const SETTLED_TIMEOUTS: u32 = 5;

#[derive(Debug)]
pub(crate) struct Clients {
    /// Connections that are open and have not been told to leave.
    connected: BTreeMap<ClientId, Access>,
    /// Those with so much waiting to go to them that their reads should wait.
    congested: BTreeSet<ClientId>,
    /// The coordinator that each ordinary client was last greeted with.
    greeted: BTreeMap<ClientId, Option<NodeId>>,
    /// The coordinator to greet them with, and since when, if some may not know of it.
    coordinator: (Option<NodeId>, Option<Moment>),
    timeout: Duration,
    /// Since when some have waited without a word.
    reassured: Option<Moment>,
    random: fastrand::Rng,
}

impl Clients {
    pub fn new(timeout: Duration, random: fastrand::Rng) -> Self {
        let (connected, congested, greeted, coordinator, reassured) = Default::default();
        Self {
            connected,
            congested,
            greeted,
            coordinator,
            timeout,
            reassured,
            random,
        }
    }

    pub fn access(&self, client: ClientId) -> Option<Access> {
        self.connected.get(&client).copied()
    }

    pub fn contains(&self, client: ClientId) -> bool {
        self.connected.contains_key(&client)
    }

    pub fn is_congested(&self, client: ClientId) -> bool {
        self.congested.contains(&client)
    }

    /// All but the administrators.
    pub fn ordinary(&self) -> impl Iterator<Item = ClientId> {
        let ordinary = (self.connected.iter()).filter(|it| !matches!(it.1, Access::Admin(_)));
        ordinary.map(|(&client, _)| client)
    }

    pub fn add(&mut self, client: ClientId, access: Access, election: &Election, out: &mut Outbox) {
        self.connected.insert(client, access);
        if access == Access::Reader && self.keeps(client, election, out) {
            out.respond(client, Response::Greeting { coordinator: None });
        } else if access == Access::Client && self.keeps(client, election, out) {
            let coordinator = serviceable_coordinator(election);
            self.greeted.insert(client, coordinator);
            out.respond(client, Response::Greeting { coordinator });
            if coordinator != self.coordinator.0 {
                self.coordinator.1 = Some(out.now());
            }
        }
    }

    /// Greets the clients again once another coordinator has lasted a while, so that they can go there.
    pub fn announce_coordinator(&mut self, election: &Election, out: &mut Outbox) {
        let (coordinator, (known, since)) =
            (serviceable_coordinator(election), &mut self.coordinator);
        if std::mem::replace(known, coordinator) != coordinator {
            *since = Some(out.now());
        }
        if (since.take_if(|since| out.is_due(*since + SETTLED_TIMEOUTS * self.timeout))).is_some() {
            for (&client, told) in &mut self.greeted {
                if std::mem::replace(told, coordinator) != coordinator {
                    out.respond(client, Response::Greeting { coordinator });
                    // Without this, a client that waits for nothing would time the silence that follows.
                    out.respond(client, Response::Alive);
                }
            }
        }
    }

    pub fn on_congested(&mut self, client: ClientId) {
        self.congested.insert(client);
    }

    pub fn on_relieved(&mut self, client: ClientId) {
        self.congested.remove(&client);
    }

    pub fn on_gone(&mut self, client: ClientId) {
        self.connected.remove(&client);
        self.greeted.remove(&client);
        self.congested.remove(&client);
    }

    /// A lagging or unfit node keeps its clients only if no other could serve them. One whose
    /// state is wrong or cannot advance keeps none.
    pub fn reason_to_leave(election: &Election) -> Option<LeaveReason> {
        let reason = if !election.has_quorum() {
            return Some(LeaveReason::NoQuorum);
        } else if !election.condition().serves_clients() {
            return Some(LeaveReason::Unfit);
        } else if election.state().fitness != Fitness::Fit {
            LeaveReason::Unfit
        } else if election.is_lagging() {
            LeaveReason::Lagging
        } else {
            return None;
        };
        (!election.serviceable_peers().is_empty()).then_some(reason)
    }

    /// A local reader needs no quorum, and stays for as long as the state is not known to be behind.
    pub fn is_spared(&self, client: ClientId, election: &Election) -> bool {
        self.access(client) == Some(Access::Reader)
            && !election.has_quorum()
            && !election.is_lagging()
    }

    /// Whether this node can serve `client`. If not, it is sent away.
    pub fn keeps(&mut self, client: ClientId, election: &Election, out: &mut Outbox) -> bool {
        let reason = Self::reason_to_leave(election).filter(|_| !self.is_spared(client, election));
        (reason.inspect(|&reason| self.dismiss(client, reason, election, out))).is_none()
    }

    pub fn dismiss(
        &mut self,
        client: ClientId,
        reason: LeaveReason,
        election: &Election,
        out: &mut Outbox,
    ) {
        if self.connected.remove(&client).is_some() {
            self.greeted.remove(&client);
            let peers = election.serviceable_peers();
            let any = peers.iter().nth(self.random.usize(..peers.len().max(1)));
            let to = serviceable_coordinator(election).or(any);
            out.respond(client, Response::Leave { reason, to });
        }
    }

    /// Once per timeout, shows those who wait that this node is slow, and not silent.
    pub fn reassure(
        &mut self,
        waiting: Option<impl FnOnce(&Self) -> BTreeSet<ClientId>>,
        out: &mut Outbox,
    ) {
        let Some(waiting) = waiting else {
            return self.reassured = None;
        };
        if out.is_due(*self.reassured.get_or_insert(out.now()) + self.timeout) {
            self.reassured = Some(out.now());
            for client in waiting(self).into_iter().filter(|&it| self.contains(it)) {
                out.respond(client, Response::Alive);
            }
        }
    }
}

fn serviceable_coordinator(election: &Election) -> Option<NodeId> {
    (election.coordinator()).filter(|&node| election.serviceable_peers().contains(node))
}
