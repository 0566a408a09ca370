//! Writes to a page that a snapshot still needs.
//!
//! Copying the page would take seven times the memory for one write. It would
//! also leave a hole among pages that stay, which no allocator can give back.

use std::mem;

use triomphe::Arc;

use super::entry::{Entry, KeyHash};
use super::page::Page;
use super::tags::{CAPACITY, Tags};

/// A page, and what has been written over it or added to it.
#[derive(Clone)]
#[repr(C)]
pub(super) struct Patch {
    pub tags: Tags,
    /// For each place, its index in `changes`, or [`UNCHANGED`].
    change_at: [u8; CAPACITY],
    changes: Vec<Entry>,
    page: Arc<Page>,
}

const UNCHANGED: u8 = u8::MAX;

impl Patch {
    pub fn over(page: Arc<Page>) -> Self {
        Self {
            tags: page.tags,
            change_at: [UNCHANGED; CAPACITY],
            changes: Vec::new(),
            page,
        }
    }

    #[inline]
    pub fn page(&self) -> &Arc<Page> {
        &self.page
    }

    /// Whether a snapshot still holds the page.
    #[inline]
    pub fn is_needed(&self) -> bool {
        !self.page.is_unique()
    }

    #[inline]
    pub fn entry(&self, place: usize) -> &Entry {
        let change = self.changes.get(usize::from(self.change_at[place]));
        change.unwrap_or(&self.page.places[place])
    }

    #[inline]
    pub fn find(&self, hash: KeyHash, key: &[u8]) -> Option<usize> {
        self.tags.find(hash, |place| self.entry(place).key() == key)
    }

    /// Returns the entry that was at `place`.
    pub fn replace(&mut self, place: usize, entry: Entry) -> Entry {
        if let Some(change) = self.changes.get_mut(usize::from(self.change_at[place])) {
            return mem::replace(change, entry);
        }
        self.add_change(place, entry);
        self.page.places[place].clone()
    }

    /// The tags must not be full.
    pub fn push(&mut self, hash: KeyHash, entry: Entry) {
        let place = self.tags.push(hash);
        self.add_change(place, entry);
    }

    fn add_change(&mut self, place: usize, entry: Entry) {
        // Most patches get one change, and a `Vec` would start with room for four.
        let len = self.changes.len();
        let room = (len + 1).next_power_of_two().min(self.tags.len());
        self.changes.reserve_exact(room - len);
        self.change_at[place] = len as u8;
        self.changes.push(entry);
    }

    /// Makes the changes in the page itself, or in a copy if it is still shared.
    pub fn fold(mut self) -> Arc<Page> {
        let page = Arc::make_mut(&mut self.page);
        page.tags = self.tags;
        for (entry, index) in page.places.iter_mut().zip(self.change_at) {
            if let Some(change) = self.changes.get_mut(usize::from(index)) {
                *entry = mem::take(change);
            }
        }
        self.page
    }
}

#[cfg(test)]
impl Patch {
    pub fn footprint(&self) -> usize {
        size_of::<Self>() + self.changes.capacity() * size_of::<Entry>()
    }
}
