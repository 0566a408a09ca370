//! All that the log determines: the user's state machine, and Baton's own
//! state beside it.

use std::fmt;
use std::io::{self, Read, Write};

use baton_codec::Frame;
use rkyv::{Archive, Deserialize, Serialize};

use super::dynamic::{Machine, WriteOut};
use super::machine::{Context, StateMachine, Tidying};
use super::replies::Replies;
use super::sessions::{Outcome, SessionLimits, Sessions};
use crate::protocol::entry::{self, Action, RequestId};
use crate::protocol::{Configuration, Items, Response, Run, StopReason};
use crate::types::{Batch, Level, Slot, Timestamp, Usage};

/// Baton's own part, which leads each snapshot.
#[derive(Clone, Debug, Archive, Serialize, Deserialize)]
struct Metadata {
    time: Timestamp,
    /// The last barrier applied.
    barrier: Option<Batch>,
    sessions: Sessions,
}

impl Metadata {
    /// That of a cluster that begins at `time`, with its founders and no clients.
    fn at(time: Timestamp, limits: SessionLimits) -> Self {
        Self {
            time,
            barrier: None,
            sessions: Sessions::new(limits),
        }
    }

    fn read(input: &mut dyn Read) -> io::Result<Self> {
        let mut length = [0; 4];
        input.read_exact(&mut length)?;
        let mut bytes = Vec::new();
        input
            .take(u32::from_le_bytes(length).into())
            .read_to_end(&mut bytes)?;
        let invalid = |error: String| io::Error::new(io::ErrorKind::InvalidData, error);
        let frame = Frame::from_bytes(&bytes).map_err(|error| invalid(error.to_string()))?;
        let read: Self = baton_codec::decode(&frame).map_err(|error| invalid(error.to_string()))?;
        match read.sessions.is_consistent() {
            true => Ok(read),
            false => Err(invalid("its client sessions do not add up".into())),
        }
    }

    fn write_to(&self, output: &mut dyn Write) -> io::Result<()> {
        let frame = baton_codec::encode(self);
        output.write_all(&(frame.as_bytes().len() as u32).to_le_bytes())?;
        output.write_all(frame.as_bytes())
    }
}

pub struct State {
    metadata: Metadata,
    /// That of the last barrier applied.
    level: Level,
    machine: Box<dyn Machine>,
    replies: Replies,
}

/// A frozen [`State`], for another thread to write out.
pub struct FrozenState {
    metadata: Metadata,
    machine: WriteOut,
}

impl State {
    pub fn new<S: StateMachine>(limits: SessionLimits) -> Self {
        Self::from_parts(Metadata::at(Timestamp::default(), limits), S::default())
    }

    /// Reads what [`FrozenState::write_to`] wrote.
    pub fn restore<S: StateMachine>(input: &mut dyn Read) -> io::Result<Self> {
        let mut state = Self::from_parts(Metadata::read(input)?, S::restore(input)?);
        if let Some(barrier) = state.barrier() {
            state.enter(&barrier).map_err(io::Error::other)?;
        }
        Ok(state)
    }

    /// Copies a snapshot for a new cluster. The state machine's bytes stay as they are.
    pub fn copy_for_new_cluster(input: &mut dyn Read, output: &mut dyn Write) -> io::Result<()> {
        Metadata::at(Metadata::read(input)?.time, SessionLimits::default()).write_to(output)?;
        io::copy(input, output).map(drop)
    }

    fn from_parts(metadata: Metadata, machine: impl StateMachine) -> Self {
        Self {
            metadata,
            level: Level::FIRST,
            machine: Box::new(machine),
            replies: Replies::default(),
        }
    }

    fn enter(&mut self, batch: &Batch) -> Result<(), StopReason> {
        if let Some(configuration) = Configuration::of_barrier(batch, Level::LATEST)? {
            self.level = configuration.level;
            self.metadata.barrier = Some(Batch(batch.0.to_vec().into()));
        }
        Ok(())
    }

    pub fn freeze(&self) -> FrozenState {
        FrozenState {
            metadata: self.metadata.clone(),
            machine: self.machine.freeze(),
        }
    }

    pub fn barrier(&self) -> Option<Batch> {
        self.metadata.barrier.clone()
    }

    pub fn time(&self) -> Timestamp {
        self.metadata.time
    }

    pub fn next_deadline(&self) -> Option<Timestamp> {
        self.machine.deadline()
    }

    pub(super) fn usage(&self) -> Usage {
        self.machine.size()
    }

    pub(super) fn tidy(&mut self) -> Tidying {
        self.machine.keep_up()
    }

    /// Applies a slot, tells `done` of each entry, and counts the commands.
    pub(super) fn apply(
        &mut self,
        slot: Slot,
        batch: &Batch,
        mut done: impl FnMut(RequestId, Outcome),
    ) -> Result<u64, StopReason> {
        self.enter(batch)?;
        let (time, entries) = entry::unpack(batch);
        self.metadata.time = self.metadata.time.max(time);
        let context = Context::new(slot, self.metadata.time).at_level(self.level);
        let context = context.with_quota(entry::quota(batch));
        self.machine.pass_time(&context);
        let sessions = &mut self.metadata.sessions;
        let mut count = 0;
        for entry in entries {
            let entry = entry.ok_or(StopReason::UnknownEntry(slot))?;
            let outcome = match entry.action {
                Action::Tick => Outcome::Silent,
                Action::Open => Outcome::Answer(Response::Opened {
                    session: sessions.open(),
                }),
                Action::Close(session) => {
                    sessions.close(session);
                    Outcome::Silent
                }
                Action::Write(order, commands) => sessions.write(order, || {
                    count += self
                        .machine
                        .apply_run(&context, commands, &mut self.replies);
                    self.replies.finish()
                }),
            };
            done(entry.id, outcome);
        }
        Ok(count)
    }

    /// Answers queries with the slots below `applied` in effect.
    pub(super) fn query(&mut self, applied: Slot, present: Timestamp, queries: Items<'_>) -> Run {
        // Only the log may pass a deadline. If a read did, a later write could
        // find alive what the read saw expired.
        let limit = self
            .next_deadline()
            .map(|at| Timestamp::from_millis(at.as_millis().saturating_sub(1)));
        let time = limit
            .map_or(present, |limit| present.min(limit))
            .max(self.metadata.time);
        let context = Context::new(applied, time).at_level(self.level);
        self.machine.query_run(&context, queries, &mut self.replies);
        self.replies.finish()
    }
}

impl FrozenState {
    /// The same state, for a new cluster.
    pub fn for_new_cluster(self) -> Self {
        Self {
            metadata: Metadata::at(self.metadata.time, SessionLimits::default()),
            ..self
        }
    }

    pub fn write_to(self, output: &mut dyn Write) -> io::Result<()> {
        self.metadata.write_to(output)?;
        (self.machine)(output)
    }
}

impl fmt::Debug for State {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("State").finish_non_exhaustive()
    }
}

impl fmt::Debug for FrozenState {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("FrozenState").finish_non_exhaustive()
    }
}
