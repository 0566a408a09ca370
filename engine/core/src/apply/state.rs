//! All that the log determines: the user's state machine, and Baton's own
//! state beside it.

use std::fmt;
use std::io::{self, Read, Write};

use baton_tuning::Skip;

use super::dynamic::{Dynamic, Plain, Scope, WriteOut};
use super::events::{Emitted, EventLog};
use super::failure::{Call, Fault, MachineFailure};
use super::machine::{Context, StateMachine, Tidying};
use super::metadata::{Label, Metadata, Named};
use super::progress::{Durability, Reach, StoreOwner, Stored};
use super::replies::Replies;
use super::runs::RunApplier;
use super::sessions::{Outcome, SessionLimits};
use super::typed::{Machine, MachineError, Typed};
use crate::protocol::entry::{self, Action, RequestId};
use crate::protocol::{Configuration, Events, Items, Response, Run, StopReason};
use crate::types::{Batch, EventNumber, Level, Slot, StreamPosition, Timestamp, Usage, Version};

pub struct State {
    reach: Reach,
    metadata: Metadata,
    named: Option<Named>,
    /// If the state is on disk.
    stored: Option<Stored>,
    /// The latest events of the bundled table. A machine with a name keeps its own in `named`.
    table_events: Option<EventLog>,
    /// Those of the last barrier applied.
    level: Level,
    version: Version,
    /// The state machine's version in this build.
    supported: Version,
    machine: Box<dyn Dynamic>,
    scope: Scope,
    replies: Replies,
}

/// A frozen [`State`], for another thread to write out.
pub struct FrozenState {
    metadata: Metadata,
    named: Option<Named>,
    machine: WriteOut,
}

/// What a replica needs to know of the state without asking it.
#[derive(Clone, Copy, Debug, Default)]
pub(crate) struct Outlook {
    /// The replicated time.
    pub time: Timestamp,
    pub next_deadline: Option<Timestamp>,
    pub usage: Usage,
}

/// Why a slot was not applied to its end.
#[derive(Debug)]
pub enum Halt {
    Stopped(StopReason),
    Failed(MachineFailure),
}

impl From<StopReason> for Halt {
    fn from(reason: StopReason) -> Self {
        Self::Stopped(reason)
    }
}

impl From<MachineFailure> for Halt {
    fn from(failure: MachineFailure) -> Self {
        Self::Failed(failure)
    }
}

/// What has come of a slot.
#[derive(Debug, Default)]
pub(crate) struct SlotResult {
    pub outcomes: Vec<(RequestId, Outcome)>,
    pub events: Vec<Events>,
    pub commands: u64,
}

impl State {
    pub fn new<S: StateMachine>(limits: SessionLimits) -> Self {
        Self {
            supported: S::TABLE_VERSION,
            ..Self::initial(Plain(S::default()), limits)
        }
    }

    /// As [`Self::load`], into a new state.
    pub fn restore<S: StateMachine>(end: Slot, input: &mut dyn Read) -> io::Result<Self> {
        let mut state = Self::new::<S>(SessionLimits::default());
        state.load(end, input).map(|()| state)
    }

    /// The initial state of `machine`, or the one that it has on disk.
    pub fn open<M: Machine>(
        machine: M,
        limits: SessionLimits,
        owner: StoreOwner,
    ) -> Result<Self, MachineError> {
        let (records, supported) = (machine.progress()?, Version(M::VERSION));
        let mut state = Self::initial(Typed::new(machine), limits);
        state.supported = supported;
        state.named = Some(Named {
            name: M::NAME.to_owned(),
            version: Version::FIRST,
            events: EventLog::default(),
        });
        if let Some(records) = records {
            let opened = Stored::open(records, owner, M::NAME, supported);
            let (stored, opened) =
                opened.map_err(|it| format!("its store cannot be used: {it}"))?;
            state.stored = Some(stored);
            if let Some((reach, metadata, named)) = opened {
                state.adopt(reach, metadata, Some(named))?;
            }
        }
        Ok(state)
    }

    fn initial(machine: impl Dynamic + 'static, limits: SessionLimits) -> Self {
        Self {
            reach: Reach::default(),
            metadata: Metadata::at(Timestamp::default(), limits),
            named: None,
            stored: None,
            table_events: machine.next_table_event().map(EventLog::empty_at),
            level: Level::FIRST,
            version: Version::FIRST,
            supported: Version::FIRST,
            machine: Box::new(machine),
            scope: Scope {
                context: Context::new(Slot::default(), Timestamp::default()),
                events: Emitted::default(),
            },
            replies: Replies::default(),
        }
    }

