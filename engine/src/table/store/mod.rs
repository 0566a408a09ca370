//! Keys, values and deadlines in memory. It knows nothing of commands.

mod entry;
mod garbage;
mod history;
mod ledger;
mod node;
mod page;
mod patch;
mod pipeline;
mod snapshot;
mod tags;
mod trie;
mod walk;

use std::mem;
use std::ops::ControlFlow;
use std::time::Duration;

use entry::Draft;
pub(super) use entry::{Entry, KeyHash};
use garbage::Garbage;
use history::History;
use ledger::{Due, Ledger, Totals};
pub(super) use pipeline::Pipeline;
pub use snapshot::TableSnapshot;
use trie::Trie;

use crate::{Tidying, Timestamp};

/// How many expired keys one [`Store::advance`] frees.
pub(super) const EXPIRY_SLICE: usize = 512;

/// How many flushed keys one [`Store::advance`] frees.
pub(super) const FLUSH_SLICE: usize = 8192;

/// How many leaves one [`Store::tidy`] passes.
pub(super) const MEND_SLICE: usize = 256;

/// A watch's token: the latest write then, and whether the key was there.
pub(super) type Token = [u8; 8];

/// Which expired keys are still stored shows in scans, watches and the next
/// deadline, so only the log frees them, in a fixed order.
#[derive(Default)]
pub(super) struct Store {
    trie: Trie,
    ledger: Ledger,
    history: History,
    garbage: Garbage,
    /// How many more slices of garbage to free. It is replicated, though the
    /// garbage is not, so that all replicas agree on the next deadline.
    sweeps: u64,
    /// The leaves from this hash's on may have patches.
    unmended: Option<KeyHash>,
}

impl Store {
    #[inline]
    pub fn get(&self, key: &[u8], now: Timestamp) -> Option<&Entry> {
        let entry = self.trie.get(KeyHash::of(key), key)?;
        entry.is_live(now).then_some(entry)
    }

    pub fn totals(&self, now: Timestamp) -> Totals {
        self.ledger.live(now)
    }

    pub fn put(&mut self, key: &[u8], value: &[u8], deadline: Option<Timestamp>, now: Timestamp) {
        let version = self.history.next_version();
        self.insert(Draft::new(key, value, deadline, version));
        // One slot can write more than one slice frees, so writes pay their way.
        if deadline.is_some() {
            self.expire(2, now);
        }
    }

    #[inline]
    fn insert(&mut self, draft: Draft) {
        let Draft {
            hash,
            fingerprint,
            entry,
        } = draft;
        self.ledger.add(fingerprint, due(&entry, hash));
        if let Some(old) = self.trie.insert(hash, entry) {
            self.ledger.remove(old.fingerprint(hash), due(&old, hash));
        }
        if !self.garbage.is_empty() {
            self.garbage.free(1);
        }
    }

    /// Returns whether the key was there.
    pub fn remove(&mut self, key: &[u8], now: Timestamp) -> bool {
        let Some(version) = self.get(key, now).map(Entry::version) else {
            return false;
        };
        self.remove_if(KeyHash::of(key), |entry| {
            entry.version() == version && entry.key() == key
        });
        true
    }

    fn remove_if(&mut self, hash: KeyHash, is_wanted: impl Fn(&Entry) -> bool) {
        let entry = self.trie.remove(hash, is_wanted);
        let entry = entry.expect("the table lost an entry that it had just found or queued");
        self.ledger
            .remove(entry.fingerprint(hash), due(&entry, hash));
        self.history.bury(hash, entry.version());
    }

    pub fn flush(&mut self) {
        // Since each write frees some garbage, there is never more of it than
        // the largest single flush left.
        self.sweeps = self.sweeps.max(self.ledger.stored() / FLUSH_SLICE as u64);
        self.history.flush();
        self.garbage
            .add(mem::take(&mut self.trie), mem::take(&mut self.ledger));
        self.garbage.free(FLUSH_SLICE);
    }

