//! Telling whether a connection gets anywhere with the memory that it holds.

use std::time::{Duration, Instant};

/// A connection that holds shared memory has stalled unless it moves this many bytes in each [`STALL`].
const PROGRESS_BYTES: usize = 32 << 10;
const STALL: Duration = Duration::from_secs(1);

/// What a stalled connection waits for.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Stall {
    Client,
    /// More of it than it holds.
    Memory,
}

/// When a connection last got on, and the bytes that it has moved since.
pub(super) struct Progress {
    at: Instant,
    bytes: usize,
}

impl Progress {
    pub fn new(at: Instant) -> Self {
        Self { at, bytes: 0 }
    }

    pub fn add(&mut self, bytes: usize, now: Instant) {
        self.bytes += bytes;
        if self.bytes >= PROGRESS_BYTES {
            *self = Self::new(now);
        }
    }

    pub fn has_stalled(&self, now: Instant) -> bool {
        now - self.at >= STALL
    }
}
