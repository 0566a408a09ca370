//! The table's semantics, written as plainly as possible.

use std::collections::BTreeMap;

use super::*;
use crate::codec::put_item;
use crate::reply::tag;

#[derive(Clone, Default)]
pub struct Model {
    /// Each live key's value and deadline.
    pub keys: BTreeMap<Vec<u8>, (Vec<u8>, Option<i64>)>,
    /// How often anything has happened to each key.
    pub touches: BTreeMap<Vec<u8>, u64>,
    now: i64,
}

impl Model {
    pub fn move_to(&mut self, now: Timestamp) {
        self.now = now.as_millis() as i64;
        self.remove_all(|deadline, now| deadline.is_some_and(|deadline| deadline < now));
    }

    /// The expected answer, for the operations whose answer is not opaque.
    pub fn apply(&mut self, op: Op<'_>) -> Vec<u8> {
        let reply = match op {
            Op::Get { key } => Reply::Value(self.value(key)),
            Op::GetMany { keys } => return self.many(keys.map(|key| Op::Get { key })),
            Op::Exists { keys } => number(keys.filter(|key| self.keys.contains_key(*key)).count()),
            Op::ValueLen { key } => number(self.value(key).unwrap_or_default().len()),
            Op::TimeToLive { key } => self.deadline_since(key, self.now),
            Op::Deadline { key } => self.deadline_since(key, 0),
            Op::Len => number(self.keys.len()),
            Op::Set { key, value } => self.put(key, value, None, Reply::Done),
            Op::SetWith {
                key,
                value,
                condition,
                expiry,
                get,
            } => {
                return self.set_with(key, value, condition, expiry, get);
            }
            Op::SetMany { pairs } => {
                self.many(pairs.pairs().map(|(key, value)| Op::Set { key, value }));
                Reply::Done
            }
            Op::Delete { key } => number(self.remove(key)),
            Op::DeleteMany { keys } => number(keys.map(|key| self.remove(key)).sum()),
            Op::DeleteIfEqual { key, expected } if self.value(key) == Some(expected) => {
                number(self.remove(key))
            }
            Op::Take { key } => {
                let old = self.apply(Op::Get { key });
                self.remove(key);
                return old;
            }
            Op::Add { key, amount } => self.add(key, amount),
            Op::Append { key, suffix } => {
                let value = [self.value(key).unwrap_or_default(), suffix].concat();
                self.put(key, &value, self.deadline(key), number(value.len()))
            }
            Op::Expire {
                key,
                when,
                condition,
            } => self.expire(key, when, condition),
            Op::Persist { key } if self.deadline(key).is_some() => self.retime(key, None),
            Op::DeleteIfEqual { .. } | Op::Persist { .. } => number(0),
            Op::Flush => {
                self.remove_all(|_, _| true);
                Reply::Done
            }
            Op::Transaction { ops, .. } => {
                return self
                    .many(ops.map(|op| Op::decode(op, crate::op::OpSet::FirstLevel).unwrap()));
            }
            Op::Digest | Op::Scan { .. } | Op::Watch { .. } => panic!("{op:?} is opaque"),
            _ => unreachable!("the model has only the first level's operations"),
        };
        encoded(reply)
    }

