//! Making a new cluster's state from one node's disk.

use super::records::Replay;
use crate::apply::{Applier, Done, FrozenState, MachineFailure, Task};
use crate::protocol::{Divergence, StopReason};
use crate::types::{Batch, Certainty, Position, Round, Slot, Source, Span};

/// What one node's disk gives when its cluster is gone.
pub struct Salvage {
    pub state: FrozenState,
    /// The state holds the slots below this one.
    pub end: Slot,
    /// How many of them were only votes.
    pub unconfirmed: u64,
    /// Later slots that the node had heard of.
    pub left_out: u64,
    /// The node knew all slots below this one to be decided.
    pub decided: Slot,
    /// Its log has lost its end, to damage or a rollback, so it may have known of any number more.
    pub is_end_lost: bool,
    /// The node knew its state to differ from a majority's.
    pub divergence: Option<Divergence>,
    /// It has the state machine, whose store must stay open until `state` has been written out.
    _applier: Applier,
}

/// Whether a value may be applied right after a vote that was cast in `round`, and never confirmed.
///
/// That vote may have lost. What was decided or proposed in a later round can depend on the value
/// that won, so it must not follow. One round's proposals are a history in themselves, and an
/// earlier round's are those that the coordinator had yet to repeat.
fn may_follow(round: Round, next: Certainty) -> bool {
    matches!(next, Certainty::Voted(own) if own <= round && own.epoch == round.epoch)
}

impl Salvage {
    /// Ends `replay`, applying all that is held in order and without a gap.
    ///
    /// A decision travels with the next vote, so the last acknowledged writes are mostly only votes.
    pub fn of<E: From<StopReason> + From<MachineFailure>>(
        mut replay: Replay,
        mut read: impl FnMut(Position) -> Result<Batch, E>,
    ) -> Result<Self, E> {
        let is_end_lost = !replay.close_holes() || replay.acceptor.admission.is_abstaining();
        let divergence = replay.remembered.distrust.divergence;
        let Replay {
            log,
            learner,
            mut applier,
            ..
        } = replay;
        let held_in = |slot: Slot| log.holdings(Span::new(slot, slot.next()), 0, |_, _| true);
        let (mut unconfirmed, mut last_vote) = (0, None);
        while applier.has_room()
            && let Some(held) = held_in(applier.applied()).slots.pop()
            && last_vote.is_none_or(|round| may_follow(round, held.certainty))
        {
            let batch = match held.value {
                Source::Memory(batch) => batch,
                Source::Disk(position) => read(position)?,
            };
            if let Certainty::Voted(round) = held.certainty {
                // If it was decided, the votes behind it are void.
                if batch.as_barrier().is_some() {
                    break;
                }
                (unconfirmed, last_vote) = (unconfirmed + 1, Some(round));
            }
            applier.apply(held.slot, batch);
            applier.settle()?;
        }
        let (end, decided) = (applier.applied(), learner.decided());
        applier.submit(Task::Freeze);
        let Some(Done::Frozen(_, state)) = applier.settle()? else {
            return Err(applier
                .failure()
                .expect("a state that works freezes")
                .clone()
                .into());
        };
        let (state, left_out) = (*state, log.free().max(decided) - end);
        Ok(Self {
            is_end_lost,
            divergence,
            state,
            end,
            unconfirmed,
            left_out,
            decided,
            _applier: applier,
        })
    }
}

#[cfg(test)]
mod tests {
    use baton_tuning::NodeId;

    use super::*;

    #[test]
    fn nothing_of_a_later_round_follows_an_unconfirmed_vote() {
        let first = Round::NONE.successor(NodeId::new(1));
        let second = first.successor(NodeId::new(2));
        assert!(may_follow(first, Certainty::Voted(first)));
        assert!(may_follow(second, Certainty::Voted(first)));
        assert!(!may_follow(first, Certainty::Voted(second)));
        assert!(!may_follow(first, Certainty::Chosen));
    }
}
