//! Turning a command into the operation that does it on one shard.

mod one_key;

pub use self::one_key::one_key;
use super::args::Args;
use super::catalog::{Command, Word};
use super::errors::{SYNTAX, integer, wrong_arity};
use super::output::{ErrorReply, Handled, Protocol};
use crate::codec::{List, ListBuf};
use crate::op::{Op, SubsequenceForm, Transfer};
use crate::store::stream::{Channels, Message};

/// A scan's cursor has this many bits.
pub const CURSOR_BITS: u32 = 48;

/// What an operation takes from elsewhere than its command.
#[derive(Clone, Copy)]
pub struct Setting {
    pub protocol: Protocol,
    /// For `RANDOMKEY`.
    pub random: u64,
}

/// For any command that reads or writes, but `KEYS` and `WATCH`. `list` is empty, and lent to the operation.
pub fn command<'a>(
    command: Command,
    args: Args<'a>,
    setting: Setting,
    list: &'a mut ListBuf,
) -> Result<Op<'a>, ErrorReply> {
    use Command::*;
    let rest = args.from(1);
    let transfer = |may_replace| Transfer {
        from: rest.at(0),
        to: rest.at(1),
        may_replace,
    };
    let publish = |channels| {
        Op::Publish(Message {
            channels,
            channel: rest.at(0),
            payload: rest.at(1),
        })
    };
    Ok(match command {
        Del | Unlink if rest.len() == 1 => Op::Delete { key: rest.at(0) },
        Mget | Exists | Type | Touch | Del | Unlink => on_keys(command, gather(rest, list)),
        Mset | Msetnx if rest.len() % 2 == 1 => return Err(wrong_arity(command.name())),
        Mset => Op::SetMany {
            pairs: gather(rest, list),
        },
        Msetnx => Op::SetManyIfAbsent {
            pairs: gather(rest, list),
        },
        Rename => Op::Rename(transfer(true)),
        Renamenx => Op::Rename(transfer(false)),
        Copy => match transfer(copy_options(rest.from(2))?) {
            it if it.from == it.to => {
                return Err("ERR source and destination objects are the same".into());
            }
            it => Op::Copy(it),
        },
        Lcs => Op::CommonSubsequence {
            keys: [rest.at(0), rest.at(1)],
            form: lcs_options(rest.from(2))?,
            protocol: setting.protocol,
        },
        Scan => scan(rest)?,
        Randomkey => Op::AnyKey {
            cursor: setting.random >> (u64::BITS - CURSOR_BITS),
        },
        Dbsize => Op::Len,
        Flushall | Flushdb if is_flush_mode(rest) => Op::Flush,
        Flushall | Flushdb => return Err(SYNTAX),
        Time => Op::Time,
        Publish => publish(Channels::Global),
        Spublish => publish(Channels::Sharded),
        _ => one_key(command, args)?,
    })
}

/// The operation of a command that takes only keys.
pub fn on_keys(command: Command, keys: List<'_>) -> Op<'_> {
    match command {
        Command::Mget => Op::GetMany { keys },
        Command::Exists | Command::Type | Command::Touch => Op::Exists { keys },
        Command::Del | Command::Unlink => Op::DeleteMany { keys },
        _ => unreachable!("{command:?} does not take a list of keys"),
    }
}

/// There is only database 0.
pub fn database(index: &[u8]) -> Handled {
    (integer(index)? == 0)
        .then_some(())
        .ok_or("ERR DB index is out of range".into())
}

pub fn is_flush_mode(options: Args<'_>) -> bool {
    options.len() <= 1 && { options }
        .all(|it| matches!(Word::of(it).as_bytes(), b"sync" | b"async"))
}

fn gather<'a>(items: Args<'_>, list: &'a mut ListBuf) -> List<'a> {
    items.for_each(|item| list.push(item));
    list.as_list()
}

/// Returns whether it may replace a key.
fn copy_options(mut options: Args<'_>) -> Result<bool, ErrorReply> {
    let mut may_replace = false;
    while let Some(option) = options.next() {
        match Word::of(option).as_bytes() {
            b"replace" => may_replace = true,
            b"db" => database(options.next().ok_or(SYNTAX)?)?,
            _ => return Err(SYNTAX),
        }
    }
    Ok(may_replace)
}

fn lcs_options(mut options: Args<'_>) -> Result<SubsequenceForm, ErrorReply> {
    let (mut length, mut matches, mut with_lengths, mut least) = (false, false, false, 0);
    while let Some(option) = options.next() {
        match Word::of(option).as_bytes() {
            b"len" => length = true,
            b"idx" => matches = true,
            b"withmatchlen" => with_lengths = true,
            b"minmatchlen" => least = integer(options.next().ok_or(SYNTAX)?)?.max(0) as u64,
            _ => return Err(SYNTAX),
        }
    }
    match (length, matches) {
        (false, false) => Ok(SubsequenceForm::Text),
        (true, false) => Ok(SubsequenceForm::Length),
        (false, true) => Ok(SubsequenceForm::Matches {
            least,
            with_lengths,
        }),
        (true, true) => {
            Err("ERR If you want both the length and indexes, please just use IDX.".into())
        }
    }
}

fn scan(mut args: Args<'_>) -> Result<Op<'_>, ErrorReply> {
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
    Ok(Op::Scan {
        // No key is of another type, so that scan is over.
        cursor: if wants_strings { cursor } else { u64::MAX },
        count: count as u64,
        pattern,
    })
}
