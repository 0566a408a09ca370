//! How far the log has been handed to the applier, and what waits for it.

use super::cache::footprint;
use super::index::{BLOCK_BYTES, Index, Stored};
use super::votes::Votes;
use crate::types::{Slot, Span};

/// A number of values, and their bytes.
#[derive(Clone, Copy, Debug, Default)]
pub(crate) struct Amount {
    pub slots: u64,
    pub bytes: u64,
}

impl Amount {
    pub fn disk_bytes(self) -> u64 {
        self.bytes + self.slots * BLOCK_BYTES
    }

    fn add(&mut self, bytes: usize) {
        (self.slots, self.bytes) = (self.slots + 1, self.bytes + bytes as u64);
    }

    fn remove(&mut self, bytes: usize) {
        (self.slots, self.bytes) = (self.slots - 1, self.bytes - bytes as u64);
    }
}

#[derive(Debug)]
pub(crate) struct Cursor {
    /// Chosen slots, from the next to apply. They run ahead by about `reach` at
    /// most, which paces both fetching and loading.
    ready: Span,
    ready_bytes: usize,
    reach: usize,
    /// All that is held from the next slot on.
    waiting: Amount,
    /// All that this process has handed over.
    passed: Amount,
}

impl Cursor {
    pub(super) fn new(next: Slot, reach: usize) -> Self {
        let (ready, none) = (Span::new(next, next), Amount::default());
        Self {
            ready,
            ready_bytes: 0,
            reach,
            waiting: none,
            passed: none,
        }
    }

    /// The next slot to apply.
    pub fn next(&self) -> Slot {
        self.ready.start
    }

    pub fn waiting(&self) -> Amount {
        self.waiting
    }

    pub fn passed(&self) -> Amount {
        self.passed
    }

    /// Whether there is so much to apply that fetching more can wait.
    pub fn is_well_supplied(&self) -> bool {
        self.ready_bytes > self.reach
    }

    pub(super) fn ready(&self) -> Span {
        self.ready
    }

    /// The value held in `slot` has changed.
    pub(super) fn on_replaced(&mut self, slot: Slot, old: Option<Stored>, new: Option<Stored>) {
        if slot >= self.next() {
            new.inspect(|new| self.waiting.add(new.bytes));
            old.inspect(|old| self.waiting.remove(old.bytes));
        }
    }

    /// Extends the ready slots over the chosen values that follow them.
    pub(super) fn look_ahead(&mut self, index: &Index, votes: &Votes) -> Span {
        while !self.is_well_supplied()
            && !votes.contains(self.ready.end)
            && let Some(stored) = index.get(self.ready.end)
        {
            self.ready_bytes += footprint(stored.bytes);
            self.ready.end = self.ready.end.next();
        }
        self.ready
    }

    pub(super) fn advance(&mut self, bytes: usize) {
        assert!(!self.ready.is_empty(), "only a chosen value is applied");
        self.ready.start = self.ready.start.next();
        self.ready_bytes -= footprint(bytes);
        self.waiting.remove(bytes);
        self.passed.add(bytes);
    }

    /// Starts over at `next`, with nothing ready.
    pub(super) fn restart_at(&mut self, next: Slot) {
        (self.ready, self.ready_bytes) = (Span::new(next, next), 0);
    }
}
