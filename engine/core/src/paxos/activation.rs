//! Activation: the one fixed-size exchange that makes a coordinator
//! (section 4.1 of the paper).
//!
//! 1. The candidate sends its round, starting all slots: [`Activation::new`].
//! 2. Each acceptor promises, and answers with two integers: [`Activated::of`].
//! 3. A quorum's answers split the log into [`Regions`]: [`Activation::on_reply`].

use baton_tuning::NodeId;
use rkyv::{Archive, Deserialize, Serialize};

use super::{Log, Membership, NodeSet, Round};
use crate::Slot;

/// An acceptor's answer, which stands for an empty Phase 1b in every slot from
/// `free` on.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Archive, Serialize, Deserialize)]
pub struct Activated {
    pub round: Round,
    /// The paper's `f_a`: the acceptor has never voted from this slot on.
    pub free: Slot,
    /// `d_a`: it knows every slot below this one to be decided.
    pub decided: Slot,
}

impl Activated {
    /// Step 2, for an acceptor that has promised `round`.
    pub fn of(log: &Log, round: Round) -> Self {
        Self {
            round,
            free: log.free(),
            decided: log.decided(),
        }
    }
}

/// The log as a new coordinator finds it. Between the two slots it is in doubt.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Regions {
    /// `d_Q`. Below it all is decided, and recovery can take its time.
    pub decided: Slot,
    /// `f_Q`. From it on, the coordinator may propose what it likes.
    pub free: Slot,
}

/// A candidate waiting for a quorum.
#[derive(Debug)]
pub struct Activation {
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

    pub fn round(&self) -> Round {
        self.round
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
