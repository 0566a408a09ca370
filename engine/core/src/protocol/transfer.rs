//! What recovery cores say to each other.

use baton_codec::Blob;
use baton_tuning::ShardId;
use rkyv::{Archive, Deserialize, Serialize};

use crate::types::{Holdings, Slot, SnapshotId, Span};

/// Whether a transfer waits for the byte budget, at both of its ends.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Archive, Serialize, Deserialize)]
pub enum Pace {
    Budgeted,
    Free,
}

/// From one recovery core to another.
#[derive(Clone, Debug, PartialEq, Eq, Archive, Serialize, Deserialize)]
pub enum TransferMessage {
    /// Keeps an idle connection from being taken for a dead one.
    Ping,
    AskLog(ShardId, LogAsk),
    Log(ShardId, Holdings),
    AskSnapshot(ShardId, SnapshotAsk),
    Chunk(ShardId, Chunk),
    /// The snapshot asked for is being made.
    NotYet(ShardId),
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Archive, Serialize, Deserialize)]
pub struct LogAsk {
    /// Slots that the sender knows to be decided.
    pub span: Span,
    pub most_bytes: u32,
    pub pace: Pace,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Archive, Serialize, Deserialize)]
pub struct SnapshotAsk {
    pub at_least: Slot,
    /// What has arrived so far.
    pub resume: Option<Partial>,
    pub most_bytes: u32,
    pub pace: Pace,
}

/// The first bytes of a snapshot file.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Archive, Serialize, Deserialize)]
pub struct Partial {
    pub id: SnapshotId,
    pub bytes: u64,
}

#[derive(Clone, Debug, PartialEq, Eq, Archive, Serialize, Deserialize)]
pub struct Chunk {
    pub after: Partial,
    pub data: Blob,
}

impl TransferMessage {
    /// What it takes on the wire, near enough.
    pub(crate) fn budgeted_bytes(&self) -> usize {
        match self {
            Self::Log(_, holdings) => holdings.bytes() + 48 * holdings.slots.len(),
            Self::Chunk(_, chunk) => chunk.data.len(),
            _ => 0,
        }
    }

    pub fn shard(&self) -> Option<ShardId> {
        match self {
            Self::Ping => None,
            Self::AskLog(shard, _)
            | Self::Log(shard, _)
            | Self::AskSnapshot(shard, _)
            | Self::Chunk(shard, _)
            | Self::NotYet(shard) => Some(*shard),
        }
    }
}
