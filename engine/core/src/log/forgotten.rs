//! What damage may have taken from the log.

use crate::types::{Certainty, Epoch, Round, Slot};

/// A bound on the votes that are lost. "Forgotten" is not "never voted", so within it the acceptor
/// says nothing of a slot until it has the decided value, or has voted again.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Forgotten {
    /// All were in slots below this one.
    pub below: Slot,
    /// None that matters was in a round above this one.
    pub round: Round,
}

impl Forgotten {
    pub const NOTHING: Self = Self {
        below: Slot::new(0),
        round: Round::NONE,
    };

    pub fn and(self, other: Self) -> Self {
        Self {
            below: self.below.max(other.below),
            round: self.round.max(other.round),
        }
    }

    /// What is left once `epoch` has voided the earlier epochs' votes from its `start` on.
    pub fn void_from(mut self, epoch: Epoch, start: Slot) -> Self {
        if self.round.epoch < epoch {
            self.below = self.below.min(start);
        }
        self
    }

    /// Whether a vote may be lost that outranks what is `held` in `slot`.
    pub(super) fn hides(self, slot: Slot, held: Option<Certainty>) -> bool {
        slot < self.below
            && match held {
                None => true,
                Some(Certainty::Voted(round)) => round < self.round,
                Some(Certainty::Chosen) => false,
            }
    }
}
