//! Activation: the one fixed-size exchange that makes a coordinator
//! (section 4.1 of the paper).
//!
//! 1. The candidate sends its round, starting all slots: [`Activation::new`].
//! 2. Each acceptor promises, and answers with two integers: [`answer`].
//! 3. A quorum's answers split the log into [`Regions`]: [`Activation::on_reply`].

use baton_tuning::NodeId;

use super::learner::Learner;
use crate::effects::Regions;
use crate::log::Log;
use crate::protocol::Activated;
use crate::types::{Membership, NodeSet, Round};

/// Step 2, for an acceptor that has promised `round`. Neither compaction nor damage
/// lowers the first free slot.
pub(super) fn answer(round: Round, learner: &Learner, log: &Log) -> Activated {
    let decided = learner.decided();
    let free = decided.max(log.free());
    Activated {
        round,
        free,
        decided,
    }
}

/// A candidate waiting for a quorum.
#[derive(Debug)]
pub(super) struct Activation {
    round: Round,
    answered: NodeSet,
    regions: Regions,
}

impl Activation {
    /// Step 1.
    pub fn new(round: Round) -> Self {
        Self {
            round,
            answered: NodeSet::default(),
            regions: Regions::default(),
        }
    }

    pub fn answered(&self) -> NodeSet {
        self.answered
    }

    /// Step 3. Returns the regions once a quorum has answered.
    pub fn on_reply(
        &mut self,
        members: &Membership,
        from: NodeId,
        reply: Activated,
    ) -> Option<Regions> {
        if reply.round != self.round {
            return None;
        }
        assert!(reply.decided <= reply.free, "a decided slot is not free");
        self.regions = Regions {
            decided: self.regions.decided.max(reply.decided),
            free: self.regions.free.max(reply.free),
        };
        self.answered.insert(from);
        members.is_quorum(self.answered).then_some(self.regions)
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::types::Slot;

    /// Figure 2 of the paper.
    #[test]
    fn the_free_region_starts_after_the_highest_vote_of_a_quorum() {
        let members = Membership::founding((1..=7).map(NodeId::new).collect());
        let round = Round::NONE.successor(NodeId::new(1));
        let mut activation = Activation::new(round);
        let outcomes = [(1, 5, 3), (2, 7, 4), (3, 8, 3), (4, 7, 2)].map(|(id, free, decided)| {
            let (free, decided) = (Slot::new(free), Slot::new(decided));
            let reply = Activated {
                round,
                free,
                decided,
            };
            activation.on_reply(&members, NodeId::new(id), reply)
        });
        let regions = Regions {
            decided: Slot::new(4),
            free: Slot::new(8),
        };
        assert_eq!(outcomes, [None, None, None, Some(regions)]);
    }
}
