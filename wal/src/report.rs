//! What a scan tells its caller.

use crate::{Damage, Position};

/// What a scan meets, in the log's order.
#[derive(Copy, Clone, Debug)]
pub enum Replayed<'a> {
    /// An intact record.
    Record(Position, &'a [u8]),
    /// Damage between the records visited before and after it.
    Damage(&'a Damage),
}

/// What [`inspect`](crate::inspect) or [`survey`](crate::survey) found.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Report {
    /// Segment files, with the one prepared ahead and without spares.
    pub segments: usize,
    /// Records that opening the log would replay.
    pub records: u64,
    /// The payload of those records.
    pub bytes: u64,
    /// How the log ends.
    pub tail: Tail,
}

/// How a log ends.
#[derive(Copy, Clone, Debug, PartialEq, Eq)]
pub enum Tail {
    /// Every record is proven complete, so damage to any of them would be noticed.
    Sealed,
    /// The last group is whole, but damage to it would pass for a torn write.
    Unsealed,
    /// The last group has a header but is incomplete. Opening the log drops it.
    Torn,
}
