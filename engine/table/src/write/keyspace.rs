//! The keys, as the writes of one slot see them.

use baton_core::Timestamp;

use crate::store::stream::Change;
use crate::store::{Entry, Store};
use crate::work;

/// The store, at the time of the slot being applied.
pub(crate) struct Keyspace<'a> {
    pub store: &'a mut Store,
    pub now: Timestamp,
    /// What has been done since it was last taken, beyond reading the operations.
    pub work: u64,
}

impl<'a> Keyspace<'a> {
    pub fn new(store: &'a mut Store, now: Timestamp) -> Self {
        Self {
            store,
            now,
            work: 0,
        }
    }

    pub fn take_work(&mut self) -> u64 {
        std::mem::take(&mut self.work)
    }

    pub fn get(&self, key: &[u8]) -> Option<&Entry> {
        self.store.get(key, self.now)
    }

    #[inline]
    pub fn put(
        &mut self,
        key: &[u8],
        value: &[u8],
        deadline: Option<Timestamp>,
        changes: &[Change],
    ) {
        self.work += work::of_bytes(key.len() + value.len());
        self.store.put(key, value, deadline, changes, self.now);
    }

    /// Returns whether the key was there.
    pub fn delete(&mut self, key: &[u8]) -> bool {
        self.store.remove(key, Change::Delete, self.now)
    }
}
