//! The operations that change the keys or publish, each in one step.

mod deadlines;
mod float;
mod keyspace;
mod values;

pub(crate) use self::keyspace::Keyspace;
use crate::error::TableError;
use crate::op::Op;
use crate::read::{put_value, read};
use crate::reply::Reply;
use crate::store::Entry;
use crate::store::stream::Change;

/// Runs one of them, or a read, and appends its answer. On an error, it changes nothing and appends nothing.
pub(crate) fn write(
    keys: &mut Keyspace<'_>,
    op: Op<'_>,
    out: &mut Vec<u8>,
) -> Result<(), TableError> {
    let count = |happened: bool| Reply::Integer(happened.into());
    let reply = match op {
        Op::Set { key, value } => {
            keys.put(key, value, None, &[Change::Set]);
            Reply::Done
        }
        Op::SetWith {
            key,
            value,
            condition,
            expiry,
            get,
        } => {
            return values::set_with(keys, (key, value), condition, expiry, get, out);
        }
        Op::SetMany { pairs } => {
            values::set_many(keys, pairs);
            Reply::Done
        }
        Op::SetManyIfAbsent { pairs } => {
            let are_absent = pairs
                .clone()
                .pairs()
                .all(|(key, _)| keys.get(key).is_none());
            if are_absent {
                values::set_many(keys, pairs);
            }
            Reply::Swapped(are_absent)
        }
        Op::Delete { key } => count(keys.delete(key)),
        Op::DeleteMany { keys: list } => {
            Reply::Integer(list.filter(|key| keys.delete(key)).count() as i64)
        }
        Op::DeleteIfEqual { key, expected } => {
            count(keys.get(key).map(Entry::value) == Some(expected) && keys.delete(key))
        }
        Op::Take { key } => {
            put_value(keys.get(key), out)?;
            keys.delete(key);
            return Ok(());
        }
        Op::Add { key, amount } => Reply::Integer(values::add(keys, key, amount)?),
        Op::AddFloat { key, amount } => return values::add_float(keys, key, amount, out),
        Op::Append { key, suffix } => Reply::Integer(values::append(keys, key, suffix)? as i64),
        Op::SetRange { key, offset, patch } => {
            Reply::Integer(values::set_range(keys, key, offset, patch)? as i64)
        }
        Op::Rename(it) => values::transfer(keys, it, Some(Change::RenameFrom), Change::RenameTo),
        Op::Copy(it) => values::transfer(keys, it, None, Change::CopyTo),
        Op::Expire {
            key,
            when,
            condition,
        } => count(deadlines::expire(keys, key, when, condition)?),
        Op::Persist { key } => count(deadlines::persist(keys, key)),
        Op::GetAndExpire { key, expiry } => {
            return deadlines::get_and_expire(keys, key, expiry, out);
        }
        Op::Flush => {
            keys.store.flush();
            Reply::Done
        }
        Op::Publish(message) => {
            keys.store.stream.publish(message);
            Reply::Done
        }
        Op::SetNotifications(classes) => {
            keys.store.stream.state.classes = classes;
            Reply::Done
        }
        _ => return read(keys.store, keys.now, op, &mut keys.work, out),
    };
    reply.encode(out);
    Ok(())
}
