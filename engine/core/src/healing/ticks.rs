//! Having slots decided on a shard that no client writes to.

use std::time::Duration;

use crate::consensus::Agents;
use crate::effects::Outbox;
use crate::protocol::Message;
use crate::protocol::entry::Entry;
use crate::types::{Moment, Slot};

#[derive(Debug)]
pub(super) struct Ticks {
    retry_after: Duration,
    /// How far the log was decided when the last was sent, and when that was.
    sent: Option<(Slot, Moment)>,
}

impl Ticks {
    pub fn new(retry_after: Duration) -> Self {
        let sent = None;
        Self { retry_after, sent }
    }

    /// Asks for one slot after another, until all below `end` are decided.
    pub fn fill_to(&mut self, end: Slot, agents: &Agents, out: &mut Outbox) {
        let decided = agents.learner.decided();
        let is_awaited = |(then, at)| then == decided && !out.is_due(at + self.retry_after);
        if decided < end
            && !self.sent.is_some_and(is_awaited)
            && let Some(route) = agents.election.route()
        {
            self.sent = Some((decided, out.now()));
            let entries = vec![Entry::tick()];
            route.send(|hop| Message::Forward { hop, entries }, out);
        }
    }
}