    /// Replaces the state by what [`FrozenState::write_to`] wrote of the slots below `end`. On disk,
    /// that is synced when this returns. After an error, the state is of no further use. An `input`
    /// that has failed must go on failing.
    pub fn load(&mut self, end: Slot, input: &mut dyn Read) -> io::Result<()> {
        self.load_uncommitted(end, input)?;
        self.commit(Durability::Synced).map_err(io::Error::other)
    }

    pub(super) fn load_uncommitted(&mut self, end: Slot, input: &mut dyn Read) -> io::Result<()> {
        let metadata = Metadata::read(input)?;
        let named = self.read_label(input)?.map(|it| Named::read(it, input));
        if let Some(stored) = &mut self.stored {
            stored.on_replaced(&self.metadata.sessions);
        }
        let (applied, loaded) = (end, end);
        (self.adopt(Reach { applied, loaded }, metadata, named.transpose()?))
            .map_err(io::Error::other)?;
        self.machine.restore(input).map_err(io::Error::other)?;
        self.table_events = self.machine.next_table_event().map(EventLog::empty_at);
        if self.is_on_disk() {
            // The machine may have taken an error of `input` for its end.
            io::copy(input, &mut io::sink())?;
        }
        Ok(())
    }

    fn read_label(&self, input: &mut dyn Read) -> io::Result<Option<Label>> {
        let Some(Named { name, .. }) = &self.named else {
            return Ok(None);
        };
        let label = Label::read(input, name)?;
        label.check(name, self.supported).map(|()| Some(label))
    }

    /// Reads as much of a snapshot as shows whether the machine `name` at version `supported` can load
    /// it. Returns its last barrier.
    pub fn check_snapshot(
        input: &mut dyn Read,
        name: &str,
        supported: Version,
    ) -> io::Result<Option<Batch>> {
        let barrier = Metadata::read(input)?.barrier;
        Label::read(input, name)?
            .check(name, supported)
            .map(|()| barrier)
    }

    /// Reads as much of a snapshot as shows its machine's name, if that has one.
    pub fn name_in(input: &mut dyn Read) -> io::Result<Option<String>> {
        Metadata::read(input)?;
        Ok(Label::find(input)?.map(|label| label.name))
    }

    /// Copies a snapshot for a new cluster. The state machine's bytes stay as they are.
    pub fn copy_for_new_cluster(input: &mut dyn Read, output: &mut dyn Write) -> io::Result<()> {
        Metadata::at(Metadata::read(input)?.time, SessionLimits::default()).write_to(output)?;
        io::copy(input, output).map(drop)
    }

    fn adopt(
        &mut self,
        reach: Reach,
        metadata: Metadata,
        named: Option<Named>,
    ) -> Result<(), StopReason> {
        (self.reach, self.metadata, self.named) = (reach, metadata, named);
        (self.level, self.version) = (Level::FIRST, Version::FIRST);
        self.barrier().map_or(Ok(()), |it| self.enter(&it))
    }

    fn enter(&mut self, batch: &Batch) -> Result<(), StopReason> {
        if let Some(configuration) = Configuration::of_barrier(batch, Level::LATEST)? {
            StopReason::check_version(configuration.version, self.supported)?;
            (self.level, self.version) = (configuration.level, configuration.version);
            self.metadata.barrier = Some(Batch(batch.0.to_vec().into()));
            if let Some(named) = &mut self.named {
                // A restored cluster begins at the first version again, and its state does not.
                named.version = named.version.max(configuration.version);
            }
        }
        Ok(())
    }

    /// The state holds the slots below this one.
    pub fn applied(&self) -> Slot {
        self.reach.applied
    }

    pub fn is_on_disk(&self) -> bool {
        self.stored.is_some()
    }

    pub(crate) fn reach(&self) -> Reach {
        self.reach
    }

    pub fn barrier(&self) -> Option<Batch> {
        self.metadata.barrier.clone()
    }

    pub(super) fn events(&self) -> Option<&EventLog> {
        (self.named.as_ref().map(|named| &named.events)).or(self.table_events.as_ref())
    }

    fn next_event(&self) -> EventNumber {
        self.events().map(EventLog::end).unwrap_or_default()
    }

    fn context(&self, time: Timestamp) -> Context {
        let version = self.named.as_ref().map(|named| named.version);
        Context::new(self.reach.applied, time).at(self.level, version.unwrap_or(self.version))
    }

