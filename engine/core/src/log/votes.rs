//! The held values that are only votes.

use std::collections::BTreeMap;

use crate::types::{Certainty, Round, Slot, Span};

/// The round of this acceptor's latest vote in each slot, until it is known to have won.
#[derive(Debug, Default)]
pub(super) struct Votes(BTreeMap<Slot, Round>);

impl Votes {
    pub fn count(&self) -> u64 {
        self.0.len() as u64
    }

    /// What is known of the value in `slot`, given that one is held.
    pub fn certainty(&self, slot: Slot) -> Certainty {
        let vote = self.0.get(&slot);
        vote.map_or(Certainty::Chosen, |&round| Certainty::Voted(round))
    }

    pub fn contains(&self, slot: Slot) -> bool {
        self.0.contains_key(&slot)
    }

    pub fn set(&mut self, slot: Slot, certainty: Certainty) {
        match certainty {
            Certainty::Voted(round) => {
                let earlier = self.0.insert(slot, round);
                assert!(
                    earlier <= Some(round),
                    "a vote in slot {slot} replaces a higher one"
                );
            }
            Certainty::Chosen => self.remove(slot),
        }
    }

    pub fn remove(&mut self, slot: Slot) {
        self.0.remove(&slot);
    }

    /// The votes cast in `round` within `span` have won. Returns how many there were.
    pub fn choose(&mut self, round: Round, span: Span) -> usize {
        let slots = span.start..span.end.max(span.start);
        self.0.extract_if(slots, |_, own| *own == round).count()
    }

    /// Removes and names the votes from `start` on whose round `is_void`.
    pub fn void(
        &mut self,
        start: Slot,
        is_void: impl Fn(Round) -> bool,
    ) -> impl Iterator<Item = Slot> {
        let void = self.0.extract_if(start.., move |_, round| is_void(*round));
        void.map(|(slot, _)| slot)
    }

    pub fn forget_below(&mut self, first: Slot) {
        self.0 = self.0.split_off(&first);
    }
}
