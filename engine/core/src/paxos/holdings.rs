//! What acceptors hold for a span of slots, and what a quorum of that proves.

use std::collections::BTreeMap;

use baton_tuning::NodeId;
use rkyv::{Archive, Deserialize, Serialize};

use super::{Batch, Epoch, NodeSet, Round};
use crate::Slot;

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
pub enum Standing {
    /// It is the node's latest vote, which may have won or lost.
    Voted(Round),
    /// It is the decided value.
    Chosen,
}

#[derive(Clone, Debug, PartialEq, Eq, Archive, Serialize, Deserialize)]
pub struct Holding<V = Batch> {
    pub slot: Slot,
    pub standing: Standing,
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
    pub witness: Option<Epoch>,
}

impl<V> Holdings<V> {
    /// Swaps each value for the batch that `fetch` finds. The span ends before
    /// the first that it does not find, since leaving one out would deny a vote.
    pub fn resolve(self, mut fetch: impl FnMut(V) -> Option<Batch>) -> Holdings {
        let mut resolved = Holdings {
            span: self.span,
            slots: Vec::with_capacity(self.slots.len()),
            witness: self.witness,
        };
        for Holding {
            slot,
            standing,
            value,
        } in self.slots
        {
            let Some(value) = fetch(value) else {
                resolved.span.end = slot;
                break;
            };
            resolved.slots.push(Holding {
                slot,
                standing,
                value,
            });
        }
        resolved
    }
}

impl Holdings {
    pub fn bytes(&self) -> usize {
        self.slots.iter().map(|holding| holding.value.len()).sum()
    }
}

/// The highest vote in each slot, among the acceptors heard so far.
#[derive(Debug, Default)]
pub struct Tally {
    heard: BTreeMap<NodeId, Span>,
    highest: BTreeMap<Slot, (Round, Batch)>,
}

impl Tally {
    /// Counts the votes in `holdings`. Chosen values are the caller's to take.
    pub fn add(&mut self, from: NodeId, holdings: Holdings) {
        let new = holdings.span;
        if new.is_empty() {
            return;
        }
        let heard = self.heard.entry(from).or_insert(new);
        if new.start > heard.end {
            *heard = new;
        } else if new.end >= heard.start {
            *heard = Span::new(heard.start.min(new.start), heard.end.max(new.end));
        }
        for holding in holdings.slots {
            if let Standing::Voted(round) = holding.standing
                && self
                    .highest(holding.slot)
                    .is_none_or(|(highest, _)| *highest < round)
            {
                self.highest.insert(holding.slot, (round, holding.value));
            }
        }
    }

    /// The acceptors that have said what they hold in `slot`.
    pub fn witnesses(&self, slot: Slot) -> NodeSet {
        let covering = self.heard.iter().filter(|(_, span)| span.contains(slot));
        covering.map(|(&node, _)| node).collect()
    }

    /// The first slot from `start` on about which `node` has said nothing.
    pub fn unheard(&self, node: NodeId, start: Slot) -> Slot {
        let covering = self.heard.get(&node).filter(|span| span.contains(start));
        covering.map_or(start, |span| span.end)
    }

    pub fn highest(&self, slot: Slot) -> Option<&(Round, Batch)> {
        self.highest.get(&slot)
    }

    /// The round of each slot's highest vote, in the order of the slots.
    pub fn rounds(&self) -> Vec<(Slot, Round)> {
        let rounds = self
            .highest
            .iter()
            .map(|(&slot, &(round, _))| (slot, round));
        rounds.collect()
    }

    /// Frees the votes below `slot`, and no longer vouches for those slots.
    pub fn forget_below(&mut self, slot: Slot) {
        if self.heard.is_empty() {
            return;
        }
        self.highest = self.highest.split_off(&slot);
        self.heard.retain(|_, span| {
            span.start = span.start.max(slot);
            !span.is_empty()
        });
    }
}
