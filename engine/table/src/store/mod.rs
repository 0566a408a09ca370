//! Keys, values and deadlines in memory. It knows nothing of commands.

mod entry;
mod garbage;
mod group;
mod history;
mod node;
mod page;
mod patch;
pub mod pipeline;
mod prefetch;
pub mod scripts;
mod short;
mod size;
pub mod snapshot;
#[doc(hidden)]
pub mod stream;
mod summary;
mod tags;
mod trie;
mod undo;

use std::mem;
use std::ops::ControlFlow;
use std::sync::Arc;
use std::time::Duration;

use baton_core::{Tidying, Timestamp, Usage};

use entry::Draft;
pub(super) use entry::{Entry, KeyHash};
use garbage::Garbage;
use history::History;
use scripts::Scripts;
use stream::{Change, Stream};
use summary::{Due, Summary, Totals};
use trie::Trie;
use undo::{Flushed, Undo};

/// How many expired keys one [`Store::advance`] frees.
pub(super) const EXPIRY_SLICE: usize = 512;

/// How many flushed keys one [`Store::advance`] frees.
pub(super) const FLUSH_SLICE: usize = 8192;

/// How many leaves one [`Store::tidy`] passes.
pub(super) const FOLD_SLICE: usize = 256;

/// A watch's token: the latest write then, and whether the key was there.
pub(super) type Token = [u8; 8];

/// Which expired keys are still stored shows in scans, watches and the next
/// deadline, so only the log frees them, in a fixed order.
#[derive(Default)]
pub(super) struct Store {
    trie: Trie,
    summary: Summary,
    history: History,
    garbage: Garbage,
    /// How many more slices of garbage to free. It is replicated, though the
    /// garbage is not, so that all replicas agree on the next deadline.
    garbage_slices: u64,
    /// The leaves from this hash's on may have patches.
    unfolded: Option<KeyHash>,
    undo: Undo,
    /// Shared with the snapshots, until it changes.
    pub scripts: Arc<Scripts>,
    pub stream: Stream,
}

impl Store {
    #[inline]
    pub fn get(&self, key: &[u8], now: Timestamp) -> Option<&Entry> {
        let entry = self.trie.get(KeyHash::of(key), key)?;
        entry.is_live(now).then_some(entry)
    }

    pub fn totals(&self, now: Timestamp) -> Totals {
        self.summary.live(now)
    }

    pub fn usage(&self) -> Usage {
        Usage {
            scripts: self.scripts.len() as u64,
            dropped_scripts: self.scripts.dropped(),
            ..self.summary.usage()
        }
    }

    /// The subscribers are told of the write as `changes`.
    pub fn put(
        &mut self,
        key: &[u8],
        value: &[u8],
        deadline: Option<Timestamp>,
        changes: &[Change],
        now: Timestamp,
    ) {
        if self.stream.is_notifying() {
            let before: &[_] = match self.trie.get(KeyHash::of(key), key) {
                None => &[Change::New],
                Some(entry) if entry.is_live(now) => &[],
                Some(_) => &[Change::Expired, Change::New],
            };
            (before.iter().chain(changes)).for_each(|&it| self.stream.notify(it, key));
        }
        let version = self.history.next_version();
        self.insert(Draft::new(key, value, deadline, version));
        // One slot can write more than one slice frees, so writes pay their way.
        if deadline.is_some() {
            self.expire(2, now);
        }
    }

    /// Writes `drafts`, which have no deadlines, and leaves them holding nothing. Their bodies
    /// count for `body_bytes`.
    ///
    /// Those that only overwrite an entry go first. That keeps the order among the drafts of one
    /// key, since none of those is taken after one that was not.
    fn place(&mut self, drafts: &mut [Draft], body_bytes: u64) {
        let (new, has_garbage) = (digest_of(drafts), !self.garbage.is_empty());
        let others = group::visit(&mut self.trie, drafts, |entry, draft| {
            let is_plain = entry.deadline().is_none() && !has_garbage;
            if is_plain {
                mem::swap(entry, &mut draft.entry);
            }
            is_plain
        });
        // The others are in both sums.
        self.summary.replace(digest_of(drafts), new);
        self.summary.replace_bodies(0, body_bytes);
        let mut old_bytes = 0;
        for index in others {
            old_bytes += drafts[index].entry.body_bytes();
            self.insert(mem::take(&mut drafts[index]));
        }
        for draft in drafts {
            old_bytes += draft.entry.body_bytes();
            draft.entry.release();
        }
        self.summary.replace_bodies(old_bytes, 0);
    }

