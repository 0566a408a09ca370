//! A barrier is proposed only when a quorum of the next voters has the decision
//! of every earlier slot on disk. That is what lets a removed disk vanish.

use std::collections::{BTreeMap, BTreeSet};

use super::membership::has_quorum;
use crate::disk::DiskId;
use baton_core::Slot;
use baton_core::protocol::{Configuration, Record};
use baton_core::{Mark, Round};

/// The decisions that one disk could tell without help.
#[derive(Default)]
pub struct Decisions {
    /// It has all below this slot.
    end: Slot,
    later: BTreeSet<Slot>,
    votes: BTreeMap<Slot, Round>,
}

impl Decisions {
    pub fn has(&self, slot: Slot) -> bool {
        slot < self.end || self.later.contains(&slot)
    }

    pub fn add(&mut self, record: &Record) {
        match record {
            Record::Vote(vote, _) => {
                self.votes.insert(vote.slot, vote.mark.round);
                self.choose(vote.mark);
            }
            Record::Mark(mark) => self.choose(*mark),
            Record::Learned { slot, .. } => _ = self.later.insert(*slot),
            Record::Chosen(slot, round) if self.votes.get(slot) == Some(round) => {
                _ = self.later.insert(*slot)
            }
            _ => {}
        }
        self.extend();
    }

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
    by_disk: BTreeMap<DiskId, Decisions>,
}

impl Handover {
    pub fn on_durable(&mut self, disk: DiskId, record: &Record) {
        self.by_disk.entry(disk).or_default().add(record);
    }

    pub fn on_snapshot(&mut self, disk: DiskId, end: Slot) {
        let decisions = self.by_disk.entry(disk).or_default();
        decisions.end = decisions.end.max(end);
        decisions.extend();
    }

    pub fn on_proposed(&self, slot: Slot, next: &Configuration) {
        let end = |disk| self.by_disk.get(&disk).map(|decisions| decisions.end);
        assert!(
            has_quorum(next, |disk| end(disk).unwrap_or_default() >= slot),
            "handover: no quorum of the next voters holds all below the barrier in slot {slot}"
        );
    }
}
