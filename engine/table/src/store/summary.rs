//! What follows from the entries: their count, their size, their digest, and who expires
//! next. A restore builds it anew, so a freeze need not copy any of it.

use std::collections::{BTreeMap, BTreeSet, btree_map};

use baton_core::{Timestamp, Usage};

use super::entry::{Entry, KeyHash, Version};
use super::size::{DEADLINE_BYTES, PLACE_BYTES};

/// The count and the summed fingerprints of some entries.
#[derive(Clone, Copy, Debug, Default)]
pub(crate) struct Totals {
    pub len: u64,
    pub digest: u64,
}

impl Totals {
    #[inline]
    fn add(&mut self, fingerprint: u64) {
        self.len += 1;
        self.digest = self.digest.wrapping_add(fingerprint);
    }

    #[inline]
    fn subtract(&mut self, len: u64, digest: u64) {
        self.len -= len;
        self.digest = self.digest.wrapping_sub(digest);
    }
}

/// Names an entry that has a deadline, without a copy of its key. The order
/// is that in which every replica frees them.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(super) struct Due {
    pub deadline: Timestamp,
    pub version: Version,
    pub hash: KeyHash,
}

impl Due {
    #[inline]
    pub fn of(entry: &Entry, hash: KeyHash) -> Option<Self> {
        entry.deadline().map(|deadline| Self {
            deadline,
            version: entry.version(),
            hash,
        })
    }
}

#[derive(Default)]
pub(super) struct Summary {
    stored: Totals,
    body_bytes: u64,
    /// In milliseconds.
    deadline_sum: u128,
    queue: BTreeSet<Due>,
    /// Lets a read leave out the expired keys without visiting each.
    by_deadline: BTreeMap<Timestamp, Totals>,
}

impl Summary {
    #[inline]
    pub fn add(&mut self, entry: &Entry, hash: KeyHash) {
        let fingerprint = entry.fingerprint(hash);
        self.stored.add(fingerprint);
        self.body_bytes += entry.body_bytes();
        if let Some(due) = Due::of(entry, hash) {
            self.enqueue(fingerprint, due);
        }
    }

    #[inline]
    pub fn remove(&mut self, entry: &Entry, hash: KeyHash) {
        let fingerprint = entry.fingerprint(hash);
        self.stored.subtract(1, fingerprint);
        self.body_bytes -= entry.body_bytes();
        if let Some(due) = Due::of(entry, hash) {
            self.dequeue(fingerprint, due);
        }
    }

    /// Some entries have taken the place of as many others, and none has a deadline.
    #[inline]
    pub fn replace(&mut self, old: u64, new: u64) {
        self.stored.digest = self.stored.digest.wrapping_sub(old).wrapping_add(new);
    }

    /// The same for the sizes of their bodies.
    pub fn replace_bodies(&mut self, old: u64, new: u64) {
        self.body_bytes = self.body_bytes + new - old;
    }

    fn enqueue(&mut self, fingerprint: u64, due: Due) {
        self.queue.insert(due);
        self.deadline_sum += u128::from(due.deadline.as_millis());
        self.by_deadline
            .entry(due.deadline)
            .or_default()
            .add(fingerprint);
    }

    fn dequeue(&mut self, fingerprint: u64, due: Due) {
        self.queue.remove(&due);
        self.deadline_sum -= u128::from(due.deadline.as_millis());
        if let btree_map::Entry::Occupied(mut totals) = self.by_deadline.entry(due.deadline) {
            totals.get_mut().subtract(1, fingerprint);
            if totals.get().len == 0 {
                totals.remove();
            }
        }
    }

    pub fn is_queued(&self, due: Due) -> bool {
        self.queue.contains(&due)
    }

    pub fn first_due(&self) -> Option<Due> {
        self.queue.first().copied()
    }

    /// How many entries take up memory, expired or not.
    pub fn stored(&self) -> u64 {
        self.stored.len
    }

    /// What the stored entries count for without their deadlines.
    pub fn entry_bytes(&self) -> u64 {
        self.stored.len * PLACE_BYTES + self.body_bytes
    }

    /// What is compared with the quota.
    #[inline]
    pub fn bytes(&self) -> u64 {
        self.entry_bytes() + self.queue.len() as u64 * DEADLINE_BYTES
    }

    pub fn usage(&self) -> Usage {
        let mean = self.deadline_sum.checked_div(self.queue.len() as u128);
        Usage {
            bytes: self.bytes(),
            keys: self.stored.len,
            keys_with_deadline: self.queue.len() as u64,
            mean_deadline: Timestamp::from_millis(mean.unwrap_or(0) as u64),
            ..Usage::default()
        }
    }

    pub fn live(&self, now: Timestamp) -> Totals {
        let mut live = self.stored;
        for (_, expired) in self.by_deadline.range(..now) {
            live.subtract(expired.len, expired.digest);
        }
        live
    }

    /// Frees what a flushed summary holds for up to `entries` entries. Returns
    /// for how many it did.
    pub fn dismantle(&mut self, entries: usize) -> usize {
        let count = entries.min(self.queue.len());
        for _ in 0..count {
            self.queue.pop_last();
            self.by_deadline.pop_last();
        }
        count
    }
}
