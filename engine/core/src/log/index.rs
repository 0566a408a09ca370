//! Which record of the write-ahead log has each slot's value.

use std::collections::BTreeMap;
use std::ops::RangeBounds;

use super::journal::RecordId;
use crate::types::Slot;

/// What a record costs on disk beyond its batch, at worst: a sync never shares
/// a block with the one before.
pub(super) const BLOCK_BYTES: u64 = 4096;

#[derive(Clone, Copy, Debug)]
pub(super) struct Stored {
    pub record: RecordId,
    pub bytes: usize,
}

#[derive(Debug, Default)]
pub(super) struct Index {
    /// Every value held. None is below `compacted`.
    stored: BTreeMap<Slot, Stored>,
    /// Below this, all is decided and forgotten.
    compacted: Slot,
}

impl Index {
    pub fn compacted(&self) -> Slot {
        self.compacted
    }

    pub fn get(&self, slot: Slot) -> Option<Stored> {
        self.stored.get(&slot).copied()
    }

    pub fn range(
        &self,
        slots: impl RangeBounds<Slot>,
    ) -> impl DoubleEndedIterator<Item = (Slot, Stored)> {
        self.stored.range(slots).map(|(&slot, &it)| (slot, it))
    }

    /// Returns what it replaces.
    pub fn insert(&mut self, slot: Slot, stored: Stored) -> Option<Stored> {
        self.stored.insert(slot, stored)
    }

    pub fn remove(&mut self, slot: Slot) -> Option<Stored> {
        self.stored.remove(&slot)
    }

    pub fn forget_below(&mut self, first: Slot) {
        self.compacted = first;
        self.stored = self.stored.split_off(&first);
    }
}
