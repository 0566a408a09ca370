//! An operation's bytes: an opcode, then the fields, the last without a length.

mod fields;
pub(crate) mod opcode;

use crate::codec::{List, Reader, put_bytes, put_number, put_signed};
use crate::error::{MAX_KEY_BYTES, MAX_PATTERN_BYTES, MAX_VALUE_BYTES, TableError};
use crate::op::{Eval, ExpireIf, Expiry, Op, OpSet, SetIf, SubsequenceForm, Transfer, When};
use crate::store::scripts::Retention;
use crate::store::stream::{Classes, Message};

impl<'a> Op<'a> {
    /// Appends the operation's bytes to `out`.
    #[inline]
    pub fn encode(&self, out: &mut Vec<u8>) {
        match *self {
            Self::Get { key } => put_one(out, opcode::GET, key),
            Self::GetMany { ref keys } => put_one(out, opcode::GET_MANY, keys.as_bytes()),
            Self::Exists { ref keys } => put_one(out, opcode::EXISTS, keys.as_bytes()),
            Self::ValueLen { key } => put_one(out, opcode::VALUE_LEN, key),
            Self::TimeToLive { key } => put_one(out, opcode::TIME_TO_LIVE, key),
            Self::Deadline { key } => put_one(out, opcode::DEADLINE, key),
            Self::Len => out.push(opcode::LEN),
            Self::Digest => out.push(opcode::DIGEST),
            Self::Scan {
                cursor,
                count,
                pattern,
            } => {
                out.push(opcode::SCAN);
                put_number(out, cursor);
                put_number(out, count);
                out.extend_from_slice(pattern);
            }
            Self::Watch { key } => put_one(out, opcode::WATCH, key),
            Self::GetRange { key, start, end } => {
                put_two(out, opcode::GET_RANGE, key, &[]);
                put_signed(out, start);
                put_signed(out, end);
            }
            Self::AnyKey { cursor } => {
                out.push(opcode::ANY_KEY);
                put_number(out, cursor);
            }
            Self::CommonSubsequence {
                keys,
                form,
                protocol,
            } => {
                out.push(opcode::COMMON_SUBSEQUENCE);
                form.encode(out);
                put_two(out, protocol as u8, keys[0], keys[1]);
            }
            Self::Time => out.push(opcode::TIME),
            Self::NextEvent => out.push(opcode::NEXT_EVENT),
            Self::GetNotifications => out.push(opcode::GET_NOTIFICATIONS),
            Self::HasScripts { ref digests } => {
                put_one(out, opcode::HAS_SCRIPTS, digests.as_bytes())
            }
            Self::Set { key, value } => put_two(out, opcode::SET, key, value),
            Self::SetWith {
                key,
                value,
                condition,
                expiry,
                get,
            } => {
                out.push(opcode::SET_WITH);
                put_bytes(out, key);
                condition.encode(out);
                expiry.encode(out);
                put_one(out, u8::from(get), value);
            }
            Self::SetMany { ref pairs } => put_one(out, opcode::SET_MANY, pairs.as_bytes()),
            Self::Delete { key } => put_one(out, opcode::DELETE, key),
            Self::DeleteMany { ref keys } => put_one(out, opcode::DELETE_MANY, keys.as_bytes()),
            Self::DeleteIfEqual { key, expected } => {
                put_two(out, opcode::DELETE_IF_EQUAL, key, expected);
            }
            Self::Take { key } => put_one(out, opcode::TAKE, key),
            Self::Add { key, amount } => {
                out.push(opcode::ADD);
                put_bytes(out, key);
                put_signed(out, amount);
            }
            Self::Append { key, suffix } => put_two(out, opcode::APPEND, key, suffix),
            Self::Expire {
                key,
                when,
                condition,
            } => {
                out.push(opcode::EXPIRE);
                put_bytes(out, key);
                when.encode(out);
                out.push(condition as u8);
            }
            Self::Persist { key } => put_one(out, opcode::PERSIST, key),
            Self::Flush => out.push(opcode::FLUSH),
            Self::GetAndExpire { key, expiry } => {
                put_two(out, opcode::GET_AND_EXPIRE, key, &[]);
                expiry.into_iter().for_each(|it| it.encode(out));
            }
            Self::AddFloat { key, amount } => put_two(out, opcode::ADD_FLOAT, key, amount),
            Self::SetRange { key, offset, patch } => {
                put_two(out, opcode::SET_RANGE, key, &[]);
                put_number(out, offset);
                out.extend_from_slice(patch);
            }
            Self::SetManyIfAbsent { ref pairs } => {
                put_one(out, opcode::SET_MANY_IF_ABSENT, pairs.as_bytes())
            }
            Self::Rename(transfer) => transfer.encode(opcode::RENAME, out),
            Self::Copy(transfer) => transfer.encode(opcode::COPY, out),
            Self::Publish(message) => {
                out.push(opcode::PUBLISH);
                message.encode(out);
            }
            Self::SetNotifications(classes) => {
                out.push(opcode::SET_NOTIFICATIONS);
                classes.encode(out);
            }
            Self::LoadScript { source, retention } => {
                out.push(opcode::LOAD_SCRIPT);
                put_one(out, retention as u8, source);
            }
            Self::FlushScripts => out.push(opcode::FLUSH_SCRIPTS),
            Self::Eval(ref eval) => {
                out.push(opcode::EVAL);
                eval.encode(out);
            }
            Self::Transaction {
                ref watches,
                ref ops,
            } => put_two(out, opcode::TRANSACTION, watches.as_bytes(), ops.as_bytes()),
        }
    }

