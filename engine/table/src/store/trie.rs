//! A copy-on-write hash trie, which is extendible hashing at each level.
//!
//! A node divides one byte of the hash among its children. A full page splits
//! in two, and becomes a node only when it is down to a single value of that
//! byte; sparse pages merge again. So no step touches more than one path, a
//! clone costs one count, and the first write after it copies the nodes of one
//! path and patches its page.
//!
//! The shape depends on history, and differs on a restored replica. Nothing
//! but the order of hashes may show through.

use std::mem;
use std::ops::ControlFlow;

use baton_core::Tidying;
use triomphe::Arc;

use super::entry::{Entry, KeyHash};
use super::node::{Child, Node, SPARSE};
use super::page::Page;
use super::patch::Patch;
use super::prefetch::prefetch;

/// Where folding has got to, and why it stopped there.
pub(super) type Stop = (KeyHash, Tidying);

/// The most nodes on a path.
pub(super) const LEVELS: u32 = KeyHash::POSITION_BITS / 8;

#[derive(Clone, Default)]
pub(super) enum Trie {
    #[default]
    Empty,
    Page(Arc<Page>),
    Patched(Arc<Patch>),
    Node(Arc<Node<Self>>),
    /// More than a page of keys with one position, sorted by key. Only keys
    /// made to collide get here, and they cost no more memory than others.
    Collisions(Arc<Vec<Entry>>),
}

impl Trie {
    #[inline]
    pub fn get(&self, hash: KeyHash, key: &[u8]) -> Option<&Entry> {
        let (mut trie, mut level) = (self, 0);
        while let Self::Node(node) = trie {
            trie = &node.children[node.index(hash, level)];
            level += 1;
        }
        Some(match trie {
            Self::Page(page) => &page.places[page.find(hash, |entry| entry.has_key(key))?],
            Self::Patched(patch) => patch.entry(patch.find(hash, key)?),
            Self::Collisions(collisions) => &collisions[search(collisions, key).ok()?],
            Self::Empty | Self::Node(_) => return None,
        })
    }

    /// Returns the entry that the key had before.
    pub fn insert(&mut self, hash: KeyHash, entry: Entry) -> Option<Entry> {
        loop {
            let leaf = self.leaf_mut(hash);
            match leaf {
                Self::Page(page) => {
                    let Some(page) = Arc::get_mut(page) else {
                        leaf.patch();
                        continue;
                    };
                    if let Some(place) = page.find(hash, |old| old.key() == entry.key()) {
                        return Some(mem::replace(&mut page.places[place], entry));
                    }
                    if !page.tags.is_full() {
                        page.push(hash, entry);
                        return None;
                    }
                }
                Self::Patched(patch) => {
                    // A patch that is shared too has left a second hold on its page by now.
                    let patch = Arc::make_mut(patch);
                    if patch.is_needed() {
                        if let Some(place) = patch.find(hash, entry.key()) {
                            return Some(patch.replace(place, entry));
                        }
                        if !patch.tags.is_full() {
                            patch.push(hash, entry);
                            return None;
                        }
                    }
                    leaf.unpatch();
                    continue;
                }
                Self::Collisions(collisions) => {
                    return insert_sorted(Arc::make_mut(collisions), entry);
                }
                Self::Empty | Self::Node(_) => {}
            }
            self.grow(hash, 0);
        }
    }

    #[cold]
    fn patch(&mut self) {
        *self = match mem::take(self) {
            Self::Page(page) => Self::Patched(Arc::new(Patch::over(page))),
            other => other,
        };
    }

    /// Makes a page of its own of a patched leaf.
    pub fn unpatch(&mut self) {
        *self = match mem::take(self) {
            Self::Patched(patch) => Self::Page(Arc::unwrap_or_clone(patch).fold()),
            other => other,
        };
    }

    /// Whether a snapshot holds this leaf's page.
    pub fn is_held(&self) -> bool {
        match self {
            Self::Page(page) => !page.is_unique(),
            Self::Patched(patch) => !patch.is_unique() || patch.is_needed(),
            Self::Empty | Self::Node(_) | Self::Collisions(_) => false,
        }
    }

    #[inline(always)]
    fn leaf_mut(&mut self, hash: KeyHash) -> &mut Self {
        let (mut trie, mut level) = (self, 0);
        while let Self::Node(node) = trie {
            let node = Arc::make_mut(node);
            let index = node.index(hash, level);
            trie = &mut node.children[index];
            level += 1;
        }
        trie
    }

    /// Takes one step towards making room for `hash`, whose leaf has none.
    #[cold]
    fn grow(&mut self, hash: KeyHash, level: u32) {
        match self {
            Self::Empty => *self = Self::Page(Arc::default()),
            Self::Page(page) if level == LEVELS => {
                let mut collisions = page.entries().to_vec();
                collisions.sort_unstable_by(|a, b| a.key().cmp(b.key()));
                *self = Self::Collisions(Arc::new(collisions));
            }
            Self::Page(_) => *self = Self::Node(Arc::new(Node::above(mem::take(self)))),
            Self::Node(node) => {
                let node = Arc::make_mut(node);
                let index = node.index(hash, level);
                if !node.split(index, level) {
                    node.children[index].grow(hash, level + 1);
                }
            }
            Self::Patched(_) | Self::Collisions(_) => {}
        }
    }

    /// Removes the entry with this hash that `is_wanted` accepts.
    pub fn remove(&mut self, hash: KeyHash, is_wanted: impl Fn(&Entry) -> bool) -> Option<Entry> {
        self.remove_at(0, hash, &is_wanted)
    }

