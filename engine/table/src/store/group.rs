//! Looking up a group of keys at once. Each step of a lookup waits for the one before, so each
//! step is taken for all of them before the next.
#![allow(unsafe_code)]

use std::ptr::NonNull;

use triomphe::Arc;

use super::entry::{Draft, Entry, KeyHash};
use super::node::Child;
use super::prefetch::prefetch;
use super::tags::CAPACITY;
use super::trie::{LEVELS, Trie};

/// The most keys in a group.
pub(super) const GROUP: usize = u64::BITS as usize;

/// Some of a group's indexes. It iterates over them, in order.
#[derive(Default)]
pub(super) struct Indexes(u64);

impl Indexes {
    #[inline]
    fn insert(&mut self, index: usize) {
        self.0 |= 1 << index;
    }

    #[inline]
    fn contains(&self, index: usize) -> bool {
        self.0 >> index & 1 == 1
    }
}

impl Iterator for Indexes {
    type Item = usize;

    #[inline]
    fn next(&mut self) -> Option<usize> {
        let rest = self.0 & self.0.checked_sub(1)?;
        Some(std::mem::replace(&mut self.0, rest).trailing_zeros() as usize)
    }
}

/// Gives `take` each draft, in order, with the entry of its key, if that is quickly found and no
/// snapshot shares it. Returns the indexes of the drafts that were not given or not taken, and has
/// asked for the memory that inserting those will need.
#[inline]
pub(super) fn visit(
    trie: &mut Trie,
    drafts: &mut [Draft],
    mut take: impl FnMut(&mut Entry, &mut Draft) -> bool,
) -> Indexes {
    let (mut entries, mut left) = ([None; GROUP], Indexes::default());
    let (leaves, shared) = descend(trie, drafts);
    for ((entry, leaf), draft) in entries.iter_mut().zip(leaves).zip(&*drafts) {
        *entry = likely_entry(leaf, draft.hash);
    }
    for (index, (entry, draft)) in entries.into_iter().zip(drafts).enumerate() {
        let entry = entry.filter(|_| !shared.contains(index));
        // SAFETY: the trie is borrowed exclusively, and each node on the way and the page has no
        // other owner, so nothing else can reach the entry. No page has moved since it was found,
        // and the reference to it ends before the next is made.
        let entry = entry.map(|mut entry| unsafe { entry.as_mut() });
        if !entry.is_some_and(|entry| entry.has_key(draft.entry.key()) && take(entry, draft)) {
            left.insert(index);
        }
    }
    left
}

/// The leaf of each draft, and which of them have a shared node on their way.
#[inline]
fn descend<'a>(root: &'a Trie, drafts: &[Draft]) -> ([&'a Trie; GROUP], Indexes) {
    let (mut cursors, mut shared) = ([root; GROUP], Indexes::default());
    for level in 0..LEVELS {
        for (index, (cursor, draft)) in cursors.iter_mut().zip(drafts).enumerate() {
            if let Trie::Node(node) = cursor {
                if !node.is_unique() {
                    std::hint::cold_path();
                    shared.insert(index);
                }
                *cursor = &node.children[node.index(draft.hash, level)];
                prefetch(*cursor);
            }
        }
        let mut has_nodes = false;
        for (cursor, draft) in cursors.iter().zip(drafts) {
            match cursor {
                Trie::Page(page) => prefetch(&page.tags),
                Trie::Node(node) => {
                    node.prefetch(draft.hash, (level + 1).min(LEVELS - 1));
                    has_nodes = true;
                }
                _ => cursor.prefetch_head(),
            }
        }
        if !has_nodes {
            break;
        }
    }
    (cursors, shared)
}

/// Asks for the place that a write of `hash` is likely to change. Returns it if it holds an entry,
/// in a page that has no other owner.
#[inline]
fn likely_entry(leaf: &Trie, hash: KeyHash) -> Option<NonNull<Entry>> {
    match leaf {
        Trie::Page(page) => {
            let place = page.tags.likely(hash);
            page.places.get(place)?.prefetch();
            // SAFETY: the page is alive. A pointer that comes from its `Arc`, and not from a
            // reference, may be written through.
            let entry = unsafe { &raw mut (*Arc::as_ptr(page).cast_mut()).places[place] };
            NonNull::new(entry).filter(|_| place < page.tags.len() && page.is_unique())
        }
        Trie::Patched(patch) => {
            prefetch(&patch.page().tags);
            let place = patch.tags.likely(hash).min(CAPACITY - 1);
            patch.entry(place).prefetch();
            None
        }
        Trie::Empty | Trie::Node(_) | Trie::Collisions(_) => None,
    }
}
