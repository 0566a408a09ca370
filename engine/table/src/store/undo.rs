//! Taking back an operation that has outgrown the quota, or another limit.
//!
//! What a transaction or a script adds depends on what its earlier steps did, so only running it tells.

use std::mem;

use baton_core::Quota;

use super::Store;
use super::entry::{Draft, Entry, KeyHash, Version};
use super::history::History;
use super::summary::Summary;
use super::trie::Trie;
use crate::error::TableError;

/// Room for this many changes is kept between operations.
const KEPT_CHANGES: usize = 64;

/// What the operation under way has changed.
#[derive(Default)]
pub(super) struct Undo {
    /// The latest write before it, if there is one that may have to be taken back.
    start: Option<Version>,
    /// The keys that it has written.
    written: Vec<KeyHash>,
    /// The entries from before it that it has replaced or removed.
    displaced: Vec<Draft>,
    /// What the history learns if the operation stays. Nothing reads that meanwhile.
    removals: Vec<(KeyHash, Version)>,
    flushed: Option<Box<Flushed>>,
}

/// What a flush takes out of the store.
pub(super) struct Flushed {
    pub trie: Trie,
    pub summary: Summary,
    pub history: History,
    pub garbage_slices: u64,
}

impl Undo {
    #[inline]
    pub fn on_written(&mut self, hash: KeyHash) {
        if self.start.is_some() {
            self.written.push(hash);
        }
    }

    #[inline]
    pub fn on_displaced(&mut self, hash: KeyHash, entry: Entry) {
        if self.start.is_some_and(|start| entry.version() <= start) {
            self.displaced.push(Draft { hash, entry });
        }
    }

    pub fn on_removed(&mut self, hash: KeyHash, entry: Entry, history: &mut History) {
        match self.start {
            Some(_) => self.removals.push((hash, entry.version())),
            None => history.record_removal(hash, entry.version()),
        }
        self.on_displaced(hash, entry);
    }

    /// Gives `flushed` back, unless it may be needed again.
    pub fn on_flushed(&mut self, flushed: Flushed) -> Option<Flushed> {
        self.removals.clear();
        if self.start.is_none() || self.flushed.is_some() {
            return Some(flushed);
        }
        self.flushed = Some(Box::new(flushed));
        None
    }

    fn clear(&mut self) {
        fn recycle<T>(changes: &mut Vec<T>) {
            changes.clear();
            changes.shrink_to(KEPT_CHANGES);
        }
        recycle(&mut self.written);
        recycle(&mut self.displaced);
        recycle(&mut self.removals);
    }
}

impl Store {
    /// Runs `write`, and takes it back if it fails, or leaves the store both larger and past `quota`.
    /// That does not cover the scripts.
    ///
    /// A deadline alone does not make it larger, since setting one is a way to make room.
    pub fn attempt<E: From<TableError>>(
        &mut self,
        quota: Quota,
        write: impl FnOnce(&mut Self) -> Result<(), E>,
    ) -> Result<(), E> {
        let (start, before) = (self.history.latest, self.summary.entry_bytes());
        let mark = self.stream.mark();
        self.undo.start = Some(start);
        let result = write(self).and_then(|()| {
            let fits = self.summary.entry_bytes() <= before || self.summary.bytes() <= quota.0;
            fits.then_some(()).ok_or(TableError::OverQuota.into())
        });
        self.undo.start = None;
        if result.is_ok() {
            self.keep_changes();
        } else {
            self.undo_changes(start);
            self.stream.go_back(mark);
        }
        self.undo.clear();
        result
    }

    fn keep_changes(&mut self) {
        for &(hash, version) in &self.undo.removals {
            self.history.record_removal(hash, version);
        }
        if let Some(flushed) = self.undo.flushed.take() {
            self.discard(*flushed);
        }
    }

    fn undo_changes(&mut self, start: Version) {
        if let Some(flushed) = self.undo.flushed.take() {
            (self.trie, self.summary) = (flushed.trie, flushed.summary);
            (self.history, self.garbage_slices) = (flushed.history, flushed.garbage_slices);
        }
        // Keys may share a hash, but each that was written is listed at least once.
        for &hash in &self.undo.written {
            let is_new = |entry: &Entry| entry.version() > start && entry.hash() == hash;
            if let Some(entry) = self.trie.remove(hash, is_new) {
                self.summary.remove(&entry, hash);
            }
        }
        for draft in mem::take(&mut self.undo.displaced) {
            self.insert(draft);
        }
        self.history.latest = start;
    }
}
