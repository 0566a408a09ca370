//! All that a connection has yet to be sent, in order: replies, and messages if it subscribes.

use std::collections::VecDeque;
use std::io;

use baton_table::redis::output::Output;

use super::pubsub::{Pending, WaitingBytes};
use super::socket::Socket;

/// A subscriber that is further behind is closed.
pub(super) const SUBSCRIBER_BYTES: usize = 32 << 20;

/// Messages are copied for the socket this much at a time.
const COPIED_BYTES: usize = 32 << 10;

#[derive(Default)]
pub(super) struct Outgoing {
    first: Output,
    /// What follows that: messages, and the replies among them. Each has its first byte apart, which
    /// for a message depends on the connection.
    later: VecDeque<(u8, Pending)>,
    /// How much of the oldest has been copied, and how much of all has not.
    copied: usize,
    later_bytes: usize,
}

impl Outgoing {
    #[inline]
    pub fn len(&self) -> usize {
        self.first.len() + self.later_bytes
    }

    /// The part of that which no other connection shares.
    #[inline]
    pub fn own_bytes(&self) -> usize {
        self.first.len()
    }

    /// Has `render` add replies, until its output is as long as it is told.
    #[inline]
    pub fn reply(
        &mut self,
        limit: usize,
        waiting: &WaitingBytes,
        render: impl FnOnce(&mut Output, usize),
    ) {
        if self.later.is_empty() {
            return render(&mut self.first, limit);
        }
        let mut replies = Output::default();
        replies.protocol = self.first.protocol;
        render(&mut replies, limit.saturating_sub(self.len()));
        self.first.protocol = replies.protocol;
        if let Some(&mark) = replies.bytes().first() {
            self.queue(mark, Pending::new(replies.bytes(), waiting));
        }
    }

    pub fn push_message(&mut self, message: Pending) {
        self.queue(self.first.protocol.push_mark(), message);
    }

    fn queue(&mut self, mark: u8, pending: Pending) {
        self.later_bytes += pending.bytes().len();
        self.later.push_back((mark, pending));
    }

    /// Returns how many bytes the socket has taken.
    #[inline]
    pub fn write(&mut self, socket: &mut Socket) -> io::Result<usize> {
        if !self.later.is_empty() {
            self.copy();
        }
        let written = socket.write(self.first.bytes())?;
        self.first.consume(written);
        Ok(written)
    }

    /// Whether the socket has taken all that it was given, and there is more.
    #[inline]
    pub fn can_write_more(&self) -> bool {
        !self.later.is_empty() && self.first.is_empty()
    }

    fn copy(&mut self) {
        while self.first.len() < COPIED_BYTES
            && let Some((mark, oldest)) = self.later.front()
        {
            let (start, length) = (self.copied, oldest.bytes().len());
            let end = length.min(start + COPIED_BYTES);
            if start == 0 {
                self.first.raw(&[*mark]);
            }
            self.first.raw(&oldest.bytes()[start.max(1)..end]);
            self.later_bytes -= end - start;
            self.copied = end % length;
            if end == length {
                self.later.pop_front();
            }
        }
        if self.later.is_empty() {
            self.later.shrink_to(16);
        }
    }
}
