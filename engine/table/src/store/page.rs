//! The usual leaf of the trie.

use std::mem;

use super::entry::{Entry, KeyHash};
use super::tags::{CAPACITY, Tags};

/// Up to [`CAPACITY`] entries, in no order.
#[derive(Clone, Default)]
#[repr(C)]
pub(super) struct Page {
    pub tags: Tags,
    /// Those beyond the tags' length are empty.
    pub places: [Entry; CAPACITY],
}

impl Page {
    pub fn entries(&self) -> &[Entry] {
        &self.places[..self.tags.len()]
    }

    /// The place of the entry with this hash that `is_wanted` accepts.
    #[inline(always)]
    pub fn find(&self, hash: KeyHash, is_wanted: impl Fn(&Entry) -> bool) -> Option<usize> {
        self.tags.find(hash, |place| is_wanted(&self.places[place]))
    }

    /// The page must not be full.
    #[inline]
    pub fn push(&mut self, hash: KeyHash, entry: Entry) {
        self.places[self.tags.push(hash)] = entry;
    }

    pub fn remove(&mut self, place: usize) -> Entry {
        let last = self.tags.swap_remove(place);
        self.places.swap(place, last);
        mem::take(&mut self.places[last])
    }

    /// Moves the entries whose hashes `should_move` accepts to `other`, which must have room.
    pub fn move_to(&mut self, other: &mut Self, should_move: impl Fn(KeyHash) -> bool) {
        for place in (0..self.tags.len()).rev() {
            let hash = self.places[place].hash();
            if should_move(hash) {
                other.push(hash, self.remove(place));
            }
        }
    }
}
