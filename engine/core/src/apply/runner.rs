//! The state machine's side of the seam. It may run on any thread.

use std::io::{self, Read};

use baton_tuning::{Settings, ShardId, Skip};

use super::digests::add_outcome;
use super::failure::{Call, Fault, MachineFailure};
use super::machine::Tidying;
use super::progress::Durability;
use super::state::{Halt, Outlook, State};
use super::tasks::{Applied, Done, Installed, ReadKey, Received, Task};
use crate::protocol::{Digest, Run};
use crate::types::{Batch, Slot, Timestamp};

/// Bytes of queries and replies in one slice of answering.
pub(crate) const QUERY_SLICE_BYTES: usize = 128 << 10;

/// Carries out tasks on a state. It knows nothing of the log, of rounds or of peers.
#[derive(Debug)]
pub struct Runner {
    state: State,
    outlook: Outlook,
    /// This shard's, by slot.
    skips: Vec<Skip>,
    event_bytes: usize,
    has_halted: bool,
    is_untidy: bool,
}

impl Runner {
    pub fn new(state: State, shard: ShardId, settings: &Settings) -> Self {
        let mut skips = settings.skips.clone();
        skips.retain(|skip| skip.shard == shard);
        skips.sort_by_key(|skip| skip.slot);
        Self {
            state,
            outlook: Outlook::default(),
            skips,
            event_bytes: settings.limits.event_bytes,
            has_halted: false,
            is_untidy: false,
        }
    }

    pub(super) fn state(&self) -> &State {
        &self.state
    }

    /// Asks the state what it has not been asked since it last changed.
    pub(super) fn look(&mut self) -> Result<Outlook, MachineFailure> {
        self.outlook = self
            .state
            .outlook()
            .inspect_err(|_| self.has_halted = true)?;
        Ok(self.outlook)
    }

    /// The state's next deadline, for a caller that has no replica to keep it.
    pub fn next_deadline(&mut self) -> Result<Option<Timestamp>, MachineFailure> {
        self.look().map(|outlook| outlook.next_deadline)
    }

    /// Does a [`Task::Install`] up to its commit, so that a test can crash the state there.
    pub fn install_uncommitted(&mut self, end: Slot, input: &mut dyn Read) -> io::Result<()> {
        self.state.load_uncommitted(end, input)
    }

    /// Whether the last [`Task::Tidy`] has left work for another.
    pub fn is_untidy(&self) -> bool {
        self.is_untidy && !self.has_halted
    }

    /// Once it has halted, it ignores every task.
    pub fn run(&mut self, task: Task) -> Option<Done> {
        if self.has_halted {
            return None;
        }
        self.try_run(task).unwrap_or_else(|halt| {
            self.has_halted = true;
            Some(Done::Halted(halt))
        })
    }

    fn try_run(&mut self, task: Task) -> Result<Option<Done>, Halt> {
        Ok(Some(match task {
            Task::Apply(slot, batch) => Done::Applied(self.apply(slot, &batch)?),
            Task::Query { present, reads } => Done::Answered(self.answer(present, reads)),
            Task::Commit(durability) => {
                self.state.call(Call::Commit, |it| it.commit(durability))?;
                Done::Committed((durability == Durability::Synced).then(|| self.state.applied()))
            }
            Task::Freeze => Done::Frozen(self.state.applied(), self.state.freeze()?.into()),
            Task::Install(end, received) => Done::Installed(self.install(end, received)?),
            Task::Tidy => {
                self.is_untidy = self.state.tidy()? == Tidying::Unfinished;
                return Ok(None);
            }
        }))
    }

    fn apply(&mut self, slot: Slot, batch: &Batch) -> Result<Applied, Halt> {
        assert_eq!(
            slot,
            self.state.applied(),
            "slots apply in order, without a gap"
        );
        let [start, end] =
            [slot, slot.next()].map(|at| self.skips.partition_point(|it| it.slot < at.get()));
        let result = (self.state).apply(batch, &self.skips[start..end], self.event_bytes)?;
        let mut answered = crc32fast::Hasher::new();
        for (_, outcome) in &result.outcomes {
            add_outcome(&mut answered, outcome);
        }
        (result.events.iter()).for_each(|events| answered.update(events.run.as_bytes()));
        Ok(Applied {
            slot,
            bytes: batch.bytes(),
            digest: Digest {
                decided: crc32fast::hash(&batch.0),
                answered: answered.finalize(),
            },
            outlook: self.look()?,
            result,
        })
    }

    fn answer(
        &mut self,
        present: Timestamp,
        reads: Vec<(ReadKey, Run)>,
    ) -> Vec<(ReadKey, Result<Run, Fault>)> {
        let (mut answers, mut bytes) = (Vec::with_capacity(reads.len()), 0);
        for (key, queries) in reads {
            let replies = (self.state).query(present, self.outlook.next_deadline, queries.iter());
            bytes += replies.as_ref().map_or(0, |it| it.as_bytes().len());
            answers.push((key, replies));
            if bytes >= QUERY_SLICE_BYTES {
                break;
            }
        }
        answers
    }

    fn install(&mut self, end: Slot, received: Received) -> Result<Installed, MachineFailure> {
        assert!(
            self.state.applied() < end,
            "only a later state is installed"
        );
        let former = match received {
            Received::State(mut state) => {
                std::mem::swap(&mut self.state, &mut state);
                Some(state)
            }
            Received::File { mut contents, .. } => {
                (self.state).call(Call::Restore, |it| Ok(it.load(end, &mut contents)?))?;
                None
            }
        };
        Ok(Installed {
            end,
            outlook: self.look()?,
            events: self.state.events().cloned(),
            former,
        })
    }

    /// Queries the state as it is, however stale.
    pub fn peek(&mut self, queries: &Run) -> Result<Run, Fault> {
        let Outlook {
            time,
            next_deadline,
            ..
        } = self.outlook;
        self.state.query(time, next_deadline, queries.iter())
    }
}
