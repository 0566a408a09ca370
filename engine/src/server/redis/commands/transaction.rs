//! `MULTI`, `EXEC`, `DISCARD` and `WATCH`.

use baton_core::shard_of;
use baton_table::redis::Op;
use baton_table::redis::args::Args;
use baton_table::redis::catalog::Command;
use baton_table::redis::output::{ErrorReply, Handled, Output};

use super::client::{Client, Queue};
use super::keyspace::check_keys;
use crate::server::redis::batch::{CommandBatch, Step};
use crate::server::redis::errors::{check_size, cross_slot};
use crate::server::redis::render::{Merge, Watches};
use crate::server::redis::shard_ops::ShardOps;
use crate::server::redis::shared::Shared;

/// What a watch takes beyond its key: two lengths and a token.
const WATCH_BYTES: usize = 16;

pub(super) fn multi(client: &mut Client, out: &mut Output) -> Handled {
    if client.queue.is_some() {
        return Err("ERR MULTI calls can not be nested".into());
    }
    client.queue = Some(Queue::default());
    out.ok();
    Ok(())
}

pub(super) fn discard(client: &mut Client, out: &mut Output) -> Handled {
    client.queue.take().ok_or("ERR DISCARD without MULTI")?;
    client.watches = Watches::default();
    out.ok();
    Ok(())
}

/// A command was refused before it could be queued. Returns its reply.
pub(super) fn spoil_transaction(
    client: &mut Client,
    command: Option<Command>,
    why: ErrorReply,
) -> ErrorReply {
    if command == Some(Command::Exec) {
        (client.queue, client.watches) = (None, Watches::default());
        let why = why.strip_prefix("ERR ").unwrap_or(&why);
        return format!("EXECABORT Transaction discarded because of: {why}").into();
    }
    if let Some(queue) = &mut client.queue {
        queue.is_spoilt = true;
    }
    why
}

pub(super) fn watch(
    client: &mut Client,
    keys: Args<'_>,
    batch: &mut CommandBatch,
    shards: u16,
) -> Handled {
    if client.queue.is_some() {
        return Err("ERR WATCH inside MULTI is not allowed".into());
    }
    let bytes = client.watches.size() + keys.map(|key| WATCH_BYTES + key.len()).sum::<usize>();
    (check_size(bytes).and(check_keys(keys))).inspect_err(|_| client.watches.is_broken = true)?;
    keys.for_each(|key| batch.ask_part(shard_of(key, shards), &Op::Watch { key }));
    batch.merge(Merge::Tokens(keys.collect()));
    Ok(())
}

/// Has `run` add the queued commands to a batch of their own, and sends their operations as one.
pub(super) fn exec(
    client: &mut Client,
    batch: &mut CommandBatch,
    shared: &Shared,
    run: fn(&mut Client, Command, Args<'_>, &mut CommandBatch, &Shared) -> Handled,
) -> Handled {
    let queue = client.queue.take().ok_or("ERR EXEC without MULTI")?;
    let watches = std::mem::take(&mut client.watches);
    if queue.is_spoilt {
        return Err("EXECABORT Transaction discarded because of previous errors.".into());
    }
    if watches.is_broken {
        batch.literals.null_array();
        return Ok(());
    }
    let watches = watches.pairs.as_list();
    let keys = queue
        .iter()
        .filter_map(|(command, args)| command.keys(args).ok()?.next());
    let first_key = keys.chain(watches.clone()).next().unwrap_or_default();
    let mut inner = CommandBatch {
        home: Some(shard_of(first_key, shared.cluster.shards)),
        ..CommandBatch::default()
    };
    inner.literals.protocol = batch.literals.protocol;
    for (command, args) in queue.iter() {
        let result = run(client, command, args, &mut inner, shared);
        inner.close_reply(result);
    }

    let watched = (watches.clone().pairs()).map(|(key, _)| shard_of(key, shared.cluster.shards));
    let mut shards = (inner.by_shard.iter().map(|shard_ops| shard_ops.shard)).chain(watched);
    let shard = shards.next();
    if inner.crosses_shards || shards.any(|other| Some(other) != shard) {
        return Err(cross_slot());
    }
    let count = queue.commands.len();
    let Some(shard) = shard else {
        batch.literals.array(count);
        inner.render(
            &mut client.reply_target(&mut batch.literals, shared),
            usize::MAX,
        );
        return Ok(());
    };
    let ops = inner.by_shard.first().map(ShardOps::open_ops);
    let ops = ops.unwrap_or_default();
    let place = batch.send(shard, &Op::Transaction { watches, ops })?;
    for (command, args) in queue.iter() {
        client.scripts.spread(command, args, shard, batch, shared);
    }
    batch.nested_bytes += inner.size();
    let step = Step::Exec(place, Box::new((count, inner)));
    batch.steps.push_back(step);
    Ok(())
}
