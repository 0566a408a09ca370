//! The contents of one sparse file.

use std::collections::BTreeMap;
use std::io;
use std::ops::Range;
use std::sync::Arc;

use super::SECTOR;

#[derive(Clone)]
pub(super) enum Sector {
    /// Zeros follow these bytes. Copies of the file share them.
    Bytes(Arc<[u8]>),
    /// Until it is written again.
    Unreadable,
}

#[derive(Clone, Default)]
pub(super) struct Sectors {
    pub len: usize,
    /// By number. The others hold zeros.
    pub written: BTreeMap<usize, Sector>,
    /// A sector, and which of the coming reads of it fail, counted from 0.
    pub failing_reads: Option<(usize, Range<usize>)>,
}

impl Sectors {
    /// Counts a read of `bytes`, and fails if it is a chosen one.
    pub fn count_read(&mut self, bytes: Range<usize>) -> io::Result<()> {
        if let Some((sector, reads)) = &mut self.failing_reads
            && bytes.contains(&(*sector * SECTOR))
        {
            let fails = reads.contains(&0);
            *reads = reads.start.saturating_sub(1)..reads.end.saturating_sub(1);
            if fails {
                return Err(io::Error::from_raw_os_error(libc::EIO));
            }
        }
        Ok(())
    }

    pub fn read(&self, buffer: &mut [u8], offset: usize) -> io::Result<usize> {
        let len = buffer.len().min(self.len.saturating_sub(offset));
        let first = offset / SECTOR;
        buffer[..len].fill(0);
        for (number, sector) in self.written.range(first..first + len.div_ceil(SECTOR)) {
            let Sector::Bytes(bytes) = sector else {
                return Err(io::Error::from_raw_os_error(libc::EIO));
            };
            buffer[(number - first) * SECTOR..][..bytes.len()].copy_from_slice(bytes);
        }
        Ok(len)
    }

    /// Replaces whole sectors.
    pub fn write(&mut self, bytes: &[u8], offset: usize) {
        const PIECE: usize = 128;
        assert!(offset.is_multiple_of(SECTOR), "a write starts on a sector");
        for (number, bytes) in (offset / SECTOR..).zip(bytes.chunks(SECTOR)) {
            let is_used = |piece: &[u8]| *piece != [0; PIECE][..piece.len()];
            let used = bytes.chunks(PIECE).rposition(is_used);
            let used = used.map(|last| &bytes[..bytes.len().min((last + 1) * PIECE)]);
            self.set(number, used.map(|used| Sector::Bytes(used.into())));
        }
        self.len = self.len.max(offset + bytes.len());
    }

    pub fn set(&mut self, number: usize, sector: Option<Sector>) {
        match sector {
            Some(sector) => self.written.insert(number, sector),
            None => self.written.remove(&number),
        };
    }

    /// Changes the bytes of a sector that is in the file and readable.
    pub fn edit(&mut self, number: usize, change: impl FnOnce(&mut [u8])) {
        let mut bytes = [0; SECTOR];
        if let Ok(len @ 1..) = self.read(&mut bytes, number * SECTOR) {
            change(&mut bytes[..len]);
            self.write(&bytes[..len], number * SECTOR);
        }
    }

    pub fn resize(&mut self, len: usize) {
        self.len = len;
        self.written.split_off(&len.div_ceil(SECTOR));
        // Drops what a last, partial sector held past the end.
        self.edit(len / SECTOR, |_| {});
    }

    /// Up to the end of the last sector that holds anything.
    pub fn used_len(&self) -> usize {
        let last = self.written.keys().next_back();
        last.map_or(0, |last| self.len.min((last + 1) * SECTOR))
    }
}
