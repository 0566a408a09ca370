//! Why a load or a check has failed.

use std::fmt;

use crate::cli::is_misuse;

/// A load or a check has failed.
pub struct Error {
    kind: ErrorKind,
    message: String,
}

/// The kind of an [`Error`].
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum ErrorKind {
    /// A flag, a setting or the cluster file is wrong.
    Usage,
    /// It could not be run to its end: the cluster does not serve, say, or runs another state machine.
    Incomplete,
    /// No order of the operations explains what the clients saw.
    Violation,
    /// The search for such an order ran out of time. This is no pass.
    Undecided,
}

impl Error {
    pub(super) fn new(kind: ErrorKind, message: impl ToString) -> Self {
        let message = message.to_string();
        Self { kind, message }
    }

    pub(super) fn of(cause: anyhow::Error) -> Self {
        let kind = match is_misuse(&cause) {
            true => ErrorKind::Usage,
            false => ErrorKind::Incomplete,
        };
        Self::new(kind, format!("{cause:#}"))
    }

    /// What has gone wrong.
    pub fn kind(&self) -> ErrorKind {
        self.kind
    }
}

impl fmt::Display for Error {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.message)
    }
}

/// The message, since that is what `unwrap` and a failing test print.
impl fmt::Debug for Error {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{:?}: {self}", self.kind)
    }
}

impl std::error::Error for Error {}
