//! The part of the log that is in memory.

use std::collections::{BTreeMap, VecDeque};

use crate::types::{Batch, Slot};

/// Batches by slot, dropped in order of arrival once they pass a size.
#[derive(Debug)]
pub(super) struct Cache {
    batches: BTreeMap<Slot, Batch>,
    /// Each slot of `batches`, once.
    arrivals: VecDeque<Slot>,
    bytes: usize,
    capacity: usize,
}

/// What a batch of `bytes` costs in memory, so that tiny ones are bounded too.
pub(super) fn footprint(bytes: usize) -> usize {
    bytes + 128
}

impl Cache {
    /// How many batches in use one trim steps over before it gives up.
    const MOST_SKIPS: usize = 64;

    pub fn new(capacity: usize) -> Self {
        Self {
            batches: BTreeMap::new(),
            arrivals: VecDeque::new(),
            bytes: 0,
            capacity,
        }
    }

    pub fn capacity(&self) -> usize {
        self.capacity
    }

    pub fn bytes(&self) -> usize {
        self.bytes
    }

    pub fn get(&self, slot: Slot) -> Option<&Batch> {
        self.batches.get(&slot)
    }

    pub fn insert(&mut self, slot: Slot, batch: Batch) {
        self.bytes += footprint(batch.bytes());
        match self.batches.insert(slot, batch) {
            Some(replaced) => self.bytes -= footprint(replaced.bytes()),
            None => self.arrivals.push_back(slot),
        }
    }

    /// Drops the oldest batches that are not `in_use`, down to the capacity, and further while
    /// they lie below `wanted`. The memory of those is still in the processor's caches for the next.
    pub fn trim(&mut self, wanted: Slot, in_use: impl Fn(Slot) -> bool) {
        let mut skips = 0;
        while skips < Self::MOST_SKIPS {
            let is_full = self.bytes > self.capacity;
            let Some(slot) = (self.arrivals).pop_front_if(|slot| is_full || *slot < wanted) else {
                return;
            };
            if in_use(slot) {
                self.arrivals.push_back(slot);
                skips += 1;
            } else if let Some(batch) = self.batches.remove(&slot) {
                self.bytes -= footprint(batch.bytes());
            }
        }
    }

    pub fn remove(&mut self, slot: Slot) {
        self.bytes -= self
            .batches
            .remove(&slot)
            .map_or(0, |batch| footprint(batch.bytes()));
        self.arrivals.retain(|&other| other != slot);
    }

    pub fn forget_below(&mut self, first: Slot) {
        let kept = self.batches.split_off(&first);
        for batch in std::mem::replace(&mut self.batches, kept).values() {
            self.bytes -= footprint(batch.bytes());
        }
        self.arrivals.retain(|&slot| slot >= first);
    }
}
