//! Replacing the state by a peer's, on an operator's order.
//!
//! The replica stops applying, and fetches a snapshot from a peer that has got further. It votes
//! throughout, and gives up nothing before that snapshot is durable here.

use super::ticks::Ticks;
use crate::apply::Applier;
use crate::consensus::{Agents, Election};
use crate::effects::{Notice, Outbox};
use crate::types::Slot;

#[derive(Debug)]
pub(crate) struct Rebuild {
    /// While it is under way: a slot that neither the old state nor any snapshot of it reaches.
    reach: Option<Slot>,
}

fn beyond(applier: &Applier) -> Slot {
    applier.handed().max(applier.durable()).next()
}

impl Rebuild {
    /// A replay may have taken the old state further than it was.
    pub fn new(reach: Option<Slot>, applier: &Applier) -> Self {
        let moved = |reach| {
            if applier.loaded() < reach {
                beyond(applier).max(reach)
            } else {
                reach
            }
        };
        Self {
            reach: reach.map(moved),
        }
    }

    pub fn reach(&self) -> Option<Slot> {
        self.reach
    }

    pub fn order(&mut self, election: &Election, applier: &Applier, out: &mut Outbox) {
        if self.reach.is_none()
            && applier.failure().is_none()
            && !election.peers().current().is_empty()
        {
            self.reach = Some(beyond(applier));
            out.notice(Notice::Rebuilding);
        }
    }

    /// Returns whether it has just ended with a peer's state.
    pub(super) fn review(
        &mut self,
        agents: &Agents,
        applier: &Applier,
        ticks: &mut Ticks,
        out: &mut Outbox,
    ) -> bool {
        let Some(reach) = self.reach else {
            return false;
        };
        let (election, is_done) = (&agents.election, applier.loaded() >= reach);
        if is_done {
            self.reach = None;
            out.notice(Notice::Rebuilt);
        } else if election.has_quorum() && election.peers().current().is_empty() {
            // Every replica may have had the order at once.
            self.reach = None;
            out.notice(Notice::RebuildAbandoned);
        } else {
            ticks.fill_to(reach, agents, out);
        }
        is_done
    }
}