    fn many<'a>(&mut self, ops: impl Iterator<Item = Op<'a>>) -> Vec<u8> {
        let mut out = vec![tag::MANY];
        ops.for_each(|op| put_item(&mut out, |out| out.extend(self.apply(op))));
        out
    }

    fn value(&self, key: &[u8]) -> Option<&[u8]> {
        self.keys.get(key).map(|(value, _)| value.as_slice())
    }

    fn deadline(&self, key: &[u8]) -> Option<i64> {
        self.keys.get(key)?.1
    }

    fn deadline_since(&self, key: &[u8], origin: i64) -> Reply<'static> {
        let without = if self.keys.contains_key(key) { -1 } else { -2 };
        Reply::Integer(self.deadline(key).map_or(without, |at| at - origin))
    }

    fn absolute(&self, when: When) -> i64 {
        match when {
            When::In(millis) => self.now + millis,
            When::At(millis) => millis,
        }
    }

    fn put<R>(&mut self, key: &[u8], value: &[u8], deadline: Option<i64>, reply: R) -> R {
        *self.touches.entry(key.to_vec()).or_default() += 1;
        self.keys.insert(key.to_vec(), (value.to_vec(), deadline));
        if deadline.is_some_and(|deadline| deadline < self.now) {
            self.remove(key);
        }
        reply
    }

    fn remove(&mut self, key: &[u8]) -> usize {
        let removed = self.keys.remove(key).iter().count();
        *self.touches.entry(key.to_vec()).or_default() += removed as u64;
        removed
    }

    fn remove_all(&mut self, is_gone: impl Fn(Option<i64>, i64) -> bool) {
        for (key, _) in self
            .keys
            .extract_if(.., |_, (_, deadline)| is_gone(*deadline, self.now))
        {
            *self.touches.entry(key).or_default() += 1;
        }
    }

    fn set_with(
        &mut self,
        key: &[u8],
        value: &[u8],
        condition: SetIf<'_>,
        expiry: Expiry,
        get: bool,
    ) -> Vec<u8> {
        let deadline = match expiry {
            Expiry::Never => None,
            Expiry::Keep => self.deadline(key),
            Expiry::Set(When::In(millis) | When::At(millis)) if millis <= 0 => {
                return encoded(Reply::Error(TableError::InvalidExpiry));
            }
            Expiry::Set(when) => Some(self.absolute(when)),
        };
        let old = self.value(key);
        let writes = match (condition, old) {
            (SetIf::Always, _) | (SetIf::Absent, None) | (SetIf::Present, Some(_)) => true,
            (SetIf::Equal(expected), Some(old)) => expected == old,
            _ => false,
        };
        let answer = encoded(if get {
            Reply::Value(old)
        } else {
            Reply::Swapped(writes)
        });
        if writes {
            self.put(key, value, deadline, answer)
        } else {
            answer
        }
    }

    fn add(&mut self, key: &[u8], amount: i64) -> Reply<'static> {
        let text = String::from_utf8_lossy(self.value(key).unwrap_or(b"0"));
        let Some(old) = text
            .parse::<i64>()
            .ok()
            .filter(|old| old.to_string() == text)
        else {
            return Reply::Error(TableError::NotAnInteger);
        };
        match old.checked_add(amount) {
            Some(sum) => self.put(
                key,
                sum.to_string().as_bytes(),
                self.deadline(key),
                Reply::Integer(sum),
            ),
            None => Reply::Error(TableError::Overflow),
        }
    }

    fn expire(&mut self, key: &[u8], when: When, condition: ExpireIf) -> Reply<'static> {
        let (new, old) = (self.absolute(when), self.deadline(key).unwrap_or(i64::MAX));
        let applies = match condition {
            ExpireIf::Always => true,
            ExpireIf::NoDeadline => old == i64::MAX,
            ExpireIf::HasDeadline => old < i64::MAX,
            ExpireIf::Later => new > old,
            ExpireIf::Earlier => new < old,
            ExpireIf::HasDeadlineAndEarlier => new < old && old < i64::MAX,
        };
        match applies && self.keys.contains_key(key) {
            false => number(0),
            true if new <= self.now => number(self.remove(key)),
            true => self.retime(key, Some(new)),
        }
    }

    fn retime(&mut self, key: &[u8], deadline: Option<i64>) -> Reply<'static> {
        let value = self.keys[key].0.clone();
        self.put(key, &value, deadline, number(1))
    }
}

fn number(count: usize) -> Reply<'static> {
    Reply::Integer(count as i64)
}

fn encoded(reply: Reply<'_>) -> Vec<u8> {
    let mut out = Vec::new();
    reply.encode(&mut out);
    out
}
