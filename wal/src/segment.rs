//! Reads one segment.

use std::fs::File;

use crate::buffer::Buffer;
use crate::disk::{Disk, DiskFile, Kind};
use crate::format::{
    self, BLOCK, Checksummer, GROUP_HEADER, GroupHeader, RECORD_HEADER, SegmentHeader,
};
use crate::position::Sequence;
use crate::{Error, LogId, Position};

const MIN_READ: usize = 4 * BLOCK;
const MAX_READ_AHEAD: usize = 1 << 20;

pub(crate) struct Segment {
    pub sequence: Sequence,
    checksummer: Checksummer,
    window: Window,
}

/// What an offset holds.
pub(crate) enum Found {
    /// No intact group header.
    Nothing,
    /// A group whose record at this offset is not intact.
    Broken(usize),
    /// A whole group, which ends at this offset.
    Group(usize),
}

impl Segment {
    pub fn open_file(disk: &Disk, sequence: Sequence) -> Result<DiskFile, Error> {
        let path = disk.path(Kind::Segment, sequence);
        match disk.open(path.clone(), File::options().read(true)) {
            Err(error) if error.is_missing_file() => {
                Err(Error::damaged(&path, 0, "the file is missing"))
            }
            opened => opened,
        }
    }

    pub fn open(disk: &Disk, id: LogId, sequence: Sequence) -> Result<Self, Error> {
        let file = Self::open_file(disk, sequence)?;
        let (path, len) = (file.path.clone(), file.len()?);
        let mut window = Window {
            file,
            buffer: Buffer::default(),
            start: 0,
            len: 0,
        };
        let header = SegmentHeader::decode(id, &path, window.get(0, BLOCK)?)?;
        if header.sequence != sequence {
            return Err(Error::damaged(&path, 0, "it holds another segment"));
        }
        if len < header.bytes {
            return Err(Error::damaged(&path, len, "the file was cut short"));
        }
        Ok(Self {
            sequence,
            checksummer: header.checksummer,
            window,
        })
    }

    pub fn damaged(&self, offset: usize, reason: &'static str) -> Error {
        Error::damaged(&self.window.file.path, offset, reason)
    }

    /// Discards what was read ahead, which may predate a write.
    pub fn forget(&mut self) {
        self.window.len = 0;
    }

    pub fn record(&mut self, at: Position) -> Result<Option<&[u8]>, Error> {
        let Some(len) = format::record_len(self.window.get(at.offset(), RECORD_HEADER)?) else {
            return Ok(None);
        };
        Ok(self
            .checksummer
            .parse_record(at, self.window.get(at.offset(), len)?))
    }

    pub fn group_header(&mut self, offset: usize) -> Result<Option<GroupHeader>, Error> {
        let at = Position::new(self.sequence, offset);
        Ok(self
            .checksummer
            .parse_group(at, self.window.get(offset, GROUP_HEADER)?))
    }

    /// Visits the records of the group at `offset`: all of them, or none.
    pub fn group(
        &mut self,
        offset: usize,
        visit: &mut impl FnMut(Position, &[u8]),
    ) -> Result<Found, Error> {
        let Some(header) = self.group_header(offset)? else {
            return Ok(Found::Nothing);
        };
        let start = Position::new(self.sequence, offset);
        let bytes = self.window.get(offset, header.len)?;
        let mut records = Vec::new();
        let mut next = GROUP_HEADER;
        while next < header.len {
            let at = start.plus(next);
            let Some(payload) = self.checksummer.parse_record(at, &bytes[next..]) else {
                return Ok(Found::Broken(at.offset()));
            };
            records.push((at, payload));
            next += RECORD_HEADER + payload.len();
        }
        records
            .into_iter()
            .for_each(|(at, payload)| visit(at, payload));
        Ok(Found::Group(offset + header.len.next_multiple_of(BLOCK)))
    }

    /// Whether any block after the one at `offset` starts a group.
    pub fn has_group_after(&mut self, offset: usize) -> Result<bool, Error> {
        let end = self.window.file.len()?.min(u32::MAX as usize);
        for block in (offset + BLOCK..end).step_by(BLOCK) {
            if self.group_header(block)?.is_some() {
                return Ok(true);
            }
        }
        Ok(false)
    }
}

/// Read-ahead of our own: the kernel's would race with the writer's direct I/O.
struct Window {
    file: DiskFile,
    buffer: Buffer,
    /// The buffer holds `len` bytes from this offset in the file.
    start: usize,
    len: usize,
}

impl Window {
    /// The `len` bytes at `offset`, or fewer if the file ends.
    fn get(&mut self, offset: usize, len: usize) -> Result<&[u8], Error> {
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
            .max(ahead)
            .next_multiple_of(BLOCK);
        if self.buffer.len() < wanted {
            self.buffer = Buffer::zeroed(wanted);
        }
        // A failed read must leave the window empty.
        self.len = 0;
        self.len = self.file.read(&mut self.buffer[..wanted], self.start)?;
        Ok(())
    }
}
