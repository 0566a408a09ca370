//! What a failed check reports.

use std::fmt;
use std::iter::zip;

/// Two instances of a state machine differed where they must agree.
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
        match self.command() {
            Some(index) => write!(f, "diverged at command {index}")?,
            None => write!(f, "diverged before the first command")?,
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
