//! Little-endian fields under a checksum: what the identity file and snapshots are made of.

use std::path::Path;

use super::error::StorageError;

pub(super) const CHECKSUM_BYTES: usize = 4;

/// Appends the checksum of `bytes`. It also covers `context`, which is not stored.
pub(super) fn seal(context: &[u8], bytes: &mut Vec<u8>) {
    let checksum = checksum(context, bytes);
    bytes.extend(checksum);
}

/// What was sealed, if the checksum holds.
pub(super) fn unseal<'a>(context: &[u8], sealed: &'a [u8]) -> Option<&'a [u8]> {
    let (bytes, stored) = sealed.split_last_chunk()?;
    (checksum(context, bytes) == *stored).then_some(bytes)
}

fn checksum(context: &[u8], bytes: &[u8]) -> [u8; CHECKSUM_BYTES] {
    let mut hasher = crc32fast::Hasher::new();
    hasher.update(context);
    hasher.update(bytes);
    hasher.finalize().to_le_bytes()
}

/// The first bytes of a file of the kind that `magic` names.
pub(super) fn begin(magic: &[u8; 8], version: u16) -> Vec<u8> {
    [&magic[..], &version.to_le_bytes()].concat()
}

/// The fields that have not been read yet.
pub(super) struct Fields<'a>(&'a [u8]);

impl<'a> Fields<'a> {
    /// The fields behind `magic` and the version, or `None` if the bytes are damaged.
    /// The checksum comes first, so that a flipped bit does not pass for a later version.
    pub fn open(
        magic: &[u8; 8],
        supported: u16,
        sealed: &'a [u8],
        path: &Path,
    ) -> Result<Option<Self>, StorageError> {
        let bytes = unseal(&[], sealed).and_then(|bytes| bytes.strip_prefix(magic));
        let mut fields = Self(bytes.unwrap_or_default());
        match fields.u16() {
            Some(found) if found != supported => Err(StorageError::UnknownVersion {
                path: path.into(),
                found,
                supported,
            }),
            version => Ok(version.and(Some(fields))),
        }
    }

    /// Text after its length.
    pub fn text(&mut self) -> Option<String> {
        let length = self.u16()?.into();
        Some(str::from_utf8(self.0.split_off(..length)?).ok()?.to_owned())
    }

    pub fn array<const N: usize>(&mut self) -> Option<[u8; N]> {
        self.0.split_off(..N)?.try_into().ok()
    }

    pub fn u16(&mut self) -> Option<u16> {
        self.array().map(u16::from_le_bytes)
    }

    pub fn u64(&mut self) -> Option<u64> {
        self.array().map(u64::from_le_bytes)
    }

    pub fn is_empty(&self) -> bool {
        self.0.is_empty()
    }
}
