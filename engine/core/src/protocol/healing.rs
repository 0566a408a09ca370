//! What healing sends and stores. All of it is from level 2.

use baton_tuning::NodeId;
use rkyv::{Archive, Deserialize, Serialize};

use super::configuration::Nonce;
use super::member::Disk;
use crate::types::{Batch, Epoch, Position, Round, Slot, Version};

/// One start of a replica. The number repeats after a rollback, and the nonce does not.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Archive, Serialize, Deserialize)]
pub struct Start {
    pub number: u64,
    pub nonce: Nonce,
}

/// How far a replica's log has durably got, which its peers remember for it.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Archive, Serialize, Deserialize)]
pub struct Sighting {
    pub disk: Disk,
    pub epoch: Epoch,
    pub start: Start,
    pub reached: Position,
    /// When it said so, by its own clock. A process that is resumed from an image may get to the
    /// same position again, but not at the same instant.
    pub at_nanos: u64,
}

/// The first message on a connection.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Archive, Serialize, Deserialize)]
pub struct Introduction {
    /// What the sender remembers of the receiver.
    pub sighting: Option<Sighting>,
    /// The receiver's own has not arrived, and is wanted again.
    pub is_asking: bool,
    /// The highest version of the state machine that the sender allows.
    pub version: Version,
}

/// Asks for an epoch in which the sender cannot have voted before.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Archive, Serialize, Deserialize)]
pub struct AdmissionAsk {
    /// It is void in any other, so a late one displaces nobody.
    pub epoch: Epoch,
    pub disk: Disk,
    pub nonce: Nonce,
}

/// Whether an acceptor can answer for what it has promised and voted.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Archive, Serialize, Deserialize)]
pub enum Memory {
    /// It can, and any admission up to this epoch was its own.
    Whole(Epoch),
    Lost,
    /// Lost too, and it may have proposed twice in one slot of its own round.
    RolledBack,
}

impl Memory {
    pub fn is_whole(self) -> bool {
        matches!(self, Self::Whole(_))
    }
}

/// The checksums of one slot.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Archive, Serialize, Deserialize)]
pub struct Digest {
    /// Of the batch.
    pub decided: u32,
    /// Of all that applying it has answered.
    pub answered: u32,
}

/// The first slot in which a replica is known to differ from a majority.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Archive, Serialize, Deserialize)]
pub struct Divergence {
    pub slot: Slot,
    pub difference: Difference,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Archive, Serialize, Deserialize)]
pub enum Difference {
    /// It took another batch for the decided one.
    Decided,
    /// Its state machine answered otherwise.
    Answered,
}

/// Names a replica's state, from when it is loaded until it is replaced or its process ends.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Archive, Serialize, Deserialize)]
pub struct StateId {
    pub process: Nonce,
    /// It came from a snapshot of the slots below this one.
    pub loaded: Slot,
}

/// What a replica has applied lately, and whom it knows to differ.
#[derive(Clone, Debug, PartialEq, Eq, Archive, Serialize, Deserialize)]
pub struct Digests {
    pub state: StateId,
    pub first: Slot,
    /// From `first` on. A replica that knows it has diverged sends none.
    pub values: Vec<Digest>,
    pub diverged: Vec<(NodeId, StateId, Divergence)>,
    /// The first slot in which it differs from a peer, while no majority has settled that.
    pub disputed: Option<Slot>,
}

/// The starts of a replica, and what it remembers of its peers'.
#[derive(Clone, Debug, Default, PartialEq, Eq, Archive, Serialize, Deserialize)]
pub struct History {
    /// The latest few, rising, each with its last record once it has ended.
    pub starts: Vec<(Start, Option<Position>)>,
    pub sightings: Vec<(NodeId, Sighting)>,
}

/// Whether a replica's state is to be trusted.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Archive, Serialize, Deserialize)]
pub struct Distrust {
    pub divergence: Option<Divergence>,
    /// An operator has ordered it replaced by a peer's, which must reach this slot.
    pub rebuild: Option<Slot>,
}

/// All that a replica knows, but for its values. It bounds what any earlier record can have held.
#[derive(Clone, Debug, PartialEq, Eq, Archive, Serialize, Deserialize)]
pub struct Summary {
    pub promised: Round,
    /// No earlier record has a value for a slot from this one on.
    pub free: Slot,
    pub decided: Slot,
    pub barrier: Option<Batch>,
    pub memory: Memory,
    pub history: History,
    pub distrust: Distrust,
}
