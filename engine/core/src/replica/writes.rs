//! Writes that this node has taken from its clients. It forwards them, again
//! whenever they may have been lost, until it applies them itself.

use std::collections::BTreeMap;
use std::time::Duration;

use super::entry::{Action, Entry, Ticket};
use super::{ClientId, Host, Message, Replica};
use crate::paxos::{Moment, Retry};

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
    pending: BTreeMap<Ticket, Pending>,
    weight: usize,
    next: Ticket,
    /// Those from this ticket on have yet to be forwarded.
    unsent: Ticket,
    /// Runs while the oldest stays unapplied. They are proposed in order, so
    /// under overload the oldest mostly still moves, and little is sent twice.
    retry: Retry,
}

impl Writes {
    pub fn new(first: Ticket, patience: Duration, now: Moment) -> Self {
        Self {
            pending: BTreeMap::new(),
            weight: 0,
            next: first,
            unsent: first,
            retry: Retry::new(patience, now),
        }
    }

    pub fn weight(&self) -> usize {
        self.weight
    }

    pub fn clients(&self) -> impl Iterator<Item = ClientId> {
        self.pending.values().filter_map(|pending| pending.client)
    }

    pub fn admit(&mut self, client: Option<ClientId>, action: Action) {
        let entry = Entry {
            ticket: self.next,
            action,
        };
        self.next = self.next.next();
        self.weight += entry.weight();
        self.pending.insert(entry.ticket, Pending { client, entry });
    }

    /// The entry with `ticket` has had its effect. Returns who waits for it here.
    pub fn complete(&mut self, ticket: Ticket, now: Moment) -> Option<ClientId> {
        let done = self.pending.remove(&ticket)?;
        self.weight -= done.entry.weight();
        if self
            .pending
            .first_key_value()
            .is_none_or(|(&oldest, _)| oldest > ticket)
        {
            self.retry.reset(now);
        }
        done.client
    }

    pub fn clear(&mut self) {
        self.pending.clear();
        self.weight = 0;
    }

    /// Marks all as unsent, but for those sent already that nobody waits for.
    fn rewind(&mut self, is_connected: impl Fn(ClientId) -> bool) {
        let abandoned =
            |_: &Ticket, pending: &mut Pending| !pending.client.is_some_and(&is_connected);
        for (_, dropped) in self.pending.extract_if(..self.unsent, abandoned) {
            self.weight -= dropped.entry.weight();
        }
        self.unsent = Ticket::default();
    }

    fn take_unsent(&mut self) -> Option<Vec<Entry>> {
        let mut entries = Vec::new();
        let mut weight = 0;
        for (ticket, pending) in self.pending.range(self.unsent..) {
            entries.push(pending.entry.clone());
            weight += pending.entry.weight();
            self.unsent = ticket.next();
            if weight >= FORWARD_BYTES {
                break;
            }
        }
        (!entries.is_empty()).then_some(entries)
    }
}

impl Replica {
    pub(super) fn forward_writes(&mut self, host: &mut dyn Host) {
        let writes = &mut self.writes;
        if writes.pending.range(..writes.unsent).next().is_none() {
            writes.retry.reset(host.now());
        } else if writes.retry.fires(host.now()) {
            writes.rewind(|client| self.clients.contains(client));
        }
        while let Some(route) = self.route
            && let Some(entries) = self.writes.take_unsent()
        {
            self.send_to_coordinator(host, route, |hop| Message::Forward { hop, entries });
        }
    }

    /// The route has changed. Sessions see to it that nothing applies twice.
    pub(super) fn repeat_writes(&mut self, now: Moment) {
        self.writes.rewind(|client| self.clients.contains(client));
        self.writes.retry.reset(now);
    }
}
