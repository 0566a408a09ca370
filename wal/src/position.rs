//! Addresses in the log.

use std::fmt;

/// Where a record starts. Grows strictly with each append, also across reopenings.
///
/// No record is at `Position::from_bits(0)`.
#[derive(Copy, Clone, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Position(u64);

impl Position {
    /// Before every segment.
    pub(crate) const ORIGIN: Self = Self(0);

    /// The inverse of [`to_bits`](Self::to_bits).
    pub const fn from_bits(bits: u64) -> Self {
        Self(bits)
    }

    /// The position as an integer that sorts the same way.
    pub const fn to_bits(self) -> u64 {
        self.0
    }

    pub(crate) fn new(segment: Sequence, offset: usize) -> Self {
        let offset = u32::try_from(offset).expect("a segment is smaller than 4 GiB");
        Self(u64::from(segment.0) << 32 | u64::from(offset))
    }

    pub(crate) fn segment(self) -> Sequence {
        Sequence((self.0 >> 32) as u32)
    }

    pub(crate) fn offset(self) -> usize {
        self.0 as u32 as usize
    }

    pub(crate) fn plus(self, bytes: usize) -> Self {
        Self::new(self.segment(), self.offset() + bytes)
    }
}

impl fmt::Debug for Position {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}:{}", self.segment().0, self.offset())
    }
}

/// A segment's number. A log never uses one twice.
#[derive(Copy, Clone, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) struct Sequence(pub u32);

impl Sequence {
    pub const FIRST: Self = Self(1);

    /// Whether a file may claim this number. One that leaves too few to go on with is not believed.
    pub fn is_plausible(self) -> bool {
        self.0 < 0xff00_0000
    }

    pub fn next(self) -> Self {
        Self(
            self.0
                .checked_add(1)
                .expect("a log has under 2^32 segments in its life"),
        )
    }
}
