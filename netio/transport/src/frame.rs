//! The codec's frames, with this crate's errors and bounds.

use std::fmt;

use baton_codec::Wire;
use bytes::Bytes;

use crate::Error;

/// What a queued frame costs beyond its bytes: its handle, reference count and spare capacity.
const OVERHEAD_BYTES: usize = 160;

/// The bounds on one connection's memory.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Limits {
    /// The largest frame that this side receives, with its header.
    pub frame_bytes: usize,
    /// The most that may wait to be sent. An empty queue takes any one frame.
    pub queue_bytes: usize,
}

/// One encoded message. Clones share the bytes, so a message is encoded once for all peers.
#[derive(Clone)]
pub struct Frame(baton_codec::Frame);

/// Encodes `message` as one frame.
///
/// # Panics
///
/// If the message takes 2 GiB or more.
pub fn encode<T: Wire>(message: &T) -> Frame {
    Frame(baton_codec::encode(message))
}

/// Validates the frame's body where it lies, and builds the message from it.
pub fn decode<T: Wire>(frame: &Frame) -> Result<T, Error> {
    baton_codec::decode(&frame.0).map_err(|error| Error::Undecodable(error.0))
}

impl Frame {
    /// Checks and copies a stored frame. `bytes` must be exactly one frame.
    pub fn from_bytes(bytes: &[u8]) -> Result<Frame, Error> {
        Frame::checked(Bytes::copy_from_slice(bytes), bytes.len())
    }

    /// The size of the whole frame that `prefix` begins, or `None` if its header is incomplete.
    pub fn announced_len(prefix: &[u8]) -> Option<usize> {
        baton_codec::Frame::announced_len(prefix)
    }

    /// The size on the wire, with header and padding.
    #[expect(clippy::len_without_is_empty, reason = "a frame is never empty")]
    pub fn len(&self) -> usize {
        self.0.len()
    }

    /// The bytes on the wire.
    pub fn as_bytes(&self) -> &[u8] {
        self.0.as_bytes()
    }

    pub(crate) fn checked(bytes: Bytes, pinned: usize) -> Result<Frame, Error> {
        let checked = baton_codec::Frame::checked(bytes, pinned);
        checked.map(Frame).map_err(|error| Error::Damaged(error.0))
    }

    /// What this frame counts for against a queue's limit.
    #[doc(hidden)]
    pub fn cost(&self) -> usize {
        self.len() + OVERHEAD_BYTES
    }
}

impl fmt::Debug for Frame {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.0.fmt(f)
    }
}
