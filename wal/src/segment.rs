//! Reads one segment.

use std::ops::Range;

use crate::damage::UNREADABLE;
use crate::disk::{Disk, DiskFile, Kind};
use crate::format::{
    self, BLOCK, Checksummer, GROUP_HEADER, GroupHeader, MAX_GROUP, RECORD_HEADER, SegmentHeader,
};
use crate::position::Sequence;
use crate::search::Extent;
use crate::window::Window;
use crate::{Error, LogId, Position, search};

/// No position lies past this offset.
pub(crate) const MAX_LEN: usize = u32::MAX as usize / BLOCK * BLOCK;

pub(crate) struct Segment {
    pub sequence: Sequence,
    /// Of the file, when it was opened.
    pub len: usize,
    /// The length that the header promises, or what is wrong with the header.
    size: Result<usize, Error>,
    checksummer: Checksummer,
    pub window: Window,
}

/// What an offset holds.
pub(crate) enum Found {
    /// No intact group header.
    Nothing,
    /// A group that is not intact from a record's start to its own end.
    Broken(Range<usize>),
    /// A whole group, which ends at this offset.
    Group(usize),
}

impl Segment {
    /// Fails only if the file is of no use at all. See [`header_damage`](Self::header_damage) and
    /// [`truncation`](Self::truncation) for lesser damage.
    pub fn open(disk: &Disk, id: LogId, sequence: Sequence) -> Result<Self, Error> {
        Self::read(disk.read(disk.path(Kind::Segment, sequence))?, id, sequence)
    }

    pub fn read(file: DiskFile, id: LogId, sequence: Sequence) -> Result<Self, Error> {
        let (path, len) = (file.path.clone(), file.len()?.min(MAX_LEN));
        let mut window = Window::new(file);
        let (size, checksummer) = match SegmentHeader::decode(id, &path, window.get(0, BLOCK)?) {
            Ok(header) if header.sequence == sequence => (Ok(header.bytes), header.checksummer),
            Err(error @ Error::UnknownVersion { .. }) => return Err(error),
            decoded => {
                let error = match decoded {
                    Ok(_) => Error::damaged(&path, 0, "it holds another segment"),
                    Err(_) if window.unreadable(0..BLOCK).is_some() => {
                        Error::damaged(&path, 0, UNREADABLE)
                    }
                    Err(error) => error,
                };
                match recover_salt(&mut window, id, sequence, len)? {
                    Some(checksummer) => (Err(error), checksummer),
                    None => return Err(error),
                }
            }
        };
        Ok(Self {
            sequence,
            len,
            size,
            checksummer,
            window,
        })
    }

    pub fn header_damage(&self) -> Option<Error> {
        self.size.as_ref().err().cloned()
    }

    pub fn truncation(&self) -> Option<Error> {
        matches!(self.size, Ok(size) if self.len < size).then(|| self.cut_short())
    }

    fn cut_short(&self) -> Error {
        Error::damaged(&self.window.file.path, self.len, "the file was cut short")
    }

    /// The first block in `range` that was tried and could not be read.
    pub fn unreadable(&self, range: Range<usize>) -> Option<Error> {
        let block = self.window.unreadable(range)?;
        Some(Error::damaged(&self.window.file.path, block, UNREADABLE))
    }

    /// Why finding no group in `range` does not show that the segment ends there, if it does not.
    pub fn hides(&self, range: Range<usize>) -> Option<Error> {
        let may_be_cut = self.size.is_err() && self.len < range.end;
        (self.truncation().or_else(|| self.unreadable(range)))
            .or_else(|| may_be_cut.then(|| self.cut_short()))
    }

    /// Names the damage in `range`: by `reason`, unless the bytes could not even be read.
    pub fn damaged(&self, range: Range<usize>, reason: &'static str) -> Error {
        (self.truncation().filter(|_| self.len < range.end))
            .or_else(|| self.unreadable(range.clone()))
            .unwrap_or_else(|| Error::damaged(&self.window.file.path, range.start, reason))
    }

    pub fn record(&mut self, at: Position) -> Result<Option<&[u8]>, Error> {
        let Some(len) = format::record_len(self.window.get(at.offset(), RECORD_HEADER)?) else {
            return Ok(None);
        };
        Ok(self
            .checksummer
            .parse_record(at, self.window.get(at.offset(), len)?))
    }

