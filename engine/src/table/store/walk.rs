//! Going over a trie's leaves, in the order of their hashes.

use std::ops::ControlFlow;

use triomphe::Arc;

use super::entry::KeyHash;
use super::trie::Trie;
use crate::Tidying;

/// Where mending has got to, and why it stopped there.
pub(super) type Halt = (KeyHash, Tidying);

impl Trie {
    /// Visits the leaves, starting with that of `from`.
    pub fn visit<'a, B>(
        &'a self,
        from: KeyHash,
        visit: &mut impl FnMut(&'a Self) -> ControlFlow<B>,
    ) -> ControlFlow<B> {
        self.visit_at(0, Some(from), visit)
    }

    fn visit_at<'a, B>(
        &'a self,
        level: u32,
        mut from: Option<KeyHash>,
        visit: &mut impl FnMut(&'a Self) -> ControlFlow<B>,
    ) -> ControlFlow<B> {
        let Self::Node(node) = self else {
            return visit(self);
        };
        let first = from.map_or(0, |hash| node.index(hash, level));
        let mut children = node.children[first..].iter();
        children.try_for_each(|child| child.visit_at(level + 1, from.take(), visit))
    }

    /// Lets go of the nodes, so that a table that shares them need not copy them.
    pub fn into_leaves(self) -> Vec<Self> {
        let (mut leaves, mut rest) = (Vec::new(), vec![self]);
        while let Some(trie) = rest.pop() {
            match trie {
                Self::Node(node) => {
                    rest.extend(Arc::unwrap_or_clone(node).children.into_iter().rev());
                }
                leaf => leaves.push(leaf),
            }
        }
        leaves
    }

    /// Frees the top of the trie and no more, leaving its children in `rest`.
    /// Returns how many entries went with it.
    pub fn dismantle(self, rest: &mut Vec<Self>) -> usize {
        match self {
            Self::Node(node) => {
                rest.extend(Arc::unwrap_or_clone(node).children);
                0
            }
            leaf => leaf.len(),
        }
    }

    /// Folds the patches of up to `leaves` leaves, starting with that of `from`.
    ///
    /// It halts at whatever a snapshot still holds. So what it has passed gets
    /// no patch before the next freeze.
    pub fn mend(&mut self, from: KeyHash, mut leaves: usize) -> ControlFlow<Halt> {
        let (mut reached, start) = (from, Some(from));
        let flow = self.mend_at(0, start, &mut |leaf| {
            let is_held = leaf.is_held();
            if is_held || leaves == 0 {
                let Some(entry) = leaf.entries().next() else {
                    return ControlFlow::Continue(());
                };
                reached = entry.hash();
                return ControlFlow::Break(if is_held {
                    Tidying::Done
                } else {
                    Tidying::Unfinished
                });
            }
            leaves -= 1;
            leaf.unpatch();
            ControlFlow::Continue(())
        });
        flow.map_break(|tidying| (reached, tidying))
    }

    fn mend_at(
        &mut self,
        level: u32,
        mut from: Option<KeyHash>,
        mend: &mut impl FnMut(&mut Self) -> ControlFlow<Tidying>,
    ) -> ControlFlow<Tidying> {
        let Self::Node(node) = self else {
            return mend(self);
        };
        let Some(node) = Arc::get_mut(node) else {
            return ControlFlow::Break(Tidying::Done);
        };
        let first = from.map_or(0, |hash| node.index(hash, level));
        let mut children = node.children[first..].iter_mut();
        children.try_for_each(|child| child.mend_at(level + 1, from.take(), mend))
    }
}
