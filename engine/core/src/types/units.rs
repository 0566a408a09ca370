//! Places in the log and on the disk.

use std::fmt;
use std::ops::{Add, Sub};

use rkyv::{Archive, Deserialize, Serialize};

/// Declares a newtype of an integer that is ordered, starts at 0, and can be sent.
macro_rules! number {
    ($(#[$doc:meta])* $name:ident($($field:tt)*)) => {
        $(#[$doc])*
        #[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash)]
        #[derive(rkyv::Archive, rkyv::Serialize, rkyv::Deserialize)]
        pub struct $name($($field)*);
    };
}
pub(crate) use number;

number! {
    /// A place in a shard's log, holding one batch of commands: what the paper
    /// calls a consensus instance. The first is 0.
    #[derive(serde::Serialize, serde::Deserialize)]
    Slot(u64)
}

impl Slot {
    /// The slot with this number.
    pub const fn new(number: u64) -> Self {
        Self(number)
    }

    /// The slot's number.
    pub const fn get(self) -> u64 {
        self.0
    }

    /// The slot after this one.
    pub const fn next(self) -> Self {
        Self(self.0.saturating_add(1))
    }
}

impl Add<u64> for Slot {
    type Output = Self;

    fn add(self, slots: u64) -> Self {
        Self(self.0.saturating_add(slots))
    }
}

/// How many slots lie between the two; 0 if `earlier` is not.
impl Sub for Slot {
    type Output = u64;

    fn sub(self, earlier: Self) -> u64 {
        self.0.saturating_sub(earlier.0)
    }
}

impl fmt::Display for Slot {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.0.fmt(f)
    }
}

number! {
    /// Where the write-ahead log has put a record. Later records have higher ones.
    Position(pub u64)
}

/// Names one snapshot file.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Archive, Serialize, Deserialize)]
pub struct SnapshotId {
    /// It holds the effect of every slot below this one.
    pub slot: Slot,
    /// The length of the file.
    pub bytes: u64,
    /// Drawn at random, because two snapshots of one state may differ in their bytes.
    pub tag: u64,
}
