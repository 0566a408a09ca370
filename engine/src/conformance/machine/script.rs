//! One instance's run through a log, for others to repeat.

use std::collections::VecDeque;
use std::iter::zip;
use std::time::Duration;

use baton_core::protocol::SessionId;
use baton_core::protocol::entry::Action;
use baton_core::{Batch, Durability, MachineError, Timestamp, envelope};

use super::instance::{Instance, Output};
use super::log::{self, Writer};
use super::{Application, ConformanceError, Difference, Queries, failure};
use crate::conformance::error::contrast;
use crate::conformance::script::{IDLE_SLOTS, START, TIME_STEPS};

/// The slots before the first command. Another state can be built in fewer, and so be replaced by
/// any snapshot from here on.
pub(super) const LEAD_SLOTS: usize = 5;

/// Each slot opens a session, and closes it this much later, so that commits have records to remove.
const SESSION_SLOTS: usize = 3;

pub(super) struct Script<'a> {
    pub application: &'a Application,
    pub commands: &'a [Vec<u8>],
    queries: &'a [Vec<u8>],
    pub is_on_disk: bool,
    /// One for each slot. The first is a barrier.
    pub steps: Vec<Step>,
    /// One before each slot, and one after the last.
    states: Vec<State>,
}

pub(super) struct Step {
    pub time: Timestamp,
    /// A new write comes last, behind a retry of the one before.
    pub actions: Vec<Action>,
    output: Output,
}

/// What shows of a state machine between two slots.
struct State {
    /// How many commands have been applied.
    commands: usize,
    deadline: Option<Timestamp>,
    answers: Vec<Result<Vec<u8>, String>>,
}

impl<'a> Script<'a> {
    pub fn record(
        application: &'a Application,
        commands: &'a [Vec<u8>],
        queries: &'a [Vec<u8>],
        batch_sizes: &[usize],
    ) -> Result<Self, ConformanceError> {
        let instance = Instance::new(application).map_err(|error| failure(0, error))?;
        let script = Self {
            application,
            commands,
            queries,
            is_on_disk: instance.is_on_disk,
            steps: Vec::new(),
            states: Vec::new(),
        };
        let mut recorder = Recorder {
            script,
            instance,
            commands: 0,
            sessions: VecDeque::new(),
            last_write: None,
        };
        let recorded = recorder.run(batch_sizes);
        recorded.map_err(|error| failure(recorder.commands, error))?;
        recorder.script.check_queries().map(|()| recorder.script)
    }

    /// A query may fail on some states. One that fails on all would show nothing.
    fn check_queries(&self) -> Result<(), ConformanceError> {
        for (index, answer) in self.states[self.len()].answers.iter().enumerate() {
            if let Err(error) = answer
                && self.states.iter().all(|it| it.answers[index].is_err())
            {
                let detail = format!("query {index} was never answered: {error}");
                return Err(failure(self.commands.len(), detail));
            }
        }
        Ok(())
    }

    /// How many slots there are.
    pub fn len(&self) -> usize {
        self.steps.len()
    }

    pub fn commands_before(&self, slot: usize) -> usize {
        self.states[slot].commands
    }

    pub fn difference_before(&self, slot: usize, detail: impl ToString) -> Difference {
        Difference::new(self.commands_before(slot), detail.to_string())
    }

    pub fn failure_before(&self, slot: usize, cause: impl ToString) -> ConformanceError {
        failure(self.commands_before(slot), cause)
    }

    pub fn start(&self) -> Result<Instance, ConformanceError> {
        Instance::new(self.application).map_err(|error| failure(0, error))
    }

    pub fn batch(&self, slot: usize, time: Timestamp, actions: &[Action]) -> Batch {
        match slot {
            0 => log::barrier(slot, self.application.version),
            _ => log::batch(time, actions.iter().cloned()),
        }
    }

    /// Takes `instance` up to `end`. It commits behind each slot as `commit` says for that slot.
    pub fn replay(
        &self,
        instance: &mut Instance,
        end: usize,
        commit: impl Fn(usize) -> Option<Durability>,
        queries: Queries,
    ) -> Result<(), Difference> {
        for slot in instance.applied..end {
            let (step, failed) = (&self.steps[slot], |it| self.difference_before(slot + 1, it));
            let output = instance.apply(self.batch(slot, step.time, &step.actions));
            self.compare_output(slot, &output.map_err(failed)?)?;
            if let Some(durability) = commit(slot) {
                instance.commit(durability).map_err(failed)?;
            }
            self.compare_state(instance, queries)?;
        }
        Ok(())
    }

    /// Compares `instance` as it is, and after each later slot up to `end`.
    pub fn follow(&self, instance: &mut Instance, end: usize) -> Result<(), Difference> {
        self.compare_state(instance, Queries::Asked)?;
        self.replay(instance, end, |_| None, Queries::Asked)
    }

