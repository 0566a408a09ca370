//! The writes that give a key a value.

use super::deadlines;
use super::float::{self, FloatError};
use super::keyspace::Keyspace;
use crate::codec::{List, parse_integer};
use crate::error::{MAX_VALUE_BYTES, TableError};
use crate::op::{Expiry, SetIf, Transfer};
use crate::read::{put_bytes, put_value, value_of};
use crate::reply::{Reply, put_redis_error};
use crate::store::Entry;
use crate::store::stream::Change;

pub(super) fn set_with(
    keys: &mut Keyspace<'_>,
    (key, value): (&[u8], &[u8]),
    condition: SetIf<'_>,
    expiry: Expiry,
    get: bool,
    out: &mut Vec<u8>,
) -> Result<(), TableError> {
    let deadline = deadlines::after(keys, key, expiry)?;
    let old = keys.get(key);
    let is_allowed = condition.allows(old.map(Entry::value));
    if get {
        put_value(old, out)?;
    } else {
        Reply::Swapped(is_allowed).encode(out);
    }
    if is_allowed {
        let changes: &[_] = match expiry {
            Expiry::Set(_) => &[Change::Set, Change::Expire],
            Expiry::Never | Expiry::Keep => &[Change::Set],
        };
        keys.put(key, value, deadline, changes);
    }
    Ok(())
}

pub(super) fn set_many(keys: &mut Keyspace<'_>, pairs: List<'_>) {
    (pairs.pairs()).for_each(|(key, value)| keys.put(key, value, None, &[Change::Set]));
}

pub(super) fn add(keys: &mut Keyspace<'_>, key: &[u8], amount: i64) -> Result<i64, TableError> {
    let old = keys.get(key);
    let number = old.map_or(Some(0), |entry| parse_integer(entry.value()));
    let sum = number.ok_or(TableError::NotAnInteger)?.checked_add(amount);
    let sum = sum.ok_or(TableError::Overflow)?;
    let deadline = old.and_then(Entry::deadline);
    keys.put(
        key,
        itoa::Buffer::new().format(sum).as_bytes(),
        deadline,
        &[Change::Add],
    );
    Ok(sum)
}

pub(super) fn add_float(
    keys: &mut Keyspace<'_>,
    key: &[u8],
    amount: &[u8],
    out: &mut Vec<u8>,
) -> Result<(), TableError> {
    keys.work += float::work(value_of(keys.get(key)), amount);
    let old = keys.get(key);
    match float::add(old.map_or(b"0", Entry::value), amount) {
        Ok(sum) => {
            put_bytes(Some(sum.as_bytes()), out)?;
            keys.put(
                key,
                sum.as_bytes(),
                old.and_then(Entry::deadline),
                &[Change::AddFloat],
            );
        }
        Err(FloatError::NotAFloat) => put_redis_error("ERR value is not a valid float", out),
        Err(FloatError::NotFinite) => {
            put_redis_error("ERR increment would produce NaN or Infinity", out)
        }
    }
    Ok(())
}

pub(super) fn append(
    keys: &mut Keyspace<'_>,
    key: &[u8],
    suffix: &[u8],
) -> Result<usize, TableError> {
    let old = keys.get(key);
    if value_of(old).len() + suffix.len() > MAX_VALUE_BYTES {
        return Err(TableError::ValueTooLarge);
    }
    let value = [value_of(old), suffix].concat();
    keys.put(
        key,
        &value,
        old.and_then(Entry::deadline),
        &[Change::Append],
    );
    Ok(value.len())
}

pub(super) fn set_range(
    keys: &mut Keyspace<'_>,
    key: &[u8],
    offset: u64,
    patch: &[u8],
) -> Result<usize, TableError> {
    let old = keys.get(key);
    if patch.is_empty() {
        return Ok(value_of(old).len());
    }
    if offset > (MAX_VALUE_BYTES - patch.len()) as u64 {
        return Err(TableError::ValueTooLarge);
    }
    let (mut value, end) = (value_of(old).to_vec(), offset as usize + patch.len());
    value.resize(value.len().max(end), 0);
    value[offset as usize..end].copy_from_slice(patch);
    keys.put(
        key,
        &value,
        old.and_then(Entry::deadline),
        &[Change::SetRange],
    );
    Ok(value.len())
}

/// `leaving` is what becomes of the first key, if it goes.
pub(super) fn transfer(
    keys: &mut Keyspace<'_>,
    Transfer {
        from,
        to,
        may_replace,
    }: Transfer<'_>,
    leaving: Option<Change>,
    arriving: Change,
) -> Reply<'static> {
    let Some(entry) = keys.get(from).cloned() else {
        return Reply::Value(None);
    };
    let replaces = keys.get(to).is_some();
    let is_allowed = may_replace || !replaces;
    if is_allowed && from != to {
        // To Redis, a key that is replaced this way is new too.
        let changes: &[_] = if replaces { &[Change::New] } else { &[] };
        keys.put(to, entry.value(), entry.deadline(), changes);
        if let Some(change) = leaving {
            keys.store.remove(from, change, keys.now);
        }
        keys.store.stream.notify(arriving, to);
    }
    Reply::Swapped(is_allowed)
}

impl SetIf<'_> {
    fn allows(self, old: Option<&[u8]>) -> bool {
        match self {
            Self::Always => true,
            Self::Absent => old.is_none(),
            Self::Present => old.is_some(),
            Self::Equal(expected) => old == Some(expected),
        }
    }
}
