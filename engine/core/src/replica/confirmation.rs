//! The coordinator's part in a read: naming a slot that covers every
//! acknowledged write, and having a quorum confirm that no higher round has
//! gone past it. It takes no application state and no clock. The word that a
//! membership change is in effect is such a read too.

use std::collections::{BTreeMap, BTreeSet};
use std::time::Duration;

use baton_tuning::NodeId;

use super::message::{Hop, IndexAsk, Probe};
use super::{ClientId, Host, Message, Replica};
use crate::Slot;
use crate::paxos::{Moment, NodeSet, Retry, Round};
use crate::protocol::Verdict;

/// The latest ask of each origin, which stands for its earlier ones, and the
/// node that it came through.
type Asks = BTreeMap<NodeId, (IndexAsk, NodeId)>;

#[derive(Debug)]
pub(super) struct Confirmations {
    /// Asks that came after the probe in flight was sent, and need the next.
    waiting: Asks,
    in_flight: Option<Confirmation>,
    last_probe: Probe,
    retry: Retry,
    /// Those whose change is in effect, if the next probe is confirmed.
    admins: BTreeSet<ClientId>,
}

#[derive(Debug)]
struct Confirmation {
    asks: Asks,
    index: Slot,
    confirmed: NodeSet,
    admins: BTreeSet<ClientId>,
}

impl Confirmations {
    pub fn new(patience: Duration, now: Moment) -> Self {
        Self {
            waiting: Asks::new(),
            in_flight: None,
            last_probe: Probe::default(),
            retry: Retry::new(patience, now),
            admins: BTreeSet::new(),
        }
    }

    pub fn vouch_to(&mut self, admin: ClientId) {
        self.admins.insert(admin);
    }

    /// The administrators that still wait for a verdict.
    pub fn admins(&self) -> impl Iterator<Item = ClientId> {
        let in_flight = self.in_flight.iter().flat_map(|probe| &probe.admins);
        in_flight.chain(&self.admins).copied()
    }
}

impl Replica {
    pub(super) fn on_ask_index(
        &mut self,
        host: &mut dyn Host,
        from: NodeId,
        hop: Hop,
        ask: IndexAsk,
    ) {
        match self.role.leader_mut() {
            Some(leader) if self.members.all().contains(ask.origin) => {
                leader.confirmations.waiting.insert(ask.origin, (ask, from));
            }
            Some(_) => {}
            None => self.relay(host, hop, |hop| Message::AskIndex { hop, ask }),
        }
    }

    pub(super) fn confirm_reads(&mut self, host: &mut dyn Host) {
        let Some(leader) = self.role.leader_mut() else {
            return;
        };
        let Some((round, index)) = leader.serving().map(|c| (c.round(), c.next_free())) else {
            return;
        };
        let state = &mut leader.confirmations;
        let confirmed = match &state.in_flight {
            Some(probe) if state.retry.fires(host.now()) => probe.confirmed,
            None if !state.admins.is_empty() || !state.waiting.is_empty() => {
                let (asks, confirmed) = (std::mem::take(&mut state.waiting), NodeSet::default());
                state.in_flight = Some(Confirmation {
                    asks,
                    index,
                    confirmed,
                    admins: std::mem::take(&mut state.admins),
                });
                state.last_probe.0 += 1;
                state.retry.reset(host.now());
                confirmed
            }
            Some(_) | None => return,
        };
        let request = Message::Confirm {
            round,
            probe: state.last_probe,
        };
        self.send(host, self.members.voters.without(confirmed), request);
    }

    pub(super) fn on_confirmed(
        &mut self,
        host: &mut dyn Host,
        from: NodeId,
        round: Round,
        probe: Probe,
    ) {
        let Some(leader) = self
            .role
            .leader_mut()
            .filter(|leader| leader.round() == round)
        else {
            return;
        };
        let is_latest = probe == leader.confirmations.last_probe;
        let done = leader.confirmations.in_flight.take_if(|confirmation| {
            if is_latest {
                confirmation.confirmed.insert(from);
            }
            self.members.is_quorum(confirmation.confirmed)
        });
        let Some(Confirmation {
            asks,
            index,
            admins,
            ..
        }) = done
        else {
            return;
        };
        asks.values()
            .for_each(|&(_, through)| leader.expedite(through, index));
        self.give_verdict(host, admins, Verdict::Done);
        for (ask, through) in asks.into_values() {
            self.send(
                host,
                NodeSet::of(through),
                Message::Index {
                    epoch: round.epoch,
                    ask,
                    index,
                },
            );
        }
    }
}
