//! A branch of the trie, which divides one byte of the hash among its children.

use std::ops::Range;

use triomphe::Arc;

use super::entry::KeyHash;
use super::page::Page;
use super::tags::CAPACITY;
use super::trie::Trie;

/// Leaves merge when they hold this few entries between them: well short of a
/// page, so that one key coming and going does not split and merge in turn.
pub(super) const SPARSE: usize = CAPACITY / 2;

#[repr(C)]
pub(super) struct Node {
    /// In the order of their hashes.
    pub children: Vec<Trie>,
    /// Which child has each digit. A child's digits are an aligned run whose
    /// length is a power of two, and is 1 for a node or collisions.
    child_of: [u8; 256],
}

impl Clone for Node {
    fn clone(&self) -> Self {
        // Atomic increments wait for their cache misses one by one. Plain loads do not.
        self.children.iter().for_each(Trie::warm_count);
        Self {
            children: self.children.clone(),
            child_of: self.child_of,
        }
    }
}

impl Node {
    pub fn above(child: Trie) -> Self {
        Self {
            children: vec![child],
            child_of: [0; 256],
        }
    }

    #[inline]
    pub fn index(&self, hash: KeyHash, level: u32) -> usize {
        usize::from(self.child_of[usize::from(hash.digit(level))])
    }

    fn digits(&self, index: usize) -> Range<usize> {
        let start_of = |index| {
            self.child_of
                .partition_point(|child| usize::from(*child) < index)
        };
        start_of(index)..start_of(index + 1)
    }

    /// Halves a child's digits, if it is a page with more than one.
    pub fn split(&mut self, index: usize, level: u32) -> bool {
        let digits = self.digits(index);
        let (Trie::Page(lower), 2..) = (&mut self.children[index], digits.len()) else {
            return false;
        };
        let middle = digits.start + digits.len() / 2;
        let mut upper = Arc::<Page>::default();
        Arc::make_mut(lower).move_to(Arc::make_mut(&mut upper), |hash| {
            usize::from(hash.digit(level)) >= middle
        });
        self.children.insert(index + 1, Trie::Page(upper));
        self.children[index..=index + 1]
            .iter_mut()
            .for_each(Trie::shrink);
        self.child_of[middle..]
            .iter_mut()
            .for_each(|child| *child += 1);
        true
    }

    /// Undoes the split that made a child, if both halves are sparse leaves.
    pub fn merge(&mut self, index: usize) -> bool {
        let are_sparse = |children: &[Trie]| {
            let entries: usize = children.iter().map(Trie::len).sum();
            let is_small = |child: &Trie| matches!(child, Trie::Empty | Trie::Page(_));
            entries <= SPARSE && children.iter().all(is_small)
        };
        if self.children.len() == 1 || !are_sparse(&self.children[index..=index]) {
            return false;
        }
        let digits = self.digits(index);
        let other = usize::from(self.child_of[digits.start ^ digits.len()]);
        let lower = index.min(other);
        if self.digits(other).len() != digits.len()
            || !are_sparse(&self.children[lower..=lower + 1])
        {
            return false;
        }
        match (self.children.remove(lower + 1), &mut self.children[lower]) {
            (Trie::Page(mut from), Trie::Page(to)) => {
                Arc::make_mut(&mut from).move_to(Arc::make_mut(to), |_| true);
            }
            (Trie::Empty, _) => {}
            (page, empty) => *empty = page,
        }
        for child in &mut self.child_of {
            *child -= u8::from(usize::from(*child) > lower);
        }
        true
    }
}
