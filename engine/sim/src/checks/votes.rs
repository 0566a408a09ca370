//! Forgotten is not "never voted": whatever has happened to its disk, an acceptor that speaks for a
//! slot does not deny a vote that it has cast there.

use std::collections::BTreeMap;

use baton_core::protocol::{Activated, Message, Record};
use baton_core::{Certainty, Epoch, Holdings, Round, Slot};

use crate::disk::DiskId;

#[derive(Default)]
pub struct Votes {
    /// The round of each acceptor's last durable vote in each slot.
    cast: BTreeMap<(DiskId, Epoch), BTreeMap<Slot, Round>>,
    /// The highest vote that a round's coordinator has said it need not hear of again.
    seen: BTreeMap<(Round, Slot), Round>,
}

impl Votes {
    pub fn on_durable(&mut self, disk: DiskId, record: &Record) {
        if let Record::Vote(vote, _) = record {
            let cast = self.cast.entry((disk, vote.mark.round.epoch)).or_default();
            let round = cast.entry(vote.slot).or_insert(vote.mark.round);
            *round = vote.mark.round.max(*round);
        }
    }

    fn cast_from(
        &self,
        disk: DiskId,
        epoch: Epoch,
        first: Slot,
    ) -> impl Iterator<Item = (Slot, Round)> {
        let cast = self.cast.get(&(disk, epoch)).into_iter();
        cast.flat_map(move |it| it.range(first..))
            .map(|(&slot, &round)| (slot, round))
    }

    pub fn on_send(&mut self, disk: DiskId, message: &Message) {
        match message {
            &Message::Activated(Activated { round, free, .. }) => {
                let denied = self
                    .cast_from(disk, round.epoch, free)
                    .find(|it| it.1 < round);
                assert!(
                    denied.is_none(),
                    "votes: {disk} calls slot {free} free, after voting {denied:?}"
                );
            }
            Message::Prepare(prepare) => {
                for &(slot, vote) in &prepare.seen {
                    let seen = self.seen.entry((prepare.round, slot)).or_insert(vote);
                    *seen = vote.max(*seen);
                }
            }
            Message::Prepared { round, votes, .. } => {
                let is_wanted =
                    |slot, vote| vote < *round && self.seen.get(&(*round, slot)) < Some(&vote);
                self.check(disk, round.epoch, votes, is_wanted);
            }
            Message::Fetched(held) if let Some(epoch) = held.member_in => {
                self.check(disk, epoch, held, |_, _| true)
            }
            _ => {}
        }
    }

    fn check(
        &self,
        disk: DiskId,
        epoch: Epoch,
        held: &Holdings,
        is_wanted: impl Fn(Slot, Round) -> bool,
    ) {
        let cast = self.cast_from(disk, epoch, held.span.start);
        for (slot, round) in cast.take_while(|it| it.0 < held.span.end) {
            let said = held
                .slots
                .iter()
                .find(|it| it.slot == slot)
                .map(|it| it.certainty);
            assert!(
                !is_wanted(slot, round)
                    || said.is_some_and(|it| !matches!(it, Certainty::Voted(own) if own < round)),
                "votes: {disk} says {said:?} of slot {slot}, after voting in round {round}"
            );
        }
    }
}
