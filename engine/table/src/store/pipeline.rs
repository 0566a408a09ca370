//! Places plain sets in groups, so that their cache misses overlap.
//!
//! A set spends most of its time waiting for memory, one miss after another.
//! Its reply does not depend on the table while it is sure to fit the quota, so it can wait for
//! others to join it.

use baton_core::Quota;

use super::Store;
use super::entry::Draft;
use super::group::GROUP;
use super::size::entry_bytes;

/// A store that can be reached only once the sets before have been placed.
pub(crate) struct Pipeline {
    store: Store,
    /// The first `waiting` have yet to be placed. The rest hold nothing.
    drafts: Box<[Draft; GROUP]>,
    waiting: usize,
    /// What they add if every key is new.
    waiting_bytes: u64,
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
            waiting_bytes: 0,
        }
    }

    /// Writes a key with no deadline, if that is sure to fit `quota`, and returns whether it did.
    ///
    /// How many sets wait differs between replicas, so `false` must not be taken for a refusal.
    #[inline(always)]
    pub fn try_set(&mut self, key: &[u8], value: &[u8], quota: Quota) -> bool {
        let waiting_bytes = self.waiting_bytes + entry_bytes(key.len() + value.len());
        if self.store.summary.bytes() + waiting_bytes > quota.0 {
            return false;
        }
        self.waiting_bytes = waiting_bytes;
        let version = self.store.history.next_version();
        self.drafts[self.waiting].fill(key, value, None, version);
        self.waiting += 1;
        if self.waiting == GROUP {
            self.place();
        }
        true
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
        self.waiting_bytes = 0;
    }
}
