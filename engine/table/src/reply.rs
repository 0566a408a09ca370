//! What the table answers: a tag byte, then the fields.

use crate::codec::{List, Reader, put_number, put_signed};
use crate::error::TableError;
use crate::redis::output::{Output, Protocol};

/// These numbers are part of the wire format, and sessions keep them in snapshots.
pub(crate) mod tag {
    pub const DONE: u8 = 0;
    pub const ABSENT: u8 = 1;
    pub const VALUE: u8 = 2;
    pub const INTEGER: u8 = 3;
    pub const NOT_SWAPPED: u8 = 4;
    pub const SWAPPED: u8 = 5;
    pub const DIGEST: u8 = 6;
    pub const ERROR: u8 = 7;
    pub const MANY: u8 = 8;
    pub const KEYS: u8 = 9;
    pub const TOKEN: u8 = 10;
    pub const ABORTED: u8 = 11;
    pub const PROGRESS: u8 = 12;
    pub const RESP: u8 = 13;
}

/// The answer to a [`Command`](super::Command) or a [`Query`](super::Query).
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Reply<'a> {
    /// The write was made.
    Done,
    /// A key's value, or `None` if it is absent.
    Value(Option<&'a [u8]>),
    /// A count or a sum.
    Integer(i64),
    /// Whether a conditional write was made.
    Swapped(bool),
    /// A hash of everything in the shard's table.
    Digest(u64),
    /// The table refused.
    Error(TableError),
}

/// The bytes given to [`Reply::decode`] are not a reply.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
#[error("not a reply from the table: check that the cluster runs the table, at this version")]
#[non_exhaustive]
pub struct InvalidReply;

impl<'a> Reply<'a> {
    /// Reads the bytes that the table answered with.
    #[inline]
    pub fn decode(bytes: &'a [u8]) -> Result<Self, InvalidReply> {
        match Answer::decode(bytes)? {
            Answer::One(reply) => Ok(reply),
            _ => Err(InvalidReply),
        }
    }

    #[inline]
    pub(crate) fn encode(self, out: &mut Vec<u8>) {
        match self {
            Self::Done => out.push(tag::DONE),
            Self::Value(None) => out.push(tag::ABSENT),
            Self::Value(Some(value)) => {
                out.push(tag::VALUE);
                out.extend_from_slice(value);
            }
            Self::Integer(integer) => {
                out.push(tag::INTEGER);
                put_signed(out, integer);
            }
            Self::Swapped(false) => out.push(tag::NOT_SWAPPED),
            Self::Swapped(true) => out.push(tag::SWAPPED),
            Self::Digest(digest) => {
                out.push(tag::DIGEST);
                put_number(out, digest);
            }
            Self::Error(error) => out.extend_from_slice(&[tag::ERROR, error as u8]),
        }
    }
}

/// What a client of the first release is told in place of `reply`, if it could not decode that.
pub(crate) fn for_first_release(reply: &[u8]) -> Option<&'static [u8]> {
    let substitute = &[tag::ERROR, TableError::ValueTooLarge as u8];
    (reply == [tag::ERROR, TableError::OverQuota as u8]).then_some(substitute)
}

/// The answer to any [`Op`](crate::op::Op).
#[derive(Clone, Debug, PartialEq, Eq)]
#[doc(hidden)]
pub enum Answer<'a> {
    /// A plain reply. Any operation may get [`Reply::Error`].
    One(Reply<'a>),
    /// One encoded `Answer` for each key or operation, in order.
    Many(List<'a>),
    /// A step of a scan, which is over when `cursor` is 0.
    Keys { cursor: u64, keys: List<'a> },
    /// What to put in a transaction's `watches`.
    Token(&'a [u8]),
    /// A watched key changed, so the transaction did nothing.
    Aborted,
    /// One reply as a Redis client gets it.
    Resp(&'a [u8]),
}

/// Appends the answer that is the Redis error `text`.
pub(crate) fn put_redis_error(text: &str, out: &mut Vec<u8>) {
    put_resp(Protocol::default(), out, |resp| resp.error(text));
}

/// Appends the answer that is the reply which `write` makes.
pub(crate) fn put_resp(protocol: Protocol, out: &mut Vec<u8>, write: impl FnOnce(&mut Output)) {
    out.push(tag::RESP);
    Output::append_to(out, protocol, write);
}

#[doc(hidden)]
impl<'a> Answer<'a> {
    #[inline]
    pub fn decode(bytes: &'a [u8]) -> Result<Self, InvalidReply> {
        match bytes {
            [tag::DONE] => Ok(Self::One(Reply::Done)),
            _ => Self::read(Reader(bytes)).map_err(|_| InvalidReply),
        }
    }

    fn read(mut input: Reader<'a>) -> Result<Self, TableError> {
        let answer = match input.byte()? {
            tag::DONE => Self::One(Reply::Done),
            tag::ABSENT => Self::One(Reply::Value(None)),
            tag::VALUE => Self::One(Reply::Value(Some(input.rest()))),
            tag::INTEGER => Self::One(Reply::Integer(input.signed()?)),
            tag::NOT_SWAPPED => Self::One(Reply::Swapped(false)),
            tag::SWAPPED => Self::One(Reply::Swapped(true)),
            tag::DIGEST => Self::One(Reply::Digest(input.number()?)),
            tag::ERROR => {
                let error = TableError::from_code(input.byte()?);
                Self::One(Reply::Error(error.ok_or(TableError::Malformed)?))
            }
            tag::MANY => Self::Many(List::decode(input.rest())?),
            tag::KEYS => Self::Keys {
                cursor: input.number()?,
                keys: List::decode(input.rest())?,
            },
            tag::TOKEN => Self::Token(input.rest()),
            tag::ABORTED => Self::Aborted,
            tag::RESP => Self::Resp(input.rest()),
            _ => return Err(TableError::Malformed),
        };
        input.finish().map(|()| answer)
    }
}
