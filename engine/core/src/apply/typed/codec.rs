//! How typed values become bytes.

use std::alloc::Layout;
use std::num::NonZeroUsize;

use rkyv::api::high::{HighDeserializer, HighSerializer, HighValidator};
use rkyv::bytecheck::CheckBytes;
use rkyv::rancor;
use rkyv::ser::allocator::{ArenaHandle, SubAllocator};
use rkyv::ser::sharing::Share;
use rkyv::ser::{Positional, Serializer, Writer};
use rkyv::util::{AlignedVec, with_arena};
use rkyv::validation::Validator;
use rkyv::validation::archive::ArchiveValidator;
use rkyv::validation::shared::SharedValidator;

use super::nesting::Nested;

/// A value may nest this deep. A deeper one could overflow the stack of every replica.
const MOST_DEPTH: usize = 64;

/// An encoding of `T`. Bytes come from the network, so any must be refused without a panic, and
/// every build must refuse the same ones.
pub trait Codec<T: 'static> {
    /// What a state machine is given to read: `T` itself, or something that borrows its bytes.
    type View<'a>;

    /// For an encoding whose bytes can be read only by a type of the same size and alignment. A node
    /// refuses a build whose commands have another layout than those in its log.
    const LAYOUT: Layout = Layout::new::<()>();

    /// Appends `value` to `out`.
    fn encode(value: &T, out: &mut Vec<u8>) -> Result<(), CodecError>;

    /// Checks `bytes`, and reads them as cheaply as it can.
    fn view<'a>(bytes: &'a [u8], scratch: &'a mut Scratch) -> Result<Self::View<'a>, CodecError>;

    /// Checks `bytes`, and makes a value of them.
    fn decode(bytes: &[u8]) -> Result<T, CodecError>;
}

/// A value cannot be encoded, or bytes are no value.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[error("{0}")]
pub struct CodecError(Box<str>);

impl CodecError {
    /// An error with this message.
    #[cold]
    pub fn new(cause: impl ToString) -> Self {
        Self(cause.to_string().into())
    }
}

/// A buffer that a [`Codec`] may use for a view.
#[derive(Debug, Default)]
pub struct Scratch {
    /// A copy of a known length to here takes no call, and lets the compiler drop checks.
    small: Small,
    large: AlignedVec,
}

#[derive(Debug, Default)]
#[repr(align(16))]
struct Small([[u8; 16]; 4]);

impl Scratch {
    pub(super) const SMALL_BYTES: usize = size_of::<Small>();

    /// `bytes` at a multiple of 16 in memory. Many are copied only if they lie elsewhere.
    #[inline(always)]
    pub fn aligned<'a>(&'a mut self, bytes: &'a [u8]) -> &'a [u8] {
        if let Some(small) = self.small.0.as_flattened_mut().get_mut(..bytes.len()) {
            small.copy_from_slice(bytes);
            return small;
        } else if (bytes.as_ptr().addr()).is_multiple_of(<AlignedVec>::ALIGNMENT) {
            return bytes;
        }
        self.large.clear();
        self.large.extend_from_slice(bytes);
        &self.large
    }
}

/// For types that derive serde's traits, in the postcard format. It has no field names, so a later
/// version may add variants at the end of an enum, and must leave the rest as it is.
#[derive(Clone, Copy, Debug)]
pub enum Serde {}

impl<T: serde::Serialize + serde::de::DeserializeOwned + 'static> Codec<T> for Serde {
    type View<'a> = T;

    #[inline]
    fn encode(value: &T, out: &mut Vec<u8>) -> Result<(), CodecError> {
        postcard::to_io(value, out)
            .map(drop)
            .map_err(CodecError::new)
    }

    #[inline]
    fn view<'a>(bytes: &'a [u8], _: &'a mut Scratch) -> Result<Self::View<'a>, CodecError> {
        Self::decode(bytes)
    }

    #[inline]
    fn decode(bytes: &[u8]) -> Result<T, CodecError> {
        let mut input = postcard::Deserializer::from_bytes(bytes);
        let (inner, levels_left) = (&mut input, MOST_DEPTH);
        let value = T::deserialize(Nested { inner, levels_left }).map_err(CodecError::new)?;
        match input.finalize().map_err(CodecError::new)? {
            [] => Ok(value),
            _ => Err(CodecError::new("bytes follow the value")),
        }
    }
}

/// For types that derive rkyv's traits. A state machine reads the archive in place. A later version
/// may add variants at the end of an enum, as long as its archived type keeps its size and alignment:
/// put large fields in a `Box`.
#[derive(Clone, Copy, Debug)]
pub enum Rkyv {}

/// Lets an archive begin in the midst of a buffer.
#[doc(hidden)]
#[derive(Debug)]
pub struct Appender {
    bytes: Vec<u8>,
    start: usize,
}

impl Positional for Appender {
    #[inline]
    fn pos(&self) -> usize {
        self.bytes.len() - self.start
    }
}

impl<E> Writer<E> for Appender {
    #[inline]
    fn write(&mut self, bytes: &[u8]) -> Result<(), E> {
        self.bytes.extend_from_slice(bytes);
        Ok(())
    }
}

/// Takes an archive of up to [`Scratch::SMALL_BYTES`]. Its position can stay in a register.
#[doc(hidden)]
#[derive(Debug)]
pub struct SmallWriter {
    bytes: [u8; Scratch::SMALL_BYTES],
    length: usize,
}

impl Positional for SmallWriter {
    #[inline(always)]
    fn pos(&self) -> usize {
        self.length
    }
}

