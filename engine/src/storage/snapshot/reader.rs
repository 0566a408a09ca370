//! Reads a snapshot file, handing out no byte before its checksum has held.

use std::borrow::Borrow;
use std::fs::File;
use std::io::{self, Read};
use std::ops::Range;
use std::os::unix::fs::FileExt;
use std::path::{Path, PathBuf};

use baton_core::{Scrubbed, Slot, SnapshotId};
use baton_tuning::ShardId;
use rustix::io::Errno;

use super::draft::uncache;
use super::format::{BLOCK_BYTES, HEADER_BYTES, Header, TRAILER_BYTES, block_offset, damaged};
use crate::storage::error::{Doing, StorageError};

/// How many blocks may gather in the page cache behind a reader.
const CACHED_BLOCKS: u64 = 64;

/// An open snapshot with a sound header and trailer. It stays readable once its name is removed.
#[derive(Debug)]
pub(crate) struct SnapshotFile {
    file: File,
    path: PathBuf,
    header: Header,
    len: u64,
}

impl SnapshotFile {
    /// Checks both ends of a file that should be `shard`'s snapshot at `slot`.
    pub(super) fn new(
        file: File,
        path: PathBuf,
        shard: ShardId,
        slot: Slot,
    ) -> Result<Self, StorageError> {
        let len = file.metadata().doing("read", &path)?.len();
        let mut bytes = Vec::new();
        read(&file, &path, 0..HEADER_BYTES, &mut bytes)?;
        let header = Header::decode(&bytes, &path)?;
        let end = len.saturating_sub(TRAILER_BYTES).max(HEADER_BYTES);
        read(&file, &path, end..end + TRAILER_BYTES, &mut bytes)?;
        if bytes != header.trailer(len) {
            return Err(damaged(&path, end));
        }
        if (header.shard, header.slot) != (shard, slot) {
            return Err(StorageError::WrongSnapshot { path });
        }
        Ok(Self {
            file,
            path,
            header,
            len,
        })
    }

    pub fn id(&self) -> SnapshotId {
        let Header { slot, tag, .. } = self.header;
        let bytes = self.len;
        SnapshotId { slot, bytes, tag }
    }

    /// The file's own bytes from `offset` on: `max_bytes` of them, or all that are left.
    pub fn read_at(&self, offset: u64, max_bytes: usize) -> Result<Vec<u8>, StorageError> {
        let end = offset.saturating_add(max_bytes as u64).min(self.len);
        let mut bytes = Vec::with_capacity(end.saturating_sub(offset) as usize);
        let (mut at, mut part) = (offset, Vec::new());
        while at < end {
            let start = self.read_part(at, &mut part)?;
            let stop = end.min(start + part.len() as u64);
            bytes.extend_from_slice(&part[(at - start) as usize..(stop - start) as usize]);
            at = stop;
        }
        Ok(bytes)
    }

    /// Gets the header, block or trailer that covers `offset`, and returns where it starts.
    fn read_part(&self, offset: u64, part: &mut Vec<u8>) -> Result<u64, StorageError> {
        if offset < HEADER_BYTES {
            *part = self.header.encode();
            return Ok(0);
        }
        if offset >= self.blocks_end() {
            *part = self.header.trailer(self.len);
            return Ok(self.blocks_end());
        }
        let number = (offset - HEADER_BYTES) / BLOCK_BYTES;
        self.read_block(number, part)?;
        Ok(block_offset(number))
    }

    /// Gets one verified block, and returns how many of its first bytes are contents.
    fn read_block(&self, number: u64, block: &mut Vec<u8>) -> Result<usize, StorageError> {
        let start = block_offset(number);
        let end = self.blocks_end().min(start + BLOCK_BYTES);
        read(&self.file, &self.path, start..end, block)?;
        if (number + 1).is_multiple_of(CACHED_BLOCKS) {
            uncache(&self.file, end);
        }
        let contents = self.header.unseal_block(number, block);
        Ok(contents.ok_or_else(|| damaged(&self.path, start))?.len())
    }