    /// Makes a call of the state machine that it cannot go on without.
    pub(super) fn call<T>(
        &mut self,
        call: Call,
        make: impl FnOnce(&mut Self) -> Result<T, MachineError>,
    ) -> Result<T, MachineFailure> {
        let slot = self.reach.applied;
        Fault::catch(|| make(self)).map_err(|fault| MachineFailure { slot, call, fault })
    }

    pub(super) fn outlook(&mut self) -> Result<Outlook, MachineFailure> {
        self.call(Call::NextDeadline, |state| {
            Ok(Outlook {
                time: state.metadata.time,
                next_deadline: state.machine.next_deadline()?,
                usage: state.machine.usage(),
            })
        })
    }

    pub(super) fn tidy(&mut self) -> Result<Tidying, MachineFailure> {
        self.call(Call::Tidy, |state| Ok(state.machine.tidy()))
    }

    /// A state in memory has nothing to commit.
    pub(super) fn commit(&mut self, durability: Durability) -> Result<(), MachineError> {
        let Some((stored, named)) = self.stored.as_mut().zip(self.named.as_ref()) else {
            return Ok(());
        };
        let commit = stored.commit(self.reach, &mut self.metadata, named, durability);
        self.machine.commit(&commit)
    }

    /// On disk, it is synced first.
    pub fn freeze(&mut self) -> Result<FrozenState, MachineFailure> {
        self.call(Call::Commit, |state| state.commit(Durability::Synced))?;
        Ok(FrozenState {
            machine: self.call(Call::Snapshot, |state| state.machine.freeze())?,
            metadata: self.metadata.clone(),
            named: self.named.clone(),
        })
    }

    /// Applies the next slot, but for the commands in `skips`, and keeps `event_bytes` of older events.
    pub(super) fn apply(
        &mut self,
        batch: &Batch,
        skips: &[Skip],
        event_bytes: usize,
    ) -> Result<SlotResult, Halt> {
        self.enter(batch)?;
        let (slot, (time, entries)) = (self.reach.applied, entry::unpack(batch));
        self.metadata.time = self.metadata.time.max(time);
        self.scope.context = (self.context(self.metadata.time)).with_quota(entry::quota(batch));
        self.call(Call::Advance, |state| {
            match state.machine.next_deadline()? {
                Some(at) if at <= state.metadata.time => state.machine.advance(&mut state.scope),
                _ => Ok(()),
            }
        })?;
        let (mut result, first_event) = (SlotResult::default(), self.next_event());
        let mut runs = RunApplier {
            machine: &mut *self.machine,
            scope: &mut self.scope,
            replies: &mut self.replies,
            first_event: self.named.as_ref().map(|_| first_event),
            batch,
            skips,
        };
        let sessions = &mut self.metadata.sessions;
        for (index, entry) in entries.enumerate() {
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
                Action::Write(order, commands) => {
                    let mut applied = Ok(0);
                    let outcome = sessions.write(order, || {
                        applied = runs.apply(index, commands);
                        runs.replies.finish()
                    });
                    result.commands += applied? as u64;
                    outcome
                }
            };
            result.outcomes.push((entry.id, outcome));
        }
        self.machine.end_slot(&mut self.scope);
        let named = self.named.as_mut().map(|named| &mut named.events);
        if let Some(events) = named.or(self.table_events.as_mut()) {
            result.events = self.scope.events.finish(slot, first_event);
            events.extend(&result.events, event_bytes);
        }
        self.reach.applied = slot.next();
        Ok(result)
    }

    /// Answers the first few of `queries`, or all. It fails only if the very first does.
    pub(super) fn query(
        &mut self,
        present: Timestamp,
        next_deadline: Option<Timestamp>,
        queries: Items<'_>,
    ) -> Result<Run, Fault> {
        // Only the log may pass a deadline. If a read did, a later write could
        // find alive what the read saw expired.
        let limit =
            next_deadline.map(|at| Timestamp::from_millis(at.as_millis().saturating_sub(1)));
        let time = limit
            .map_or(present, |limit| present.min(limit))
            .max(self.metadata.time);
        let context = self.context(time);
        let position = StreamPosition::new(self.reach.applied, self.next_event());
        let ran = Fault::catch(|| {
            (self.machine).query_run(&context, position, queries, &mut self.replies)
        });
        let replies = self.replies.finish();
        ran.or_else(|fault| {
            if replies.as_bytes().is_empty() {
                Err(fault)
            } else {
                Ok(())
            }
        })
        .map(|()| replies)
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
        (self.named.iter()).try_for_each(|named| named.write_to(output))?;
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