    fn insert(&mut self, Draft { hash, entry }: Draft) {
        self.summary.add(&entry, hash);
        self.undo.on_written(hash);
        if let Some(old) = self.trie.insert(hash, entry) {
            self.summary.remove(&old, hash);
            self.undo.on_displaced(hash, old);
        }
        if !self.garbage.is_empty() {
            self.garbage.free(1);
        }
    }

    /// Returns whether the key was there.
    pub fn remove(&mut self, key: &[u8], change: Change, now: Timestamp) -> bool {
        let Some(version) = self.get(key, now).map(Entry::version) else {
            return false;
        };
        self.remove_if(KeyHash::of(key), change, |entry| {
            entry.version() == version && entry.key() == key
        });
        true
    }

    fn remove_if(&mut self, hash: KeyHash, change: Change, is_wanted: impl Fn(&Entry) -> bool) {
        let entry = self.trie.remove(hash, is_wanted);
        let entry = entry.expect("the table lost an entry that it had just found or queued");
        self.summary.remove(&entry, hash);
        self.stream.notify(change, entry.key());
        self.undo.on_removed(hash, entry, &mut self.history);
    }

    pub fn flush(&mut self) {
        let flushed = Flushed {
            trie: mem::take(&mut self.trie),
            summary: mem::take(&mut self.summary),
            history: self.history.flush(),
            garbage_slices: self.garbage_slices,
        };
        // Since each write frees some garbage, there is never more of it than
        // the largest single flush left.
        let slices = flushed.summary.stored() / FLUSH_SLICE as u64;
        self.garbage_slices = self.garbage_slices.max(slices);
        if let Some(flushed) = self.undo.on_flushed(flushed) {
            self.discard(flushed);
        }
    }

    fn discard(&mut self, flushed: Flushed) {
        self.garbage.add(flushed.trie, flushed.summary);
        self.garbage.free(FLUSH_SLICE);
    }

    pub fn next_deadline(&self) -> Option<Timestamp> {
        if self.garbage_slices > 0 {
            return Some(Timestamp::default());
        }
        let first = self.summary.first_due()?;
        Some(first.deadline + Duration::from_millis(1))
    }

    pub fn advance(&mut self, now: Timestamp) {
        self.expire(EXPIRY_SLICE, now);
        if self.garbage_slices > 0 {
            self.garbage_slices -= 1;
            self.garbage.free(FLUSH_SLICE);
        }
    }

    /// Folds some of the patches that the snapshots have no more need of.
    pub fn tidy(&mut self) -> Tidying {
        let from = self.unfolded;
        let stop = from.and_then(|from| self.trie.fold_patches(from, FOLD_SLICE).break_value());
        self.unfolded = stop.map(|(reached, _)| reached);
        stop.map_or(Tidying::Done, |(_, tidying)| tidying)
    }

    fn expire(&mut self, at_most: usize, now: Timestamp) {
        for _ in 0..at_most {
            let Some(first) = self.summary.first_due().filter(|due| due.deadline < now) else {
                return;
            };
            self.remove_if(first.hash, Change::Expired, |entry| {
                entry.version() == first.version && Due::of(entry, entry.hash()) == Some(first)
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
            None => (self.history.last_removed(hash), false),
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

/// In a loop of their own, the hashes are worked out side by side.
fn digest_of(drafts: &[Draft]) -> u64 {
    let fingerprints = drafts.iter().map(|it| it.entry.fingerprint(it.hash));
    fingerprints.fold(0, u64::wrapping_add)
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
                Trie::Empty | Trie::Node(_) | Trie::Collisions(_) => None,
            });
            ControlFlow::<()>::Continue(())
        });
        pages
    }

    pub fn stored(&self) -> u64 {
        self.summary.stored()
    }

    pub fn has_garbage(&self) -> bool {
        !self.garbage.is_empty()
    }
}
