//! What an application sees of the log: its state machine's version, places in the change stream,
//! and fencing tokens.

use std::fmt;

use super::{Slot, number};

/// A version of the state machine. Each understands the commands of those before it.
#[derive(
    Clone,
    Copy,
    Debug,
    PartialEq,
    Eq,
    PartialOrd,
    Ord,
    Hash,
    rkyv::Archive,
    rkyv::Serialize,
    rkyv::Deserialize,
    serde::Serialize,
    serde::Deserialize,
)]
pub struct Version(pub u32);

impl Version {
    /// That of a new shard, and of a state machine that declares none.
    pub const FIRST: Self = Self(1);
}

impl Default for Version {
    fn default() -> Self {
        Self::FIRST
    }
}

impl fmt::Display for Version {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.0.fmt(f)
    }
}

number! {
    /// Numbers a shard's events, from 0 and without gaps.
    #[derive(serde::Serialize, serde::Deserialize)]
    EventNumber(pub u64)
}

/// A point in one shard's history, which is the same on every replica. A watch goes on from one,
/// and a read can ask for a state that is no older than one.
#[derive(
    Clone,
    Copy,
    Debug,
    Default,
    PartialEq,
    Eq,
    PartialOrd,
    Ord,
    Hash,
    rkyv::Archive,
    rkyv::Serialize,
    rkyv::Deserialize,
    serde::Serialize,
    serde::Deserialize,
)]
pub struct StreamPosition {
    slot: Slot,
    event: EventNumber,
}

impl StreamPosition {
    /// Before the first command.
    pub const START: Self = Self::new(Slot::new(0), EventNumber(0));

    #[doc(hidden)]
    pub const fn new(slot: Slot, event: EventNumber) -> Self {
        Self { slot, event }
    }

    /// A state that has applied the slots below this one is no older than this position.
    pub const fn slot(self) -> Slot {
        self.slot
    }

    /// How many events lie before it.
    pub const fn events(self) -> u64 {
        self.event.0
    }

    /// For storing it. The bytes sort as the positions do.
    pub const fn to_bytes(self) -> [u8; 16] {
        ((self.slot.get() as u128) << 64 | self.event.0 as u128).to_be_bytes()
    }

    /// The reverse of [`to_bytes`](Self::to_bytes).
    pub const fn from_bytes(bytes: [u8; 16]) -> Self {
        let both = u128::from_be_bytes(bytes);
        Self::new(Slot::new((both >> 64) as u64), EventNumber(both as u64))
    }
}

impl fmt::Display for StreamPosition {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}.{}", self.slot, self.event.0)
    }
}

/// Stands for one spell of a node as a shard's coordinator. A later spell has a higher token, so
/// whoever remembers the highest can refuse a node that has been replaced and does not know yet.
#[derive(
    Clone,
    Copy,
    Debug,
    PartialEq,
    Eq,
    PartialOrd,
    Ord,
    Hash,
    rkyv::Archive,
    rkyv::Serialize,
    rkyv::Deserialize,
    serde::Serialize,
    serde::Deserialize,
)]
pub struct FencingToken(pub(crate) Slot);

impl FencingToken {
    /// The token as a number.
    pub const fn get(self) -> u64 {
        self.0.get()
    }
}

impl fmt::Display for FencingToken {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.0.fmt(f)
    }
}
