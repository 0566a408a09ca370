//! Telling a node's threads to end.

use std::sync::OnceLock;
use std::sync::atomic::{AtomicBool, Ordering};
use std::task::Waker;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum RunState {
    Running,
    /// The shards are being handed over.
    Stopping,
    /// Every thread is to end now.
    Halted,
}

/// Kept apart from the rest of a node, so that holding it does not keep the
/// data directory locked.
#[derive(Debug, Default)]
pub(crate) struct Shutdown {
    pub stopping: AtomicBool,
    halted: AtomicBool,
    /// One for each thread that may sleep for long. They are set before those start.
    pub sleepers: OnceLock<Vec<Waker>>,
}

impl Shutdown {
    pub fn stop(&self) {
        self.stopping.store(true, Ordering::Relaxed);
        (self.sleepers.get().into_iter().flatten()).for_each(Waker::wake_by_ref);
    }

    pub fn halt(&self) {
        self.halted.store(true, Ordering::Relaxed);
        self.stop();
    }

    pub fn state(&self) -> RunState {
        if !self.stopping.load(Ordering::Relaxed) {
            RunState::Running
        } else if self.is_halted() {
            RunState::Halted
        } else {
            RunState::Stopping
        }
    }

    pub fn is_halted(&self) -> bool {
        self.halted.load(Ordering::Relaxed)
    }
}
