//! Places plain sets in groups, so that their cache misses overlap.
//!
//! A set spends most of its time waiting for memory, one miss after another.
//! Its reply does not depend on the table, so it can wait for others to join it.

use super::Store;
use super::entry::Draft;
use super::trie::GROUP;

/// A store that can be reached only once the sets before have been placed.
#[derive(Default)]
pub(crate) struct Pipeline {
    store: Store,
    waiting: Vec<Draft>,
}

impl Pipeline {
    pub fn new(store: Store) -> Self {
        Self {
            store,
            waiting: Vec::new(),
        }
    }

    /// Writes a key with no deadline.
    #[inline]
    pub fn set(&mut self, key: &[u8], value: &[u8]) {
        let version = self.store.history.next_version();
        self.waiting
            .push_mut(Draft::default())
            .fill(key, value, None, version);
        if self.waiting.len() == GROUP {
            self.place();
        }
    }

    #[inline]
    pub fn store(&mut self) -> &mut Store {
        if !self.waiting.is_empty() {
            self.place();
        }
        &mut self.store
    }

    fn place(&mut self) {
        self.store.trie.warm(&self.waiting);
        for draft in self.waiting.drain(..) {
            self.store.insert(draft);
        }
    }
}
