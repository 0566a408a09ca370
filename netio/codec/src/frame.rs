//! The unit of transfer: a header, a body, and padding.

use std::fmt;

use bytes::Bytes;

/// The body's length and the checksum, each a little-endian `u32`.
pub(crate) const HEADER_BYTES: usize = 8;
/// Frames are padded to this, so that each body in a receive buffer can be read in place.
const ALIGNMENT: usize = 8;

/// What is wrong with a frame's length, checksum or padding.
#[derive(Debug, thiserror::Error)]
#[error("damaged frame: {0}")]
pub struct Damaged(pub &'static str);

/// One encoded message. Clones share the bytes, so a message is encoded once for all peers.
#[derive(Clone)]
pub struct Frame {
    bytes: Bytes,
    /// The size of the allocation that `bytes` keeps alive.
    pinned: usize,
}

impl Frame {
    /// Checks and copies a stored frame. `bytes` must be exactly one frame.
    pub fn from_bytes(bytes: &[u8]) -> Result<Frame, Damaged> {
        Frame::checked(Bytes::copy_from_slice(bytes), bytes.len())
    }

    /// The size of the whole frame that `prefix` begins, or `None` if its header is incomplete.
    pub fn announced_len(prefix: &[u8]) -> Option<usize> {
        let body = body_len(prefix.first_chunk()?);
        Some(HEADER_BYTES + body.next_multiple_of(ALIGNMENT))
    }

    /// The size on the wire, with header and padding.
    #[expect(clippy::len_without_is_empty, reason = "a frame is never empty")]
    pub fn len(&self) -> usize {
        self.bytes.len()
    }

    /// The bytes on the wire.
    pub fn as_bytes(&self) -> &[u8] {
        &self.bytes
    }

    /// Completes a buffer that holds room for the header, and then a body.
    pub(crate) fn seal(mut buffer: Vec<u8>) -> Frame {
        let (header, body) = buffer.split_at_mut(HEADER_BYTES);
        let length = u32::try_from(body.len()).expect("a message is smaller than 4 GiB");
        header[..4].copy_from_slice(&length.to_le_bytes());
        header[4..].copy_from_slice(&checksum(body));
        buffer.resize(buffer.len().next_multiple_of(ALIGNMENT), 0);
        Frame {
            pinned: buffer.capacity(),
            bytes: buffer.into(),
        }
    }

    /// Checks a frame where it lies, in an allocation of `pinned` bytes.
    pub fn checked(bytes: Bytes, pinned: usize) -> Result<Frame, Damaged> {
        if Frame::announced_len(&bytes) != Some(bytes.len()) {
            return Err(Damaged("its size differs from its header's"));
        }
        let frame = Frame { bytes, pinned };
        let body = frame.body();
        if frame.bytes[4..HEADER_BYTES] != checksum(body) {
            return Err(Damaged("its checksum is wrong"));
        }
        let padding = &frame.bytes[HEADER_BYTES + body.len()..];
        if padding.iter().any(|&byte| byte != 0) {
            return Err(Damaged("its padding is not zero"));
        }
        Ok(frame)
    }

    pub(crate) fn body(&self) -> &[u8] {
        let (header, rest) = self.bytes.split_first_chunk().expect("a whole frame");
        &rest[..body_len(header)]
    }

    pub(crate) fn buffer(&self) -> &Bytes {
        &self.bytes
    }

    pub(crate) fn pinned(&self) -> usize {
        self.pinned
    }
}

impl fmt::Debug for Frame {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "Frame({} bytes)", self.len())
    }
}

fn body_len(&[a, b, c, d, ..]: &[u8; HEADER_BYTES]) -> usize {
    u32::from_le_bytes([a, b, c, d]) as usize
}

/// Covers the length too, or a run of zeros would pass for empty frames.
fn checksum(body: &[u8]) -> [u8; 4] {
    let mut hasher = crc32fast::Hasher::new();
    hasher.update(&(body.len() as u32).to_le_bytes());
    hasher.update(body);
    hasher.finalize().to_le_bytes()
}