    pub(super) fn scrub(self) -> SnapshotScrub {
        // It is the disk that is to be checked.
        uncache(&self.file, self.len);
        SnapshotScrub {
            snapshot: self,
            next: 0,
        }
    }

    fn blocks_end(&self) -> u64 {
        self.len - TRAILER_BYTES
    }

    /// The contents, each block verified as it is read.
    pub fn into_contents(self) -> impl Read + Send {
        Contents::new(self)
    }

    /// Streams the contents to `read`, and verifies whatever it leaves. Damage outranks its result.
    pub fn restore<T>(
        &self,
        read: impl FnOnce(&mut dyn Read) -> io::Result<T>,
    ) -> Result<T, StorageError> {
        let mut contents = Contents::new(self);
        let restored = read(&mut contents);
        while contents.advance() {}
        if let Some(failure) = contents.failure {
            return Err(failure);
        }
        let path = self.path.clone();
        restored.map_err(|cause| StorageError::Restore { path, cause })
    }
}

/// Verifies a snapshot's blocks, a few at a time.
#[derive(Debug)]
pub(crate) struct SnapshotScrub {
    snapshot: SnapshotFile,
    next: u64,
}

impl SnapshotScrub {
    pub fn step(&mut self, most_bytes: usize) -> Result<Scrubbed, StorageError> {
        let (mut bytes, mut block) = (0, Vec::new());
        loop {
            let is_finished = block_offset(self.next) >= self.snapshot.blocks_end();
            if is_finished || bytes >= most_bytes {
                return Ok(Scrubbed { bytes, is_finished });
            }
            self.snapshot.read_block(self.next, &mut block)?;
            (self.next, bytes) = (self.next + 1, bytes + block.len());
        }
    }
}

fn read(
    file: &File,
    path: &Path,
    range: Range<u64>,
    bytes: &mut Vec<u8>,
) -> Result<(), StorageError> {
    bytes.resize((range.end - range.start) as usize, 0);
    // A bad sector is damage too, and has the same remedy.
    let is_damage = |cause: &io::Error| {
        cause.kind() == io::ErrorKind::UnexpectedEof
            || Errno::from_io_error(cause) == Some(Errno::IO)
    };
    match file.read_exact_at(bytes, range.start) {
        Err(cause) if is_damage(&cause) => Err(damaged(path, range.start)),
        result => result.doing("read", path),
    }
}

struct Contents<F> {
    snapshot: F,
    block: Vec<u8>,
    /// The verified part of `block` that has not been handed out.
    unread: Range<usize>,
    next: u64,
    /// Kept here, because whoever reads may drop or reword the error that it is given.
    failure: Option<StorageError>,
}

impl<F: Borrow<SnapshotFile>> Contents<F> {
    fn new(snapshot: F) -> Self {
        Self {
            snapshot,
            block: Vec::new(),
            unread: 0..0,
            next: 0,
            failure: None,
        }
    }

    /// Moves to the next block, and says whether there is a sound one.
    fn advance(&mut self) -> bool {
        self.unread = 0..0;
        let snapshot: &SnapshotFile = self.snapshot.borrow();
        if self.failure.is_some() || block_offset(self.next) >= snapshot.blocks_end() {
            return false;
        }
        match snapshot.read_block(self.next, &mut self.block) {
            Ok(count) => self.unread = 0..count,
            Err(failure) => self.failure = Some(failure),
        }
        self.next += 1;
        self.failure.is_none()
    }
}

impl<F: Borrow<SnapshotFile>> Read for Contents<F> {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        while self.unread.is_empty() && self.advance() {}
        if let Some(failure) = &self.failure {
            return Err(io::Error::other(failure.to_string()));
        }
        let count = (&self.block[self.unread.clone()]).read(buffer)?;
        self.unread.start += count;
        Ok(count)
    }
}
