//! Telling a node's threads to end.

use std::sync::atomic::{AtomicBool, Ordering};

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
}

impl Shutdown {
    pub fn stop(&self) {
        self.stopping.store(true, Ordering::Relaxed);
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