    /// The operation's bytes.
    #[cfg(test)]
    pub fn to_vec(&self) -> Vec<u8> {
        let mut out = Vec::new();
        self.encode(&mut out);
        out
    }

    /// Checks the form and the limits of the whole operation, so that none
    /// stops half done.
    pub(crate) fn decode(bytes: &'a [u8], set: OpSet) -> Result<Self, TableError> {
        let mut input = Reader(bytes);
        let op = match input.byte()? {
            code if opcode::set_of(code) > set => return Err(TableError::Malformed),
            opcode::GET => key(input.rest()).map(|key| Self::Get { key })?,
            opcode::GET_MANY => keys(input.rest()).map(|keys| Self::GetMany { keys })?,
            opcode::EXISTS => keys(input.rest()).map(|keys| Self::Exists { keys })?,
            opcode::VALUE_LEN => key(input.rest()).map(|key| Self::ValueLen { key })?,
            opcode::TIME_TO_LIVE => key(input.rest()).map(|key| Self::TimeToLive { key })?,
            opcode::DEADLINE => key(input.rest()).map(|key| Self::Deadline { key })?,
            opcode::LEN => Self::Len,
            opcode::DIGEST => Self::Digest,
            opcode::SCAN => Self::Scan {
                cursor: input.number()?,
                count: input.number()?,
                pattern: within(input.rest(), MAX_PATTERN_BYTES, TableError::PatternTooLarge)?,
            },
            opcode::WATCH => key(input.rest()).map(|key| Self::Watch { key })?,
            opcode::GET_RANGE => Self::GetRange {
                key: key(input.bytes()?)?,
                start: input.signed()?,
                end: input.signed()?,
            },
            opcode::ANY_KEY => input.number().map(|cursor| Self::AnyKey { cursor })?,
            opcode::COMMON_SUBSEQUENCE => Self::CommonSubsequence {
                form: SubsequenceForm::decode(&mut input)?,
                protocol: fields::protocol(&mut input)?,
                keys: [key(input.bytes()?)?, key(input.rest())?],
            },
            opcode::TIME => Self::Time,
            opcode::NEXT_EVENT => Self::NextEvent,
            opcode::GET_NOTIFICATIONS => Self::GetNotifications,
            opcode::HAS_SCRIPTS => {
                List::decode(input.rest()).map(|digests| Self::HasScripts { digests })?
            }
            opcode::SET => Self::Set {
                key: key(input.bytes()?)?,
                value: value(input.rest())?,
            },
            opcode::SET_WITH => Self::SetWith {
                key: key(input.bytes()?)?,
                condition: SetIf::decode(&mut input)?,
                expiry: Expiry::decode(&mut input)?,
                get: input.flag()?,
                value: value(input.rest())?,
            },
            opcode::SET_MANY => pairs(input.rest()).map(|pairs| Self::SetMany { pairs })?,
            opcode::DELETE => key(input.rest()).map(|key| Self::Delete { key })?,
            opcode::DELETE_MANY => keys(input.rest()).map(|keys| Self::DeleteMany { keys })?,
            opcode::DELETE_IF_EQUAL => Self::DeleteIfEqual {
                key: key(input.bytes()?)?,
                expected: value(input.rest())?,
            },
            opcode::TAKE => key(input.rest()).map(|key| Self::Take { key })?,
            opcode::ADD => Self::Add {
                key: key(input.bytes()?)?,
                amount: input.signed()?,
            },
            opcode::APPEND => Self::Append {
                key: key(input.bytes()?)?,
                suffix: value(input.rest())?,
            },
            opcode::EXPIRE => Self::Expire {
                key: key(input.bytes()?)?,
                when: When::decode(input.byte()?, &mut input)?,
                condition: ExpireIf::decode(&mut input)?,
            },
            opcode::PERSIST => key(input.rest()).map(|key| Self::Persist { key })?,
            opcode::FLUSH => Self::Flush,
            opcode::GET_AND_EXPIRE => Self::GetAndExpire {
                key: key(input.bytes()?)?,
                expiry: (!input.0.is_empty())
                    .then(|| Expiry::decode(&mut input))
                    .transpose()?,
            },
            opcode::ADD_FLOAT => Self::AddFloat {
                key: key(input.bytes()?)?,
                amount: input.rest(),
            },
            opcode::SET_RANGE => Self::SetRange {
                key: key(input.bytes()?)?,
                offset: input.number()?,
                patch: value(input.rest())?,
            },
            opcode::SET_MANY_IF_ABSENT => {
                pairs(input.rest()).map(|pairs| Self::SetManyIfAbsent { pairs })?
            }
            opcode::RENAME => Self::Rename(Transfer::decode(&mut input)?),
            opcode::COPY => Self::Copy(Transfer::decode(&mut input)?),
            opcode::PUBLISH => {
                let message = Message::decode(input.rest())?;
                key(message.channel).and(value(message.payload))?;
                Self::Publish(message)
            }
            opcode::SET_NOTIFICATIONS => Self::SetNotifications(Classes::decode(&mut input)?),
            opcode::LOAD_SCRIPT => Self::LoadScript {
                retention: Retention::decode(&mut input)?,
                source: value(input.rest())?,
            },
            opcode::FLUSH_SCRIPTS => Self::FlushScripts,
            opcode::EVAL => Self::Eval(Eval::decode(&mut input)?),
            opcode::TRANSACTION => Self::Transaction {
                watches: pairs(input.bytes()?)?,
                ops: ops(input.rest(), set)?,
            },
            _ => return Err(TableError::Malformed),
        };
        input.finish().map(|()| op)
    }
}