    fn remove_at(
        &mut self,
        level: u32,
        hash: KeyHash,
        is_wanted: &impl Fn(&Entry) -> bool,
    ) -> Option<Entry> {
        let removed = match self {
            Self::Empty => return None,
            Self::Page(page) => {
                let place = page.find(hash, is_wanted)?;
                Arc::make_mut(page).remove(place)
            }
            Self::Patched(_) => {
                self.unpatch();
                return self.remove_at(level, hash, is_wanted);
            }
            Self::Collisions(collisions) => {
                let index = collisions.iter().position(is_wanted)?;
                Arc::make_mut(collisions).remove(index)
            }
            Self::Node(node) => {
                let node = Arc::make_mut(node);
                let index = node.index(hash, level);
                let removed = node.children[index].remove_at(level + 1, hash, is_wanted)?;
                while node.merge(node.index(hash, level)) {}
                removed
            }
        };
        self.shrink();
        Some(removed)
    }

    fn shrink(&mut self) {
        match self {
            Self::Page(page) if page.entries().is_empty() => *self = Self::Empty,
            Self::Node(node) if node.children.len() == 1 => *self = node.children[0].clone(),
            Self::Collisions(collisions) if collisions.len() <= SPARSE => {
                let mut page = Page::default();
                for entry in collisions.iter() {
                    page.push(entry.hash(), entry.clone());
                }
                *self = Self::Page(Arc::new(page));
            }
            _ => {}
        }
    }

    /// How many entries a leaf has.
    pub fn len(&self) -> usize {
        match self {
            Self::Page(page) => page.tags.len(),
            Self::Patched(patch) => patch.tags.len(),
            Self::Collisions(collisions) => collisions.len(),
            Self::Empty | Self::Node(_) => 0,
        }
    }

    /// The entries of a leaf.
    pub fn entries(&self) -> impl Iterator<Item = &Entry> {
        (0..self.len()).filter_map(move |place| match self {
            Self::Page(page) => Some(&page.places[place]),
            Self::Patched(patch) => Some(patch.entry(place)),
            Self::Collisions(collisions) => Some(&collisions[place]),
            Self::Empty | Self::Node(_) => None,
        })
    }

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
    /// It stops at whatever a snapshot still holds. So what it has passed gets
    /// no patch before the next freeze.
    pub fn fold_patches(&mut self, from: KeyHash, mut leaves: usize) -> ControlFlow<Stop> {
        let (mut reached, start) = (from, Some(from));
        let flow = self.fold_patches_at(0, start, &mut |leaf| {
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

    fn fold_patches_at(
        &mut self,
        level: u32,
        mut from: Option<KeyHash>,
        fold: &mut impl FnMut(&mut Self) -> ControlFlow<Tidying>,
    ) -> ControlFlow<Tidying> {
        let Self::Node(node) = self else {
            return fold(self);
        };
        let Some(node) = Arc::get_mut(node) else {
            return ControlFlow::Break(Tidying::Done);
        };
        let first = from.map_or(0, |hash| node.index(hash, level));
        let mut children = node.children[first..].iter_mut();
        children.try_for_each(|child| child.fold_patches_at(level + 1, from.take(), fold))
    }
}

impl Child for Trie {
    #[inline]
    fn prefetch_head(&self) {
        match self {
            Self::Empty => {}
            Self::Page(page) => prefetch(&**page),
            Self::Patched(patch) => prefetch(&**patch),
            Self::Node(node) => prefetch(&**node),
            Self::Collisions(collisions) => prefetch(&**collisions),
        }
    }

    fn split_off(&mut self, is_upper: impl Fn(KeyHash) -> bool) -> Option<Self> {
        let Self::Page(lower) = self else { return None };
        let mut page = Arc::<Page>::default();
        Arc::make_mut(lower).move_to(Arc::make_mut(&mut page), is_upper);
        let mut upper = Self::Page(page);
        self.shrink();
        upper.shrink();
        Some(upper)
    }

    fn mergeable_len(&self) -> Option<usize> {
        matches!(self, Self::Empty | Self::Page(_)).then(|| self.len())
    }

    fn merge(&mut self, other: Self) {
        match (other, self) {
            (Self::Page(mut from), Self::Page(to)) => {
                Arc::make_mut(&mut from).move_to(Arc::make_mut(to), |_| true);
            }
            (Self::Empty, _) => {}
            (page, empty) => *empty = page,
        }
    }
}

fn search(collisions: &[Entry], key: &[u8]) -> Result<usize, usize> {
    collisions.binary_search_by(|entry| entry.key().cmp(key))
}

#[cold]
fn insert_sorted(collisions: &mut Vec<Entry>, entry: Entry) -> Option<Entry> {
    match search(collisions, entry.key()) {
        Ok(index) => Some(mem::replace(&mut collisions[index], entry)),
        Err(index) => {
            collisions.insert(index, entry);
            None
        }
    }
}

#[cfg(test)]
impl Trie {
    /// The memory held, apart from shared bodies.
    pub fn footprint(&self) -> usize {
        match self {
            Self::Empty => 0,
            Self::Page(_) => size_of::<Page>(),
            Self::Patched(patch) => size_of::<Page>() + patch.footprint(),
            Self::Collisions(collisions) => collisions.capacity() * size_of::<Entry>(),
            Self::Node(node) => {
                let below: usize = node.children.iter().map(Self::footprint).sum();
                size_of::<Node<Self>>() + node.children.capacity() * size_of::<Self>() + below
            }
        }
    }
}
