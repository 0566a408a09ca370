//! The times in which a shard acknowledged nothing.

use std::ops::Range;
use std::time::Duration;

/// The time between two acknowledgements of one shard.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Gap {
    /// The acknowledgement before it, or the start of the run.
    pub start: Duration,
    /// The acknowledgement after it, or the last failure if none came.
    pub end: Duration,
}

impl Gap {
    pub fn length(self) -> Duration {
        self.end - self.start
    }
}

/// One shard's gaps. Of those that end within one `grain` of time only the longest is kept, so
/// their number does not depend on the rate, and none longer than a grain is lost.
#[derive(Clone, Debug)]
pub(super) struct Gaps {
    grain: Duration,
    kept: Vec<Gap>,
    /// The gap that no acknowledgement has ended yet.
    open: Gap,
}

impl Gaps {
    pub fn new(grain: Duration) -> Self {
        Self {
            grain,
            kept: Vec::new(),
            open: Gap::default(),
        }
    }

    pub fn acknowledged(&mut self, now: Duration) {
        let (start, end) = (self.open.start, now);
        let gap = Gap { start, end };
        self.open = Gap { start: now, end };
        let grain_of = |gap: Gap| gap.end.as_nanos() / self.grain.as_nanos();
        match self.kept.last_mut() {
            Some(last) if grain_of(*last) == grain_of(gap) => {
                if gap.length() > last.length() {
                    *last = gap;
                }
            }
            _ => self.kept.push(gap),
        }
    }

    /// A failure ends no gap, but shows that the shard still had work.
    pub fn failed(&mut self, now: Duration) {
        self.open.end = now;
    }

    pub fn overlapping(&self, window: Range<Duration>) -> impl Iterator<Item = Gap> {
        let first = self.kept.partition_point(|gap| gap.end <= window.start);
        let open = (self.open.end > self.open.start.max(window.start)).then_some(self.open);
        let gaps = self.kept[first..].iter().copied().chain(open);
        gaps.take_while(move |gap| gap.start < window.end)
    }
}
