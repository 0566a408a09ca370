//! What each command means. Nothing here does I/O: a command only adds to a plan.

mod about;
mod catalog;
mod greeting;
mod keyspace;
mod one_key;
mod transaction;

use std::borrow::Cow;

use baton_core::shard_of;
use baton_table::redis::parse_integer;

pub(super) use self::catalog::Command;
use self::catalog::{Access, Word};
use self::transaction::Queue;
pub(super) use self::transaction::Watches;
use super::Shared;
use super::output::Refusal;
use super::plan::Plan;
use super::request::Args;

const SYNTAX: Refusal = Cow::Borrowed("ERR syntax error");

/// How much of a client's text an error repeats.
const QUOTED_BYTES: usize = 128;

/// What the connection does after a command.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Flow {
    Continue,
    /// The next command needs this one's answer, or this one is work enough for a batch.
    EndBatch,
    /// Replies, and closes.
    Quit,
    /// Closes at once.
    Abort,
}

/// What commands remember about a connection.
pub(super) struct Client {
    pub id: u64,
    pub is_authenticated: bool,
    pub watches: Watches,
    name: Vec<u8>,
    /// The commands since `MULTI`.
    queue: Option<Queue>,
}

impl Client {
    pub fn new(id: u64, shared: &Shared) -> Self {
        Self {
            id,
            is_authenticated: shared.password.is_none(),
            watches: Watches::default(),
            name: Vec::new(),
            queue: None,
        }
    }

    pub fn size(&self) -> usize {
        self.watches.size() + self.queue.as_ref().map_or(0, Queue::size)
    }

    /// Adds a request's reply to `plan`.
    #[inline]
    pub fn execute(&mut self, args: Args<'_>, plan: &mut Plan, shared: &Shared) -> Flow {
        use Command::*;
        if args.len() == 0 {
            return Flow::Continue;
        }
        let command = Command::find(args.at(0));
        if command.is_none() && matches!(Word::of(args.at(0)).as_bytes(), b"post" | b"host:") {
            // A web page can make a browser send this, with commands as its body.
            tracing::debug!("closed a connection that sent HTTP to the Redis port");
            return Flow::Abort;
        }
        let command = match self.admit(command, args) {
            Ok(command) => command,
            Err(refusal) => {
                plan.close_reply(Err(self.spoil_transaction(command, refusal)));
                return Flow::Continue;
            }
        };
        if let Some(queue) = &mut self.queue
            && !matches!(command, Exec | Discard | Multi | Watch | Quit)
        {
            let result = queue.push(command, args);
            let result = result.map(|()| plan.literals.status("QUEUED"));
            plan.close_reply(result);
            return Flow::Continue;
        }
        let result = self.run(command, args, plan, shared);
        plan.close_reply(result);
        match command {
            Quit => Flow::Quit,
            Watch | Keys | Scan | Flushall | Flushdb => Flow::EndBatch,
            _ => Flow::Continue,
        }
    }

    #[inline]
    fn admit(&self, command: Option<Command>, args: Args<'_>) -> Result<Command, Refusal> {
        let command = command.ok_or_else(|| unknown_command(args))?;
        if !command.takes(args.len()) {
            return Err(wrong_arity(command.name()));
        }
        if !self.is_authenticated
            && !matches!(command, Command::Auth | Command::Hello | Command::Quit)
        {
            return Err("NOAUTH Authentication required.".into());
        }
        Ok(command)
    }

    /// On an error, it has added nothing to `plan`.
    #[inline]
    fn run(
        &mut self,
        command: Command,
        args: Args<'_>,
        plan: &mut Plan,
        shared: &Shared,
    ) -> Result<(), Refusal> {
        let shards = shared.cluster.shards;
        match command {
            Command::Type => keyspace::plan(command, args, plan, shards),
            _ if command.has_one_key() => {
                let op = one_key::parse(command, args)?;
                plan.ask(shard_of(args.at(1), shards), &op, command)
            }
            Command::Watch => self.watch(args.from(1), plan, shards),
            _ if command.spec().access != Access::Local => {
                keyspace::plan(command, args, plan, shards)
            }
            Command::Multi => self.multi(&mut plan.literals),
            Command::Discard => self.discard(&mut plan.literals),
            Command::Exec => self.exec(plan, shared),
            Command::Hello => self.hello(args.from(1), plan, shared),
            _ => self.answer(command, args.from(1), &mut plan.literals, shared),
        }
    }
}

fn integer(text: &[u8]) -> Result<i64, Refusal> {
    parse_integer(text).ok_or("ERR value is not an integer or out of range".into())
}

fn wrong_arity(name: &str) -> Refusal {
    format!("ERR wrong number of arguments for '{name}' command").into()
}

pub(super) fn invalid_expiry(command: Command) -> Refusal {
    format!("ERR invalid expire time in '{}' command", command.name()).into()
}

fn cross_slot() -> Refusal {
    "CROSSSLOT Keys in request don't hash to the same slot. MSET and transactions need their \
     keys on one shard: give them the same {tag}, as in {user1}:name and {user1}:mail"
        .into()
}

fn quote(text: &[u8], limit: usize) -> Cow<'_, str> {
    String::from_utf8_lossy(&text[..text.len().min(limit)])
}

fn unknown_command(args: Args<'_>) -> Refusal {
    let mut rest = String::new();
    for arg in args.from(1) {
        if rest.len() >= QUOTED_BYTES {
            break;
        }
        rest += &format!("'{}' ", quote(arg, QUOTED_BYTES - rest.len()));
    }
    let name = quote(args.at(0), QUOTED_BYTES);
    format!("ERR unknown command '{name}', with args beginning with: {rest}").into()
}

fn unknown_subcommand(name: &[u8], command: &str) -> Refusal {
    let name = quote(name, QUOTED_BYTES);
    format!("ERR unknown subcommand '{name}'. Try {command} HELP.").into()
}