    pub fn compare_output(&self, slot: usize, found: &Output) -> Result<(), Difference> {
        let expected = &self.steps[slot].output;
        let differ = |detail: String| Err(self.difference_before(slot + 1, detail));
        if found.opened != expected.opened || found.replies.len() != expected.replies.len() {
            return differ("its client sessions were not as before".into());
        }
        let (start, end) = (self.commands_before(slot), self.commands_before(slot + 1));
        if let Some((found, expected)) = found.replies.last().zip(expected.replies.last()) {
            for (index, (found, expected)) in zip(start..end, zip(found, expected)) {
                if found != expected {
                    let [found, expected] =
                        [found, expected].map(|it| envelope::open_reply(it).unwrap_or(it));
                    let detail = format!("it replied {}", contrast(found, expected));
                    return Err(Difference::new(index + 1, detail));
                }
            }
        }
        if let Some((found, expected)) = zip(&found.events, &expected.events).find(|(a, b)| a != b)
        {
            return differ(format!("it emitted {}", contrast(found, expected)));
        }
        let [count, expected_count] = [found, expected].map(|it| it.events.len());
        if count != expected_count {
            return differ(format!(
                "it emitted {count} events instead of {expected_count}"
            ));
        }
        match found.replies == expected.replies {
            true => Ok(()),
            false => differ("a retried write was not answered as before".into()),
        }
    }

    pub fn compare_state(
        &self,
        instance: &mut Instance,
        queries: Queries,
    ) -> Result<(), Difference> {
        let slot = instance.applied;
        let (state, differ) = (&self.states[slot], |it| self.difference_before(slot, it));
        let found = (instance.next_deadline()).map_err(|error| differ(error.to_string()))?;
        if found != state.deadline {
            let expected = state.deadline;
            return Err(differ(format!(
                "the next deadline was {found:?} instead of {expected:?}"
            )));
        }
        if queries == Queries::Skipped {
            return Ok(());
        }
        for (index, (query, expected)) in zip(self.queries, &state.answers).enumerate() {
            let how = match (ask(instance, query), expected) {
                (Ok(found), Ok(expected)) if found != *expected => {
                    format!("answered {}", contrast(&found, expected))
                }
                (Ok(_), Err(error)) => format!("was answered, where before {error}"),
                (Err(error), Ok(_)) => format!("was not answered: {error}"),
                _ => continue,
            };
            return Err(differ(format!("query {index} then {how}")));
        }
        Ok(())
    }
}

fn ask(instance: &mut Instance, query: &[u8]) -> Result<Vec<u8>, String> {
    let item = instance.query(query).map_err(|error| error.to_string())?;
    let opened = envelope::open_answer(&item).map_err(|_| "its own codec refused it")?;
    Ok(opened.1.into())
}

struct Recorder<'a> {
    script: Script<'a>,
    instance: Instance,
    /// How many have been sent.
    commands: usize,
    /// Those that are to be closed, oldest first.
    sessions: VecDeque<SessionId>,
    last_write: Option<Action>,
}

impl Recorder<'_> {
    fn run(&mut self, batch_sizes: &[usize]) -> Result<(), MachineError> {
        let (commands, mut time) = (self.script.commands, START);
        self.record_state()?;
        self.record_actions(time, Vec::new())?;
        self.record_actions(time, vec![Action::Open])?;
        let mut writer = Writer::new(self.sessions.pop_front().expect("one was just opened"));
        while self.script.len() < LEAD_SLOTS {
            self.record_slot(time, None)?;
        }
        for (&size, step) in zip(batch_sizes.iter().cycle(), TIME_STEPS.into_iter().cycle()) {
            let left = &commands[self.commands..];
            if left.is_empty() {
                break;
            }
            let run = &left[..left.len().min(size)];
            self.commands += run.len();
            time = time + Duration::from_millis(step);
            self.record_slot(time, (size > 0).then(|| writer.write(run)))?;
        }
        // This retries the last write.
        self.record_slot(time, None)?;
        for _ in 0..IDLE_SLOTS {
            let Some(deadline) = self.instance.next_deadline()? else {
                break;
            };
            time = time.max(deadline);
            self.record_slot(time, None)?;
        }
        Ok(())
    }

    fn record_slot(&mut self, time: Timestamp, write: Option<Action>) -> Result<(), MachineError> {
        let mut actions = vec![Action::Open];
        if self.sessions.len() == SESSION_SLOTS {
            actions.extend(self.sessions.pop_front().map(Action::Close));
        }
        actions.extend(std::mem::replace(&mut self.last_write, write.clone()));
        actions.extend(write);
        self.record_actions(time, actions)
    }

    fn record_actions(
        &mut self,
        time: Timestamp,
        actions: Vec<Action>,
    ) -> Result<(), MachineError> {
        let batch = self.script.batch(self.script.len(), time, &actions);
        let output = self.instance.apply(batch)?;
        self.instance.commit(Durability::Lazy)?;
        self.sessions.extend(&output.opened);
        self.script.steps.push(Step {
            time,
            actions,
            output,
        });
        self.record_state()
    }

    fn record_state(&mut self) -> Result<(), MachineError> {
        let queries = self.script.queries.iter();
        self.script.states.push(State {
            commands: self.commands,
            deadline: self.instance.next_deadline()?,
            answers: queries.map(|it| ask(&mut self.instance, it)).collect(),
        });
        Ok(())
    }
}
