//! What is left of a shard's files, read without the replica's own replay.

use baton_core::protocol::{History, Order, Record, Sighting};
use baton_core::{Position, Slot};
use baton_wal::{Loss, Replayed};

use super::checks::handover::Decisions;
use super::shape::SLOT_BYTES;
use super::store::Files;

#[derive(Default)]
pub struct Survey {
    pub last: Position,
    pub is_tail_a_hole: bool,
    pub has_holes: bool,
    /// Whether no record since the last hole says how far the lost ones can have reached.
    pub is_unbounded: bool,
    /// No vote is lost from this slot on.
    remembers_from: Slot,
    pub end: Slot,
    pub history: History,
    decisions: Decisions,
    compacted: Slot,
    snapshot: Slot,
}

impl Survey {
    pub fn of(files: &Files) -> Self {
        let sound = files.snapshot.as_ref().filter(|it| !it.damaged);
        let mut survey = Self {
            snapshot: (sound.map(|it| it.id.slot).unwrap_or_default()).max(files.state.synced()),
            ..Self::default()
        };
        // Records behind a hole count only once another has vouched for the epoch that they are of.
        let mut unvouched = Vec::new();
        files.scan(2 * SLOT_BYTES, |found| match found {
            Replayed::Record(at, bytes) => {
                let record = Record::decode(bytes).expect("a record reads back");
                (survey.last, survey.is_tail_a_hole) = (Position(at.to_bits()), false);
                survey.note(&record);
                if matches!(&record, Record::Summary(it) if !it.memory.is_whole()) {
                    unvouched.clear();
                }
                unvouched.push(record);
                if !survey.is_unbounded {
                    unvouched.drain(..).for_each(|it| survey.decisions.add(&it));
                }
            }
            Replayed::Damage(damage) if damage.loss == Loss::Records => {
                (survey.has_holes, survey.is_tail_a_hole, survey.is_unbounded) = (true, true, true);
            }
            Replayed::Damage(_) => {}
        });
        survey
    }

    fn note(&mut self, record: &Record) {
        let bound = match record {
            Record::Vote(vote, order) => {
                self.end = self.end.max(vote.slot.next());
                (*order == Order::Highest).then_some(vote.slot)
            }
            Record::Summary(summary) => {
                self.history = summary.history.clone();
                self.end = self.end.max(summary.free);
                Some(summary.free)
            }
            Record::Checkpoint { compacted, .. } => {
                self.compacted = self.compacted.max(*compacted);
                None
            }
            _ => None,
        };
        if let Some(bound) = bound.filter(|_| self.is_unbounded) {
            (self.remembers_from, self.is_unbounded) = (self.remembers_from.max(bound), false);
        }
    }

    /// The slot from which its log would carry on its snapshot, or the empty state.
    pub fn base(&self) -> Option<Slot> {
        (self.snapshot >= self.compacted).then_some(self.snapshot)
    }

    pub fn remembers(&self, slot: Slot) -> bool {
        slot >= self.remembers_from.max(self.compacted)
    }

    pub fn has_decision(&self, slot: Slot) -> bool {
        slot >= self.compacted.max(self.snapshot) && self.decisions.has(slot)
    }

    /// Whether `sighting` shows more than these files have.
    pub fn lacks(&self, sighting: &Sighting) -> bool {
        let starts = &self.history.starts;
        match starts.iter().find(|it| it.0 == sighting.start) {
            Some((_, end)) => sighting.reached > end.unwrap_or(self.last),
            None => starts
                .first()
                .is_none_or(|it| it.0.number <= sighting.start.number),
        }
    }
}
