//! Why a request failed, and what became of it.

use std::fmt;
use std::sync::Arc;

/// A failed request. [`outcome`](Self::outcome) says whether it is safe to try again.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
pub struct ClientError {
    outcome: Outcome,
    cause: Cause,
    detail: Option<Arc<str>>,
}

/// What became of a failed request.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum Outcome {
    /// It changed nothing and never will. Every failed read has this outcome.
    NotApplied,
    /// The write may have applied, or may yet: once at most, and never after a
    /// later write of this client to the same shard.
    Unknown,
    /// The write applied, and its reply is lost.
    Applied,
}

/// Why a request failed.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub enum Cause {
    /// The client's own queue is full.
    Overloaded,
    /// The request, or the reply to a query, is over its limit.
    TooLarge,
    /// The cluster has no shard with that number.
    NoSuchShard,
    /// Time ran out, and a node said that it cannot reach a quorum.
    NoQuorum,
    /// Time ran out, and no node could be reached.
    Unreachable,
    /// Time ran out, and the nodes that could be reached refused this client.
    Refused,
    /// Time ran out for another reason, or for none that the client could see.
    TimedOut,
    /// The client was cut off for so long that the cluster forgot its session.
    SessionExpired,
    /// The replies to a write were too large to send, or to keep for a retry.
    ReplyLost,
    /// The client's thread has stopped.
    Closed,
    /// The client could not be built.
    Setup,
    /// A typed value cannot be encoded, or its bytes are not of the type that is expected.
    Malformed,
    /// The command needs a version of the state machine that not every member has yet.
    VersionNotReached,
    /// An operator has had the command skipped, because it stopped the state machine.
    Skipped,
    /// The state machine has returned an error or panicked on the query. The node's log has why.
    QueryFailed,
    /// A watcher's next event is no longer kept. Read the state, and watch from that read's position.
    Overtaken,
}

impl ClientError {
    #[doc(hidden)]
    pub fn new(outcome: Outcome, cause: Cause) -> Self {
        Self {
            outcome,
            cause,
            detail: None,
        }
    }

    #[doc(hidden)]
    pub fn not_applied(cause: Cause) -> Self {
        Self::new(Outcome::NotApplied, cause)
    }

    #[doc(hidden)]
    pub fn with_outcome(self, outcome: Outcome) -> Self {
        Self { outcome, ..self }
    }

    #[doc(hidden)]
    pub fn with_detail(self, detail: impl fmt::Display) -> Self {
        let detail = Some(detail.to_string().into());
        Self { detail, ..self }
    }

    pub(crate) fn no_thread(cause: std::io::Error) -> Self {
        Self::not_applied(Cause::Setup)
            .with_detail(format_args!("cannot start its thread: {cause}"))
    }

    /// What became of the request.
    pub fn outcome(&self) -> Outcome {
        self.outcome
    }

    /// Why it failed.
    pub fn cause(&self) -> Cause {
        self.cause
    }
}

impl fmt::Display for ClientError {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        if self.cause != Cause::Setup {
            write!(f, "{}: ", self.outcome)?;
        }
        write!(f, "{}", self.cause)?;
        self.detail.iter().try_for_each(|it| write!(f, " ({it})"))
    }
}

impl fmt::Display for Outcome {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(match self {
            Self::NotApplied => "not applied",
            Self::Unknown => "outcome unknown",
            Self::Applied => "applied",
        })
    }
}

impl fmt::Display for Cause {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(match self {
            Self::Overloaded => "the client's queue is full; wait for earlier replies",
            Self::TooLarge => "too large; split it up",
            Self::NoSuchShard => "no such shard",
            Self::NoQuorum => "no quorum; check that a majority of the nodes is up and connected",
            Self::Unreachable => "no node can be reached; check that the cluster is running",
            Self::Refused => "the nodes refuse this client",
            Self::TimedOut => "timed out",
            Self::SessionExpired => "the session expired while the write was being retried",
            Self::ReplyLost => "the reply was too large to deliver",
            Self::Closed => "the client's thread has stopped",
            Self::Setup => "cannot build the client",
            Self::Malformed => "malformed; check that the client and the nodes have the same types",
            Self::VersionNotReached => "the command is too new; upgrade every member first",
            Self::Skipped => "an operator has had the command skipped",
            Self::QueryFailed => "the state machine failed on the query; see the node's log",
            Self::Overtaken => "the next event is no longer kept; start again from a read",
        })
    }
}
