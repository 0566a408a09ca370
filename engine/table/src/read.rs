//! The operations that change nothing.

use std::ops::ControlFlow;

use baton_core::Timestamp;

use crate::codec::{List, put_item, put_number};
use crate::error::{MAX_ANSWER_BYTES, TableError};
use crate::op::Op;
use crate::reply::{Reply, put_resp, tag};
use crate::store::scripts::Digest;
use crate::store::{Entry, Store};
use crate::{glob, subsequence};

/// One step of a scan stops at this many keys,
const SCAN_KEYS: u64 = 4096;

/// or once their lengths, times the pattern's, come to this.
const SCAN_WORK: usize = 1 << 20;

/// How many keys are looked at for one that has not expired.
const ANY_KEY_KEYS: u64 = 64;

/// What looking at a key counts for, beyond matching it.
const KEY_WORK: u64 = 10;

/// Appends the answer to `op`, and adds any search to `work`. On an error, it appends nothing.
pub(crate) fn read(
    store: &Store,
    now: Timestamp,
    op: Op<'_>,
    work: &mut u64,
    out: &mut Vec<u8>,
) -> Result<(), TableError> {
    let get = |key| store.get(key, now);
    let reply = match op {
        Op::Get { key } => return put_value(get(key), out),
        Op::GetMany { keys } => return get_many(store, now, keys, out),
        Op::Exists { keys } => Reply::Integer(keys.filter_map(get).count() as i64),
        Op::ValueLen { key } => {
            Reply::Integer(get(key).map_or(0, |entry| entry.value().len()) as i64)
        }
        Op::TimeToLive { key } => deadline_since(now, get(key)),
        Op::Deadline { key } => deadline_since(Timestamp::default(), get(key)),
        Op::Len => Reply::Integer(store.totals(now).len as i64),
        Op::Digest => Reply::Digest(store.totals(now).digest),
        Op::Scan {
            cursor,
            count,
            pattern,
        } => {
            let (cursor, keys) = scan(store, now, cursor, count, pattern, work);
            return put_keys(cursor, &keys, out);
        }
        Op::Watch { key } => {
            out.push(tag::TOKEN);
            out.extend_from_slice(&store.watch(key, now));
            return Ok(());
        }
        Op::GetRange { key, start, end } => {
            return put_bytes(Some(range(value_of(get(key)), start, end)), out);
        }
        Op::AnyKey { cursor } => {
            let mut from = |cursor| {
                scan(store, now, cursor, ANY_KEY_KEYS, b"*", work)
                    .1
                    .first()
                    .copied()
            };
            return put_bytes(from(cursor).or_else(|| from(0)), out);
        }
        Op::CommonSubsequence {
            keys,
            form,
            protocol,
        } => {
            let (values, start) = (keys.map(|key| value_of(get(key))), out.len());
            *work += subsequence::steps(values).min(subsequence::MOST_STEPS) as u64
                + (values[0].len() + values[1].len()) as u64;
            put_resp(protocol, out, |resp| subsequence::reply(values, form, resp));
            return check_room(out, 0).inspect_err(|_| out.truncate(start));
        }
        Op::Time => Reply::Integer(now.as_millis() as i64),
        Op::NextEvent => Reply::Integer(store.stream.state.count as i64),
        Op::GetNotifications => {
            return put_bytes(Some(store.stream.state.classes.to_string().as_bytes()), out);
        }
        Op::HasScripts { digests } => {
            let has = |text| {
                Digest::parse(text)
                    .and_then(|it| store.scripts.source(it))
                    .is_some()
            };
            return put_bytes(Some(&Vec::from_iter(digests.map(has).map(u8::from))), out);
        }
        _ => return Err(TableError::NotAQuery),
    };
    reply.encode(out);
    Ok(())
}

/// Appends an entry's value as a reply, if the answer has room for it.
pub(crate) fn put_value(entry: Option<&Entry>, out: &mut Vec<u8>) -> Result<(), TableError> {
    put_bytes(entry.map(Entry::value), out)
}

#[inline]
pub(crate) fn put_bytes(value: Option<&[u8]>, out: &mut Vec<u8>) -> Result<(), TableError> {
    check_room(out, value.map_or(0, <[u8]>::len))?;
    Reply::Value(value).encode(out);
    Ok(())
}

/// An absent key counts as empty.
pub(crate) fn value_of(entry: Option<&Entry>) -> &[u8] {
    entry.map(Entry::value).unwrap_or_default()
}

fn range(value: &[u8], start: i64, end: i64) -> &[u8] {
    if start < 0 && end < start {
        return &[];
    }
    let index = |at: i64| if at < 0 { (value.len() as i64 + at).max(0) } else { at } as usize;
    (value.get(index(start)..value.len().min(index(end) + 1))).unwrap_or_default()
}

fn check_room(out: &[u8], bytes: usize) -> Result<(), TableError> {
    let fits = out.len() + bytes <= MAX_ANSWER_BYTES;
    fits.then_some(()).ok_or(TableError::ReplyTooLarge)
}

fn get_many(
    store: &Store,
    now: Timestamp,
    keys: List<'_>,
    out: &mut Vec<u8>,
) -> Result<(), TableError> {
    // Measured first, so that a refusal costs no copying.
    let values = Vec::from_iter(keys.map(|key| store.get(key, now).map(Entry::value)));
    let lengths = values.iter().map(|value| 5 + value.map_or(0, <[u8]>::len));
    check_room(out, lengths.sum())?;
    out.push(tag::MANY);
    for value in values {
        put_item(out, |out| Reply::Value(value).encode(out));
    }
    Ok(())
}

fn put_keys(cursor: u64, keys: &[&[u8]], out: &mut Vec<u8>) -> Result<(), TableError> {
    check_room(out, keys.iter().map(|key| 4 + key.len()).sum())?;
    out.push(tag::KEYS);
    put_number(out, cursor);
    for key in keys {
        put_item(out, |out| out.extend_from_slice(key));
    }
    Ok(())
}

fn deadline_since(origin: Timestamp, entry: Option<&Entry>) -> Reply<'static> {
    Reply::Integer(match entry.map(Entry::deadline) {
        None => -2,
        Some(None) => -1,
        Some(Some(deadline)) => (deadline - origin).as_millis() as i64,
    })
}

/// Returns the next cursor and the matching keys.
///
/// A cursor is a position in the order of hashes, which no growth or restore
/// changes. It cannot point between keys of one position, so a step takes all
/// of those or none.
fn scan<'a>(
    store: &'a Store,
    now: Timestamp,
    cursor: u64,
    count: u64,
    pattern: &[u8],
    total_work: &mut u64,
) -> (u64, Vec<&'a [u8]>) {
    let count = count.clamp(1, SCAN_KEYS);
    let (mut keys, mut seen, mut work, mut latest) = (Vec::new(), 0, 0, cursor);
    let next = store.scan(cursor, |hash, entry| {
        if (seen >= count || work >= SCAN_WORK) && hash.position() != latest {
            return ControlFlow::Break(hash.position());
        }
        latest = hash.position();
        seen += 1;
        work += entry.key().len() * pattern.len();
        if entry.is_live(now) && glob::matches(pattern, entry.key()) {
            keys.push(entry.key());
        }
        ControlFlow::Continue(())
    });
    *total_work += KEY_WORK * seen + work as u64;
    (next.unwrap_or(0), keys)
}
