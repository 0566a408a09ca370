//! Who is connected, and who must go to another node.

use std::collections::{BTreeMap, BTreeSet};
use std::time::Duration;

use baton_tuning::NodeId;

use crate::consensus::Election;
use crate::effects::Outbox;
use crate::protocol::{Access, ClientId, Fitness, LeaveReason, Response};
use crate::types::Moment;

#[derive(Debug)]
pub(crate) struct Clients {
    /// Connections that are open and have not been told to leave.
    connected: BTreeMap<ClientId, Access>,
    /// Those with so much waiting to go to them that their reads should wait.
    congested: BTreeSet<ClientId>,
    timeout: Duration,
    reassured: Moment,
    random: fastrand::Rng,
}

impl Clients {
    pub fn new(timeout: Duration, random: fastrand::Rng) -> Self {
        let (connected, congested, reassured) = Default::default();
        Self {
            connected,
            congested,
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
        let ordinary = self.connected.iter().filter(|it| *it.1 == Access::Client);
        ordinary.map(|(&client, _)| client)
    }

    pub fn add(&mut self, client: ClientId, access: Access, election: &Election, out: &mut Outbox) {
        self.connected.insert(client, access);
        if access == Access::Client && self.keeps(client, election, out) {
            let coordinator = serviceable_coordinator(election);
            out.respond(client, Response::Greeting { coordinator });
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
        self.congested.remove(&client);
    }

    /// A lagging or unfit node keeps its clients only if no other could serve them.
    pub fn reason_to_leave(election: &Election) -> Option<LeaveReason> {
        let reason = if !election.has_quorum() {
            return Some(LeaveReason::NoQuorum);
        } else if election.state().fitness != Fitness::Fit {
            LeaveReason::Unfit
        } else if election.is_lagging() {
            LeaveReason::Lagging
        } else {
            return None;
        };
        (!election.serviceable_peers().is_empty()).then_some(reason)
    }

    /// Whether this node can serve `client`. If not, it is sent away.
    pub fn keeps(&mut self, client: ClientId, election: &Election, out: &mut Outbox) -> bool {
        let reason = Self::reason_to_leave(election);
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
            let peers = election.serviceable_peers();
            let any = peers.iter().nth(self.random.usize(..peers.len().max(1)));
            let to = serviceable_coordinator(election).or(any);
            out.respond(client, Response::Leave { reason, to });
        }
    }

    /// Once per timeout, shows those who wait that this node is slow, and not silent.
    pub fn reassure(
        &mut self,
        waiting: impl FnOnce(&Self) -> BTreeSet<ClientId>,
        out: &mut Outbox,
    ) {
        if out.is_due(self.reassured + self.timeout) {
            self.reassured = out.now();
            for client in waiting(self).into_iter().filter(|&it| self.contains(it)) {
                out.respond(client, Response::Alive);
            }
        }
    }
}

fn serviceable_coordinator(election: &Election) -> Option<NodeId> {
    (election.coordinator()).filter(|&node| election.serviceable_peers().contains(node))
}
