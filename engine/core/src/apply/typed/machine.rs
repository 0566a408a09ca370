//! The traits that an application implements.

use std::fmt;
use std::io::{self, Read, Write};
use std::marker::PhantomData;
use std::ops::Deref;

use super::codec::{Codec, CodecError};
use crate::apply::dynamic::Scope;
use crate::apply::machine::{Context, Snapshot};
use crate::apply::progress::Commit;
use crate::types::Timestamp;

/// A failure of one replica's state machine, such as an I/O error. `?` makes one of any error.
pub type MachineError = Box<dyn std::error::Error + Send + Sync>;

/// How the state machine of schema `S` is given a `T`: as a `T` under [`Serde`](super::Serde), and
/// as a reference to its archive under [`Rkyv`](super::Rkyv).
pub type View<'a, S, T> = <<S as Schema>::Codec as Codec<T>>::View<'a>;

/// What a state machine and its clients agree on. A program that is only a client can implement it
/// for a type of its own.
pub trait Schema: 'static {
    /// Of 1 to 64 bytes, and never changed. Data, peers and clients of another name are refused.
    const NAME: &'static str;

    /// From 1. Raise it with each build that adds a command, or applies one differently.
    const VERSION: u32 = 1;

    /// The encoding of the five types below.
    type Codec: Codec<Self::Command>
        + Codec<Self::Reply>
        + Codec<Self::Query>
        + Codec<Self::Answer>
        + Codec<Self::Event>;

    /// Changes the state.
    type Command: 'static;
    /// What a command returns.
    type Reply: 'static;
    /// Reads the state.
    type Query: 'static;
    /// What a query returns.
    type Answer: 'static;
    /// Tells watchers of a change.
    type Event: 'static;

    /// The version that added `command`. It is applied nowhere until every member has that version.
    fn version_of(command: &Self::Command) -> u32 {
        let _ = command;
        1
    }
}

/// The state that Baton replicates. Each shard of each node has its own, on a thread of its own.
///
/// [`apply`](Self::apply) and [`advance`](Self::advance) must be deterministic: their effects,
/// replies and events may depend on the state and their arguments, and on nothing else. Refuse a
/// command with a reply of your own. An error or a panic stops this shard on this node until it restarts.
///
/// The state is in memory unless you implement [`progress`](Self::progress) and [`commit`](Self::commit).
pub trait Machine: Schema + Send + Sized {
    /// Applies a decided command, exactly once.
    fn apply(
        &mut self,
        cx: &mut Cx<'_, Self>,
        command: View<'_, Self, Self::Command>,
    ) -> Result<Self::Reply, MachineError>;

    /// Answers from all that has been applied, committed or not. An error or a panic fails only this read.
    fn query(
        &self,
        cx: &Context,
        query: View<'_, Self, Self::Query>,
    ) -> Result<Self::Answer, MachineError>;

    /// Freezes the state, for another thread to write out. A state on disk has just been committed,
    /// and is asked only when a peer or a backup needs it.
    fn snapshot(&self) -> Result<Frozen, MachineError>;

    /// Replaces the whole state by what a [`Frozen`] of this version or an earlier one wrote.
    /// On disk, that must take effect with the next commit and not before.
    fn restore(&mut self, input: &mut dyn Read) -> Result<(), MachineError>;

    /// When the state next has work to do by itself, such as ending a lease. Baton then decides a
    /// slot at that time even if no client writes.
    fn next_deadline(&self) -> Result<Option<Timestamp>, MachineError> {
        Ok(None)
    }

    /// Called before a slot's commands whenever its time has reached
    /// [`next_deadline`](Self::next_deadline), and again for as long as that stays in the past.
    fn advance(&mut self, cx: &mut Cx<'_, Self>) -> Result<(), MachineError> {
        let _ = cx;
        Ok(())
    }

    /// For a state on disk, the records that its commits have left, in any order. It is asked
    /// once, before all else. A new store has `Some` of none.
    #[expect(clippy::type_complexity, reason = "an implementor has to spell it out")]
    fn progress(&self) -> Result<Option<Vec<(u64, Vec<u8>)>>, MachineError> {
        Ok(None)
    }

    /// Stores all changes since the last commit together with `commit`'s records: after a crash,
    /// both are there or neither is. It need wait for the disk only if [`Commit::must_sync`].
    fn commit(&mut self, commit: &Commit) -> Result<(), MachineError> {
        let _ = commit;
        Err("the state machine implements `progress`, and not `commit`".into())
    }
}

/// Where in the log a command is being applied, and where its events go.
pub struct Cx<'a, S> {
    scope: &'a mut Scope,
    schema: PhantomData<fn(S)>,
}

impl<'a, S: Schema> Cx<'a, S> {
    #[inline]
    pub(super) fn new(scope: &'a mut Scope) -> Self {
        let schema = PhantomData;
        Self { scope, schema }
    }

    /// Adds `event` to the shard's change stream. It fails if the event cannot be encoded, or
    /// passes [`MAX_COMMAND_BYTES`](crate::protocol::MAX_COMMAND_BYTES).
    pub fn emit(&mut self, event: &S::Event) -> Result<(), CodecError> {
        self.scope.events.push(|out| S::Codec::encode(event, out))
    }
}

impl<S> Deref for Cx<'_, S> {
    type Target = Context;

    #[inline]
    fn deref(&self) -> &Context {
        &self.scope.context
    }
}

impl<S> fmt::Debug for Cx<'_, S> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.scope.context.fmt(f)
    }
}

type WriteOut = dyn FnOnce(&mut dyn Write) -> Result<(), MachineError> + Send;

/// A [`Machine`]'s state at one moment.
pub struct Frozen(Box<WriteOut>);

impl Frozen {
    /// `write` runs on the recovery core, while the state machine goes on. Its output is buffered.
    pub fn new(
        write: impl FnOnce(&mut dyn Write) -> Result<(), MachineError> + Send + 'static,
    ) -> Self {
        Self(Box::new(write))
    }
}

/// For a small state.
impl From<Vec<u8>> for Frozen {
    fn from(bytes: Vec<u8>) -> Self {
        Self::new(move |output| Ok(output.write_all(&bytes)?))
    }
}

impl Snapshot for Frozen {
    fn write_to(self, output: &mut dyn Write) -> io::Result<()> {
        (self.0)(output).map_err(io::Error::other)
    }
}

impl fmt::Debug for Frozen {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Frozen").finish_non_exhaustive()
    }
}
