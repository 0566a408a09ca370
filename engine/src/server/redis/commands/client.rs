//! What commands remember about a connection.

use baton_table::redis::args::{Args, Span};
use baton_table::redis::catalog::Command;
use baton_table::redis::output::{Handled, Output, Protocol};
use xxhash_rust::xxh3::xxh3_64_with_seed;

use super::scripts::SpreadScripts;
use crate::server::redis::errors::check_size;
use crate::server::redis::pubsub::Subscriptions;
use crate::server::redis::render::{ReplyTarget, Watches};
use crate::server::redis::shared::Shared;

/// What a command counts for whose reply, or work, is far larger than its text.
const HEAVY_BYTES: usize = 16 << 10;

pub(in crate::server::redis) struct Client {
    pub id: u64,
    pub is_authenticated: bool,
    pub watches: Watches,
    pub subscriptions: Subscriptions,
    pub name: Vec<u8>,
    pub(super) scripts: SpreadScripts,
    random: u64,
    /// The commands since `MULTI`.
    pub(super) queue: Option<Queue>,
}

impl Client {
    pub fn new(id: u64, subscriptions: Subscriptions, shared: &Shared) -> Self {
        Self {
            id,
            is_authenticated: shared.password.is_none(),
            watches: Watches::default(),
            subscriptions,
            name: Vec::new(),
            scripts: SpreadScripts::default(),
            random: id,
            queue: None,
        }
    }

    pub fn size(&self) -> usize {
        self.watches.size() + self.queue.as_ref().map_or(0, Queue::size)
    }

    #[inline]
    pub fn reply_target<'a>(
        &'a mut self,
        out: &'a mut Output,
        shared: &'a Shared,
    ) -> ReplyTarget<'a> {
        ReplyTarget {
            out,
            watches: &mut self.watches,
            subscriptions: &mut self.subscriptions,
            shared,
        }
    }

    /// In RESP2, a subscriber could not tell most replies from messages.
    #[inline]
    pub(super) fn is_only_subscriber(&self, protocol: Protocol) -> bool {
        !self.subscriptions.is_empty() && protocol == Protocol::Resp2
    }

    pub(super) fn random(&mut self) -> u64 {
        self.random = xxh3_64_with_seed(&[], self.random);
        self.random
    }

    /// Makes it as a new connection is.
    pub(super) fn reset(&mut self, shared: &Shared) {
        self.subscriptions.clear();
        self.is_authenticated = shared.password.is_none();
        (self.watches, self.name, self.queue) = Default::default();
    }
}

/// The commands of a transaction, as they came.
#[derive(Default)]
pub(super) struct Queue {
    bytes: Vec<u8>,
    spans: Vec<Span>,
    /// Each command, and where its spans end.
    pub commands: Vec<(Command, usize)>,
    cost: usize,
    pub is_spoilt: bool,
}

impl Queue {
    pub fn size(&self) -> usize {
        self.bytes.len() + size_of_val(&self.spans[..]) + size_of_val(&self.commands[..])
    }

    pub fn push(&mut self, command: Command, args: Args<'_>) -> Handled {
        self.charge(command, args)
            .inspect_err(|_| self.is_spoilt = true)?;
        for arg in args {
            let start = self.bytes.len() as u32;
            self.bytes.extend_from_slice(arg);
            self.spans.push(start..self.bytes.len() as u32);
        }
        self.commands.push((command, self.spans.len()));
        Ok(())
    }

    fn charge(&mut self, command: Command, args: Args<'_>) -> Handled {
        use Command::*;
        self.cost += match command {
            Keys | Scan | Hello | Auth | Subscribe | Psubscribe | Ssubscribe | Unsubscribe
            | Punsubscribe | Sunsubscribe => {
                return Err("ERR Command not allowed inside a transaction".into());
            }
            Catalog | Client | Config | Info | Flushall | Flushdb | Dbsize | Randomkey | Lcs
            | Pubsub | Script | Sentinel => HEAVY_BYTES,
            _ => 0,
        };
        self.cost += args.map(|arg| 4 + arg.len()).sum::<usize>();
        check_size(self.cost)
    }

    pub fn iter(&self) -> impl Iterator<Item = (Command, Args<'_>)> {
        self.commands.iter().scan(0, |start, &(command, end)| {
            let (bytes, spans) = (&self.bytes, &self.spans[std::mem::replace(start, end)..end]);
            Some((command, Args { bytes, spans }))
        })
    }
}
