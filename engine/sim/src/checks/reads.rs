//! Reads are linearizable: each sees a state of the one history, and none older
//! than what any client had seen when the read began.

use crate::machine::{Op, Reading, Step};

#[derive(Default)]
pub struct Reads {
    /// The most steps that any reply has shown.
    seen: u64,
    /// By op: `seen` when it began.
    floors: Vec<u64>,
}

impl Reads {
    pub fn begin(&mut self) -> Op {
        self.floors.push(self.seen);
        Op(self.floors.len() as u32 - 1)
    }

    pub fn seen(&self) -> u64 {
        self.seen
    }

    pub fn on_seen(&mut self, reading: Reading) {
        self.seen = self.seen.max(reading.steps);
    }

    pub fn on_read(&mut self, op: Op, reading: Reading, steps: &[Step]) {
        let floor = self.floors[op.0 as usize];
        assert!(
            reading.steps >= floor,
            "reads: {op:?} sees {} steps, and {floor} were seen before it began",
            reading.steps
        );
        let real = match reading.steps.checked_sub(1) {
            Some(index) => steps.get(index as usize).map(|step| step.after),
            None => Some(Reading::default()),
        };
        assert!(
            real == Some(reading),
            "reads: {op:?} sees {reading:?}, which never was"
        );
        self.on_seen(reading);
    }
}
