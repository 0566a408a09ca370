//! What each command means. Nothing here does I/O: a command only adds to a batch.

mod about;
mod client;
mod greeting;
mod keyspace;
mod one_key;
mod transaction;

use baton_core::shard_of;

pub(super) use self::client::Client;
use self::greeting::{answer, hello};
use self::transaction::{discard, exec, multi, spoil_transaction, watch};
use super::batch::{CommandBatch, Step};
use super::catalog::{Access, Command, is_http};
use super::errors::{unknown_command, wrong_arity};
use super::info::Sections;
use super::output::{ErrorReply, Handled};
use super::request::Args;
use super::shared::Shared;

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

/// Adds a request's reply to `batch`.
#[inline]
pub(super) fn execute(
    client: &mut Client,
    args: Args<'_>,
    batch: &mut CommandBatch,
    shared: &Shared,
) -> Flow {
    use Command::*;
    if args.len() == 0 {
        return Flow::Continue;
    }
    let command = Command::find(args.at(0));
    if command.is_none() && is_http(args.at(0)) {
        tracing::debug!("closed a connection that sent HTTP to the Redis port");
        return Flow::Abort;
    }
    let command = match admit(client, command, args) {
        Ok(command) => command,
        Err(refusal) => {
            batch.close_reply(Err(spoil_transaction(client, command, refusal)));
            return Flow::Continue;
        }
    };
    if let Some(queue) = &mut client.queue
        && !matches!(command, Exec | Discard | Multi | Watch | Quit)
    {
        let result = queue.push(command, args);
        let result = result.map(|()| batch.literals.status("QUEUED"));
        batch.close_reply(result);
        return Flow::Continue;
    }
    let result = run(client, command, args, batch, shared);
    batch.close_reply(result);
    match command {
        Quit => Flow::Quit,
        Watch | Keys | Scan | Flushall | Flushdb => Flow::EndBatch,
        _ => Flow::Continue,
    }
}

#[inline]
fn admit(client: &Client, command: Option<Command>, args: Args<'_>) -> Result<Command, ErrorReply> {
    let command = command.ok_or_else(|| unknown_command(args))?;
    if !command.takes(args.len()) {
        return Err(wrong_arity(command.name()));
    }
    if !client.is_authenticated
        && !matches!(command, Command::Auth | Command::Hello | Command::Quit)
    {
        return Err("NOAUTH Authentication required.".into());
    }
    Ok(command)
}

/// On an error, it has added nothing to `batch`.
#[inline]
fn run(
    client: &mut Client,
    command: Command,
    args: Args<'_>,
    batch: &mut CommandBatch,
    shared: &Shared,
) -> Handled {
    let shards = shared.cluster.shards;
    match command {
        Command::Type => keyspace::add(command, args, batch, shards),
        _ if command.has_one_key() => {
            let op = one_key::parse(command, args)?;
            batch.ask(shard_of(args.at(1), shards), &op, command)
        }
        Command::Watch => watch(client, args.from(1), batch, shards),
        _ if command.spec().access != Access::Local => keyspace::add(command, args, batch, shards),
        Command::Multi => multi(client, &mut batch.literals),
        Command::Discard => discard(client, &mut batch.literals),
        Command::Exec => exec(client, batch, shared, run),
        Command::Hello => hello(client, args.from(1), batch, shared),
        Command::Info => {
            (batch.steps).push_back(Step::Info(Sections::named(args.from(1))));
            Ok(())
        }
        _ => answer(client, command, args.from(1), &mut batch.literals, shared),
    }
}
