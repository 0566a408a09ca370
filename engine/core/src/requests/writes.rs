//! Writes that this node has taken from its clients. It forwards them, again
//! whenever they may have been lost, until it applies them itself.

use std::collections::BTreeMap;

use super::clients::Clients;
use crate::consensus::Election;
use crate::effects::{Outbox, Retry};
use crate::protocol::entry::{Action, Entry, RequestId};
use crate::protocol::{ClientId, Message};
use crate::types::Moment;

/// The most in one forwarded message, beyond its last entry.
const FORWARD_BYTES: usize = 256 << 10;

#[derive(Debug)]
struct Pending {
    /// Who waits for the outcome. With nobody waiting, it is not sent twice.
    client: Option<ClientId>,
    entry: Entry,
}

#[derive(Debug)]
pub(super) struct Writes {
    pending: BTreeMap<RequestId, Pending>,
    weight: usize,
    next: RequestId,
    /// Those from this id on have yet to be forwarded.
    unsent: RequestId,
    /// What `next` was at the last [`Self::take_waiting`].
    checked: RequestId,
    /// Runs while the oldest stays unapplied. They are proposed in order, so
    /// under overload the oldest mostly still moves, and little is sent twice.
    retry: Retry,
}

impl Writes {
    pub fn new(first: RequestId, retry: Retry) -> Self {
        Self {
            pending: BTreeMap::new(),
            weight: 0,
            next: first,
            unsent: first,
            checked: first,
            retry,
        }
    }

    pub fn weight(&self) -> usize {
        self.weight
    }

    pub fn clients(&self) -> impl Iterator<Item = ClientId> {
        self.pending.values().filter_map(|pending| pending.client)
    }

    /// The clients of those that were here at the last call already.
    pub fn take_waiting(&mut self) -> impl Iterator<Item = ClientId> {
        let old = self
            .pending
            .range(..std::mem::replace(&mut self.checked, self.next));
        old.filter_map(|(_, pending)| pending.client)
    }

    pub fn admit(&mut self, client: Option<ClientId>, action: Action) {
        let entry = Entry {
            id: self.next,
            action,
        };
        self.next = self.next.next();
        self.weight += entry.weight();
        self.pending.insert(entry.id, Pending { client, entry });
    }

    /// The entry with `id` has had its effect. Returns who waits for it here.
    pub fn complete(&mut self, id: RequestId, now: Moment) -> Option<ClientId> {
        let done = self.pending.remove(&id)?;
        self.weight -= done.entry.weight();
        if self
            .pending
            .first_key_value()
            .is_none_or(|(&oldest, _)| oldest > id)
        {
            self.retry.reset(now);
        }
        done.client
    }

    pub fn clear(&mut self) {
        self.pending.clear();
        self.weight = 0;
    }

    /// Forwards what is new, and all again if the oldest has waited too long.
    pub fn forward(&mut self, election: &Election, clients: &Clients, out: &mut Outbox) {
        if self.pending.range(..self.unsent).next().is_none() {
            self.retry.reset(out.now());
        } else if self.retry.fires(out) {
            self.rewind(clients);
        }
        while let Some(route) = election.route()
            && let Some(entries) = self.take_unsent()
        {
            route.send(|hop| Message::Forward { hop, entries }, out);
        }
    }

    pub fn start_over(&mut self, clients: &Clients, now: Moment) {
        self.rewind(clients);
        self.retry.reset(now);
    }

    /// Marks all as unsent, but for those sent already that nobody waits for.
    fn rewind(&mut self, clients: &Clients) {
        let abandoned =
            |_: &RequestId, it: &mut Pending| !it.client.is_some_and(|it| clients.contains(it));
        for (_, dropped) in self.pending.extract_if(..self.unsent, abandoned) {
            self.weight -= dropped.entry.weight();
        }
        self.unsent = RequestId::default();
    }

    fn take_unsent(&mut self) -> Option<Vec<Entry>> {
        let mut entries = Vec::new();
        let mut weight = 0;
        for (id, pending) in self.pending.range(self.unsent..) {
            entries.push(pending.entry.clone());
            weight += pending.entry.weight();
            self.unsent = id.next();
            if weight >= FORWARD_BYTES {
                break;
            }
        }
        (!entries.is_empty()).then_some(entries)
    }
}
