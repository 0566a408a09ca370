//! What a watch needs to know about keys that are no longer there.

use std::collections::BTreeMap;

use super::entry::{KeyHash, Version};

/// Keys share this many tombstones, which bounds the memory for removed keys.
pub(super) const TOMBSTONES: u16 = 4096;

#[derive(Clone, Default)]
pub(super) struct History {
    /// The latest write.
    pub latest: Version,
    /// The latest write before the latest flush.
    pub flushed: Version,
    /// For each tombstone, the latest write whose entry has been removed. Keeping
    /// the write, not the removal, means that only keys both written and
    /// removed during a watch can disturb it.
    pub tombstones: BTreeMap<u16, Version>,
}

impl History {
    #[inline]
    pub fn next_version(&mut self) -> Version {
        self.latest.0 += 1;
        self.latest
    }

    pub fn record_removal(&mut self, hash: KeyHash, version: Version) {
        let tombstone = self.tombstones.entry(tombstone_of(hash)).or_default();
        *tombstone = version.max(*tombstone);
    }

    /// Returns what it was before.
    pub fn flush(&mut self) -> Self {
        let next = Self {
            latest: self.latest,
            flushed: self.latest,
            tombstones: BTreeMap::new(),
        };
        std::mem::replace(self, next)
    }

    /// No key with this hash that is gone was written later than this.
    pub fn last_removed(&self, hash: KeyHash) -> Version {
        let tombstone = self.tombstones.get(&tombstone_of(hash)).copied();
        tombstone.unwrap_or_default().max(self.flushed)
    }
}

fn tombstone_of(hash: KeyHash) -> u16 {
    hash.low_bits() % TOMBSTONES
}
