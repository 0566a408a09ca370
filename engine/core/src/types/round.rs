//! Rounds, and what a round is known to have decided.

use std::fmt;

use baton_tuning::NodeId;
use rkyv::{Archive, Deserialize, Serialize};

use super::units::{Slot, number};

number! {
    /// Counts a shard's configurations, from 0 for the founders.
    Epoch(pub u32)
}

/// One coordinator's term over all slots. Rounds order by their fields, and
/// the last field keeps two nodes from ever starting the same one.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Archive, Serialize, Deserialize)]
pub struct Round {
    pub epoch: Epoch,
    pub number: u64,
    pub coordinator: NodeId,
}

impl Round {
    /// Below every round that a node can start.
    pub const NONE: Self = Self::before(Epoch(0));

    /// Above every round of the earlier epochs, and below every one of `epoch`.
    pub const fn before(epoch: Epoch) -> Self {
        Self {
            epoch,
            number: 0,
            coordinator: NodeId::new(0),
        }
    }

    /// A round of `coordinator` that is higher than this one.
    pub fn successor(self, coordinator: NodeId) -> Self {
        Self {
            number: self.number + 1,
            coordinator,
            ..self
        }
    }
}

impl fmt::Display for Round {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}.{}.{}", self.epoch.0, self.number, self.coordinator)
    }
}

/// A coordinator's word that every slot below `decided` is decided, and that
/// any vote cast *in this round* for such a slot holds the decided value.
/// It says nothing of other rounds' votes, which may have lost.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Archive, Serialize, Deserialize)]
pub struct Mark {
    pub round: Round,
    pub decided: Slot,
}

impl Mark {
    pub const NONE: Self = Self {
        round: Round::NONE,
        decided: Slot::new(0),
    };
}
