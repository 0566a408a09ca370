//! What a replica and its state machine's runner say to each other.

use std::fmt;
use std::io::Read;

use super::events::EventLog;
use super::failure::Fault;
use super::progress::Durability;
use super::sessions::Outcome;
use super::state::{FrozenState, Halt, Outlook, SlotResult, State};
use crate::protocol::{Digest, Events, Run};
use crate::types::{Batch, Slot, Timestamp, number};

number! {
    /// How a replica knows one of its reads again.
    ReadKey(pub u64)
}

/// From a replica to its runner, which takes them in order.
#[derive(Debug)]
pub enum Task {
    Apply(Slot, Batch),
    /// Answers the first few of `reads`, or all.
    Query {
        present: Timestamp,
        reads: Vec<(ReadKey, Run)>,
    },
    Commit(Durability),
    Freeze,
    /// Replaces the state by that of the slots below this one.
    Install(Slot, Received),
    /// It gets no response.
    Tidy,
}

/// A peer's snapshot, which is durable here.
pub enum Received {
    /// A state in memory has been read from it, beside the one in use.
    State(Box<State>),
    /// A state on disk reads it in place of its own.
    File {
        barrier: Option<Batch>,
        contents: Box<dyn Read + Send>,
    },
}

impl Received {
    pub fn barrier(&self) -> Option<Batch> {
        match self {
            Self::State(state) => state.barrier(),
            Self::File { barrier, .. } => barrier.clone(),
        }
    }
}

impl fmt::Debug for Received {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Received").finish_non_exhaustive()
    }
}

/// From a runner to its replica: one for each task, until it halts.
#[derive(Debug)]
pub enum Done {
    Applied(Applied),
    Answered(Vec<(ReadKey, Result<Run, Fault>)>),
    /// If it was synced, with the slots below this one.
    Committed(Option<Slot>),
    Frozen(Slot, Box<FrozenState>),
    Installed(Installed),
    Halted(Halt),
}

#[derive(Debug)]
pub struct Applied {
    pub(crate) slot: Slot,
    pub(crate) bytes: usize,
    pub(crate) digest: Digest,
    pub(crate) outlook: Outlook,
    pub(crate) result: SlotResult,
}

#[derive(Debug)]
pub struct Installed {
    pub(crate) end: Slot,
    pub(crate) outlook: Outlook,
    pub(crate) events: Option<EventLog>,
    /// The state in memory that has been replaced.
    pub(crate) former: Option<Box<State>>,
}

impl Applied {
    /// What has come of each of the slot's entries.
    pub fn outcomes(&self) -> impl Iterator<Item = &Outcome> {
        self.result.outcomes.iter().map(|(_, outcome)| outcome)
    }

    pub fn events(&self) -> &[Events] {
        &self.result.events
    }
}
