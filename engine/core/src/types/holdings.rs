//! What acceptors hold for a span of slots.

use rkyv::{Archive, Deserialize, Serialize};

use super::batch::Batch;
use super::round::{Epoch, Round};
use super::units::{Position, Slot};

/// The slots from `start` up to, and without, `end`.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Archive, Serialize, Deserialize)]
pub struct Span {
    pub start: Slot,
    pub end: Slot,
}

impl Span {
    pub fn new(start: Slot, end: Slot) -> Self {
        Self { start, end }
    }

    pub fn contains(self, slot: Slot) -> bool {
        self.start <= slot && slot < self.end
    }

    pub fn is_empty(self) -> bool {
        self.end <= self.start
    }

    pub fn slots(self) -> impl Iterator<Item = Slot> {
        (self.start.get()..self.end.get()).map(Slot::new)
    }
}

/// What a node knows of a value that it holds.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Archive, Serialize, Deserialize)]
pub enum Certainty {
    /// It is the node's latest vote, which may have won or lost.
    Voted(Round),
    /// It is the decided value.
    Chosen,
}

#[derive(Clone, Debug, PartialEq, Eq, Archive, Serialize, Deserialize)]
pub struct Holding<V = Batch> {
    pub slot: Slot,
    pub certainty: Certainty,
    pub value: V,
}

/// All that a node holds in `span`, in order: in a slot of it that is not
/// listed, the node has never voted.
#[derive(Clone, Debug, PartialEq, Eq, Archive, Serialize, Deserialize)]
pub struct Holdings<V = Batch> {
    pub span: Span,
    pub slots: Vec<Holding<V>>,
    /// The epoch that the node is in, if it is a member: only there does its
    /// word count toward a quorum.
    pub member_in: Option<Epoch>,
}

impl Holdings<Source> {
    /// Has `read` fetch the values that are on disk. The span ends before the
    /// first that it does not find, since leaving one out would deny a vote.
    pub fn resolve(self, mut read: impl FnMut(Slot, Position) -> Option<Batch>) -> Holdings {
        let mut span = self.span;
        let resolve = |held: Holding<Source>| {
            let value = match held.value {
                Source::Memory(batch) => Some(batch),
                Source::Disk(position) => read(held.slot, position),
            };
            if value.is_none() {
                span.end = held.slot;
            }
            Some(Holding {
                slot: held.slot,
                certainty: held.certainty,
                value: value?,
            })
        };
        let slots = self.slots.into_iter().map_while(resolve).collect();
        Holdings {
            span,
            slots,
            member_in: self.member_in,
        }
    }
}

impl Holdings {
    pub fn bytes(&self) -> usize {
        self.slots.iter().map(|holding| holding.value.bytes()).sum()
    }
}

/// Where a held value can be had.
#[derive(Clone, Debug)]
pub enum Source {
    Memory(Batch),
    Disk(Position),
}
