//! The coordinator's part in a read: naming a slot that covers every
//! acknowledged write, and having a quorum confirm that no higher round has
//! gone past it. It takes no application state and no clock. The word that a
//! membership change is in effect is such a read too.

use std::collections::{BTreeMap, BTreeSet};

use baton_tuning::NodeId;

use crate::effects::{Outbox, Retry};
use crate::protocol::{ClientId, IndexAsk, Message, Probe};
use crate::types::{Membership, NodeSet, Round, Slot};

/// Those who wait for one probe.
#[derive(Debug, Default)]
pub(super) struct Waiters {
    /// The latest ask of each origin, which stands for its earlier ones, and the
    /// node that it came through.
    pub asks: BTreeMap<NodeId, (IndexAsk, NodeId)>,
    /// Those whose change is in effect, if the probe is confirmed.
    pub admins: BTreeSet<ClientId>,
}

#[derive(Debug)]
pub(super) struct Confirmations {
    /// They came after the probe in flight was sent, and need the next.
    next: Waiters,
    in_flight: Option<InFlight>,
    last_probe: Probe,
    retry: Retry,
}

#[derive(Debug)]
struct InFlight {
    waiters: Waiters,
    index: Slot,
    confirmed: NodeSet,
}

impl Confirmations {
    pub fn new(retry: Retry) -> Self {
        Self {
            next: Waiters::default(),
            in_flight: None,
            last_probe: Probe::default(),
            retry,
        }
    }

    /// Those who will get the next probe.
    pub fn waiters(&mut self) -> &mut Waiters {
        &mut self.next
    }

    /// The administrators that still wait for a verdict.
    pub fn admins(&self) -> impl Iterator<Item = ClientId> {
        let in_flight = self.in_flight.iter().flat_map(|it| &it.waiters.admins);
        in_flight.chain(&self.next.admins).copied()
    }

    /// Starts a probe for `index` if anyone waits, or repeats the one in flight.
    pub fn probe(&mut self, round: Round, index: Slot, members: &Membership, out: &mut Outbox) {
        let confirmed = match &self.in_flight {
            Some(probe) if self.retry.fires(out) => probe.confirmed,
            None if !self.next.admins.is_empty() || !self.next.asks.is_empty() => {
                let (waiters, confirmed) = (std::mem::take(&mut self.next), NodeSet::default());
                self.in_flight = Some(InFlight {
                    waiters,
                    index,
                    confirmed,
                });
                self.last_probe.0 += 1;
                self.retry.reset(out.now());
                confirmed
            }
            Some(_) | None => return,
        };
        let (silent, probe) = (members.voters.without(confirmed), self.last_probe);
        out.send(silent, Message::Confirm { round, probe });
    }

    /// Returns the index and who waits for it, once a quorum has confirmed.
    pub fn on_confirmed(
        &mut self,
        from: NodeId,
        probe: Probe,
        members: &Membership,
    ) -> Option<(Slot, Waiters)> {
        let done = self.in_flight.take_if(|in_flight| {
            if probe == self.last_probe {
                in_flight.confirmed.insert(from);
            }
            members.is_quorum(in_flight.confirmed)
        });
        done.map(|done| (done.index, done.waiters))
    }
}
