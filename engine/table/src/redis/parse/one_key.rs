//! The commands on one key, each of which is one operation of the table.

use crate::op::{ExpireIf, Expiry, Op, SetIf, When};
use crate::redis::args::Args;
use crate::redis::catalog::{Command, Word};
use crate::redis::errors::{SYNTAX, integer, invalid_expiry, quote, wrong_arity};
use crate::redis::output::ErrorReply;

/// How a time is given.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Unit {
    Seconds,
    Millis,
    UnixSeconds,
    UnixMillis,
}

impl Unit {
    fn named(option: &[u8]) -> Result<Self, ErrorReply> {
        match option {
            b"ex" => Ok(Self::Seconds),
            b"px" => Ok(Self::Millis),
            b"exat" => Ok(Self::UnixSeconds),
            b"pxat" => Ok(Self::UnixMillis),
            _ => Err(SYNTAX),
        }
    }
}

#[inline]
pub fn one_key(command: Command, args: Args<'_>) -> Result<Op<'_>, ErrorReply> {
    let key = args.at(1);
    let add = |amount| Op::Add { key, amount };
    let set = |value, condition, expiry, get| Op::SetWith {
        key,
        value: args.at(value),
        condition,
        expiry,
        get,
    };
    let set_for =
        |unit| expiry(command, unit, args.at(2)).map(|it| set(3, SetIf::Always, it, false));
    Ok(match command {
        Command::Set if args.len() == 3 => Op::Set {
            key,
            value: args.at(2),
        },
        Command::Set => {
            let (condition, expiry, get) = set_options(args.from(3))?;
            set(2, condition, expiry, get)
        }
        Command::Setnx => set(2, SetIf::Absent, Expiry::Never, false),
        Command::Getset => set(2, SetIf::Always, Expiry::Never, true),
        Command::Setex => set_for(Unit::Seconds)?,
        Command::Psetex => set_for(Unit::Millis)?,
        Command::Get => Op::Get { key },
        Command::Getdel => Op::Take { key },
        Command::Delex => delex(key, args.from(2))?,
        Command::Append => Op::Append {
            key,
            suffix: args.at(2),
        },
        Command::Strlen => Op::ValueLen { key },
        Command::Incr => add(1),
        Command::Decr => add(-1),
        Command::Incrby => add(integer(args.at(2))?),
        Command::Decrby => {
            add((integer(args.at(2))?.checked_neg()).ok_or("ERR decrement would overflow")?)
        }
        Command::Expire => expire(command, Unit::Seconds, args)?,
        Command::Pexpire => expire(command, Unit::Millis, args)?,
        Command::Expireat => expire(command, Unit::UnixSeconds, args)?,
        Command::Pexpireat => expire(command, Unit::UnixMillis, args)?,
        Command::Ttl | Command::Pttl => Op::TimeToLive { key },
        Command::Expiretime | Command::Pexpiretime => Op::Deadline { key },
        Command::Persist => Op::Persist { key },
        Command::Getex => Op::GetAndExpire {
            key,
            expiry: getex_options(args.from(2))?,
        },
        Command::Incrbyfloat => Op::AddFloat {
            key,
            amount: args.at(2),
        },
        Command::Getrange | Command::Substr => Op::GetRange {
            key,
            start: integer(args.at(2))?,
            end: integer(args.at(3))?,
        },
        Command::Setrange => Op::SetRange {
            key,
            offset: (integer(args.at(2))?.try_into()).map_err(|_| "ERR offset is out of range")?,
            patch: args.at(3),
        },
        _ => unreachable!("{command:?} is not a command on one key"),
    })
}

/// As in Redis, an option may be repeated, and the last one counts.
fn set_options(mut options: Args<'_>) -> Result<(SetIf<'_>, Expiry, bool), ErrorReply> {
    let (mut condition, mut get, mut keep) = (SetIf::Always, false, false);
    let mut time: Option<(Unit, &[u8])> = None;
    while let Some(option) = options.next() {
        let mut unit = None;
        match (Word::of(option).as_bytes(), condition) {
            (b"nx", SetIf::Always | SetIf::Absent) => condition = SetIf::Absent,
            (b"xx", SetIf::Always | SetIf::Present) => condition = SetIf::Present,
            (b"ifeq", SetIf::Always | SetIf::Equal(_)) => {
                condition = SetIf::Equal(options.next().ok_or(SYNTAX)?);
            }
            (b"get", _) => get = true,
            (b"keepttl", _) if time.is_none() => keep = true,
            (other, _) => unit = Some(Unit::named(other)?),
        }
        if let Some(unit) = unit {
            if keep || time.is_some_and(|(earlier, _)| earlier != unit) {
                return Err(SYNTAX);
            }
            time = Some((unit, options.next().ok_or(SYNTAX)?));
        }
    }
    let expiry = match time {
        Some((unit, text)) => expiry(Command::Set, unit, text)?,
        None if keep => Expiry::Keep,
        None => Expiry::Never,
    };
    Ok((condition, expiry, get))
}

/// A bad time is the table's to refuse, since for an absent key it does not matter.
fn getex_options(mut options: Args<'_>) -> Result<Option<Expiry>, ErrorReply> {
    let (mut persists, mut time) = (false, None);
    while let Some(option) = options.next() {
        match Word::of(option).as_bytes() {
            b"persist" if time.is_none() => persists = true,
            other => {
                let unit = Unit::named(other)?;
                if persists || time.is_some_and(|(earlier, _)| earlier != unit) {
                    return Err(SYNTAX);
                }
                time = Some((unit, options.next().ok_or(SYNTAX)?));
            }
        }
    }
    Ok(match time {
        Some((unit, text)) => integer(text)
            .ok()
            .map(|_| Expiry::Set(when(Command::Getex, unit, text).unwrap_or(When::In(0)))),
        None if persists => Some(Expiry::Never),
        None => Some(Expiry::Keep),
    })
}

fn delex<'a>(key: &'a [u8], condition: Args<'a>) -> Result<Op<'a>, ErrorReply> {
    match condition.len() {
        0 => Ok(Op::Delete { key }),
        2 if condition.at(0).eq_ignore_ascii_case(b"ifeq") => Ok(Op::DeleteIfEqual {
            key,
            expected: condition.at(1),
        }),
        2 => Err("ERR Invalid condition. Use IFEQ".into()),
        _ => Err(wrong_arity("delex")),
    }
}

fn expire(command: Command, unit: Unit, args: Args<'_>) -> Result<Op<'_>, ErrorReply> {
    let [mut nx, mut xx, mut gt, mut lt] = [false; 4];
    for option in args.from(3) {
        match Word::of(option).as_bytes() {
            b"nx" => nx = true,
            b"xx" => xx = true,
            b"gt" => gt = true,
            b"lt" => lt = true,
            _ => return Err(format!("ERR Unsupported option {}", quote(option)).into()),
        }
    }
    let clash = |options| format!("ERR {options} options at the same time are not compatible");
    let condition = match (nx, xx, gt, lt) {
        (false, false, false, false) => ExpireIf::Always,
        (true, false, false, false) => ExpireIf::NoDeadline,
        (true, ..) => return Err(clash("NX and XX, GT or LT").into()),
        (_, _, true, true) => return Err(clash("GT and LT").into()),
        (_, _, true, false) => ExpireIf::Later,
        (_, true, false, false) => ExpireIf::HasDeadline,
        (_, false, false, true) => ExpireIf::Earlier,
        (_, true, false, true) => ExpireIf::HasDeadlineAndEarlier,
    };
    Ok(Op::Expire {
        key: args.at(1),
        when: when(command, unit, args.at(2))?,
        condition,
    })
}

fn expiry(command: Command, unit: Unit, text: &[u8]) -> Result<Expiry, ErrorReply> {
    match when(command, unit, text)? {
        When::In(..=0) | When::At(..=0) => Err(invalid_expiry(command)),
        when => Ok(Expiry::Set(when)),
    }
}

fn when(command: Command, unit: Unit, text: &[u8]) -> Result<When, ErrorReply> {
    let number = integer(text)?;
    let when = match unit {
        Unit::Seconds => number.checked_mul(1000).map(When::In),
        Unit::Millis => Some(When::In(number)),
        Unit::UnixSeconds => number.checked_mul(1000).map(When::At),
        Unit::UnixMillis => Some(When::At(number)),
    };
    when.ok_or_else(|| invalid_expiry(command))
}
