//! What surrounds typed values in a run. It is a format, which `docs/contributing/formats.md` describes.

use bytes::{Buf, BufMut};

use super::codec::{Codec, CodecError};
use super::machine::Schema;
use crate::types::{StreamPosition, Version};

const VALUE: u8 = 0;
const MALFORMED: u8 = 1;
const TOO_NEW: u8 = 2;
const SKIPPED: u8 = 3;

/// Leads a version that does not fit one byte.
const LONG_VERSION: u8 = 0;

/// Why an item has had no effect, on any replica.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Rejection {
    Malformed,
    /// It needs a later version than this one, which is in effect.
    TooNew(Version),
    Skipped,
}

#[inline]
pub fn put_command<S: Schema>(command: &S::Command, out: &mut Vec<u8>) -> Result<(), CodecError> {
    match S::version_of(command).max(1) {
        short @ ..=0xff => out.push(short as u8),
        long => {
            out.push(LONG_VERSION);
            out.put_u32_le(long);
        }
    }
    S::Codec::encode(command, out)
}

/// The version that a command says it needs, and its own bytes.
#[inline]
pub fn split_command(item: &[u8]) -> Option<(Version, &[u8])> {
    match *item {
        [LONG_VERSION, ref rest @ ..] => {
            let (long, rest) = rest.split_first_chunk()?;
            Some((Version(u32::from_le_bytes(*long)), rest))
        }
        [short, ref rest @ ..] => Some((Version(short.into()), rest)),
        [] => None,
    }
}

/// An empty item asks for the position alone.
pub fn put_query<S: Schema>(query: &S::Query, out: &mut Vec<u8>) -> Result<(), CodecError> {
    out.push(VALUE);
    S::Codec::encode(query, out)
}

/// A reply such as `()` stays empty, which costs a replica next to nothing.
#[inline]
pub(super) fn put_reply<S: Schema>(reply: &S::Reply, out: &mut Vec<u8>) -> Result<(), CodecError> {
    if size_of::<S::Reply>() > 0 {
        out.push(VALUE);
        return S::Codec::encode(reply, out);
    }
    let mut bytes = Vec::new();
    S::Codec::encode(reply, &mut bytes)?;
    if !bytes.is_empty() {
        out.push(VALUE);
        out.append(&mut bytes);
    }
    Ok(())
}

/// The answer's own bytes follow.
pub(super) fn begin_answer(position: StreamPosition, out: &mut Vec<u8>) {
    out.push(VALUE);
    out.extend(position.to_bytes());
}

#[cold]
pub(super) fn put_rejection(rejection: Rejection, out: &mut Vec<u8>) {
    match rejection {
        Rejection::Malformed => out.push(MALFORMED),
        Rejection::Skipped => out.push(SKIPPED),
        Rejection::TooNew(Version(current)) => {
            out.push(TOO_NEW);
            out.put_u32_le(current);
        }
    }
}

/// A reply's own bytes.
#[inline]
pub fn open_reply(item: &[u8]) -> Result<&[u8], Rejection> {
    match *item {
        [] => Ok(item),
        [VALUE, ref rest @ ..] => Ok(rest),
        [SKIPPED] => Err(Rejection::Skipped),
        [TOO_NEW, ref rest @ ..] if let Ok(current) = { rest }.try_get_u32_le() => {
            Err(Rejection::TooNew(Version(current)))
        }
        _ => Err(Rejection::Malformed),
    }
}

/// The position of the state that has answered, and the answer's own bytes.
pub fn open_answer(item: &[u8]) -> Result<(StreamPosition, &[u8]), Rejection> {
    let (position, rest) = (open_reply(item)?.split_first_chunk()).ok_or(Rejection::Malformed)?;
    Ok((StreamPosition::from_bytes(*position), rest))
}
