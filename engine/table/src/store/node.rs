//! A branch of the trie, which divides one byte of the hash among its children.

use std::ops::Range;

use super::entry::KeyHash;
use super::prefetch::prefetch;
use super::tags::CAPACITY;

/// Leaves merge when they hold this few entries between them: well short of a
/// page, so that one key coming and going does not split and merge in turn.
pub(super) const SPARSE: usize = CAPACITY / 2;

pub(super) trait Child: Clone {
    /// Asks for its reference count, and what lies beside that.
    fn prefetch_head(&self);
    /// Moves out the entries that `is_upper` picks, if it is a page.
    fn split_off(&mut self, is_upper: impl Fn(KeyHash) -> bool) -> Option<Self>;
    /// How many entries it has, if it is of a kind that can merge.
    fn mergeable_len(&self) -> Option<usize>;
    fn merge(&mut self, other: Self);
}

#[repr(C)]
pub(super) struct Node<C> {
    /// In the order of their hashes.
    pub children: Vec<C>,
    /// Which child has each digit. A child's digits are an aligned run whose
    /// length is a power of two, and is 1 for a node or collisions.
    child_of: [u8; 256],
}

impl<C: Child> Clone for Node<C> {
    fn clone(&self) -> Self {
        // Atomic increments wait for their cache misses one by one. Prefetches do not.
        self.children.iter().for_each(C::prefetch_head);
        Self {
            children: self.children.clone(),
            child_of: self.child_of,
        }
    }
}

impl<C: Child> Node<C> {
    pub fn above(child: C) -> Self {
        Self {
            children: vec![child],
            child_of: [0; 256],
        }
    }

    #[inline]
    pub fn index(&self, hash: KeyHash, level: u32) -> usize {
        usize::from(self.child_of[usize::from(hash.digit(level))])
    }

    /// Asks for what [`Self::index`] will read.
    #[inline]
    pub fn prefetch(&self, hash: KeyHash, level: u32) {
        prefetch(&self.children);
        prefetch(&self.child_of[usize::from(hash.digit(level))]);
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
        let middle = digits.start + digits.len() / 2;
        let is_upper = |hash: KeyHash| usize::from(hash.digit(level)) >= middle;
        let lower = Some(&mut self.children[index]).filter(|_| digits.len() > 1);
        let Some(upper) = lower.and_then(|lower| lower.split_off(is_upper)) else {
            return false;
        };
        self.children.insert(index + 1, upper);
        self.child_of[middle..]
            .iter_mut()
            .for_each(|child| *child += 1);
        true
    }

    /// Undoes the split that made a child, if both halves are sparse leaves.
    pub fn merge(&mut self, index: usize) -> bool {
        let are_sparse = |children: &[C]| {
            let entries: Option<usize> = children.iter().map(C::mergeable_len).sum();
            entries.is_some_and(|entries| entries <= SPARSE)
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
        let upper = self.children.remove(lower + 1);
        self.children[lower].merge(upper);
        for child in &mut self.child_of {
            *child -= u8::from(usize::from(*child) > lower);
        }
        true
    }
}
