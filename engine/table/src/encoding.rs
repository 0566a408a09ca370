//! An operation's bytes: an opcode, then the fields, the last without a length.

use crate::codec::{List, Reader, put_bytes, put_number, put_signed};
use crate::error::{MAX_KEY_BYTES, MAX_PATTERN_BYTES, MAX_VALUE_BYTES, TableError};
use crate::op::{ExpireIf, Expiry, Op, SetIf, When};

/// These numbers are in logs on disk: add to them, and never change one.
pub(crate) mod opcode {
    pub const GET: u8 = 1;
    pub const GET_MANY: u8 = 2;
    pub const EXISTS: u8 = 3;
    pub const VALUE_LEN: u8 = 4;
    pub const TIME_TO_LIVE: u8 = 5;
    pub const DEADLINE: u8 = 6;
    pub const LEN: u8 = 7;
    pub const DIGEST: u8 = 8;
    pub const SCAN: u8 = 9;
    pub const WATCH: u8 = 10;

    pub const SET: u8 = 128;
    pub const SET_WITH: u8 = 129;
    pub const SET_MANY: u8 = 130;
    pub const DELETE: u8 = 131;
    pub const DELETE_MANY: u8 = 132;
    pub const DELETE_IF_EQUAL: u8 = 133;
    pub const TAKE: u8 = 134;
    pub const ADD: u8 = 135;
    pub const APPEND: u8 = 136;
    pub const EXPIRE: u8 = 137;
    pub const PERSIST: u8 = 138;
    pub const FLUSH: u8 = 139;
    pub const TRANSACTION: u8 = 140;
    pub const SERIES: u8 = 141;
}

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
    pub(crate) fn decode(bytes: &'a [u8]) -> Result<Self, TableError> {
        let mut input = Reader(bytes);
        let op = match input.byte()? {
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
            opcode::TRANSACTION => Self::Transaction {
                watches: pairs(input.bytes()?)?,
                ops: ops(input.rest())?,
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

fn ops(bytes: &[u8]) -> Result<List<'_>, TableError> {
    let list = List::decode(bytes)?;
    for op in list.clone() {
        // Refused before it is decoded, or deep nesting would overflow the stack.
        if op.first() == Some(&opcode::TRANSACTION) {
            return Err(TableError::Malformed);
        }
        Op::decode(op)?;
    }
    Ok(list)
}

impl<'a> SetIf<'a> {
    fn encode(self, out: &mut Vec<u8>) {
        match self {
            Self::Always => out.push(0),
            Self::Absent => out.push(1),
            Self::Present => out.push(2),
            Self::Equal(expected) => put_two(out, 3, expected, &[]),
        }
    }

    fn decode(input: &mut Reader<'a>) -> Result<Self, TableError> {
        match input.byte()? {
            0 => Ok(Self::Always),
            1 => Ok(Self::Absent),
            2 => Ok(Self::Present),
            3 => Ok(Self::Equal(value(input.bytes()?)?)),
            _ => Err(TableError::Malformed),
        }
    }
}

impl When {
    fn encode(self, out: &mut Vec<u8>) {
        let (tag, millis) = match self {
            Self::In(millis) => (0, millis),
            Self::At(millis) => (1, millis),
        };
        out.push(tag);
        put_signed(out, millis);
    }

    fn decode(tag: u8, input: &mut Reader<'_>) -> Result<Self, TableError> {
        match tag {
            0 => input.signed().map(Self::In),
            1 => input.signed().map(Self::At),
            _ => Err(TableError::Malformed),
        }
    }
}

impl Expiry {
    fn encode(self, out: &mut Vec<u8>) {
        match self {
            Self::Set(when) => when.encode(out),
            Self::Never => out.push(2),
            Self::Keep => out.push(3),
        }
    }

    fn decode(input: &mut Reader<'_>) -> Result<Self, TableError> {
        match input.byte()? {
            2 => Ok(Self::Never),
            3 => Ok(Self::Keep),
            tag => When::decode(tag, input).map(Self::Set),
        }
    }
}

impl ExpireIf {
    pub(crate) const ALL: [Self; 6] = [
        Self::Always,
        Self::NoDeadline,
        Self::HasDeadline,
        Self::Later,
        Self::Earlier,
        Self::HasDeadlineAndEarlier,
    ];

    fn decode(input: &mut Reader<'_>) -> Result<Self, TableError> {
        let code = input.byte()?;
        let found = Self::ALL.into_iter().find(|known| *known as u8 == code);
        found.ok_or(TableError::Malformed)
    }
}
