//! A run on its way through a session, and the bounds that it is under.

use std::time::Duration;

use baton_core::protocol::Run;
use baton_tuning::{NodeId, Suspicion};

use super::answers::Answers;
use crate::error::ClientError;

/// How a session behaves.
#[derive(Clone, Debug)]
pub struct Options {
    /// The nodes that it may use, at least one. It starts with the first.
    pub nodes: Vec<NodeId>,
    /// Whether to go to the coordinator when a greeting names it.
    pub follow_coordinator: bool,
    /// How long a request may take in all.
    pub timeout: Duration,
    /// How long a node may be silent while it owes an answer.
    pub patience: Duration,
    /// Whether to leave a node sooner, if it has said that it would speak.
    pub suspicion: Suspicion,
    /// What may be in flight, for writes and for reads alike.
    pub window: Window,
}

impl Options {
    /// The defaults, for these nodes.
    pub fn new(nodes: Vec<NodeId>) -> Self {
        Self {
            nodes,
            follow_coordinator: true,
            timeout: Duration::from_secs(10),
            patience: Duration::from_secs(1),
            suspicion: Suspicion::Fixed,
            window: Window {
                bytes: 1 << 20,
                runs: 1024,
            },
        }
    }

    /// With one node, there is nowhere else to go.
    pub(super) fn is_adaptive(&self) -> bool {
        self.suspicion == Suspicion::Adaptive && self.nodes.len() > 1
    }
}

/// A bound on what is in flight.
#[derive(Clone, Copy, Debug)]
pub struct Window {
    /// The most bytes.
    pub bytes: usize,
    /// The most runs.
    pub runs: usize,
}

impl Window {
    /// The window for writes, once commands of `bytes` have been answered with `replies`.
    ///
    /// Replicas keep only so much of a session's replies for its retries. Commands whose replies
    /// are far smaller can have more in flight, which keeps all stages of a flood busy.
    pub(super) fn after(self, bytes: usize, replies: &Run) -> Self {
        const WIDENING: usize = 2;
        const TERSE_RATIO: usize = 4;
        let is_terse = replies.as_bytes().len() * TERSE_RATIO <= bytes;
        let bytes = self
            .bytes
            .saturating_mul(if is_terse { WIDENING } else { 1 });
        Self { bytes, ..self }
    }

    /// Whether `run` may join `runs` others of `bytes` in all. A lone one always may.
    pub(super) fn admits(self, run: &Run, runs: usize, bytes: usize) -> bool {
        runs == 0 || (runs < self.runs && bytes + run.as_bytes().len() <= self.bytes)
    }
}

/// The end of a run: the caller's token, and what came of it.
pub type Completion<T> = (T, Result<Answers, ClientError>);

/// A run that has not completed.
pub(super) struct Job<T> {
    pub token: T,
    pub run: Run,
    pub count: usize,
    pub deadline: Duration,
}
