//! The bytes of an operation's options.

use baton_tuning::ShardId;

use super::{key, put_two, value};
use crate::codec::{List, Reader, put_bytes, put_number, put_signed};
use crate::error::TableError;
use crate::op::{
    Eval, ExpireIf, Expiry, Placement, Script, SetIf, SubsequenceForm, Transfer, When,
};
use crate::redis::output::Protocol;
use crate::store::scripts::Digest;

impl<'a> SetIf<'a> {
    pub(super) fn encode(self, out: &mut Vec<u8>) {
        match self {
            Self::Always => out.push(0),
            Self::Absent => out.push(1),
            Self::Present => out.push(2),
            Self::Equal(expected) => put_two(out, 3, expected, &[]),
        }
    }

    pub(super) fn decode(input: &mut Reader<'a>) -> Result<Self, TableError> {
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
    pub(super) fn encode(self, out: &mut Vec<u8>) {
        let (tag, millis) = match self {
            Self::In(millis) => (0, millis),
            Self::At(millis) => (1, millis),
        };
        out.push(tag);
        put_signed(out, millis);
    }

    pub(super) fn decode(tag: u8, input: &mut Reader<'_>) -> Result<Self, TableError> {
        match tag {
            0 => input.signed().map(Self::In),
            1 => input.signed().map(Self::At),
            _ => Err(TableError::Malformed),
        }
    }
}

impl Expiry {
    pub(super) fn encode(self, out: &mut Vec<u8>) {
        match self {
            Self::Set(when) => when.encode(out),
            Self::Never => out.push(2),
            Self::Keep => out.push(3),
        }
    }

    pub(super) fn decode(input: &mut Reader<'_>) -> Result<Self, TableError> {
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

    pub(super) fn decode(input: &mut Reader<'_>) -> Result<Self, TableError> {
        let code = input.byte()?;
        let found = Self::ALL.into_iter().find(|known| *known as u8 == code);
        found.ok_or(TableError::Malformed)
    }
}

impl<'a> Transfer<'a> {
    pub(super) fn encode(self, code: u8, out: &mut Vec<u8>) {
        out.push(code);
        put_two(out, self.may_replace.into(), self.from, self.to);
    }

    pub(super) fn decode(input: &mut Reader<'a>) -> Result<Self, TableError> {
        Ok(Self {
            may_replace: input.flag()?,
            from: key(input.bytes()?)?,
            to: key(input.rest())?,
        })
    }
}

impl SubsequenceForm {
    pub(super) fn encode(self, out: &mut Vec<u8>) {
        match self {
            Self::Text => out.push(0),
            Self::Length => out.push(1),
            Self::Matches {
                least,
                with_lengths,
            } => {
                out.extend([2, with_lengths.into()]);
                put_number(out, least);
            }
        }
    }

    pub(super) fn decode(input: &mut Reader<'_>) -> Result<Self, TableError> {
        match input.byte()? {
            0 => Ok(Self::Text),
            1 => Ok(Self::Length),
            2 => Ok(Self::Matches {
                with_lengths: input.flag()?,
                least: input.number()?,
            }),
            _ => Err(TableError::Malformed),
        }
    }
}

pub(super) fn protocol(input: &mut Reader<'_>) -> Result<Protocol, TableError> {
    match input.byte()? {
        2 => Ok(Protocol::Resp2),
        3 => Ok(Protocol::Resp3),
        _ => Err(TableError::Malformed),
    }
}

impl<'a> Eval<'a> {
    pub(super) fn encode(&self, out: &mut Vec<u8>) {
        match self.script {
            Script::Source(source) => put_two(out, 0, source, &[]),
            Script::Cached(digest) => put_two(out, 1, &digest.0, &[]),
        }
        out.extend([self.may_write.into(), self.protocol as u8]);
        put_number(out, self.placement.shard.get().into());
        put_number(out, self.placement.shards.into());
        put_bytes(out, self.keys.as_bytes());
        out.extend_from_slice(self.args.as_bytes());
    }

    pub(super) fn decode(input: &mut Reader<'a>) -> Result<Self, TableError> {
        let short = |number| u16::try_from(number).map_err(|_| TableError::Malformed);
        Ok(Self {
            script: match input.flag()? {
                false => Script::Source(value(input.bytes()?)?),
                true => Script::Cached(Digest::decode(input.bytes()?)?),
            },
            may_write: input.flag()?,
            protocol: protocol(input)?,
            placement: Placement {
                shard: ShardId::new(short(input.number()?)?),
                shards: short(input.number()?)?,
            },
            keys: List::decode(input.bytes()?)?,
            args: List::decode(input.rest())?,
        })
    }
}
