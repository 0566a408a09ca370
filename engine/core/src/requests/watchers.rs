//! The connections that watch the change stream. Each is only a number: one that is slow holds
//! neither memory nor log, and is told when its next event has gone.

use std::collections::BTreeMap;
use std::time::Duration;

use super::clients::Clients;
use crate::apply::EventLog;
use crate::effects::Outbox;
use crate::protocol::{ClientId, Response};
use crate::types::{EventNumber, Moment};

/// The most for one watcher, and for all, in one turn.
const WATCHER_BYTES: usize = 128 << 10;
const TURN_BYTES: usize = 1 << 20;

/// The most that are sent to in one turn. A burst to all would hold up the votes.
const TURN_WATCHERS: usize = 32;

/// What a run counts for beyond its events.
const RUN_BYTES: usize = 64;

/// The rest after sending to a watcher. With many, events then travel together, and the sockets
/// take a bounded share of the shard's time.
const REST: Duration = Duration::from_micros(18);

#[derive(Debug, Default)]
pub(super) struct Watchers {
    /// The event that each is due next.
    next: BTreeMap<ClientId, EventNumber>,
    /// All have been sent the events before this one.
    served: Option<EventNumber>,
    /// Where the next turn begins, so that each gets its share.
    turn: u64,
    rest_until: Moment,
}

impl Watchers {
    pub fn add(&mut self, client: ClientId, first: EventNumber) {
        self.next.insert(client, first);
        self.served = None;
    }

    pub fn remove(&mut self, client: ClientId) {
        self.next.remove(&client);
    }

    pub fn len(&self) -> usize {
        self.next.len()
    }

    pub fn clients(&self) -> impl Iterator<Item = ClientId> {
        self.next.keys().copied()
    }

    pub fn serve(&mut self, events: &EventLog, clients: &Clients, out: &mut Outbox) {
        if self.next.is_empty() || self.served == Some(events.end()) || !out.is_due(self.rest_until)
        {
            return;
        }
        self.served = Some(events.end());
        let (mut bytes, mut reached, turn) = (0, 0, ClientId(self.turn));
        let due = self.next.range(turn..).chain(self.next.range(..turn));
        let due = due.filter(|&(&client, &next)| {
            let must_wait = clients.is_congested(client) && next >= events.start();
            self.served.take_if(|_| must_wait);
            next < events.end() && !must_wait
        });
        let due = Vec::from_iter(due.take(TURN_WATCHERS + 1).map(|it| (*it.0, *it.1)));
        for (visited, (client, next)) in due.into_iter().enumerate() {
            if bytes >= TURN_BYTES || visited == TURN_WATCHERS {
                (self.turn, self.served) = (client.0, None);
                out.wake_at(out.now() + reached * REST);
                break;
            } else if !clients.contains(client) {
                self.next.remove(&client);
            } else if next < events.start() {
                self.next.remove(&client);
                let oldest = events.start();
                out.respond(client, Response::Overtaken { oldest });
            } else {
                bytes += self.send(client, next, events, out);
                reached += 1;
            }
        }
        self.rest_until = out.now() + reached * REST;
    }

    fn send(
        &mut self,
        client: ClientId,
        mut next: EventNumber,
        events: &EventLog,
        out: &mut Outbox,
    ) -> usize {
        let (mut runs, mut bytes) = (events.from(next).peekable(), 0);
        let mut sent = Vec::new();
        while let Some(run) = runs.next_if(|_| bytes < WATCHER_BYTES) {
            bytes += RUN_BYTES + run.run.as_bytes().len();
            sent.push(run.from(next));
            next = runs.peek().map_or(events.end(), |it| it.first);
        }
        out.respond(client, Response::Events(sent));
        if next < events.end() {
            self.served = None;
            out.wake_now();
        }
        self.next.insert(client, next);
        bytes
    }
}
