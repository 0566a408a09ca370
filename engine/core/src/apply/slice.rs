//! How much is applied between two looks at the network.

use std::time::Duration;

/// Bytes of backlog in one slice.
const BYTES: isize = 32 << 10;

/// A slice also ends after this long, as long as little is left waiting.
const TIME: Duration = Duration::from_millis(2);

/// What applying a slot costs however little it holds, in bytes of commands.
const SLOT_COST: usize = 64;

#[derive(Debug)]
pub(crate) struct Slice {
    /// What it may still apply.
    bytes: isize,
    /// Whether a sync has ended since the last slice.
    pub follows_sync: bool,
}

impl Slice {
    pub const FULL: Self = Self {
        bytes: BYTES,
        follows_sync: false,
    };

    /// Live slots are applied as fast as they come, or they would pile up.
    pub fn on_vote(&mut self, bytes: usize) {
        self.bytes = self.bytes.saturating_add_unsigned(bytes);
    }

    pub fn on_applied(&mut self, bytes: usize) {
        self.bytes = self.bytes.saturating_sub_unsigned(bytes + SLOT_COST);
    }

    /// A slow spell is spread over several turns. One that lasts must delay
    /// the votes, which is what slows the clients down.
    pub fn has_room(&self, spent: Duration, is_little_waiting: impl FnOnce() -> bool) -> bool {
        self.bytes >= 0 && (spent < TIME || !is_little_waiting())
    }

    /// What a slice has to spare is kept only while slots are left waiting.
    pub fn end(&mut self, is_any_left: bool) {
        self.follows_sync = false;
        self.bytes = if is_any_left {
            self.bytes.max(BYTES)
        } else {
            BYTES
        };
    }
}
