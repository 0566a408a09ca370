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

    #[inline]
    pub fn push(&mut self, reply: &[u8]) {
        self.is_cut_short |= self.run.bytes() + reply.len() > MAX_REPLY_BYTES;
        if !self.is_cut_short {
            self.run.push(reply);
        }
    }

    /// Adds the reply that is this `byte`, or else the empty one, until there are `count`.
    #[inline]
    pub fn fill_to(&mut self, count: usize, byte: Option<u8>) {
        if count > self.run.count() && !self.is_cut_short {
            let wanted = count - self.run.count();
            let room = (MAX_REPLY_BYTES + 1).saturating_sub(self.run.bytes());
            let fitting = room / (1 + byte.as_slice().len());
            self.run.push_repeated(byte, wanted.min(fitting));
            self.is_cut_short = wanted > fitting;
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn filling_gives_what_pushing_each_gives_up_to_the_limit() {
        for (byte, spare) in [None, Some(7)]
            .into_iter()
            .flat_map(|it| (0..12).map(move |spare| (it, spare)))
        {
            let (mut filled, mut pushed) = (Replies::default(), Replies::default());
            let large = vec![1; MAX_REPLY_BYTES - spare];
            filled.all.push(&large);
            filled.all.fill_to(4, byte);
            pushed.all.push(&large);
            (1..4).for_each(|_| pushed.all.push(byte.as_slice()));
            assert_eq!(filled.all.is_cut_short, pushed.all.is_cut_short);
            assert!(filled.finish() == pushed.finish(), "{byte:?}, {spare}");
        }
    }
}
