//! Speaking every few milliseconds to the waiting clients that have asked for it, so that they can
//! leave a silent node as soon as its peers do.

use std::collections::BTreeMap;
use std::time::Duration;

use crate::effects::Outbox;
use crate::options::Options;
use crate::protocol::{ClientId, Response};
use crate::types::Moment;

/// A request that is still there after a whole interval counts as waiting.
pub(super) const INTERVAL: Duration = Duration::from_millis(4);

/// Each client that waits adds this to the time between two words, which bounds their cost.
const PER_CLIENT: Duration = Duration::from_micros(200);

#[derive(Debug)]
pub(super) struct KeepAlive {
    is_offered: bool,
    timeout: Duration,
    /// When each is next due a word, if it waits.
    clients: BTreeMap<ClientId, Moment>,
    last_check: Option<Moment>,
}

fn alive_for(time: Duration) -> Response {
    let micros = u32::try_from(time.as_micros()).unwrap_or(u32::MAX);
    Response::AliveFor { micros }
}

impl KeepAlive {
    pub fn new(options: &Options) -> Self {
        Self {
            is_offered: options.is_adaptive(),
            timeout: options.settings.election.timeout,
            clients: BTreeMap::new(),
            last_check: None,
        }
    }

    pub fn add(&mut self, client: ClientId, out: &mut Outbox) {
        if self.is_offered && self.clients.insert(client, out.now()).is_none() {
            out.respond(client, alive_for(INTERVAL));
        }
    }

    pub fn remove(&mut self, client: ClientId) {
        self.clients.remove(&client);
    }

    /// Whether it is time to look who waits.
    pub fn is_due(&mut self, has_requests: bool, out: &mut Outbox) -> bool {
        if !has_requests || self.clients.is_empty() {
            self.last_check = None;
            return false;
        }
        let is_due = out.is_due(*self.last_check.get_or_insert(out.now()) + INTERVAL);
        if is_due {
            self.last_check = Some(out.now());
            out.wake_at(out.now() + INTERVAL);
        }
        is_due
    }

    pub fn speak_to(&mut self, waiting: impl Iterator<Item = ClientId>, out: &mut Outbox) {
        let mut waiting = Vec::from_iter(waiting.filter(|it| self.clients.contains_key(it)));
        waiting.sort_unstable();
        waiting.dedup();
        let rest = (PER_CLIENT * waiting.len() as u32).min(self.timeout);
        for client in waiting {
            let due = self.clients.entry(client).or_default();
            if *due <= out.now() {
                *due = out.now() + rest;
                out.respond(client, alive_for(rest + INTERVAL));
            }
        }
    }
}