    /// The first intact record that lies wholly in `range`, with its payload.
    pub fn next_record(
        &mut self,
        range: Range<usize>,
        extent: Extent,
    ) -> Result<Option<(Position, &[u8])>, Error> {
        let end = range.end.min(self.len);
        let last_start = match extent {
            Extent::Known => end,
            Extent::Unknown => end.min(range.start + MAX_GROUP),
        };
        for start in (range.start..last_start).step_by(MAX_GROUP) {
            let from = Position::new(self.sequence, start);
            // Most records follow another at once, and must not cost a long read each.
            let claimed = format::record_len(self.window.get(start, RECORD_HEADER)?);
            let fits = claimed.is_some_and(|len| start + len <= end);
            let found = if fits && self.record(from)?.is_some() {
                Some(0)
            } else {
                let bytes = self
                    .window
                    .get(start, (end - start).min(2 * MAX_GROUP + BLOCK))?;
                let checksummer = self.checksummer;
                search::first_record(checksummer, from, bytes, MAX_GROUP, |end| {
                    extent == Extent::Known || search::is_followed(checksummer, from, bytes, end)
                })
            };
            if let Some(at) = found.map(|skipped| from.plus(skipped)) {
                return Ok(self.record(at)?.map(|payload| (at, payload)));
            }
        }
        Ok(None)
    }

    pub fn group_header(&mut self, offset: usize) -> Result<Option<GroupHeader>, Error> {
        let at = Position::new(self.sequence, offset);
        Ok(self
            .checksummer
            .parse_group(at, self.window.get(offset, GROUP_HEADER)?))
    }

    /// The same, but one flipped bit is corrected.
    pub fn corrected_group_header(&mut self, offset: usize) -> Result<Option<GroupHeader>, Error> {
        let at = Position::new(self.sequence, offset);
        Ok(self
            .checksummer
            .correct_group(at, self.window.get(offset, GROUP_HEADER)?))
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
                return Ok(Found::Broken(at.offset()..offset + header.len));
            };
            records.push((at, payload));
            next += RECORD_HEADER + payload.len();
        }
        records
            .into_iter()
            .for_each(|(at, payload)| visit(at, payload));
        Ok(Found::Group(offset + header.len.next_multiple_of(BLOCK)))
    }

    /// Whether intact records fill `range` exactly.
    pub fn holds_records(&mut self, range: Range<usize>) -> Result<bool, Error> {
        let mut next = range.start;
        while next < range.end {
            match self.record(Position::new(self.sequence, next))? {
                Some(payload) => next += RECORD_HEADER + payload.len(),
                None => return Ok(false),
            }
        }
        Ok(next == range.end)
    }

    /// The first block in `range` that starts a group.
    pub fn next_group(&mut self, range: Range<usize>) -> Result<Option<usize>, Error> {
        let (checksummer, sequence) = (self.checksummer, self.sequence);
        let range = range.start..range.end.min(self.len);
        find_block(&mut self.window, range, |offset, bytes| {
            let at = Position::new(sequence, offset);
            checksummer.correct_group(at, bytes).is_some()
        })
    }

    /// Whether no group was ever completed here, as far as can be told.
    pub fn is_unused(&mut self) -> Result<bool, Error> {
        Ok(self.next_group(BLOCK..self.len)?.is_none() && self.hides(BLOCK..2 * BLOCK).is_none())
    }
}

/// The first block in `range` whose first bytes are `wanted`.
fn find_block(
    window: &mut Window,
    range: Range<usize>,
    wanted: impl Fn(usize, &[u8]) -> bool,
) -> Result<Option<usize>, Error> {
    let mut offset = range.start;
    loop {
        offset = window.file.handle.skip_unwritten(offset);
        if offset >= range.end {
            return Ok(None);
        }
        if wanted(offset, window.get(offset, GROUP_HEADER)?) {
            return Ok(Some(offset));
        }
        offset += BLOCK;
    }
}

/// The salt of a segment whose header is damaged. Only the header and the first group may supply
/// it: any later block may be payload, which can imitate a group with a salt of its own.
fn recover_salt(
    window: &mut Window,
    id: LogId,
    sequence: Sequence,
    len: usize,
) -> Result<Option<Checksummer>, Error> {
    let at = |offset| Position::new(sequence, offset);
    let first_group = window.get(BLOCK, GROUP_HEADER)?;
    if let Some(checksummer) = Checksummer::of_group(id, at(BLOCK), first_group) {
        return Ok(Some(checksummer));
    }
    let Some(stated) = SegmentHeader::recognise(id, sequence, window.get(0, BLOCK)?) else {
        return Ok(None);
    };
    // The damage may be in the stated salt, and then the segment must not pass for unused.
    let is_group = |offset, bytes: &[u8]| stated.correct_group(at(offset), bytes).is_some();
    let may_be_group = |offset, bytes: &[u8]| format::names_position(at(offset), bytes);
    let serves = find_block(window, BLOCK..len, is_group)?.is_some()
        || find_block(window, BLOCK..len, may_be_group)?.is_none();
    Ok(serves.then_some(stated))
}
