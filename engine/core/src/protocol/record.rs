//! What a replica writes to its log: a fixed head, then the batch if any.

use std::borrow::Cow;

use baton_codec::Frame;
use baton_tuning::NodeId;
use bytes::{Buf, BufMut};

use super::healing::Summary;
use super::peer::Accept;
use crate::types::{Batch, Epoch, Level, Mark, Round, Slot};

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Record {
    Promise(Round),
    /// A vote, which is also a promise of its round.
    Vote(Accept, Order),
    /// A decided value that came from a peer. A barrier also opens its epoch.
    Learned {
        slot: Slot,
        batch: Batch,
    },
    /// The last mark of a round, which no later vote would carry.
    Mark(Mark),
    /// The vote in this slot and round has turned out to hold the decided value. The first release
    /// names no round, and means the latest vote.
    Chosen(Slot, Round),
    /// What must outlive the records before it.
    Checkpoint {
        promised: Round,
        compacted: Slot,
        barrier: Option<Batch>,
    },
    /// From level 2: the shard has reached this level or is about to, so a build below it must not open the log.
    Level(Level),
    /// From level 2.
    Summary(Box<Summary>),
}

/// What a vote says of the records before it, should one of them be damaged.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Order {
    Unknown,
    /// From level 2: they hold only lower slots.
    Highest,
}

const PROMISE: u16 = 1;
const VOTE: u16 = 2;
const LEARNED: u16 = 3;
const MARK: u16 = 4;
const CHECKPOINT: u16 = 5;
const CHOSEN: u16 = 6;
const LEVEL: u16 = 7;
const HIGHEST_VOTE: u16 = 8;
const SUMMARY: u16 = 9;

impl Record {
    pub const HEAD_BYTES: usize = 32;

    /// The head and the batch. The batch is not copied.
    pub fn encode(&self) -> ([u8; Self::HEAD_BYTES], Cow<'_, [u8]>) {
        let none = Slot::default();
        let (kind, round, slot, decided, batch) = match self {
            Self::Promise(round) => (PROMISE, *round, none, none, None),
            Self::Vote(Accept { mark, slot, batch }, order) => {
                let kind = match order {
                    Order::Unknown => VOTE,
                    Order::Highest => HIGHEST_VOTE,
                };
                (kind, mark.round, *slot, mark.decided, Some(batch))
            }
            Self::Learned { slot, batch } => (LEARNED, Round::NONE, *slot, none, Some(batch)),
            Self::Mark(mark) => (MARK, mark.round, none, mark.decided, None),
            Self::Chosen(slot, round) => (CHOSEN, *round, *slot, none, None),
            Self::Checkpoint {
                promised,
                compacted,
                barrier,
            } => (CHECKPOINT, *promised, *compacted, none, barrier.as_ref()),
            Self::Level(level) => (LEVEL, Round::NONE, Slot::new(level.0.into()), none, None),
            Self::Summary(_) => (SUMMARY, Round::NONE, none, none, None),
        };
        let mut head = [0; Self::HEAD_BYTES];
        let mut out = &mut head[..];
        out.put_u16_le(kind);
        out.put_u16_le(round.coordinator.get());
        out.put_u32_le(round.epoch.0);
        out.put_u64_le(round.number);
        out.put_u64_le(slot.get());
        out.put_u64_le(decided.get());
        let tail = match self {
            Self::Summary(summary) => baton_codec::encode(&**summary).as_bytes().to_vec().into(),
            _ => batch.map_or(&[][..], |batch| &batch.0).into(),
        };
        (head, tail)
    }

    /// The level that a build must support to read it.
    pub fn level(&self) -> Level {
        match self {
            Self::Level(level) => *level,
            Self::Vote(_, Order::Highest) | Self::Summary(_) => Level::SECOND,
            _ => Level::FIRST,
        }
    }

    /// `None` for bytes that this version did not write.
    pub fn decode(bytes: &[u8]) -> Option<Self> {
        let (mut head, tail) = bytes.split_at_checked(Self::HEAD_BYTES)?;
        let kind = head.get_u16_le();
        let round = Round {
            coordinator: NodeId::new(head.get_u16_le()),
            epoch: Epoch(head.get_u32_le()),
            number: head.get_u64_le(),
        };
        let slot = Slot::new(head.get_u64_le());
        let mark = Mark {
            round,
            decided: Slot::new(head.get_u64_le()),
        };
        let batch = Batch(tail.to_vec().into());
        Some(match kind {
            PROMISE => Self::Promise(round),
            VOTE => Self::Vote(Accept { mark, slot, batch }, Order::Unknown),
            HIGHEST_VOTE => Self::Vote(Accept { mark, slot, batch }, Order::Highest),
            SUMMARY => {
                let summary = baton_codec::decode(&Frame::from_bytes(tail).ok()?);
                Self::Summary(Box::new(summary.ok()?))
            }
            LEARNED => Self::Learned { slot, batch },
            MARK => Self::Mark(mark),
            CHOSEN => Self::Chosen(slot, round),
            CHECKPOINT => Self::Checkpoint {
                promised: round,
                compacted: slot,
                barrier: (!tail.is_empty()).then_some(batch),
            },
            LEVEL => Self::Level(Level(slot.get().try_into().ok()?)),
            _ => return None,
        })
    }

    pub fn into_batch(self) -> Option<Batch> {
        match self {
            Self::Vote(Accept { batch, .. }, _) | Self::Learned { batch, .. } => Some(batch),
            _ => None,
        }
    }
}
