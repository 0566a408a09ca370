//! All replicas apply the same batches and go through the same states, live, on
//! replay and after a snapshot.

use std::collections::BTreeMap;

use crate::coverage::{Coverage, Seen};
use crate::machine::{Reading, Step};
use baton_core::Batch;
use baton_core::Slot;

#[derive(Default)]
pub struct Agreement {
    batches: BTreeMap<Slot, Batch>,
    steps: Vec<Step>,
    end: Slot,
}

impl Agreement {
    /// The first slot that no replica has ever applied.
    pub fn end(&self) -> Slot {
        self.end
    }

    /// The one history of the state machine.
    pub fn steps(&self) -> &[Step] {
        &self.steps
    }

    /// What the whole log takes to send, near enough.
    pub fn wire_bytes(&self) -> u64 {
        self.batches.values().map(|it| it.bytes() as u64 + 48).sum()
    }

    pub fn on_learned(&mut self, slot: Slot, batch: &Batch) {
        let first = self.batches.entry(slot).or_insert_with(|| batch.clone());
        assert!(first == batch, "agreement: two batches in slot {slot}");
    }

    pub fn on_applied(&mut self, applied: Slot) {
        self.end = self.end.max(applied);
    }

    /// Returns whether no replica has taken this step before.
    pub fn on_step(&mut self, step: Step) -> bool {
        let index = step.after.steps as usize - 1;
        let is_new = index == self.steps.len();
        if is_new {
            self.steps.push(step);
        }
        let first = self.steps.get(index);
        assert!(
            first == Some(&step),
            "agreement: {step:?} where another replica had {first:?}"
        );
        is_new
    }

    pub fn on_converged(&self, reading: Reading) {
        let last = self.steps.last().map(|step| step.after).unwrap_or_default();
        assert!(
            reading == last,
            "agreement: a replica ends at {reading:?}, and the history at {last:?}"
        );
    }

    pub fn tally(&self, coverage: &mut Coverage) {
        let no_ops = self.batches.values().filter(|batch| batch.bytes() == 0);
        let alarms = self.steps.iter().filter(|step| step.command.is_none());
        coverage.add(Seen::SlotsDecided, self.end.get());
        coverage.add(Seen::NoOpsDecided, no_ops.count() as u64);
        coverage.add(Seen::AlarmsRung, alarms.count() as u64);
    }
}
