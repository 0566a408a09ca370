//! `MULTI`, `EXEC`, `DISCARD` and `WATCH`.

use baton_core::shard_of;
use baton_table::redis::{ListBuf, Op};

use super::keyspace::check_keys;
use super::{Client, Command, cross_slot};
use crate::server::redis::Shared;
use crate::server::redis::output::{Output, Refusal};
use crate::server::redis::plan::{Merge, Plan, Step};
use crate::server::redis::request::{Args, Span};
use crate::server::redis::segment::{MAX_OPS_BYTES, Segment, too_large};

/// What a watch takes beyond its key: two lengths and a token.
const WATCH_BYTES: usize = 16;

/// What a command counts for whose reply, or work, is far larger than its text.
const HEAVY_BYTES: usize = 16 << 10;

/// The keys that a connection watches.
#[derive(Default)]
pub(in crate::server::redis) struct Watches {
    /// Keys and their tokens, in turn.
    pairs: ListBuf,
    /// A `WATCH` has failed, so nothing can vouch for its keys.
    pub is_broken: bool,
}

impl Watches {
    pub fn add(&mut self, key: &[u8], token: &[u8]) {
        self.pairs.push(key);
        self.pairs.push(token);
    }

    pub(super) fn size(&self) -> usize {
        self.pairs.encoded_len()
    }
}

/// The commands of a transaction, as they came.
#[derive(Default)]
pub(super) struct Queue {
    bytes: Vec<u8>,
    spans: Vec<Span>,
    /// Each command, and where its spans end.
    commands: Vec<(Command, usize)>,
    cost: usize,
    is_spoilt: bool,
}

impl Queue {
    pub fn size(&self) -> usize {
        self.bytes.len() + size_of_val(&self.spans[..]) + size_of_val(&self.commands[..])
    }

    pub fn push(&mut self, command: Command, args: Args<'_>) -> Result<(), Refusal> {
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

    fn charge(&mut self, command: Command, args: Args<'_>) -> Result<(), Refusal> {
        use Command::*;
        self.cost += match command {
            Keys | Scan | Hello | Auth => {
                return Err("ERR Command not allowed inside a transaction".into());
            }
            Catalog | Client | Config | Info | Flushall | Flushdb | Dbsize => HEAVY_BYTES,
            _ => 0,
        };
        self.cost += args.map(|arg| 4 + arg.len()).sum::<usize>();
        (self.cost <= MAX_OPS_BYTES)
            .then_some(())
            .ok_or_else(too_large)
    }

    fn iter(&self) -> impl Iterator<Item = (Command, Args<'_>)> {
        self.commands.iter().scan(0, |start, &(command, end)| {
            let (bytes, spans) = (&self.bytes, &self.spans[std::mem::replace(start, end)..end]);
            Some((command, Args { bytes, spans }))
        })
    }
}

impl Client {
    pub(super) fn multi(&mut self, out: &mut Output) -> Result<(), Refusal> {
        if self.queue.is_some() {
            return Err("ERR MULTI calls can not be nested".into());
        }
        self.queue = Some(Queue::default());
        out.ok();
        Ok(())
    }

    pub(super) fn discard(&mut self, out: &mut Output) -> Result<(), Refusal> {
        self.queue.take().ok_or("ERR DISCARD without MULTI")?;
        self.watches = Watches::default();
        out.ok();
        Ok(())
    }

    /// A command was refused before it could be queued. Returns its reply.
    pub(super) fn spoil_transaction(&mut self, command: Option<Command>, why: Refusal) -> Refusal {
        if command == Some(Command::Exec) {
            (self.queue, self.watches) = (None, Watches::default());
            let why = why.strip_prefix("ERR ").unwrap_or(&why);
            return format!("EXECABORT Transaction discarded because of: {why}").into();
        }
        self.queue
            .iter_mut()
            .for_each(|queue| queue.is_spoilt = true);
        why
    }

    pub(super) fn watch(
        &mut self,
        keys: Args<'_>,
        plan: &mut Plan,
        shards: u16,
    ) -> Result<(), Refusal> {
        if self.queue.is_some() {
            return Err("ERR WATCH inside MULTI is not allowed".into());
        }
        let bytes = self.watches.size() + keys.map(|key| WATCH_BYTES + key.len()).sum::<usize>();
        let fits = (bytes <= MAX_OPS_BYTES).then_some(()).ok_or_else(too_large);
        (fits.and(check_keys(keys))).inspect_err(|_| self.watches.is_broken = true)?;
        keys.for_each(|key| plan.ask_part(shard_of(key, shards), &Op::Watch { key }));
        plan.merge(Merge::Tokens(keys.collect()));
        Ok(())
    }

    /// Plans the queued commands apart, and sends their operations as one.
    pub(super) fn exec(&mut self, plan: &mut Plan, shared: &Shared) -> Result<(), Refusal> {
        let queue = self.queue.take().ok_or("ERR EXEC without MULTI")?;
        let watches = std::mem::take(&mut self.watches);
        if queue.is_spoilt {
            return Err("EXECABORT Transaction discarded because of previous errors.".into());
        }
        if watches.is_broken {
            plan.literals.null_array();
            return Ok(());
        }
        let mut inner = Plan::default();
        inner.literals.protocol = plan.literals.protocol;
        for (command, args) in queue.iter() {
            let result = self.run(command, args, &mut inner, shared);
            inner.close_reply(result);
        }

        let watches = watches.pairs.as_list();
        let watched =
            (watches.clone().pairs()).map(|(key, _)| shard_of(key, shared.cluster.shards));
        let mut shards = (inner.segments.iter().map(|segment| segment.shard)).chain(watched);
        let shard = shards.next();
        if inner.crosses_shards || shards.any(|other| Some(other) != shard) {
            return Err(cross_slot());
        }
        let count = queue.commands.len();
        let Some(shard) = shard else {
            plan.literals.array(count);
            plan.literals.raw(inner.literals.bytes());
            return Ok(());
        };
        let ops = inner
            .segments
            .first()
            .map(Segment::open_ops)
            .unwrap_or_default();
        let place = plan.send(shard, &Op::Transaction { watches, ops })?;
        plan.nested_bytes += inner.size();
        plan.steps
            .push_back(Step::Exec(place, Box::new((count, inner))));
        Ok(())
    }
}
