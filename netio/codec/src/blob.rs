//! Opaque bytes inside a message.

use std::ops::Deref;

use bytes::Bytes;
use rkyv::rancor::{Fallible, Strategy};
use rkyv::ser::{Allocator, Writer};
use rkyv::vec::{ArchivedVec, VecResolver};
use rkyv::{Archive, Deserialize, Place, Serialize};

/// A decoded blob keeps alive at most this many times its own size.
const MAX_PINNED_RATIO: usize = 4;

/// Shared bytes that archive as a flat byte vector.
///
/// A decoded blob is a slice of the received buffer if it is at least a quarter of that buffer.
/// A smaller one is copied, so that holding it does not keep a large buffer alive.
#[derive(Clone, Default, PartialEq, Eq, Hash, Debug)]
pub struct Blob(Bytes);

impl Blob {
    /// The same bytes, without a copy.
    pub fn into_bytes(self) -> Bytes {
        self.0
    }

    /// A blob that shares `part` with this one.
    ///
    /// # Panics
    ///
    /// If `part` does not lie within this blob.
    pub fn slice_ref(&self, part: &[u8]) -> Blob {
        Blob(self.0.slice_ref(part))
    }
}

impl Deref for Blob {
    type Target = [u8];

    fn deref(&self) -> &[u8] {
        &self.0
    }
}

impl AsRef<[u8]> for Blob {
    fn as_ref(&self) -> &[u8] {
        &self.0
    }
}

impl From<Bytes> for Blob {
    fn from(bytes: Bytes) -> Self {
        Blob(bytes)
    }
}

impl From<Vec<u8>> for Blob {
    fn from(bytes: Vec<u8>) -> Self {
        Blob(bytes.into())
    }
}

impl Archive for Blob {
    type Archived = ArchivedVec<u8>;
    type Resolver = VecResolver;

    fn resolve(&self, resolver: VecResolver, out: Place<Self::Archived>) {
        ArchivedVec::resolve_from_len(self.len(), resolver, out);
    }
}

impl<S: Fallible + Allocator + Writer + ?Sized> Serialize<S> for Blob {
    fn serialize(&self, serializer: &mut S) -> Result<VecResolver, S::Error> {
        ArchivedVec::serialize_from_slice(&self.0, serializer)
    }
}

/// The buffer that a message is being decoded from.
pub struct Origin<'a> {
    pub(crate) buffer: &'a Bytes,
    /// The size of the allocation behind `buffer`.
    pub(crate) pinned: usize,
}

impl<E> Deserialize<Blob, Strategy<Origin<'_>, E>> for ArchivedVec<u8> {
    fn deserialize(&self, origin: &mut Strategy<Origin<'_>, E>) -> Result<Blob, E> {
        Ok(Blob(if self.len() * MAX_PINNED_RATIO >= origin.pinned {
            origin.buffer.slice_ref(self)
        } else {
            Bytes::copy_from_slice(self)
        }))
    }
}
