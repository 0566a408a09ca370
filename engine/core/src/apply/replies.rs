//! Gathering a run's replies, in buffers that are used again and again.

use crate::protocol::{MAX_REPLY_BYTES, Run, RunBuilder};

/// A buffer for single replies that has grown past this is not kept.
const KEPT_BYTES: usize = 2 << 20;

#[derive(Default)]
pub(super) struct Replies {
    /// Where the state machine writes the next one.
    pub one: Vec<u8>,
    pub all: Gathered,
}

impl Replies {
    pub fn finish(&mut self) -> Run {
        self.all.is_cut_short = false;
        if self.one.capacity() > KEPT_BYTES {
            self.one = Vec::new();
        }
        self.all.run.finish()
    }
}

#[derive(Default)]
pub(super) struct Gathered {
    run: RunBuilder,
    /// One did not fit, so no later one may take its place.
    is_cut_short: bool,
}

impl Gathered {
    /// Whether more would fit, within `bytes`.
    #[inline]
    pub fn is_below(&self, bytes: usize) -> bool {
        !self.is_cut_short && self.run.bytes() < bytes
    }

    /// Adds the reply to the item with this `index`. Those that it passes over are empty.
    #[inline]
    pub fn put(&mut self, index: usize, reply: &[u8]) {
        self.fill_to(index);
        self.is_cut_short |= self.run.bytes() + reply.len() > MAX_REPLY_BYTES;
        if !self.is_cut_short {
            self.run.push(reply);
        }
    }

    /// Adds empty replies until there are `count`.
    #[inline]
    pub fn fill_to(&mut self, count: usize) {
        if count > self.run.count() && !self.is_cut_short {
            let empty = count - self.run.count();
            let room = (MAX_REPLY_BYTES + 1).saturating_sub(self.run.bytes());
            self.run.push_empty(empty.min(room));
            self.is_cut_short = empty > room;
        }
    }
}
