//! What each command means. Nothing here does I/O: a command only adds to a batch.

mod about;
mod client;
mod config;
mod greeting;
mod keyspace;
mod messaging;
mod scripts;
mod sentinel;
mod subcommands;
mod transaction;

use baton_core::shard_of;
use baton_table::redis::args::Args;
use baton_table::redis::catalog::{Access, Command, is_http};
use baton_table::redis::errors::wrong_arity;
use baton_table::redis::output::{ErrorReply, Handled, Protocol};
use baton_table::redis::{Channels, parse};

pub(super) use self::client::Client;
use self::greeting::{answer, hello, reset};
use self::transaction::{discard, exec, multi, spoil_transaction, watch};
use super::batch::{CommandBatch, Step};
use super::errors::unknown_command;
use super::info::Sections;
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
    let command = match admit(client, command, args, batch.literals.protocol) {
        Ok(command) => command,
        Err(refusal) => {
            batch.close_reply(Err(spoil_transaction(client, command, refusal)));
            return Flow::Continue;
        }
    };
    if let Some(queue) = &mut client.queue
        && !matches!(command, Exec | Discard | Multi | Watch | Quit | Reset)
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
        Watch | Keys | Scan | Flushall | Flushdb | Lcs => Flow::EndBatch,
        Subscribe | Psubscribe | Ssubscribe | Pubsub => Flow::EndBatch,
        _ => Flow::Continue,
    }
}

#[inline]
fn admit(
    client: &Client,
    command: Option<Command>,
    args: Args<'_>,
    protocol: Protocol,
) -> Result<Command, ErrorReply> {
    use Command::*;
    let command = command.ok_or_else(|| unknown_command(args))?;
    if !command.takes(args.len()) {
        return Err(wrong_arity(command.name()));
    }
    subcommands::check(command, args)?;
    if !client.is_authenticated && !matches!(command, Auth | Hello | Quit | Reset) {
        return Err("NOAUTH Authentication required.".into());
    }
    if client.is_only_subscriber(protocol)
        && !matches!(
            command,
            Subscribe | Psubscribe | Ssubscribe | Ping | Quit | Reset
        )
        && !matches!(command, Unsubscribe | Punsubscribe | Sunsubscribe)
    {
        let allowed = "only (P|S)SUBSCRIBE / (P|S)UNSUBSCRIBE / PING / QUIT / RESET are allowed";
        return Err(format!(
            "ERR Can't execute '{}': {allowed} in this context",
            command.name()
        )
        .into());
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
    use Command::*;
    let (shards, rest) = (shared.cluster.shards, args.from(1));
    match command {
        _ if command.has_one_key() && command != Type => {
            let op = parse::one_key(command, args)?;
            batch.ask(shard_of(args.at(1), shards), &op, command)
        }
        Eval | Evalsha | EvalRo | EvalshaRo => {
            scripts::eval(&mut client.scripts, command, args, batch, shared)
        }
        Script => scripts::script(&mut client.scripts, rest, batch, shards),
        Watch => watch(client, rest, batch, shards),
        Publish => messaging::publish(Channels::Global, rest, batch, shared),
        Spublish => messaging::publish(Channels::Sharded, rest, batch, shared),
        _ if command.spec().access != Access::Local => {
            keyspace::add(command, args, client.random(), batch, shards)
        }
        Subscribe | Psubscribe | Ssubscribe => messaging::subscribe(
            messaging::kind_of(command),
            rest,
            &client.subscriptions,
            batch,
            shards,
        ),
        Unsubscribe | Punsubscribe | Sunsubscribe => {
            (client.subscriptions).remove(messaging::kind_of(command), rest, &mut batch.literals);
            Ok(())
        }
        Pubsub => messaging::inspect(rest, &mut batch.literals, shared),
        Sentinel => sentinel::sentinel(rest, &mut batch.literals, shared),
        Config => config::config(rest, batch, shared),
        Multi => multi(client, &mut batch.literals),
        Discard => discard(client, &mut batch.literals),
        Exec => exec(client, batch, shared, run),
        Hello => hello(client, rest, batch, shared),
        Reset => reset(client, batch, shared),
        Info => {
            (batch.steps).push_back(Step::Info(Sections::named(rest)));
            Ok(())
        }
        _ => answer(client, command, rest, &mut batch.literals, shared),
    }
}
