//! The bytes of a snapshot file: a header, the contents in checksummed blocks, and a trailer.

use std::path::Path;

use baton_core::Slot;
use baton_tuning::ShardId;

use crate::storage::error::StorageError;
use crate::storage::fields::{CHECKSUM_BYTES, Fields, begin, seal, unseal};

const MAGIC: &[u8; 8] = b"BATONSNP";
const TRAILER_MAGIC: &[u8; 8] = b"BATONEND";
const VERSION: u16 = 1;

pub(super) const HEADER_BYTES: u64 = 32;
pub(super) const TRAILER_BYTES: u64 = 28;
/// A block with its checksum. Only the last may be shorter.
pub(super) const BLOCK_BYTES: u64 = 64 << 10;
pub(super) const BLOCK_CONTENTS: usize = BLOCK_BYTES as usize - CHECKSUM_BYTES;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) struct Header {
    pub shard: ShardId,
    pub slot: Slot,
    pub tag: u64,
}

impl Header {
    pub fn encode(&self) -> Vec<u8> {
        let mut bytes = begin(MAGIC, VERSION);
        bytes.extend(self.shard.get().to_le_bytes());
        bytes.extend(self.slot.get().to_le_bytes());
        bytes.extend(self.tag.to_le_bytes());
        seal(&[], &mut bytes);
        bytes
    }

    pub fn decode(bytes: &[u8], path: &Path) -> Result<Self, StorageError> {
        let header = Fields::open(MAGIC, VERSION, bytes, path)?.and_then(Self::from_fields);
        header.ok_or_else(|| damaged(path, 0))
    }

    fn from_fields(mut fields: Fields<'_>) -> Option<Self> {
        Some(Self {
            shard: ShardId::new(fields.u16()?),
            slot: Slot::new(fields.u64()?),
            tag: fields.u64()?,
        })
    }

    /// What ends this snapshot, if its file is `file_bytes` long.
    pub fn trailer(&self, file_bytes: u64) -> Vec<u8> {
        let mut bytes = TRAILER_MAGIC.to_vec();
        bytes.extend(self.tag.to_le_bytes());
        bytes.extend(file_bytes.to_le_bytes());
        seal(&[], &mut bytes);
        bytes
    }

    pub fn seal_block(&self, number: u64, contents: &mut Vec<u8>) {
        seal(self.block_context(number).as_flattened(), contents);
    }

    /// The block's contents, if it is sound and belongs at this place in this snapshot.
    pub fn unseal_block<'a>(&self, number: u64, block: &'a [u8]) -> Option<&'a [u8]> {
        unseal(self.block_context(number).as_flattened(), block)
    }

    fn block_context(&self, number: u64) -> [[u8; 8]; 2] {
        [self.tag, number].map(u64::to_le_bytes)
    }
}

pub(super) fn block_offset(number: u64) -> u64 {
    HEADER_BYTES + number * BLOCK_BYTES
}

pub(super) fn damaged(path: &Path, offset: u64) -> StorageError {
    let path = path.to_owned();
    StorageError::DamagedSnapshot { path, offset }
}
