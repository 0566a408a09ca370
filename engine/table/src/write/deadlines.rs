//! The writes that set or remove a deadline.

use baton_core::Timestamp;

use super::keyspace::Keyspace;
use crate::error::TableError;
use crate::op::{ExpireIf, Expiry, When};
use crate::read::put_value;
use crate::store::Entry;
use crate::store::stream::Change;

/// The deadline that `expiry` leaves on `key`.
pub(super) fn after(
    keys: &Keyspace<'_>,
    key: &[u8],
    expiry: Expiry,
) -> Result<Option<Timestamp>, TableError> {
    match expiry {
        Expiry::Never => Ok(None),
        Expiry::Keep => Ok(keys.get(key).and_then(Entry::deadline)),
        Expiry::Set(When::In(..=0) | When::At(..=0)) => Err(TableError::InvalidExpiry),
        Expiry::Set(when) => when.resolve(keys.now).map(Some),
    }
}

pub(super) fn expire(
    keys: &mut Keyspace<'_>,
    key: &[u8],
    when: When,
    condition: ExpireIf,
) -> Result<bool, TableError> {
    let deadline = when.resolve(keys.now)?;
    let allows = |entry: &&Entry| condition.allows(entry.deadline(), deadline);
    let Some(entry) = keys.get(key).filter(allows) else {
        return Ok(false);
    };
    if deadline <= keys.now {
        keys.delete(key);
    } else {
        keys.put(
            key,
            entry.clone().value(),
            Some(deadline),
            &[Change::Expire],
        );
    }
    Ok(true)
}

pub(super) fn persist(keys: &mut Keyspace<'_>, key: &[u8]) -> bool {
    let Some(entry) = keys.get(key).filter(|entry| entry.deadline().is_some()) else {
        return false;
    };
    keys.put(key, entry.clone().value(), None, &[Change::Persist]);
    true
}

pub(super) fn get_and_expire(
    keys: &mut Keyspace<'_>,
    key: &[u8],
    expiry: Option<Expiry>,
    out: &mut Vec<u8>,
) -> Result<(), TableError> {
    let Some(entry) = keys.get(key) else {
        return put_value(None, out);
    };
    let expiry = expiry.ok_or(TableError::NotAnInteger)?;
    after(keys, key, expiry)?;
    put_value(Some(entry), out)?;
    match expiry {
        Expiry::Keep => {}
        Expiry::Never => _ = persist(keys, key),
        Expiry::Set(when) => _ = expire(keys, key, when, ExpireIf::Always)?,
    }
    Ok(())
}

impl ExpireIf {
    fn allows(self, old: Option<Timestamp>, new: Timestamp) -> bool {
        match self {
            Self::Always => true,
            Self::NoDeadline => old.is_none(),
            Self::HasDeadline => old.is_some(),
            Self::Later => old.is_some_and(|old| new > old),
            Self::Earlier => old.is_none_or(|old| new < old),
            Self::HasDeadlineAndEarlier => old.is_some_and(|old| new < old),
        }
    }
}

impl When {
    /// The absolute time. One before the epoch becomes the epoch, which is as past.
    fn resolve(self, now: Timestamp) -> Result<Timestamp, TableError> {
        let millis = match self {
            Self::In(millis) => millis.checked_add_unsigned(now.as_millis()),
            Self::At(millis) => Some(millis),
        };
        let millis = millis.ok_or(TableError::InvalidExpiry)?;
        Ok(Timestamp::from_millis(millis.max(0) as u64))
    }
}
