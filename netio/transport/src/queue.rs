//! Frames waiting to be written.

use std::collections::VecDeque;
use std::io::{self, IoSlice, Write};

use crate::{Frame, QueueFull};

/// The most buffers that Linux takes in one write.
const MAX_SLICES: usize = 1024;
/// How many frames an empty queue keeps room for.
const IDLE_FRAMES: usize = 64;

/// A send queue, bounded in bytes.
pub struct FrameQueue {
    frames: VecDeque<Frame>,
    /// How much of the first frame has been written.
    written: usize,
    bytes: usize,
    limit_bytes: usize,
}

impl FrameQueue {
    /// An empty queue that holds up to `limit_bytes`.
    pub fn new(limit_bytes: usize) -> Self {
        FrameQueue {
            frames: VecDeque::new(),
            written: 0,
            bytes: 0,
            limit_bytes,
        }
    }

    /// Queues `frame` if it fits. An empty queue takes any one frame.
    pub fn push(&mut self, frame: Frame) -> Result<(), QueueFull> {
        if !self.is_empty() && self.bytes + frame.cost() > self.limit_bytes {
            return Err(QueueFull);
        }
        self.bytes += frame.cost();
        self.frames.push_back(frame);
        Ok(())
    }

    /// Writes until the queue is empty, many frames to a call, and returns the bytes written.
    ///
    /// After `WouldBlock`, call it again: it carries on where it stopped.
    pub fn write_to(&mut self, mut sink: impl Write) -> io::Result<usize> {
        let mut total = 0;
        while !self.is_empty() {
            match self.write_once(&mut sink) {
                Ok(0) => return Err(io::ErrorKind::WriteZero.into()),
                Ok(count) => {
                    total += count;
                    self.advance(count);
                }
                Err(error) if error.kind() == io::ErrorKind::Interrupted => {}
                Err(error) => return Err(error),
            }
        }
        sink.flush()?;
        self.frames.shrink_to(IDLE_FRAMES);
        Ok(total)
    }

    /// What counts against the limit: the frames, and a fixed overhead for each.
    pub fn bytes(&self) -> usize {
        self.bytes
    }

    /// Whether everything has been written.
    pub fn is_empty(&self) -> bool {
        self.frames.is_empty()
    }

    /// Takes the first frame whole, if `wanted` says so. Not for a queue that is also written.
    #[doc(hidden)]
    pub fn pop_if(&mut self, wanted: impl FnOnce(&Frame) -> bool) -> Option<Frame> {
        let frame = self.frames.pop_front_if(|frame| wanted(frame))?;
        self.bytes -= frame.cost();
        Some(frame)
    }

    fn write_once(&self, sink: &mut impl Write) -> io::Result<usize> {
        let first = &self.frames[0].as_bytes()[self.written..];
        if self.frames.len() == 1 {
            return sink.write(first);
        }
        let frames = self.frames.iter().take(MAX_SLICES);
        let mut slices: Vec<_> = frames.map(|f| IoSlice::new(f.as_bytes())).collect();
        slices[0] = IoSlice::new(first);
        sink.write_vectored(&slices)
    }

    fn advance(&mut self, count: usize) {
        self.written += count;
        while let Some(frame) = self.frames.pop_front_if(|f| f.len() <= self.written) {
            self.written -= frame.len();
            self.bytes -= frame.cost();
        }
    }
}
