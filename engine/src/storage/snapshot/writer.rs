//! Cuts a stream into checksummed blocks.

use std::io::{self, Write};
use std::time::{Duration, Instant};

use super::draft::Draft;
use super::format::{BLOCK_BYTES, BLOCK_CONTENTS, Header, TRAILER_BYTES};
use crate::storage::error::StorageError;

/// After each sync, the writer rests for as long as that took, up to this. So the log has the disk
/// to itself half of the time, even under a scheduler that ignores priorities.
const LONGEST_REST: Duration = Duration::from_millis(5);

pub(super) struct BlockWriter<'a> {
    draft: &'a mut Draft,
    header: Header,
    block: Vec<u8>,
    number: u64,
    /// Kept here, because whoever writes may drop or reword the error that it is given.
    failure: Option<StorageError>,
}

impl<'a> BlockWriter<'a> {
    /// Writes a whole file. The inner error is `fill`'s own.
    pub fn run(
        draft: &'a mut Draft,
        header: Header,
        fill: impl FnOnce(&mut dyn Write) -> io::Result<()>,
    ) -> Result<io::Result<()>, StorageError> {
        draft.append(&header.encode())?;
        let mut writer = Self {
            draft,
            header,
            block: Vec::with_capacity(BLOCK_BYTES as usize),
            number: 0,
            failure: None,
        };
        let filled = fill(&mut writer);
        match writer.failure {
            Some(failure) => Err(failure),
            None if filled.is_err() => Ok(filled),
            None => writer.finish().map(Ok),
        }
    }

    fn finish(mut self) -> Result<(), StorageError> {
        if !self.block.is_empty() {
            self.write_block()?;
        }
        let trailer = self.header.trailer(self.draft.len() + TRAILER_BYTES);
        self.draft.append(&trailer)
    }

    fn write_block(&mut self) -> Result<(), StorageError> {
        self.header.seal_block(self.number, &mut self.block);
        let began = Instant::now();
        self.draft.append(&self.block)?;
        if self.draft.is_synced() {
            std::thread::sleep(began.elapsed().min(LONGEST_REST));
        }
        self.block.clear();
        self.number += 1;
        Ok(())
    }
}

impl Write for BlockWriter<'_> {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        if self.failure.is_none() && self.block.len() == BLOCK_CONTENTS {
            self.failure = self.write_block().err();
        }
        if let Some(failure) = &self.failure {
            return Err(io::Error::other(failure.to_string()));
        }
        let count = bytes.len().min(BLOCK_CONTENTS - self.block.len());
        self.block.extend_from_slice(&bytes[..count]);
        Ok(count)
    }

    /// Only the last block may be short, and nothing counts before the file is published.
    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}
