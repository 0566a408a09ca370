//! The commands on several keys, or on all.

use baton_core::shard_of;
use baton_table::redis::{List, ListBuf, Op};
use baton_table::{MAX_KEY_BYTES, TableError};
use baton_tuning::ShardId;

use crate::server::redis::batch::{CommandBatch, Step, keys_step};
use crate::server::redis::catalog::{Command, Word};
use crate::server::redis::errors::{
    SYNTAX, check_size, cross_slot, integer, table_error, wrong_arity,
};
use crate::server::redis::output::Handled;
use crate::server::redis::render::{CURSOR_BITS, Merge};
use crate::server::redis::request::Args;

pub(super) fn add(
    command: Command,
    args: Args<'_>,
    batch: &mut CommandBatch,
    shards: u16,
) -> Handled {
    let args = args.from(1);
    match command {
        Command::Del | Command::Unlink if args.len() == 1 => {
            let key = args.at(0);
            batch.ask(shard_of(key, shards), &Op::Delete { key }, command)
        }
        Command::Mset => set_many(args, batch, shards),
        Command::Scan => scan(args, batch, shards),
        Command::Keys => {
            let place = batch.send(ShardId::new(0), &keys_step(0, args.at(0)))?;
            (batch.steps).push_back(Step::Keys(place, args.at(0).into()));
            Ok(())
        }
        Command::Dbsize => everywhere(&Op::Len, Merge::Count, batch, shards),
        Command::Flushall | Command::Flushdb => {
            let is_mode = |mode| matches!(Word::of(mode).as_bytes(), b"sync" | b"async");
            if args.len() > 1 || !{ args }.all(is_mode) {
                return Err(SYNTAX);
            }
            everywhere(&Op::Flush, Merge::Flushed, batch, shards)
        }
        _ => spread(command, args, batch, shards),
    }
}

/// Refuses at the start what one of the shards would refuse alone.
pub(super) fn check_keys(keys: Args<'_>) -> Handled {
    if { keys }.any(|key| key.len() > MAX_KEY_BYTES) {
        return Err(table_error(TableError::KeyTooLarge, Command::Mget));
    }
    let bytes: usize = keys.map(|key| 4 + key.len()).sum();
    check_size(bytes + 5)
}

fn everywhere(op: &Op<'_>, merge: Merge, batch: &mut CommandBatch, shards: u16) -> Handled {
    (0..shards).for_each(|shard| batch.ask_part(ShardId::new(shard), op));
    batch.merge(merge);
    Ok(())
}

/// Gives each shard its keys, in one operation.
fn spread(command: Command, keys: Args<'_>, batch: &mut CommandBatch, shards: u16) -> Handled {
    check_keys(keys)?;
    if let Some(shard) = common_shard(keys, shards) {
        return with_list(keys, batch, |keys, batch| {
            batch.ask(shard, &on_keys(command, keys), command)
        });
    }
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
        Command::Exists => Merge::Count,
        _ => Merge::Deleted,
    });
    Ok(())
}

fn on_keys(command: Command, keys: List<'_>) -> Op<'_> {
    match command {
        Command::Mget => Op::GetMany { keys },
        Command::Exists | Command::Type => Op::Exists { keys },
        Command::Del | Command::Unlink => Op::DeleteMany { keys },
        _ => unreachable!("{command:?} does not take a list of keys"),
    }
}

fn set_many(pairs: Args<'_>, batch: &mut CommandBatch, shards: u16) -> Handled {
    if pairs.len() % 2 == 1 {
        return Err(wrong_arity("mset"));
    }
    let Some(shard) = common_shard(pairs.step_by(2), shards) else {
        batch.crosses_shards = true;
        return Err(cross_slot());
    };
    with_list(pairs, batch, |pairs, batch| {
        batch.ask(shard, &Op::SetMany { pairs }, Command::Mset)
    })
}

fn with_list(
    items: Args<'_>,
    batch: &mut CommandBatch,
    call: impl FnOnce(List<'_>, &mut CommandBatch) -> Handled,
) -> Handled {
    let mut list = std::mem::take(&mut batch.scratch);
    items.for_each(|item| list.push(item));
    let result = call(list.as_list(), batch);
    list.recycle(4 << 10);
    batch.scratch = list;
    result
}

fn common_shard<'a>(keys: impl Iterator<Item = &'a [u8]>, shards: u16) -> Option<ShardId> {
    let mut homes = keys.map(|key| shard_of(key, shards));
    let first = homes.next()?;
    homes.all(|home| home == first).then_some(first)
}

fn scan(mut args: Args<'_>, batch: &mut CommandBatch, shards: u16) -> Handled {
    let number = |text| str::from_utf8(text).ok()?.parse::<u64>().ok();
    let cursor = args.next().and_then(number).ok_or("ERR invalid cursor")?;
    let (mut pattern, mut count, mut wants_strings) = (&b"*"[..], 10, true);
    while let Some(option) = args.next() {
        let value = args.next().ok_or(SYNTAX)?;
        match Word::of(option).as_bytes() {
            b"match" => pattern = value,
            b"count" => count = Some(integer(value)?).filter(|&it| it > 0).ok_or(SYNTAX)?,
            b"type" => wants_strings = value.eq_ignore_ascii_case(b"string"),
            _ => return Err(SYNTAX),
        }
    }
    let shard = (cursor >> CURSOR_BITS) as u16;
    if shard >= shards || !wants_strings {
        batch.literals.array(2);
        batch.literals.bulk("0");
        batch.literals.array(0);
        return Ok(());
    }
    let op = Op::Scan {
        cursor: cursor % (1 << CURSOR_BITS),
        count: count as u64,
        pattern,
    };
    batch.ask(ShardId::new(shard), &op, Command::Scan)
}
