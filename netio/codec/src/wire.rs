//! From messages to frames and back.

use bytes::Bytes;
use rkyv::api::high::{HighSerializer, HighValidator};
use rkyv::bytecheck::CheckBytes;
use rkyv::rancor::{BoxedError, Strategy};
use rkyv::ser::allocator::ArenaHandle;
use rkyv::ser::{Positional, Writer};
use rkyv::util::AlignedVec;
use rkyv::{Archive, Deserialize, Serialize};

use crate::blob::Origin;
use crate::frame::{Frame, HEADER_BYTES};

/// The strictest alignment of an archived value, that of a 128-bit integer.
const MAX_ALIGNMENT: usize = 16;
/// Room for a small message, or for the fields that follow a large blob.
const SPARE_BYTES: usize = 128;

/// Why an intact frame does not hold a message of the expected type.
#[derive(Debug, thiserror::Error)]
#[error("cannot decode a message ({0})")]
pub struct Undecodable(pub String);

/// A message that can travel in a [`Frame`].
///
/// Every type has it that derives rkyv's `Archive`, `Serialize` and `Deserialize` and is made of
/// integers, enums, options, arrays, vectors, strings and [`Blob`](crate::Blob)s.
pub trait Wire: Sized {
    #[doc(hidden)]
    fn write_body(&self, writer: BodyWriter) -> Result<BodyWriter, BoxedError>;

    #[doc(hidden)]
    fn read_body(body: &[u8], origin: Origin<'_>) -> Result<Self, BoxedError>;
}

impl<T> Wire for T
where
    T: Archive + for<'a> Serialize<HighSerializer<BodyWriter, ArenaHandle<'a>, BoxedError>>,
    T::Archived: for<'a> CheckBytes<HighValidator<'a, BoxedError>>
        + for<'a> Deserialize<T, Strategy<Origin<'a>, BoxedError>>,
{
    fn write_body(&self, writer: BodyWriter) -> Result<BodyWriter, BoxedError> {
        rkyv::api::high::to_bytes_in(self, writer)
    }

    fn read_body(body: &[u8], mut origin: Origin<'_>) -> Result<Self, BoxedError> {
        let archived = rkyv::access::<T::Archived, BoxedError>(body)?;
        archived.deserialize(Strategy::wrap(&mut origin))
    }
}

/// Encodes `message` as one frame.
///
/// # Panics
///
/// If the message takes 2 GiB or more.
pub fn encode<T: Wire>(message: &T) -> Frame {
    let mut buffer = Vec::with_capacity(SPARE_BYTES);
    buffer.extend_from_slice(&[0; HEADER_BYTES]);
    let written = message.write_body(BodyWriter(buffer));
    Frame::seal(written.expect("a message is smaller than 2 GiB").0)
}

/// Validates the frame's body where it lies, and builds the message from it.
pub fn decode<T: Wire>(frame: &Frame) -> Result<T, Undecodable> {
    let body = frame.body();
    let origin = Origin {
        buffer: frame.buffer(),
        pinned: frame.pinned(),
    };
    match T::read_body(body, origin) {
        // Frames are aligned to 8, which is too little for a message with a 128-bit integer.
        Err(_) if !body.as_ptr().addr().is_multiple_of(MAX_ALIGNMENT) => decode_a_copy(body),
        result => result,
    }
    .map_err(|error| Undecodable(error.to_string().replace('\n', "; ")))
}

#[cold]
fn decode_a_copy<T: Wire>(body: &[u8]) -> Result<T, BoxedError> {
    let mut copy = AlignedVec::<MAX_ALIGNMENT>::with_capacity(body.len());
    copy.extend_from_slice(body);
    let buffer = &Bytes::from_owner(copy);
    let pinned = buffer.len();
    T::read_body(buffer, Origin { buffer, pinned })
}

/// Serializes straight into the frame's buffer, behind room for the header.
pub struct BodyWriter(Vec<u8>);

impl Positional for BodyWriter {
    fn pos(&self) -> usize {
        self.0.len() - HEADER_BYTES
    }
}

impl<E> Writer<E> for BodyWriter {
    #[inline]
    fn write(&mut self, bytes: &[u8]) -> Result<(), E> {
        if self.0.capacity() - self.0.len() < bytes.len() {
            // An exact fit for a large blob would be doubled, and copied, by the next field.
            self.0.reserve(bytes.len() + SPARE_BYTES);
        }
        self.0.extend_from_slice(bytes);
        Ok(())
    }
}
