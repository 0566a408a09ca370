//! The commands on several keys, on all, or on none, and the shards that they go to.

use baton_core::shard_of;
use baton_table::redis::args::Args;
use baton_table::redis::catalog::Command;
use baton_table::redis::errors::table_error;
use baton_table::redis::output::Handled;
use baton_table::redis::parse::{self, CURSOR_BITS, Setting, on_keys};
use baton_table::redis::{ListBuf, Op};
use baton_table::{MAX_KEY_BYTES, TableError};
use baton_tuning::ShardId;

use crate::server::redis::batch::{CommandBatch, Step, keys_step};
use crate::server::redis::errors::check_size;
use crate::server::redis::render::Merge;

pub(super) fn add(
    command: Command,
    args: Args<'_>,
    random: u64,
    batch: &mut CommandBatch,
    shards: u16,
) -> Handled {
    use Command::*;
    if command == Keys {
        let place = batch.send(ShardId::new(0), &keys_step(0, args.at(1)))?;
        (batch.steps).push_back(Step::Keys(place, args.at(1).into()));
        return Ok(());
    }
    if matches!(command, Mget | Exists | Touch | Del | Unlink) && args.len() > 2 {
        let (keys, first) = (args.from(1), shard_of(args.at(1), shards));
        check_keys(keys)?;
        if { keys }.any(|key| shard_of(key, shards) != first) {
            spread(command, keys, batch, shards);
            return Ok(());
        }
    }
    let setting = Setting {
        protocol: batch.literals.protocol,
        random,
    };
    batch.with_list(|batch, list| {
        let op = parse::command(command, args, setting, list)?;
        match op {
            Op::Len => batch.ask_all(&op, Merge::Count, 0, shards),
            Op::Flush => batch.ask_all(&op, Merge::Done, 0, shards),
            Op::AnyKey { .. } => batch.ask_all(&op, Merge::AnyKey, random as u16 % shards, shards),
            Op::Scan { .. } => scan(op, batch, shards)?,
            _ => {
                let shard = batch
                    .shard_of_all(command.keys(args)?, shards)?
                    .or(batch.home);
                batch.ask(shard.unwrap_or(ShardId::new(0)), &op, command)?;
            }
        }
        Ok(())
    })
}

/// Refuses at the start what one of the shards would refuse alone.
pub(super) fn check_keys(keys: Args<'_>) -> Handled {
    if { keys }.any(|key| key.len() > MAX_KEY_BYTES) {
        return Err(table_error(TableError::KeyTooLarge, Command::Mget));
    }
    let bytes: usize = keys.map(|key| 4 + key.len()).sum();
    check_size(bytes + 5)
}

/// Gives each shard its keys, in one operation.
fn spread(command: Command, keys: Args<'_>, batch: &mut CommandBatch, shards: u16) {
    let mut parts: Vec<(ShardId, ListBuf)> = Vec::new();
    let sources = keys.map(|key| {
        let shard = shard_of(key, shards);
        let known = parts.iter().position(|(of, _)| *of == shard);
        let part = known.unwrap_or_else(|| {
            parts.push((shard, ListBuf::default()));
            parts.len() - 1
        });
        parts[part].1.push(key);
        part
    });
    let sources = sources.collect();
    for (shard, keys) in &parts {
        batch.ask_part(*shard, &on_keys(command, keys.as_list()));
    }
    batch.merge(match command {
        Command::Mget => Merge::Values(sources),
        Command::Exists | Command::Touch => Merge::Count,
        _ => Merge::Deleted,
    });
}

/// The client's cursor names the shard.
fn scan(mut op: Op<'_>, batch: &mut CommandBatch, shards: u16) -> Handled {
    if let Op::Scan { cursor, .. } = &mut op
        && let shard = (*cursor >> CURSOR_BITS) as u16
        && shard < shards
    {
        *cursor %= 1 << CURSOR_BITS;
        return batch.ask(ShardId::new(shard), &op, Command::Scan);
    }
    batch.literals.array(2);
    batch.literals.bulk("0");
    batch.literals.array(0);
    Ok(())
}
