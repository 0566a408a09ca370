//! Read-ahead of our own: the kernel's would race with the writer's direct I/O.

use std::collections::BTreeSet;
use std::ops::Range;

use crate::Error;
use crate::buffer::Buffer;
use crate::disk::DiskFile;
use crate::format::BLOCK;

const MIN_READ: usize = 4 * BLOCK;
const MAX_READ_AHEAD: usize = 1 << 20;

/// A block that the disk cannot read shows as zeros, so that its neighbours can still be checked.
pub(crate) struct Window {
    pub file: DiskFile,
    /// A read is no longer than this, unless more is asked for.
    pub most_ahead: usize,
    /// From the disk, so far.
    pub bytes_read: usize,
    buffer: Buffer,
    /// The buffer holds `len` bytes from this offset in the file.
    start: usize,
    len: usize,
    unreadable: BTreeSet<usize>,
}

impl Window {
    pub fn new(file: DiskFile) -> Self {
        Self {
            file,
            most_ahead: MAX_READ_AHEAD,
            bytes_read: 0,
            buffer: Buffer::default(),
            start: 0,
            len: 0,
            unreadable: BTreeSet::new(),
        }
    }

    /// Discards what was read ahead, which may predate a write.
    pub fn forget(&mut self) {
        self.len = 0;
        self.unreadable.clear();
    }

    /// The first block touching `range` that could not be read.
    pub fn unreadable(&self, range: Range<usize>) -> Option<usize> {
        let first = self.unreadable.range(range.start / BLOCK * BLOCK..).next();
        first.copied().filter(|&block| block < range.end)
    }

    /// The `len` bytes at `offset`, or fewer if the file ends.
    pub fn get(&mut self, offset: usize, len: usize) -> Result<&[u8], Error> {
        if offset < self.start || offset + len > self.start + self.len {
            self.fill(offset, len)?;
        }
        let bytes = self.buffer[..self.len]
            .get(offset - self.start..)
            .unwrap_or_default();
        Ok(&bytes[..len.min(bytes.len())])
    }

    fn fill(&mut self, offset: usize, len: usize) -> Result<(), Error> {
        let sequential = (self.start..self.start + 2 * self.len).contains(&offset);
        let ahead = if sequential {
            (2 * self.len).min(MAX_READ_AHEAD)
        } else {
            MIN_READ
        };
        self.start = offset / BLOCK * BLOCK;
        let wanted = (offset - self.start + len)
            .max(ahead.min(self.most_ahead))
            .next_multiple_of(BLOCK);
        if self.buffer.len() < wanted {
            self.buffer = Buffer::zeroed(wanted);
        }
        // A failed read must leave the window empty.
        self.len = 0;
        // A block that failed once stays zeros, so that two looks at it agree.
        let has_failed = self.unreadable(self.start..self.start + wanted).is_some();
        let read = (!has_failed).then(|| self.file.read(&mut self.buffer[..wanted], self.start));
        self.len = match read {
            None | Some(Err(Error::Damaged { .. })) => self.read_by_block(wanted)?,
            Some(read) => read?,
        };
        self.bytes_read += self.len;
        Ok(())
    }

    fn read_by_block(&mut self, wanted: usize) -> Result<usize, Error> {
        let wanted = wanted.min(self.file.len()?.saturating_sub(self.start));
        for done in (0..wanted).step_by(BLOCK) {
            let (block, offset) = (&mut self.buffer[done..done + BLOCK], self.start + done);
            // A disk may take seconds to give up on a sector.
            if !self.unreadable.contains(&offset) {
                match self.file.read(block, offset) {
                    Ok(BLOCK) => continue,
                    Ok(short) => return Ok(done + short),
                    Err(Error::Damaged { .. }) => self.unreadable.insert(offset),
                    Err(error) => return Err(error),
                };
            }
            block.fill(0);
        }
        Ok(wanted)
    }
}
