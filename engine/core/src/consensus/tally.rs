//! What the votes of several acceptors come to.

use std::collections::BTreeMap;

use baton_tuning::NodeId;

use crate::types::{Batch, Certainty, Holdings, NodeSet, Round, Slot, Span};

/// The highest vote in each slot, among the acceptors heard so far.
#[derive(Debug, Default)]
pub(crate) struct Tally {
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
            if let Certainty::Voted(round) = holding.certainty
                && self
                    .highest(holding.slot)
                    .is_none_or(|(highest, _)| *highest < round)
            {
                self.highest.insert(holding.slot, (round, holding.value));
            }
        }
    }

    /// The acceptors that have said what they hold in `slot`.
    pub fn answered(&self, slot: Slot) -> NodeSet {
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
