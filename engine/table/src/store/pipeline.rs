//! Places plain sets in groups, so that their cache misses overlap.
//!
//! A set spends most of its time waiting for memory, one miss after another.
//! Its reply does not depend on the table while it is sure to fit the quota, so it can wait for
//! others to join it.

use baton_core::Quota;

use super::Store;
use super::entry::{Draft, KeyHash};
use super::group::GROUP;
use super::size::{PLACE_BYTES, body_bytes};
use super::stream::Stream;

/// Above every quota but [`Quota::UNLIMITED`], and far from overflowing.
const UNKNOWN: u64 = 1 << 62;

/// A store that can be reached only once the sets before have been placed.
pub(crate) struct Pipeline {
    store: Store,
    /// The first `waiting` have yet to be placed. The rest hold nothing.
    drafts: Box<[Draft; GROUP]>,
    waiting: usize,
    /// What the bodies of those count for.
    body_bytes: u64,
    /// How many of those are known to leave the size of their entry as it is.
    size_keeping: usize,
    /// With `body_bytes`, at least the store's size after a whole group of new keys.
    ceiling: u64,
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
            body_bytes: 0,
            size_keeping: 0,
            ceiling: UNKNOWN,
        }
    }

    /// Writes a key with no deadline, if that is sure to fit `quota` and to be no event, and returns
    /// whether it did.
    ///
    /// How many sets wait differs between replicas, so `false` must not be taken for a refusal.
    #[inline(always)]
    pub fn try_set(&mut self, key: &[u8], value: &[u8], quota: Quota) -> bool {
        let body = body_bytes(key.len() + value.len());
        if self.store.stream.is_notifying()
            || (self.ceiling + self.body_bytes + body > quota.0 && !self.fits(key, body, quota))
        {
            return false;
        }
        self.body_bytes += body;
        let version = self.store.history.next_version();
        self.drafts[self.waiting].fill(key, value, None, version);
        self.waiting += 1;
        if self.waiting == GROUP {
            self.place();
        }
        true
    }

    /// Looks closer at a set whose body counts for `body`, which must follow if it fits.
    #[cold]
    #[inline(never)]
    fn fits(&mut self, key: &[u8], body: u64, quota: Quota) -> bool {
        self.update_ceiling();
        if self.ceiling + self.body_bytes + body <= quota.0 {
            return true;
        }
        // Even a full table has room for a value of the size that the key has now.
        let stored = || self.store.trie.get(KeyHash::of(key), key);
        let keeps_size = self.size_keeping == self.waiting
            && stored().is_some_and(|entry| entry.body_bytes() == body);
        self.size_keeping += usize::from(keeps_size);
        keeps_size
    }

    fn update_ceiling(&mut self) {
        self.ceiling = self.store.summary.bytes() + GROUP as u64 * PLACE_BYTES;
    }

    #[inline]
    pub fn store(&mut self) -> &mut Store {
        if self.waiting > 0 {
            self.place();
        }
        self.ceiling = UNKNOWN;
        &mut self.store
    }

    /// The sets that wait have no part in it.
    pub fn stream(&mut self) -> &mut Stream {
        &mut self.store.stream
    }

    fn place(&mut self) {
        let drafts = &mut self.drafts[..std::mem::take(&mut self.waiting)];
        self.store.place(drafts, self.body_bytes);
        (self.body_bytes, self.size_keeping) = (0, 0);
        self.update_ceiling();
    }
}
