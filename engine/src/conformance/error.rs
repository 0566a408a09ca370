//! What a failed check reports.

use std::fmt;
use std::iter::zip;

/// Two instances of a state machine differed where they must agree, or one failed.
#[derive(Clone, PartialEq, Eq)]
pub struct ConformanceError {
    fault: ConformanceFault,
    difference: Difference,
}

/// The kind of mistake that a [`ConformanceError`] suggests.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum ConformanceFault {
    /// The same commands gave different results.
    Nondeterminism,
    /// A query, a freeze or tidying changed the state.
    SideEffect,
    /// A snapshot did not bring the whole state back.
    IncompleteSnapshot,
    /// A snapshot changed after it was taken.
    UnfrozenSnapshot,
    /// The factory or a method of a [`Machine`](crate::Machine) returned an error or panicked.
    Failure,
    /// A command needs a version above the machine's own.
    FutureCommand,
    /// Bytes that are no command had an effect.
    MalformedCommand,
    /// Results depend on when commits are made.
    CommitDependence,
    /// `restore` kept some of the state that it was to replace.
    MergingRestore,
    /// After a crash, the data was not that of the slot that Baton's records name.
    TornCommit,
    /// After a crash, Baton's records were not those that it had committed.
    WrongProgress,
    /// A crash lost a synced commit.
    LostCommit,
    /// A crash in an installation left neither the old state nor the new.
    TornRestore,
}

impl ConformanceError {
    /// The likely cause.
    pub fn fault(&self) -> ConformanceFault {
        self.fault
    }

    /// The index of the command at or after which the instances differed, or
    /// `None` if they did before the first.
    pub fn command(&self) -> Option<usize> {
        self.difference.commands.checked_sub(1)
    }
}

impl fmt::Display for ConformanceError {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let verb = match self.fault {
            ConformanceFault::Failure | ConformanceFault::FutureCommand => "failed",
            _ => "diverged",
        };
        match self.command() {
            Some(index) => write!(f, "{verb} at command {index}")?,
            None => write!(f, "{verb} before the first command")?,
        }
        if let Some(commands) = self.difference.snapshot {
            write!(f, ", from a snapshot taken before command {commands}")?;
        }
        write!(f, ": {}. {}", self.difference.detail, self.fault.advice())
    }
}

/// The message, since that is what `unwrap` and a failing test print.
impl fmt::Debug for ConformanceError {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{:?}: {self}", self.fault)
    }
}

impl std::error::Error for ConformanceError {}

impl ConformanceFault {
    fn advice(self) -> &'static str {
        match self {
            Self::Nondeterminism => {
                "Look for a clock (use `Context::time`), randomness, iteration over a `HashMap`, \
                 or global state"
            }
            Self::SideEffect => "Look for a `query`, `snapshot` or `tidy` that changes the state",
            Self::IncompleteSnapshot => {
                "Look for a field that the snapshot leaves out, or that `restore` reads differently"
            }
            Self::UnfrozenSnapshot => {
                "The snapshot was right until later commands were applied: look for mutable state \
                 that it shares with the state machine"
            }
            Self::Failure => {
                "An error or a panic stops the replica: mend its cause, and refuse a bad command \
                 with a reply instead"
            }
            Self::FutureCommand => "Raise `VERSION`, or no cluster will ever apply the command",
            Self::MalformedCommand => {
                "Look for a codec that panics, or whose `view` takes bytes that its `decode` refuses"
            }
            Self::CommitDependence => {
                "Look for a `query`, `apply` or `next_deadline` that misses uncommitted writes"
            }
            Self::MergingRestore => "Have `restore` clear all that it replaces, committed or not",
            Self::TornCommit => {
                "Look for data that is stored outside the transaction of `commit`, or that the \
                 factory does not read back"
            }
            Self::WrongProgress => {
                "Have `commit` store each record that has a value and remove each that has none, \
                 and `progress` return them all"
            }
            Self::LostCommit => {
                "Have `commit` store its records under `ShardInfo::dir`, and wait for the disk if \
                 `must_sync`"
            }
            Self::TornRestore => {
                "Have `restore` pass on its reader's errors, and leave its writes to the next `commit`"
            }
        }
    }
}

/// A divergence whose cause is not yet named.
#[derive(Clone, PartialEq, Eq)]
pub(super) struct Difference {
    /// How many commands had been applied.
    commands: usize,
    /// How many of those came from a snapshot, if the instance was restored.
    snapshot: Option<usize>,
    detail: String,
}

impl Difference {
    pub fn new(commands: usize, detail: String) -> Self {
        Self {
            commands,
            snapshot: None,
            detail,
        }
    }

    pub fn restored_after(self, commands: usize) -> Self {
        Self {
            snapshot: Some(commands),
            ..self
        }
    }

    /// Says what had been done to the instance.
    pub fn after(self, event: impl fmt::Display) -> Self {
        Self {
            detail: format!("after {event}, {}", self.detail),
            ..self
        }
    }

    pub fn blame(self, fault: ConformanceFault) -> ConformanceError {
        ConformanceError {
            fault,
            difference: self,
        }
    }
}

/// Shows the part where two byte strings first differ.
pub(super) fn contrast(found: &[u8], expected: &[u8]) -> String {
    const SHOWN: usize = 48;
    let common = zip(found, expected).take_while(|(a, b)| a == b).count();
    let start = common.saturating_sub(SHOWN / 2);
    let excerpt = |bytes: &[u8]| {
        let end = bytes.len().min(start + SHOWN);
        let dots = |is_cut| if is_cut { "..." } else { "" };
        let text = bytes[start..end].escape_ascii();
        format!("\"{}{text}{}\"", dots(start > 0), dots(end < bytes.len()))
    };
    format!("{} instead of {}", excerpt(found), excerpt(expected))
}
