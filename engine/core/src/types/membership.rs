//! Sets of nodes, and which of them are quorums.

use std::fmt;

use baton_tuning::NodeId;
use rkyv::rancor::{Fallible, Source};
use rkyv::{Archive, Deserialize, Serialize};

use super::{round::Epoch, units::Slot};

/// A few nodes, in order of id, without allocation.
#[derive(Clone, Copy, Default, PartialEq, Eq, Archive, Serialize)]
pub struct NodeSet(
    /// Descending, so that the zeros that stand for no node come last.
    [u16; 8],
);

impl NodeSet {
    pub const CAPACITY: usize = 8;

    pub fn of(node: NodeId) -> Self {
        Self::from_iter([node])
    }

    pub fn insert(&mut self, node: NodeId) {
        if self.contains(node) {
            return;
        }
        assert_eq!(self.0[7], 0, "more nodes than a shard can have");
        // Each place gets the middle one of itself, its left neighbour and the new id.
        let (old, id) = (self.0, node.get());
        let left = |at: usize| at.checked_sub(1).map_or(u16::MAX, |left| old[left]);
        self.0 = std::array::from_fn(|at| old[at].max(id.min(left(at))));
    }

    pub fn with(mut self, node: NodeId) -> Self {
        self.insert(node);
        self
    }

    pub fn contains(self, node: NodeId) -> bool {
        node.get() != 0 && self.0.contains(&node.get())
    }

    pub fn len(self) -> usize {
        self.0.iter().filter(|&&id| id != 0).count()
    }

    pub fn is_empty(self) -> bool {
        self.0[0] == 0
    }

    pub fn iter(self) -> impl Iterator<Item = NodeId> + Clone {
        (0..self.len()).rev().map(move |at| NodeId::new(self.0[at]))
    }

    pub fn within(self, others: Self) -> Self {
        self.filter(|id| others.0.contains(&id))
    }

    pub fn without(self, others: Self) -> Self {
        self.filter(|id| !others.0.contains(&id))
    }

    /// What is kept stays in order, with the zeros last.
    fn filter(self, is_kept: impl Fn(u16) -> bool) -> Self {
        let ids = self.0.into_iter().take_while(|&id| id != 0);
        let mut kept = Self::default();
        for (place, id) in kept.0.iter_mut().zip(ids.filter(|&id| is_kept(id))) {
            *place = id;
        }
        kept
    }
}

impl FromIterator<NodeId> for NodeSet {
    fn from_iter<I: IntoIterator<Item = NodeId>>(nodes: I) -> Self {
        nodes.into_iter().fold(Self::default(), Self::with)
    }
}

#[derive(Debug, thiserror::Error)]
#[error("a set of nodes is out of order")]
struct OutOfOrder;

/// The archive's own check takes any eight numbers, and the methods would misread most.
impl<D: Fallible<Error: Source> + ?Sized> Deserialize<NodeSet, D> for ArchivedNodeSet {
    fn deserialize(&self, _: &mut D) -> Result<NodeSet, D::Error> {
        let ids = self.0.map(u16::from);
        match ids.is_sorted_by(|&left, &right| left > right || right == 0) {
            true => Ok(NodeSet(ids)),
            false => Err(Source::new(OutOfOrder)),
        }
    }
}

impl fmt::Debug for NodeSet {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_set().entries(self.iter().map(NodeId::get)).finish()
    }
}

/// Who votes in an epoch.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Archive, Serialize, Deserialize)]
pub struct Membership {
    pub epoch: Epoch,
    /// The epoch's first slot.
    pub start: Slot,
    pub voters: NodeSet,
    /// They act as acceptors, and count toward no quorum.
    pub joiners: NodeSet,
}

impl Membership {
    #[cfg(test)]
    pub fn founding(voters: NodeSet) -> Self {
        Self {
            epoch: Epoch::default(),
            start: Slot::default(),
            voters,
            joiners: NodeSet::default(),
        }
    }

    pub fn all(&self) -> NodeSet {
        self.joiners.iter().fold(self.voters, NodeSet::with)
    }

    /// The members other than `me`.
    pub fn peers_of(&self, me: NodeId) -> NodeSet {
        self.all().without(NodeSet::of(me))
    }

    /// Whether `nodes` holds a majority of the voters.
    pub fn is_quorum(&self, nodes: NodeSet) -> bool {
        self.voters_among(nodes) > self.voters.len() / 2
    }

    /// Whether `nodes` shares a voter with every quorum. Half of an even number does.
    pub fn meets_every_quorum(&self, nodes: NodeSet) -> bool {
        self.voters_among(nodes) >= self.voters.len().div_ceil(2).max(1)
    }

    fn voters_among(&self, nodes: NodeSet) -> usize {
        nodes.iter().filter(|&it| self.voters.contains(it)).count()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn set(ids: impl IntoIterator<Item = u16>) -> NodeSet {
        ids.into_iter().map(NodeId::new).collect()
    }

    #[test]
    fn a_quorum_is_a_majority() {
        for (voters, quorum) in [(1, 1), (2, 2), (3, 2), (4, 3), (5, 3), (7, 4)] {
            let membership = Membership::founding(set(1..=voters));
            assert!(membership.is_quorum(set(1..=quorum)));
            assert!(!membership.is_quorum(set(1..quorum)));
        }
    }

    #[test]
    fn half_of_the_voters_meet_every_quorum() {
        for (voters, least) in [(1, 1), (2, 1), (3, 2), (4, 2), (5, 3), (6, 3)] {
            let membership = Membership::founding(set(1..=voters));
            assert!(membership.meets_every_quorum(set(1..=least)));
            assert!(!membership.meets_every_quorum(set(1..least)));
        }
        assert!(!Membership::founding(set([])).meets_every_quorum(set([1])));
    }

    #[test]
    fn strangers_and_repeats_do_not_count() {
        assert!(!Membership::founding(set(1..=3)).is_quorum(set([1, 1, 9])));
    }

    #[test]
    fn a_set_does_not_remember_the_order_of_insertion() {
        assert_eq!(set([3, 1, 2]), set([1, 2, 3]));
        assert!(set([3, 1]).iter().eq([1, 3].map(NodeId::new)));
    }

    #[test]
    fn a_set_that_is_out_of_order_does_not_decode() {
        let decode = |ids| baton_codec::decode(&baton_codec::encode(&NodeSet(ids))).ok();
        assert_eq!(decode([8, 7, 6, 5, 4, 3, 2, 1]), Some(set(1..=8)));
        for [a, b, c] in [[1, 2, 0], [2, 2, 0], [2, 0, 1], [0, 0, 1]] {
            assert_eq!(decode([a, b, c, 0, 0, 0, 0, 0]), None::<NodeSet>);
        }
    }
}
