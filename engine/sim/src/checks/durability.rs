//! Whatever is applied, and so whatever is acknowledged, is on the disks of a
//! quorum of its slot's own epoch, and no later round votes for anything else.

use baton_tuning::NodeId;

use super::membership::{Epochs, has_quorum, opened_by};
use crate::coverage::{Coverage, Seen};
use baton_core::Slot;
use baton_core::protocol::{Accept, Message, Record};
use baton_core::{Batch, Epoch, NodeSet, Round};

struct Ballot {
    round: Round,
    batch: Batch,
    /// The acceptors whose vote is durable. In one epoch, an id is one disk.
    voters: NodeSet,
    has_won: bool,
}

#[derive(Default)]
pub struct Durability {
    /// By slot.
    ballots: Vec<Vec<Ballot>>,
    /// All slots below are decided. What has won a later one may yet be voided by a barrier.
    end: Slot,
}

impl Durability {
    fn ballots(&self, slot: Slot, epoch: Epoch) -> impl Iterator<Item = &Ballot> {
        let ballots = self.ballots.get(slot.get() as usize).into_iter().flatten();
        ballots.filter(move |ballot| ballot.round.epoch == epoch)
    }

    fn winner(&self, slot: Slot, epoch: Epoch) -> Option<&Ballot> {
        let won = self.ballots(slot, epoch).filter(|ballot| ballot.has_won);
        won.min_by_key(|ballot| ballot.round)
    }

    fn decision(&self, epochs: &Epochs, slot: Slot) -> Option<&Ballot> {
        let winner = self.winner(slot, epochs.of_slot(slot));
        winner.filter(|_| slot < self.end)
    }

    fn ballot(&mut self, Accept { mark, slot, batch }: &Accept) -> &mut Ballot {
        let (index, round) = (slot.get() as usize, mark.round);
        if self.ballots.len() <= index {
            self.ballots.resize_with(index + 1, Vec::new);
        }
        let ballots = &mut self.ballots[index];
        let known = ballots.iter().position(|ballot| ballot.round == round);
        let place = known.unwrap_or_else(|| {
            ballots.push(Ballot {
                round,
                batch: batch.clone(),
                voters: NodeSet::default(),
                has_won: false,
            });
            ballots.len() - 1
        });
        assert!(
            ballots[place].batch == *batch,
            "durability: round {round} has two batches in slot {slot}"
        );
        &mut ballots[place]
    }

    fn check_choice_stands(&self, slot: Slot, epoch: Epoch) {
        let Some(chosen) = self.winner(slot, epoch) else {
            return;
        };
        for Ballot { round, batch, .. } in self.ballots(slot, epoch) {
            assert!(
                *round <= chosen.round || *batch == chosen.batch,
                "durability: round {round} overwrites what round {} chose in slot {slot}",
                chosen.round
            );
        }
    }

    pub fn on_append(&mut self, epochs: &Epochs, record: &Record) {
        match record {
            Record::Vote(vote, _) => {
                let (round, slot) = (vote.mark.round, vote.slot);
                assert!(
                    slot >= epochs.of_epoch(round.epoch).start,
                    "durability: round {round} votes in slot {slot}, which is before its epoch"
                );
                self.ballot(vote);
                self.check_choice_stands(slot, round.epoch);
            }
            Record::Learned { slot, batch } => self.on_learned(epochs, *slot, batch),
            _ => {}
        }
    }

    /// Tells `epochs` of each barrier that this record decides.
    pub fn on_durable(&mut self, epochs: &mut Epochs, node: NodeId, record: &Record) {
        let Record::Vote(vote, _) = record else {
            return;
        };
        let (epoch, ballot) = (vote.mark.round.epoch, self.ballot(vote));
        ballot.voters.insert(node);
        ballot.has_won = has_quorum(epochs.of_epoch(epoch), |it| ballot.voters.contains(it.node));
        self.check_choice_stands(vote.slot, epoch);
        while let Some(winner) = self.winner(self.end, epochs.latest().epoch) {
            if let Some(next) = opened_by(&winner.batch) {
                epochs.on_decided(next);
            }
            self.end = self.end.next();
        }
    }

    pub fn on_send(&self, node: NodeId, message: &Message) {
        if let Message::Accepted { round, slot } = *message {
            let is_own = |ballot: &Ballot| ballot.round == round && ballot.voters.contains(node);
            assert!(
                (self.ballots(slot, round.epoch)).any(|it| is_own(it) || it.has_won),
                "durability: node {node} sends its vote in slot {slot} before it is durable"
            );
        }
    }

    pub fn on_learned(&self, epochs: &Epochs, slot: Slot, batch: &Batch) {
        assert!(
            (self.decision(epochs, slot)).is_some_and(|it| it.batch == *batch),
            "durability: slot {slot} is learned with a batch that no quorum has on disk"
        );
    }

    pub fn tally(&self, epochs: &Epochs, coverage: &mut Coverage) {
        for (slot, ballots) in (0..self.end.get()).map(Slot::new).zip(&self.ballots) {
            let decision = self.decision(epochs, slot).expect("it is below the end");
            for ballot in ballots {
                let is_barrier = ballot.batch.as_barrier().is_some();
                if ballot.round.epoch < decision.round.epoch {
                    coverage.count(Seen::ProposalsVoided);
                } else if is_barrier && ballot.batch != decision.batch {
                    coverage.count(Seen::BarriersOverruled);
                } else if is_barrier && ballot.round != decision.round {
                    coverage.count(Seen::BarriersFoundInDoubt);
                }
            }
        }
    }
}