    pub fn next_deadline(&self) -> Option<Timestamp> {
        if self.sweeps > 0 {
            return Some(Timestamp::default());
        }
        let first = self.ledger.first_due()?;
        Some(first.deadline + Duration::from_millis(1))
    }

    pub fn advance(&mut self, now: Timestamp) {
        self.expire(EXPIRY_SLICE, now);
        if self.sweeps > 0 {
            self.sweeps -= 1;
            self.garbage.free(FLUSH_SLICE);
        }
    }

    /// Folds some of the patches that the snapshots have no more need of.
    pub fn tidy(&mut self) -> Tidying {
        let from = self.unmended;
        let halt = from.and_then(|from| self.trie.mend(from, MEND_SLICE).break_value());
        self.unmended = halt.map(|(reached, _)| reached);
        halt.map_or(Tidying::Done, |(_, tidying)| tidying)
    }

    fn expire(&mut self, at_most: usize, now: Timestamp) {
        for _ in 0..at_most {
            let Some(first) = self.ledger.first_due().filter(|due| due.deadline < now) else {
                return;
            };
            self.remove_if(first.hash, |entry| {
                entry.version() == first.version && due(entry, entry.hash()) == Some(first)
            });
        }
    }

    pub fn watch(&self, key: &[u8], now: Timestamp) -> Token {
        let is_there = self.get(key, now).is_some();
        (self.history.latest.0 << 1 | u64::from(is_there)).to_le_bytes()
    }

    /// Whether nothing has happened to `key` since its `token` was taken.
    pub fn is_untouched(&self, key: &[u8], token: Token, now: Timestamp) -> bool {
        let token = u64::from_le_bytes(token);
        let (since, was_there) = (token >> 1, token & 1 == 1);
        let hash = KeyHash::of(key);
        let (written, is_there) = match self.trie.get(hash, key) {
            Some(entry) => (entry.version(), entry.is_live(now)),
            None => (self.history.last_buried(hash), false),
        };
        written.0 <= since && is_there == was_there
    }

    /// Visits the stored entries, expired ones too, from `position` on, in the
    /// order of their hashes and then of their keys.
    pub fn scan<'a, B>(
        &'a self,
        position: u64,
        mut visit: impl FnMut(KeyHash, &'a Entry) -> ControlFlow<B>,
    ) -> Option<B> {
        let from = KeyHash::first_at(position)?;
        let mut sorted = Vec::new();
        let flow = self.trie.visit(from, &mut |leaf| {
            let hashed = leaf.entries().map(|entry| (entry.hash(), entry));
            sorted.extend(hashed.filter(|(hash, _)| *hash >= from));
            sorted.sort_unstable_by_key(|(hash, entry)| (*hash, entry.key()));
            sorted
                .drain(..)
                .try_for_each(|(hash, entry)| visit(hash, entry))
        });
        flow.break_value()
    }
}

#[inline]
fn due(entry: &Entry, hash: KeyHash) -> Option<Due> {
    entry.deadline().map(|deadline| Due {
        deadline,
        version: entry.version(),
        hash,
    })
}

#[cfg(test)]
impl Store {
    pub fn footprint(&self) -> usize {
        self.trie.footprint()
    }

    /// Where each page lies in memory.
    pub fn pages(&self) -> Vec<usize> {
        let mut pages = Vec::new();
        _ = self.trie.visit(KeyHash::default(), &mut |leaf| {
            pages.extend(match leaf {
                Trie::Page(page) => Some(page.as_ptr().addr()),
                Trie::Patched(patch) => Some(patch.page().as_ptr().addr()),
                Trie::Empty | Trie::Node(_) | Trie::Crowd(_) => None,
            });
            ControlFlow::<()>::Continue(())
        });
        pages
    }

    pub fn stored(&self) -> u64 {
        self.ledger.stored()
    }

    pub fn has_garbage(&self) -> bool {
        !self.garbage.is_empty()
    }
}