impl Writer<rancor::Failure> for SmallWriter {
    #[inline(always)]
    fn write(&mut self, bytes: &[u8]) -> Result<(), rancor::Failure> {
        let room = self.bytes.get_mut(self.length..self.length + bytes.len());
        room.ok_or(rancor::Failure)?.copy_from_slice(bytes);
        self.length += bytes.len();
        Ok(())
    }
}

type SmallSerializer<'a> = HighSerializer<SmallWriter, SubAllocator<'a>, rancor::Failure>;

/// Appends a small value that needs no scratch space, and returns whether it is one.
#[inline(always)]
fn append_small(
    value: &impl for<'a> rkyv::Serialize<SmallSerializer<'a>>,
    out: &mut Vec<u8>,
) -> bool {
    let writer = SmallWriter {
        bytes: [0; _],
        length: 0,
    };
    let mut serializer = Serializer::new(writer, SubAllocator::empty(), Share::new());
    let is_small = rkyv::api::serialize_using(value, &mut serializer).is_ok();
    if is_small {
        out.extend_from_slice(&serializer.writer.bytes[..serializer.writer.length]);
    }
    is_small
}

/// If it fails, `out` is as it was.
fn append(
    value: &impl for<'a> rkyv::Serialize<HighSerializer<Appender, ArenaHandle<'a>, rancor::Error>>,
    out: &mut Vec<u8>,
) -> Result<(), rancor::Error> {
    with_arena(|arena| {
        let (start, bytes) = (out.len(), std::mem::take(out));
        let mut serializer =
            Serializer::new(Appender { bytes, start }, arena.acquire(), Share::new());
        let written = rkyv::api::serialize_using(value, &mut serializer);
        *out = serializer.into_writer().bytes;
        written.map(drop).inspect_err(|_| out.truncate(start))
    })
}

trait Checked: rkyv::Portable + for<'a> CheckBytes<HighValidator<'a, rancor::Error>> {}

impl<A: rkyv::Portable + for<'a> CheckBytes<HighValidator<'a, rancor::Error>>> Checked for A {}

#[inline(always)]
fn access<A: Checked>(aligned: &[u8]) -> Result<&A, CodecError> {
    // Otherwise it would pass its check only where a buffer happens to lie right.
    const { assert!(align_of::<A>() <= <AlignedVec>::ALIGNMENT) };
    let archive = ArchiveValidator::with_max_depth(aligned, NonZeroUsize::new(MOST_DEPTH));
    let mut validator = Validator::new(archive, SharedValidator::new());
    rkyv::api::access_with_context::<A, _, rancor::Error>(aligned, &mut validator)
        .map_err(CodecError::new)
}

impl<T> Codec<T> for Rkyv
where
    T: for<'a> rkyv::Serialize<HighSerializer<Appender, ArenaHandle<'a>, rancor::Error>>
        + for<'a> rkyv::Serialize<SmallSerializer<'a>>
        + 'static,
    T::Archived: for<'a> CheckBytes<HighValidator<'a, rancor::Error>>
        + rkyv::Deserialize<T, HighDeserializer<rancor::Error>>,
{
    type View<'a> = &'a T::Archived;

    const LAYOUT: Layout = Layout::new::<T::Archived>();

    #[inline(always)]
    fn encode(value: &T, out: &mut Vec<u8>) -> Result<(), CodecError> {
        if size_of::<T::Archived>() == 0 {
            return Ok(());
        }
        // For plain data, fetching the thread's scratch space would cost more than all the rest.
        let is_plain =
            !std::mem::needs_drop::<T>() && size_of::<T::Archived>() <= Scratch::SMALL_BYTES;
        if is_plain && append_small(value, out) {
            return Ok(());
        }
        append(value, out).map_err(CodecError::new)
    }

    #[inline(always)]
    fn view<'a>(bytes: &'a [u8], scratch: &'a mut Scratch) -> Result<Self::View<'a>, CodecError> {
        access(scratch.aligned(bytes))
    }

    #[inline]
    fn decode(bytes: &[u8]) -> Result<T, CodecError> {
        let mut scratch = Scratch::default();
        let archived = <Self as Codec<T>>::view(bytes, &mut scratch)?;
        rkyv::deserialize(archived).map_err(CodecError::new)
    }
}

/// For `Vec<u8>`, as it is.
#[derive(Clone, Copy, Debug)]
pub enum Raw {}

impl Codec<Vec<u8>> for Raw {
    type View<'a> = &'a [u8];

    #[inline]
    fn encode(value: &Vec<u8>, out: &mut Vec<u8>) -> Result<(), CodecError> {
        out.extend_from_slice(value);
        Ok(())
    }

    #[inline]
    fn view<'a>(bytes: &'a [u8], _: &'a mut Scratch) -> Result<&'a [u8], CodecError> {
        Ok(bytes)
    }

    fn decode(bytes: &[u8]) -> Result<Vec<u8>, CodecError> {
        Ok(bytes.to_vec())
    }
}

#[cfg(test)]
mod tests {
    use std::ffi::OsStr;
    use std::os::unix::ffi::OsStrExt;

    use super::*;

    #[derive(rkyv::Archive, rkyv::Serialize, rkyv::Deserialize)]
    struct File(
        String,
        #[rkyv(with = rkyv::with::AsString)] std::path::PathBuf,
    );

    #[test]
    fn a_value_that_cannot_be_archived_leaves_what_was_before_it() {
        let file = File(
            "a name that is not inline".into(),
            OsStr::from_bytes(b"\xff").into(),
        );
        let mut out = b"earlier commands".to_vec();
        assert!(Rkyv::encode(&file, &mut out).is_err());
        assert_eq!(out, b"earlier commands");
    }
}
