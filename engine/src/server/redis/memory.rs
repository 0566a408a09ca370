//! The bound on the buffers of one thread's connections.

use baton_table::redis::MAX_ANSWER_BYTES;

/// What they may hold together, beyond [`Memory::OWN_BYTES`] each.
const SHARED_BYTES: usize = 64 << 20;

/// Unsent replies at which a connection's commands wait.
const OUTPUT_BYTES: usize = 32 << 10;

/// The same while memory is plentiful. Many clients write a whole pipeline
/// before they read anything, and would wait for us as we wait for them.
const SPARE_OUTPUT_BYTES: usize = 16 << 20;

#[derive(Default)]
pub(super) struct Memory {
    used: usize,
}

impl Memory {
    /// What a connection may hold whatever the others do.
    pub const OWN_BYTES: usize = 128 << 10;

    /// What stalled connections may hold while they wait for more. The rest has room for the
    /// largest answer, so they cannot all wait for each other.
    pub const WAITING_BYTES: usize = SHARED_BYTES - MAX_ANSWER_BYTES;

    /// How much of a connection's `bytes` come out of what is shared.
    pub fn shared_part(bytes: usize) -> usize {
        bytes.saturating_sub(Self::OWN_BYTES)
    }

    pub fn used(&self) -> usize {
        self.used
    }

    /// Changes what one connection is `charged` to `bytes`.
    pub fn charge(&mut self, charged: &mut usize, bytes: usize) {
        self.used = self.used - Self::shared_part(*charged) + Self::shared_part(bytes);
        *charged = bytes;
    }

    /// Charges `more` bytes on top, if there is room.
    pub fn take(&mut self, charged: &mut usize, more: usize) -> bool {
        let fits = *charged + more <= Self::OWN_BYTES || self.used + more <= SHARED_BYTES;
        if fits {
            self.charge(charged, *charged + more);
        }
        fits
    }

    pub fn output_limit(&self, is_authenticated: bool) -> usize {
        if is_authenticated && self.used < SHARED_BYTES / 2 {
            SPARE_OUTPUT_BYTES
        } else {
            OUTPUT_BYTES
        }
    }
}
