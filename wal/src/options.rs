//! Settings for an open log.

use rustix::thread::CpuSet;

use crate::Error;
use crate::format::BLOCK;
use crate::position::Sequence;

const LEAST_SEGMENT_BYTES: u64 = 64 << 10;

/// Settings for [`Wal::open`](crate::Wal::open). They may differ from one opening to the next.
#[derive(Copy, Clone, Debug)]
pub struct Options {
    segment_bytes: u64,
    first_segment_bytes: u64,
    /// Lower only in a simulation.
    pub(crate) least_segment_bytes: u64,
    pub(crate) spare_segments: usize,
    pub(crate) cores: Option<CpuSet>,
}

impl Default for Options {
    fn default() -> Self {
        Self {
            segment_bytes: 32 << 20,
            first_segment_bytes: u64::MAX,
            least_segment_bytes: LEAST_SEGMENT_BYTES,
            spare_segments: 4,
            cores: None,
        }
    }
}

impl Options {
    /// The size of new segments: from 64 KiB to 1 GiB, rounded up to 4 KiB. The default is 32 MiB.
    #[must_use]
    pub fn segment_bytes(mut self, bytes: u64) -> Self {
        self.segment_bytes = bytes;
        self
    }

    /// Lets a log that holds little take little space. Segments start at this size, or at that of
    /// the records replayed if it is larger, and double from the third on until they have their
    /// full size. The least is 64 KiB. By default, all segments have the full size.
    #[must_use]
    pub fn first_segment_bytes(mut self, bytes: u64) -> Self {
        self.first_segment_bytes = bytes;
        self
    }

    /// How many released segments to keep for reuse; the rest are deleted. The default is 4.
    #[must_use]
    pub fn spare_segments(mut self, count: usize) -> Self {
        self.spare_segments = count;
        self
    }

    /// Where the thread that prepares segments runs. By default it inherits the opener's cores.
    #[must_use]
    pub fn background_cores(mut self, cores: impl IntoIterator<Item = usize>) -> Self {
        let set = self.cores.insert(CpuSet::new());
        let valid = cores.into_iter().filter(|&core| core < CpuSet::MAX_CPU);
        valid.for_each(|core| set.set(core));
        self
    }

    /// The sizes of the segments from `first` on.
    pub(crate) fn sizes(&self, first: Sequence) -> Result<SegmentSizes, Error> {
        let bytes = self.segment_bytes;
        if !(self.least_segment_bytes..=1 << 30).contains(&bytes) {
            return Err(Error::SegmentSize { bytes });
        }
        Ok(SegmentSizes {
            first,
            least: self.first_segment_bytes.max(self.least_segment_bytes),
            most: bytes,
        })
    }
}

/// The size of each segment that one opening makes. Records are placed before their segment exists.
#[derive(Copy, Clone, Debug)]
pub(crate) struct SegmentSizes {
    first: Sequence,
    least: u64,
    most: u64,
}

impl SegmentSizes {
    pub fn start_at_least_at(&mut self, bytes: u64) {
        self.least = self.least.max(bytes);
    }

    pub fn of(self, segment: Sequence) -> usize {
        // An idle log has two: the one in use, and the one prepared.
        let doublings = (segment.0 - self.first.0).saturating_sub(1);
        let bytes = self.least.saturating_mul(2u64.saturating_pow(doublings));
        (bytes.min(self.most) as usize).next_multiple_of(BLOCK)
    }
}
