//! A barrier is proposed only when a quorum of the next voters has the decision
//! of every earlier slot on disk. That is what lets a removed disk vanish.

use std::collections::{BTreeMap, BTreeSet};

use super::membership::has_quorum;
use crate::Slot;
use crate::sim::disk::DiskId;
use baton_core::paxos::{Mark, Round};
use baton_core::protocol::Configuration;
use baton_core::replica::Record;

/// The decisions that one disk could tell without help.
#[derive(Default)]
struct Stock {
    /// It has all below this slot.
    end: Slot,
    later: BTreeSet<Slot>,
    votes: BTreeMap<Slot, Round>,
}

impl Stock {
    fn choose(&mut self, Mark { round, decided }: Mark) {
        let chosen = self.votes.extract_if(..decided, |_, own| *own == round);
        self.later.extend(chosen.map(|(slot, _)| slot));
    }

    fn extend(&mut self) {
        while let Some(&slot) = self.later.first().filter(|&&slot| slot <= self.end) {
            self.later.remove(&slot);
            self.end = self.end.max(slot.next());
        }
    }
}

#[derive(Default)]
pub struct Handover {
    stocks: BTreeMap<DiskId, Stock>,
}

impl Handover {
    pub fn on_durable(&mut self, disk: DiskId, record: &Record) {
        let stock = self.stocks.entry(disk).or_default();
        match record {
            Record::Vote(vote) => {
                stock.votes.insert(vote.slot, vote.mark.round);
                stock.choose(vote.mark);
            }
            Record::Mark(mark) => stock.choose(*mark),
            Record::Learned { slot, .. } | Record::Chosen(slot) => _ = stock.later.insert(*slot),
            Record::Promise(_) | Record::Checkpoint { .. } => {}
        }
        stock.extend();
    }

    pub fn on_snapshot(&mut self, disk: DiskId, end: Slot) {
        let stock = self.stocks.entry(disk).or_default();
        stock.end = stock.end.max(end);
        stock.extend();
    }

    pub fn on_proposed(&self, slot: Slot, next: &Configuration) {
        let end = |disk| self.stocks.get(&disk).map(|stock| stock.end);
        assert!(
            has_quorum(next, |disk| end(disk).unwrap_or_default() >= slot),
            "handover: no quorum of the next voters holds all below the barrier in slot {slot}"
        );
    }
}
