//! What a flush leaves to be freed, a little at a time.

use super::summary::Summary;
use super::trie::Trie;

/// Nothing observable may depend on this: a restored replica has none.
#[derive(Default)]
pub(super) struct Garbage {
    tries: Vec<Trie>,
    ledgers: Vec<Summary>,
}

impl Garbage {
    pub fn add(&mut self, trie: Trie, summary: Summary) {
        self.tries.push(trie);
        self.ledgers.push(summary);
    }

    #[inline]
    pub fn is_empty(&self) -> bool {
        self.tries.is_empty() && self.ledgers.is_empty()
    }

    /// Frees at least this many entries, or all.
    #[cold]
    pub fn free(&mut self, entries: usize) {
        let mut freed = 0;
        while freed < entries
            && let Some(trie) = self.tries.pop()
        {
            freed += trie.dismantle(&mut self.tries);
        }
        let mut left = entries;
        while left > 0
            && let Some(summary) = self.ledgers.last_mut()
        {
            left -= summary.dismantle(left);
            if summary.first_due().is_none() {
                self.ledgers.pop();
            }
        }
    }
}
