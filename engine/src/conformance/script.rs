//! One instance's run through the commands, for others to repeat.

use std::ops::Range;
use std::time::Duration;

use baton_core::{Context, Slot, StateMachine, Timestamp};

use super::error::{Difference, contrast};

/// Fixed, so that a failure repeats.
pub(super) const START: Timestamp = Timestamp::from_millis(1_700_000_000_000);

/// The milliseconds from each slot to the next, in turn.
pub(super) const TIME_STEPS: [u64; 11] = [1, 0, 2, 10, 0, 100, 1, 1_000, 5, 0, 60_000];

/// The most deadlines that get a slot of their own after the last command.
pub(super) const IDLE_SLOTS: usize = 64;

#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Queries {
    Asked,
    Skipped,
}

pub(super) struct Script<'a> {
    commands: &'a [Vec<u8>],
    queries: &'a [Vec<u8>],
    /// One for each command.
    replies: Vec<Vec<u8>>,
    /// One before each slot, and one after the last.
    states: Vec<State>,
}

/// What shows of a state machine between two slots.
struct State {
    /// The time of the slot before.
    time: Timestamp,
    /// How many commands have been applied.
    commands: usize,
    deadline: Option<Timestamp>,
    answers: Vec<Vec<u8>>,
}

impl<'a> Script<'a> {
    pub fn record<S: StateMachine>(
        commands: &'a [Vec<u8>],
        queries: &'a [Vec<u8>],
        batch_sizes: &[usize],
    ) -> Self {
        let mut script = Self {
            commands,
            queries,
            replies: Vec::new(),
            states: Vec::new(),
        };
        let (mut machine, mut time) = (S::default(), START);
        script.record_state(&machine, time);
        let steps = TIME_STEPS.into_iter().cycle();
        for (size, step) in batch_sizes.iter().cycle().zip(steps) {
            let left = commands.len() - script.replies.len();
            if left == 0 {
                break;
            }
            time = time + Duration::from_millis(step);
            script.record_slot(&mut machine, time, left.min(*size));
        }
        for _ in 0..IDLE_SLOTS {
            let Some(deadline) = machine.next_deadline() else {
                break;
            };
            time = time.max(deadline);
            script.record_slot(&mut machine, time, 0);
        }
        script
    }

    fn record_slot(&mut self, machine: &mut impl StateMachine, time: Timestamp, size: usize) {
        let batch = &self.commands[self.replies.len()..][..size];
        self.replies
            .extend(apply(machine, context(self.len(), time), batch));
        self.record_state(machine, time);
    }

    fn record_state(&mut self, machine: &impl StateMachine, time: Timestamp) {
        let context = context(self.states.len(), time);
        let answer = |query: &Vec<u8>| ask(machine, context, query);
        self.states.push(State {
            time,
            commands: self.replies.len(),
            deadline: machine.next_deadline(),
            answers: self.queries.iter().map(answer).collect(),
        });
    }

    /// How many slots there are.
    pub fn len(&self) -> usize {
        self.states.len() - 1
    }

    pub fn commands_before(&self, slot: usize) -> usize {
        self.states[slot].commands
    }

    pub fn difference_before(&self, slot: usize, detail: String) -> Difference {
        Difference::new(self.commands_before(slot), detail)
    }

    /// Compares a machine that has reached `slot`, then and after each later one.
    pub fn finish(
        &self,
        mut machine: impl StateMachine,
        slot: usize,
        queries: Queries,
    ) -> Result<(), Difference> {
        self.compare_before(slot, &machine, queries)?;
        self.replay(&mut machine, slot..self.len(), queries)
    }

    /// Applies `slots` to a machine that has applied those before them.
    pub fn replay(
        &self,
        machine: &mut impl StateMachine,
        slots: Range<usize>,
        queries: Queries,
    ) -> Result<(), Difference> {
        for slot in slots {
            let batch = self.commands_before(slot)..self.commands_before(slot + 1);
            let context = context(slot, self.states[slot + 1].time);
            let replies = apply(machine, context, &self.commands[batch.clone()]);
            for (index, reply) in batch.zip(replies) {
                if reply != self.replies[index] {
                    let detail = format!("it replied {}", contrast(&reply, &self.replies[index]));
                    return Err(Difference::new(index + 1, detail));
                }
            }
            self.compare_before(slot + 1, machine, queries)?;
        }
        Ok(())
    }

    fn compare_before(
        &self,
        slot: usize,
        machine: &impl StateMachine,
        queries: Queries,
    ) -> Result<(), Difference> {
        let state = &self.states[slot];
        let (time, deadline, answers) = (state.time, state.deadline, &state.answers);
        let found = machine.next_deadline();
        if found != deadline {
            let detail = format!("the next deadline was {found:?} instead of {deadline:?}");
            return Err(self.difference_before(slot, detail));
        }
        if queries == Queries::Skipped {
            return Ok(());
        }
        for (index, (query, expected)) in self.queries.iter().zip(answers).enumerate() {
            let found = ask(machine, context(slot, time), query);
            if found != *expected {
                let detail = format!("query {index} then answered {}", contrast(&found, expected));
                return Err(self.difference_before(slot, detail));
            }
        }
        Ok(())
    }
}

fn context(slot: usize, time: Timestamp) -> Context {
    Context::new(Slot::new(slot as u64), time)
}

/// Applies one slot as a replica does.
fn apply(machine: &mut impl StateMachine, context: Context, batch: &[Vec<u8>]) -> Vec<Vec<u8>> {
    let deadline = machine.next_deadline();
    if deadline.is_some_and(|deadline| deadline <= context.time()) {
        machine.advance(&context);
    }
    let mut replies = vec![Vec::new(); batch.len()];
    for (command, reply) in batch.iter().zip(&mut replies) {
        machine.apply(&context, command, reply);
    }
    replies
}

fn ask(machine: &impl StateMachine, context: Context, query: &[u8]) -> Vec<u8> {
    let mut answer = Vec::new();
    machine.query(&context, query, &mut answer);
    answer
}
