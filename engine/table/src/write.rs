//! The operations that change the table.

use baton_core::{Quota, Timestamp};

use crate::codec::{List, parse_integer, put_item};
use crate::error::{MAX_VALUE_BYTES, TableError};
use crate::op::{ExpireIf, Expiry, Op, SetIf, When};
use crate::read::{put_value, read};
use crate::reply::{Reply, tag};
use crate::store::{Entry, Store};

/// Runs an encoded operation, and appends its answer. The quota refuses it as a whole, or not at all.
pub(crate) fn apply(store: &mut Store, now: Timestamp, quota: Quota, op: &[u8], out: &mut Vec<u8>) {
    let start = out.len();
    if let Err(error) = store.within(quota, |store| Writer { store, now }.apply(op, out)) {
        out.truncate(start);
        Reply::Error(error).encode(out);
    }
}

/// The store, at the time of the slot being applied.
struct Writer<'a> {
    store: &'a mut Store,
    now: Timestamp,
}

impl Writer<'_> {
    fn apply(&mut self, command: &[u8], out: &mut Vec<u8>) {
        if let Err(error) = Op::decode(command).and_then(|op| self.run(op, out)) {
            Reply::Error(error).encode(out);
        }
    }

    /// On an error, it changes nothing and appends nothing.
    fn run(&mut self, op: Op<'_>, out: &mut Vec<u8>) -> Result<(), TableError> {
        let reply = match op {
            Op::Set { key, value } => {
                self.put(key, value, None);
                Reply::Done
            }
            Op::SetWith {
                key,
                value,
                condition,
                expiry,
                get,
            } => {
                let deadline = self.deadline_after_set(key, expiry)?;
                let old = self.get(key);
                let is_allowed = condition.allows(old.map(Entry::value));
                if get {
                    put_value(old, out)?;
                } else {
                    Reply::Swapped(is_allowed).encode(out);
                }
                if is_allowed {
                    self.put(key, value, deadline);
                }
                return Ok(());
            }
            Op::SetMany { pairs } => {
                pairs
                    .pairs()
                    .for_each(|(key, value)| self.put(key, value, None));
                Reply::Done
            }
            Op::Delete { key } => count(self.remove(key)),
            Op::DeleteMany { keys } => {
                Reply::Integer(keys.filter(|key| self.remove(key)).count() as i64)
            }
            Op::DeleteIfEqual { key, expected } => {
                count(self.get(key).map(Entry::value) == Some(expected) && self.remove(key))
            }
            Op::Take { key } => {
                put_value(self.get(key), out)?;
                self.remove(key);
                return Ok(());
            }
            Op::Add { key, amount } => Reply::Integer(self.add(key, amount)?),
            Op::Append { key, suffix } => Reply::Integer(self.append(key, suffix)? as i64),
            Op::Expire {
                key,
                when,
                condition,
            } => count(self.expire(key, when, condition)?),
            Op::Persist { key } => count(self.persist(key)),
            Op::Flush => {
                self.store.flush();
                Reply::Done
            }
            Op::Transaction { watches, ops } => return self.transact(watches, ops, out),
            _ => return read(self.store, self.now, op, out),
        };
        reply.encode(out);
        Ok(())
    }

    fn get(&self, key: &[u8]) -> Option<&Entry> {
        self.store.get(key, self.now)
    }

    fn put(&mut self, key: &[u8], value: &[u8], deadline: Option<Timestamp>) {
        self.store.put(key, value, deadline, self.now);
    }

    fn remove(&mut self, key: &[u8]) -> bool {
        self.store.remove(key, self.now)
    }

    fn add(&mut self, key: &[u8], amount: i64) -> Result<i64, TableError> {
        let old = self.get(key);
        let number = old.map_or(Some(0), |entry| parse_integer(entry.value()));
        let sum = number.ok_or(TableError::NotAnInteger)?.checked_add(amount);
        let sum = sum.ok_or(TableError::Overflow)?;
        let deadline = old.and_then(Entry::deadline);
        self.put(key, itoa::Buffer::new().format(sum).as_bytes(), deadline);
        Ok(sum)
    }

    fn append(&mut self, key: &[u8], suffix: &[u8]) -> Result<usize, TableError> {
        let old = self.get(key);
        let prefix = old.map(Entry::value).unwrap_or_default();
        if prefix.len() + suffix.len() > MAX_VALUE_BYTES {
            return Err(TableError::ValueTooLarge);
        }
        let value = [prefix, suffix].concat();
        self.put(key, &value, old.and_then(Entry::deadline));
        Ok(value.len())
    }

    fn deadline_after_set(
        &self,
        key: &[u8],
        expiry: Expiry,
    ) -> Result<Option<Timestamp>, TableError> {
        match expiry {
            Expiry::Never => Ok(None),
            Expiry::Keep => Ok(self.get(key).and_then(Entry::deadline)),
            Expiry::Set(When::In(..=0) | When::At(..=0)) => Err(TableError::InvalidExpiry),
            Expiry::Set(when) => when.resolve(self.now).map(Some),
        }
    }

    fn expire(&mut self, key: &[u8], when: When, condition: ExpireIf) -> Result<bool, TableError> {
        let deadline = when.resolve(self.now)?;
        let allows = |entry: &&Entry| condition.allows(entry.deadline(), deadline);
        let Some(entry) = self.get(key).filter(allows) else {
            return Ok(false);
        };
        if deadline <= self.now {
            self.remove(key);
        } else {
            self.put(key, entry.clone().value(), Some(deadline));
        }
        Ok(true)
    }

    fn persist(&mut self, key: &[u8]) -> bool {
        let Some(entry) = self.get(key).filter(|entry| entry.deadline().is_some()) else {
            return false;
        };
        self.put(key, entry.clone().value(), None);
        true
    }

    fn transact(
        &mut self,
        watches: List<'_>,
        ops: List<'_>,
        out: &mut Vec<u8>,
    ) -> Result<(), TableError> {
        for (key, token) in watches.pairs() {
            let token = token.try_into().map_err(|_| TableError::Malformed)?;
            if !self.store.is_untouched(key, token, self.now) {
                out.push(tag::ABORTED);
                return Ok(());
            }
        }
        out.push(tag::MANY);
        for op in ops {
            put_item(out, |out| self.apply(op, out));
        }
        Ok(())
    }
}

fn count(happened: bool) -> Reply<'static> {
    Reply::Integer(i64::from(happened))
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
