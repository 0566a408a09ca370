//! Cuts a byte stream into frames.

use std::io::{self, Read};
use std::net::TcpStream;

use bytes::{Bytes, BytesMut};
use rustix::buffer::spare_capacity;
use rustix::net::{RecvFlags, recv};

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
    /// Received bytes from a frame boundary on, then room for more, which may be mere capacity.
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
        if let Some(next) = self.next_buffer() {
            self.buffer = Bytes::from(next).into();
        }
        self.buffer.resize(self.buffer.capacity(), 0);
        let result = source.read(&mut self.buffer[self.filled..]);
        self.on_read(result)
    }

    /// As [`fill`](Self::fill), and quicker: a socket can write to a buffer that was not zeroed.
    pub fn fill_from_socket(&mut self, socket: &TcpStream) -> io::Result<usize> {
        let Some(mut next) = self.next_buffer() else {
            return self.fill(socket);
        };
        let result = recv(socket, spare_capacity(&mut next), RecvFlags::empty());
        self.buffer = Bytes::from(next).into();
        self.on_read(result.map(|(count, _)| count).map_err(io::Error::from))
    }

    /// Right after a read that brought something: whether it could have taken more.
    pub fn has_room(&self) -> bool {
        self.room() > 0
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
        self.buffer.capacity() - self.filled
    }

    /// A new buffer, if there is too little room. Earlier frames may still share the old one, so the
    /// unread bytes are copied.
    fn next_buffer(&mut self) -> Option<Vec<u8>> {
        let frame = self.announced_len().unwrap_or(0);
        let completes_here = self.filled < frame && frame <= self.buffer.capacity();
        if completes_here || self.room() >= self.read_bytes / 4 {
            return None;
        }
        self.allocated = (self.filled + self.read_bytes).max(frame.min(self.filled * GROWTH));
        let mut next = Vec::with_capacity(self.allocated);
        next.extend_from_slice(&self.buffer[..self.filled]);
        Some(next)
    }

    fn on_read(&mut self, result: io::Result<usize>) -> io::Result<usize> {
        let count = *result.as_ref().unwrap_or(&0);
        self.filled += count;
        let wanted = if self.has_room() {
            (count * 2).max(self.read_bytes / 2)
        } else {
            self.read_bytes * 2
        };
        self.read_bytes = wanted.clamp(MIN_READ_BYTES, MAX_READ_BYTES);
        self.release_if_empty();
        result
    }

    /// Any read may be the last for hours, and there may be thousands of readers.
    fn release_if_empty(&mut self) {
        if self.filled == 0 && self.allocated > MIN_READ_BYTES {
            self.buffer = BytesMut::new();
            self.allocated = 0;
        }
    }
}
