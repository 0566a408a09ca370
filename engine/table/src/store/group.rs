//! Looking up a group of keys at once. Each step of a lookup waits for the one before, so each
//! step is taken for all of them before the next.
#![allow(unsafe_code)]

use std::ptr::NonNull;

use triomphe::Arc;

use super::entry::{Draft, Entry, KeyHash};
use super::node::Child;
use super::prefetch::prefetch;
use super::tags::{CAPACITY, Tags};
use super::trie::{LEVELS, Trie};

/// The most keys in a group.
pub(super) const GROUP: usize = u64::BITS as usize;

/// Some of a group's indexes. It iterates over them, in order.
pub(super) struct Indexes(u64);

impl Iterator for Indexes {
    type Item = usize;

    #[inline]
    fn next(&mut self) -> Option<usize> {
        let rest = self.0 & self.0.checked_sub(1)?;
        Some(std::mem::replace(&mut self.0, rest).trailing_zeros() as usize)
    }
}

/// Gives `take` drafts, in order, with the entries of their keys. Returns the indexes of those that
/// were not given or not taken, and has asked for the memory that inserting them will need.
///
/// No draft is given after the first that meets a node or page that a snapshot shares. The snapshot
/// may let go of that at any moment, and a later draft of the same key must not overtake.
#[inline]
pub(super) fn visit(
    trie: &mut Trie,
    drafts: &mut [Draft],
    mut take: impl FnMut(&mut Entry, &mut Draft) -> bool,
) -> Indexes {
    let (leaves, mut unshared) = descend(trie, drafts);
    let mut pages = [None; GROUP];
    for (index, (leaf, draft)) in leaves.iter().zip(&*drafts).enumerate() {
        prefetch_place(leaf, draft.hash);
        if let Trie::Page(page) = leaf {
            if !page.is_unique() {
                std::hint::cold_path();
                unshared = unshared.min(index);
            }
            // A pointer that comes from the `Arc`, and not from a reference, may be written through.
            pages[index] = NonNull::new(Arc::as_ptr(page).cast_mut());
        }
    }
    pages[unshared..].fill(None);
    let mut left = 0;
    for (index, (page, draft)) in pages.iter().zip(drafts).enumerate() {
        // SAFETY: the trie is borrowed exclusively, and neither the page nor a node on the way to it
        // has another owner, so nothing else can reach it. No page has moved since it was found,
        // and the reference to it ends before the next is made.
        let page = page.map(|mut page| unsafe { page.as_mut() });
        let entry = page.and_then(|page| {
            let key = draft.entry.key();
            let place = page.find(draft.hash, |entry| entry.has_key(key))?;
            Some(&mut page.places[place])
        });
        if !entry.is_some_and(|entry| take(entry, draft)) {
            left |= 1 << index;
        }
    }
    Indexes(left)
}

/// The leaf of each draft, and how many of the first have no shared node on their way.
#[inline]
fn descend<'a>(root: &'a Trie, drafts: &[Draft]) -> ([&'a Trie; GROUP], usize) {
    let (mut cursors, mut unshared) = ([root; GROUP], GROUP);
    for level in 0..LEVELS {
        for (index, (cursor, draft)) in cursors.iter_mut().zip(drafts).enumerate() {
            if let Trie::Node(node) = cursor {
                if !node.is_unique() {
                    std::hint::cold_path();
                    unshared = unshared.min(index);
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
    (cursors, unshared)
}

/// Asks for the place that a write of `hash` is likely to change.
#[inline]
fn prefetch_place(leaf: &Trie, hash: KeyHash) {
    let place = |tags: &Tags| tags.likely(hash).min(CAPACITY - 1);
    match leaf {
        Trie::Page(page) => page.places[place(&page.tags)].prefetch(),
        Trie::Patched(patch) => {
            std::hint::cold_path();
            prefetch(&patch.page().tags);
            patch.entry(place(&patch.tags)).prefetch();
        }
        Trie::Empty | Trie::Node(_) | Trie::Collisions(_) => {}
    }
}