/// The key and value of a well-formed [`Op::Set`], the one operation that is
/// worth a short cut past [`Op::decode`].
#[inline(always)]
pub(crate) fn decode_set(bytes: &[u8]) -> Option<(&[u8], &[u8])> {
    let mut input = Reader(bytes.strip_prefix(&[opcode::SET])?);
    Some((input.bytes().and_then(key).ok()?, value(input.rest()).ok()?))
}

#[inline]
fn put_one(out: &mut Vec<u8>, tag: u8, last: &[u8]) {
    out.push(tag);
    out.extend_from_slice(last);
}

#[inline]
fn put_two(out: &mut Vec<u8>, tag: u8, first: &[u8], last: &[u8]) {
    out.push(tag);
    put_bytes(out, first);
    out.extend_from_slice(last);
}

#[inline]
fn within(bytes: &[u8], limit: usize, error: TableError) -> Result<&[u8], TableError> {
    (bytes.len() <= limit).then_some(bytes).ok_or(error)
}

#[inline]
pub(crate) fn key(bytes: &[u8]) -> Result<&[u8], TableError> {
    within(bytes, MAX_KEY_BYTES, TableError::KeyTooLarge)
}

#[inline]
pub(crate) fn value(bytes: &[u8]) -> Result<&[u8], TableError> {
    within(bytes, MAX_VALUE_BYTES, TableError::ValueTooLarge)
}

fn keys(bytes: &[u8]) -> Result<List<'_>, TableError> {
    let list = List::decode(bytes)?;
    list.clone().try_for_each(|item| key(item).map(drop))?;
    Ok(list)
}

fn pairs(bytes: &[u8]) -> Result<List<'_>, TableError> {
    let list = List::decode(bytes)?;
    let mut items = list.clone();
    while let Some(first) = items.next() {
        key(first)?;
        value(items.next().ok_or(TableError::Malformed)?)?;
    }
    Ok(list)
}

fn ops(bytes: &[u8], set: OpSet) -> Result<List<'_>, TableError> {
    let list = List::decode(bytes)?;
    for op in list.clone() {
        // Refused before it is decoded, or deep nesting would overflow the stack.
        if op.first() == Some(&opcode::TRANSACTION) {
            return Err(TableError::Malformed);
        }
        Op::decode(op, set)?;
    }
    Ok(list)
}
