//! Places plain sets in groups, so that their cache misses overlap.
//!
//! A set spends most of its time waiting for memory, one miss after another.
//! Its reply does not depend on the table, so it can wait for others to join it.

use super::Store;
use super::entry::Draft;
use super::group::GROUP;

/// A store that can be reached only once the sets before have been placed.
pub(crate) struct Pipeline {
    store: Store,
    /// The first `waiting` have yet to be placed. The rest hold nothing.
    drafts: Box<[Draft; GROUP]>,
    waiting: usize,
}

impl Default for Pipeline {
    fn default() -> Self {
        Self::new(Store::default())
    }
}

impl Pipeline {
    pub fn new(store: Store) -> Self {
        Self {
            store,
            drafts: Box::new(std::array::from_fn(|_| Draft::default())),
            waiting: 0,
        }
    }

    /// Writes a key with no deadline.
    #[inline(always)]
    pub fn set(&mut self, key: &[u8], value: &[u8]) {
        let version = self.store.history.next_version();
        self.drafts[self.waiting].fill(key, value, None, version);
        self.waiting += 1;
        if self.waiting == GROUP {
            self.place();
        }
    }

    #[inline]
    pub fn store(&mut self) -> &mut Store {
        if self.waiting > 0 {
            self.place();
        }
        &mut self.store
    }

    fn place(&mut self) {
        let drafts = &mut self.drafts[..std::mem::take(&mut self.waiting)];
        self.store.place(drafts);
    }
}
