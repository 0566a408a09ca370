//! Cuts a byte stream into frames.

use std::io::{self, Read};

use bytes::BytesMut;

use crate::{Error, Frame};

/// The smallest buffer, and the largest that is kept while there is nothing in it.
const MIN_READ_BYTES: usize = 4 << 10;
const MAX_READ_BYTES: usize = 256 << 10;
/// How fast the buffer grows towards a large frame, as a multiple of what has arrived.
const GROWTH: usize = 4;

/// Reads frames from a stream, without copying them out of its buffer.
///
/// Memory follows the bytes that arrive, never the size that a header claims. Call
/// [`next`](Self::next) until it gives `None` before each [`fill`](Self::fill).
pub struct FrameReader {
    max_frame_bytes: usize,
    /// Received bytes from a frame boundary on, then zeroed room for more.
    buffer: BytesMut,
    filled: usize,
    /// The size of the allocation that `buffer` is the rest of.
    allocated: usize,
    /// How much room a new buffer gets: about twice what recent reads brought.
    read_bytes: usize,
}

impl FrameReader {
    /// A reader that refuses frames above `max_frame_bytes`. It allocates nothing yet.
    pub fn new(max_frame_bytes: usize) -> Self {
        FrameReader {
            max_frame_bytes,
            buffer: BytesMut::new(),
            filled: 0,
            allocated: 0,
            read_bytes: MIN_READ_BYTES,
        }
    }

    /// Reads once from `source`, and returns its result: 0 is the end of the stream.
    pub fn fill(&mut self, mut source: impl Read) -> io::Result<usize> {
        self.make_room();
        let room = self.room();
        let result = source.read(&mut self.buffer[self.filled..]);
        let count = *result.as_ref().unwrap_or(&0);
        self.filled += count;
        let wanted = if count == room {
            self.read_bytes * 2
        } else {
            (count * 2).max(self.read_bytes / 2)
        };
        self.read_bytes = wanted.clamp(MIN_READ_BYTES, MAX_READ_BYTES);
        self.release_if_empty();
        result
    }

    /// The next whole frame, if it has arrived. After an error the stream is of no further use.
    #[expect(clippy::should_implement_trait, reason = "`None` is not the end")]
    pub fn next(&mut self) -> Result<Option<Frame>, Error> {
        let Some(bytes) = self.announced_len() else {
            return Ok(None);
        };
        let limit = self.max_frame_bytes;
        if bytes > limit {
            return Err(Error::FrameTooLarge { bytes, limit });
        }
        if bytes > self.filled {
            return Ok(None);
        }
        let frame = Frame::checked(self.buffer.split_to(bytes).freeze(), self.allocated);
        self.filled -= bytes;
        self.release_if_empty();
        frame.map(Some)
    }

    /// The size of the buffer that the reader holds.
    pub fn capacity(&self) -> usize {
        self.allocated
    }

    fn announced_len(&self) -> Option<usize> {
        Frame::announced_len(&self.buffer[..self.filled])
    }

    fn room(&self) -> usize {
        self.buffer.len() - self.filled
    }

    /// Earlier frames may still share the buffer, so the unread bytes move to a new one.
    fn make_room(&mut self) {
        let frame = self.announced_len().unwrap_or(0);
        let completes_here = self.filled < frame && frame <= self.buffer.len();
        if completes_here || self.room() >= self.read_bytes / 4 {
            return;
        }
        self.allocated = (self.filled + self.read_bytes).max(frame.min(self.filled * GROWTH));
        let mut buffer = BytesMut::zeroed(self.allocated);
        buffer[..self.filled].copy_from_slice(&self.buffer[..self.filled]);
        self.buffer = buffer;
    }

    /// Any read may be the last for hours, and there may be thousands of readers.
    fn release_if_empty(&mut self) {
        if self.filled == 0 && self.allocated > MIN_READ_BYTES {
            self.buffer = BytesMut::new();
            self.allocated = 0;
        }
    }
}
