//! The commands on several keys, or on all.

use baton_core::shard_of;
use baton_table::redis::{List, ListBuf, Op};
use baton_table::{MAX_KEY_BYTES, TableError};
use baton_tuning::ShardId;

use super::{Command, SYNTAX, Word, cross_slot, integer, wrong_arity};
use crate::server::redis::output::Refusal;
use crate::server::redis::plan::{CURSOR_BITS, Merge, Plan, Step, keys_step};
use crate::server::redis::render::refusal;
use crate::server::redis::request::Args;
use crate::server::redis::segment::{MAX_OPS_BYTES, too_large};

pub(super) fn plan(
    command: Command,
    args: Args<'_>,
    plan: &mut Plan,
    shards: u16,
) -> Result<(), Refusal> {
    let args = args.from(1);
    match command {
        Command::Del | Command::Unlink if args.len() == 1 => {
            let key = args.at(0);
            plan.ask(shard_of(key, shards), &Op::Delete { key }, command)
        }
        Command::Mset => set_many(args, plan, shards),
        Command::Scan => scan(args, plan, shards),
        Command::Keys => {
            let place = plan.send(ShardId::new(0), &keys_step(0, args.at(0)))?;
            (plan.steps).push_back(Step::Keys(place, args.at(0).into()));
            Ok(())
        }
        Command::Dbsize => everywhere(&Op::Len, Merge::Count, plan, shards),
        Command::Flushall | Command::Flushdb => {
            let is_mode = |mode| matches!(Word::of(mode).as_bytes(), b"sync" | b"async");
            if args.len() > 1 || !{ args }.all(is_mode) {
                return Err(SYNTAX);
            }
            everywhere(&Op::Flush, Merge::Flushed, plan, shards)
        }
        _ => spread(command, args, plan, shards),
    }
}

/// Refuses at the start what one of the shards would refuse alone.
pub(super) fn check_keys(keys: Args<'_>) -> Result<(), Refusal> {
    if { keys }.any(|key| key.len() > MAX_KEY_BYTES) {
        return Err(refusal(TableError::KeyTooLarge, Command::Mget));
    }
    let bytes: usize = keys.map(|key| 4 + key.len()).sum();
    (bytes + 5 <= MAX_OPS_BYTES)
        .then_some(())
        .ok_or_else(too_large)
}

fn everywhere(op: &Op<'_>, merge: Merge, plan: &mut Plan, shards: u16) -> Result<(), Refusal> {
    (0..shards).for_each(|shard| plan.ask_part(ShardId::new(shard), op));
    plan.merge(merge);
    Ok(())
}

/// Gives each shard its keys, in one operation.
fn spread(command: Command, keys: Args<'_>, plan: &mut Plan, shards: u16) -> Result<(), Refusal> {
    check_keys(keys)?;
    if let Some(shard) = common_shard(keys, shards) {
        return with_list(keys, plan, |keys, plan| {
            plan.ask(shard, &on_keys(command, keys), command)
        });
    }
    let mut parts: Vec<(ShardId, ListBuf)> = Vec::new();
    let sources = keys.map(|key| {
        let shard = shard_of(key, shards);
        let part = parts
            .iter()
            .position(|(of, _)| *of == shard)
            .unwrap_or_else(|| {
                parts.push((shard, ListBuf::default()));
                parts.len() - 1
            });
        parts[part].1.push(key);
        part
    });
    let sources = sources.collect();
    for (shard, keys) in &parts {
        plan.ask_part(*shard, &on_keys(command, keys.as_list()));
    }
    plan.merge(match command {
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

fn set_many(pairs: Args<'_>, plan: &mut Plan, shards: u16) -> Result<(), Refusal> {
    if pairs.len() % 2 == 1 {
        return Err(wrong_arity("mset"));
    }
    let Some(shard) = common_shard(pairs.step_by(2), shards) else {
        plan.crosses_shards = true;
        return Err(cross_slot());
    };
    with_list(pairs, plan, |pairs, plan| {
        plan.ask(shard, &Op::SetMany { pairs }, Command::Mset)
    })
}

fn with_list<T>(
    items: Args<'_>,
    plan: &mut Plan,
    call: impl FnOnce(List<'_>, &mut Plan) -> T,
) -> T {
    let mut list = std::mem::take(&mut plan.scratch);
    items.for_each(|item| list.push(item));
    let result = call(list.as_list(), plan);
    list.recycle(4 << 10);
    plan.scratch = list;
    result
}

fn common_shard<'a>(keys: impl Iterator<Item = &'a [u8]>, shards: u16) -> Option<ShardId> {
    let mut homes = keys.map(|key| shard_of(key, shards));
    homes
        .next()
        .filter(|first| homes.all(|home| home == *first))
}

fn scan(mut args: Args<'_>, plan: &mut Plan, shards: u16) -> Result<(), Refusal> {
    let cursor = args
        .next()
        .and_then(|text| str::from_utf8(text).ok()?.parse::<u64>().ok());
    let cursor = cursor.ok_or("ERR invalid cursor")?;
    let (mut pattern, mut count, mut wants_strings) = (&b"*"[..], 10, true);
    while let Some(option) = args.next() {
        let value = args.next().ok_or(SYNTAX)?;
        match Word::of(option).as_bytes() {
            b"match" => pattern = value,
            b"count" => {
                count = Some(integer(value)?)
                    .filter(|count| *count > 0)
                    .ok_or(SYNTAX)?
            }
            b"type" => wants_strings = value.eq_ignore_ascii_case(b"string"),
            _ => return Err(SYNTAX),
        }
    }
    let shard = (cursor >> CURSOR_BITS) as u16;
    if shard >= shards || !wants_strings {
        plan.literals.array(2);
        plan.literals.bulk("0");
        plan.literals.array(0);
        return Ok(());
    }
    let op = Op::Scan {
        cursor: cursor % (1 << CURSOR_BITS),
        count: count as u64,
        pattern,
    };
    plan.ask(ShardId::new(shard), &op, Command::Scan)
}
