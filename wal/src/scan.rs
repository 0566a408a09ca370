//! Reads a whole log, and tells a torn tail from damage.
//!
//! Only one group is ever being written. So a group may be incomplete only if nothing follows it;
//! anywhere else, it is damaged.

use std::collections::BTreeSet;
use std::ops::Range;
use std::path::{Path, PathBuf};

use crate::chain::{Chain, End, Link, usable};
use crate::damage::{BAD_HEADER, BAD_RECORD, MISSING};
use crate::disk::{Disk, Kind};
use crate::files::Lock;
use crate::format::{BLOCK, GROUP_HEADER, RECORD_HEADER};
use crate::manifest::Manifest;
use crate::position::Sequence;
use crate::search::Extent;
use crate::segment::{Found, MAX_LEN, Segment};
use crate::{Damage, Error, LogId, Loss, Position, Replayed, Report, Tail};

/// Checks a log that is not open, and visits its records in order. Writes nothing, and needs no io_uring.
pub fn inspect(dir: &Path, id: LogId, visit: impl FnMut(Position, &[u8])) -> Result<Report, Error> {
    let disk = Disk::new(dir);
    let _lock = OnDamage::Refuse.lock(&disk)?;
    Ok(scan(&disk, id, OnDamage::Refuse, &mut records_only(visit))?.report)
}

/// As [`inspect`], but it reports damage and goes on, as [`Scanned::new`](crate::Scanned::new) does.
pub fn survey(dir: &Path, id: LogId, mut visit: impl FnMut(Replayed<'_>)) -> Result<Report, Error> {
    let disk = Disk::new(dir);
    let _lock = OnDamage::Report.lock(&disk)?;
    Ok(scan(&disk, id, OnDamage::Report, &mut visit)?.report)
}

pub(crate) fn records_only(mut visit: impl FnMut(Position, &[u8])) -> impl FnMut(Replayed<'_>) {
    move |replayed| {
        if let Replayed::Record(at, record) = replayed {
            visit(at, record);
        }
    }
}

#[derive(Copy, Clone, PartialEq, Eq)]
pub(crate) enum OnDamage {
    Refuse,
    Report,
}

impl OnDamage {
    /// `None` if the directory is missing, and that is to be reported as damage.
    pub fn lock(self, disk: &Disk) -> Result<Option<Lock>, Error> {
        match disk.lock() {
            Err(Error::NotFound { .. }) if self == Self::Report => Ok(None),
            locked => locked.map(Some),
        }
    }
}

pub(crate) struct Scan {
    pub report: Report,
    /// To be saved before anything else changes. With it, every later scan finds the same holes.
    pub manifest: Manifest,
    /// Where the next group must say that the log ended: past every record and every hole.
    pub end: Position,
    pub damaged: BTreeSet<Sequence>,
}

pub(crate) fn scan(
    disk: &Disk,
    id: LogId,
    on_damage: OnDamage,
    visit: &mut dyn FnMut(Replayed<'_>),
) -> Result<Scan, Error> {
    let chain = Chain::load(disk, id)?;
    let mut scanner = Scanner {
        disk,
        id,
        on_damage,
        visit,
        reached: chain.manifest.last_record,
        lost_tail: chain.lost_tail,
        open_hole: None,
        owed_hole: None,
        unknown_start: None,
        last_visited: None,
        scan: Scan {
            report: Report {
                segments: chain.manifest.segments.len(),
                records: 0,
                bytes: 0,
                tail: Tail::Sealed,
            },
            manifest: Manifest {
                segments: chain.links.iter().map(|link| link.sequence).collect(),
                ..chain.manifest
            },
            end: Position::ORIGIN,
            damaged: BTreeSet::new(),
        },
    };
    if let Some(error) = chain.manifest_damage {
        scanner.report(error, Loss::Nothing)?;
    }
    for link in chain.links {
        scanner.replay(link)?;
    }
    for (sequence, error) in chain.unused_damage.into_iter().rev() {
        scanner.report_in(sequence, error, Loss::Nothing)?;
    }
    scanner.finish()
}

struct Scanner<'a> {
    disk: &'a Disk,
    id: LogId,
    on_damage: OnDamage,
    visit: &'a mut dyn FnMut(Replayed<'_>),
    /// The manifest's word that every group starting up to here was complete.
    reached: Position,
    /// Why the log may have gone on past the last group found.
    lost_tail: Option<Error>,
    /// The file of the last hole, until a record follows it.
    open_hole: Option<PathBuf>,
    /// A hole before the current segment, to be reported before any record unless another is.
    owed_hole: Option<Damage>,
    /// The last segment whose start is unknown, and why. The log's end must get into it or past it.
    unknown_start: Option<(Sequence, Error)>,
    last_visited: Option<Position>,
    scan: Scan,
}

impl Scanner<'_> {
    fn record(&mut self, at: Position, payload: &[u8]) {
        if let Some(damage) = self.owed_hole.take() {
            (self.visit)(Replayed::Damage(&damage));
        }
        self.last_visited = Some(at);
        self.scan.manifest.note(at);
        self.scan.report.records += 1;
        self.scan.report.bytes += payload.len() as u64;
        self.open_hole = None;
        (self.visit)(Replayed::Record(at, payload));
    }

    fn report(&mut self, error: Error, loss: Loss) -> Result<(), Error> {
        if self.on_damage == OnDamage::Refuse {
            return Err(error);
        }
        let error = match error {
            Error::NotFound { .. } => Error::damaged(&Manifest::path(self.disk), 0, MISSING),
            other => other,
        };
        let damage = Damage {
            loss,
            ..error.damage().ok_or(error)?
        };
        if loss == Loss::Records {
            self.owed_hole = None;
            let previous = self.open_hole.replace(damage.file.clone());
            if previous == self.open_hole {
                return Ok(());
            }
        }
        (self.visit)(Replayed::Damage(&damage));
        Ok(())
    }

    fn report_in(&mut self, sequence: Sequence, error: Error, loss: Loss) -> Result<(), Error> {
        self.scan.damaged.insert(sequence);
        self.report(error, loss)
    }

    fn replay(&mut self, link: Link) -> Result<(), Error> {
        let Link {
            sequence,
            end,
            unknown_start,
        } = link;
        if let Some(error) = unknown_start {
            self.owed_hole = error.damage();
            self.unknown_start = Some((sequence, error));
        }
        let records = self.scan.report.records;
        let end = match usable(Segment::open(self.disk, self.id, sequence))? {
            Ok(mut segment) => self.replay_segment(&mut segment, end)?,
            Err(error) => {
                if end == End::Tail {
                    self.lost_tail = Some(error.clone());
                }
                self.report_in(sequence, error, Loss::Records)?;
                end
            }
        };
        // After an unknown end, a later segment or `finish` moves `scan.end` past this one.
        let End::At(offset) = end else { return Ok(()) };
        let end = Position::new(sequence, offset);
        if self.scan.damaged.contains(&sequence) && offset > BLOCK {
            self.scan.end = end;
            // Or the loss of one seal would make the damage pass for a torn write.
            self.scan.manifest.note(Position::new(sequence, offset - 1));
        } else if self.scan.report.records > records {
            self.scan.end = end;
        }
        Ok(())
    }

    /// Returns where the segment ends, if that is known by then.
    fn replay_segment(&mut self, segment: &mut Segment, mut end: End) -> Result<End, Error> {
        let sequence = segment.sequence;
        if let Some(error) = segment.header_damage() {
            self.report_in(sequence, error, Loss::Nothing)?;
        }
        let mut offset = BLOCK;
        loop {
            match end {
                End::At(end) if offset >= end => break,
                End::Unknown if offset >= segment.len => break,
                _ => {}
            }
            if let Found::Group(next) = self.replay_group(segment, offset)? {
                offset = next;
                continue;
            }
            let header = segment.corrected_group_header(offset)?;
            let len = header.map(|header| header.len);
            if end == End::Tail {
                end = self.judge_tail(segment, offset, len)?;
                if end == End::At(offset) {
                    break;
                }
            }
            self.scan.report.tail = Tail::Unsealed;
            offset = match len {
                Some(len) => self.salvage_group(segment, offset..offset + len)?,
                None => self.salvage_headless(segment, offset, end)?,
            };
        }
        let harmless = (segment.truncation()).or_else(|| segment.unreadable(0..segment.len));
        if let Some(error) = harmless
            && self.scan.damaged.insert(sequence)
            // A hole at the tail is about to name it.
            && (end != End::Unknown || self.lost_tail.is_none())
        {
            self.report(error, Loss::Nothing)?;
        }
        Ok(end)
    }

    fn replay_group(&mut self, segment: &mut Segment, offset: usize) -> Result<Found, Error> {
        let before = self.scan.report.records;
        // `record` cannot fail, so a scan that refuses damage must do it here.
        let is_refused = self.on_damage == OnDamage::Refuse && self.unknown_start.is_some();
        let found = segment.group(offset, &mut |at, payload| {
            if !is_refused {
                self.record(at, payload);
            }
        })?;
        if is_refused
            && !matches!(found, Found::Nothing)
            && let Some((_, error)) = self.unknown_start.take()
        {
            return Err(error);
        }
        let report = &mut self.scan.report;
        report.tail = match found {
            Found::Group(_) if report.records == before => Tail::Sealed,
            Found::Group(_) => Tail::Unsealed,
            Found::Broken(_) => Tail::Torn,
            Found::Nothing => report.tail,
        };
        Ok(found)
    }

    /// Whether the last segment ends at `offset`, which holds no whole group. `len` is from the
    /// group's header, if it has one.
    fn judge_tail(
        &mut self,
        segment: &mut Segment,
        offset: usize,
        len: Option<usize>,
    ) -> Result<End, Error> {
        if segment.next_group(offset + BLOCK..segment.len)?.is_some() {
            return Ok(End::Tail);
        }
        // Only a bit of its header is wrong, which no crash explains.
        if let Some(len) = len
            && segment.holds_records(offset + GROUP_HEADER..offset + len)?
        {
            return Ok(End::Tail);
        }
        let following = offset + len.unwrap_or(0).next_multiple_of(BLOCK);
        self.lost_tail = match segment.hides(offset..following + BLOCK) {
            Some(error) => Some(error),
            None if Position::new(segment.sequence, offset) > self.reached => {
                return Ok(End::At(offset));
            }
            None if len.is_some() => return Ok(End::Tail),
            None => {
                let path = self.disk.path(Kind::Segment, self.reached.segment());
                Some(Error::damaged(&path, self.reached.offset(), BAD_RECORD))
            }
        };
        self.scan.damaged.insert(segment.sequence);
        Ok(End::Unknown)
    }

    /// Saves what is intact of a `group` whose length is known. Returns where the next one starts.
    fn salvage_group(
        &mut self,
        segment: &mut Segment,
        group: Range<usize>,
    ) -> Result<usize, Error> {
        if segment.group_header(group.start)?.is_none() {
            let error = segment.damaged(group.start..group.start + GROUP_HEADER, BAD_HEADER);
            self.report_in(segment.sequence, error, Loss::Nothing)?;
        }
        let saved = self.salvage_records(
            segment,
            group.start + GROUP_HEADER..group.end,
            Extent::Known,
        )?;
        if saved < group.end {
            let error = segment.damaged(saved..group.end, BAD_RECORD);
            self.report_in(segment.sequence, error, Loss::Records)?;
        }
        Ok(group.end.next_multiple_of(BLOCK))
    }

    /// Saves what is intact from `offset`, which has no group header, to the next group. Returns
    /// where that one starts.
    fn salvage_headless(
        &mut self,
        segment: &mut Segment,
        offset: usize,
        end: End,
    ) -> Result<usize, Error> {
        let known_end = match end {
            End::At(end) => Some(end),
            End::Unknown | End::Tail => None,
        };
        let limit = known_end.unwrap_or(segment.len);
        let following = segment.next_group(offset + BLOCK..limit)?.or(known_end);
        let (start, limit) = (offset + GROUP_HEADER, following.unwrap_or(limit));
        let extent = match following {
            Some(following) if following < MAX_LEN => Extent::Known,
            _ => Extent::Unknown,
        };
        let first = (segment.next_record(start..limit, extent)?).map(|(at, _)| at.offset());
        if first.is_none() && following.is_none() {
            return Ok(limit.max(offset));
        }
        // A segment's first header also says where the segment before it ended.
        let loss = if first == Some(start) && offset > BLOCK {
            Loss::Nothing
        } else {
            Loss::Records
        };
        let error = segment.damaged(offset..start, BAD_HEADER);
        self.report_in(segment.sequence, error.clone(), loss)?;
        let saved = self.salvage_records(segment, first.unwrap_or(limit)..limit, extent)?;
        // Padding looks the same as records that were zeroed.
        if following.is_some() && saved + RECORD_HEADER <= limit {
            self.report_in(segment.sequence, error, Loss::Records)?;
        }
        Ok(limit)
    }

    /// Visits the intact records in `range`, and the holes before them. Returns where the last ends.
    fn salvage_records(
        &mut self,
        segment: &mut Segment,
        range: Range<usize>,
        extent: Extent,
    ) -> Result<usize, Error> {
        let mut saved = range.start;
        while let Some((at, payload)) = segment.next_record(saved..range.end, extent)? {
            let payload = payload.to_vec();
            if at.offset() > saved {
                let error = segment.damaged(saved..at.offset(), BAD_RECORD);
                self.report_in(segment.sequence, error, Loss::Records)?;
            }
            self.record(at, &payload);
            saved = at.offset() + RECORD_HEADER + payload.len();
        }
        Ok(saved)
    }

    fn finish(mut self) -> Result<Scan, Error> {
        let unpassed = (self.unknown_start.take())
            .filter(|(sequence, _)| self.owed_hole.is_some() || self.scan.end.segment() < *sequence)
            .map(|(_, error)| error);
        if let Some(error) = self.lost_tail.take().or(unpassed) {
            self.report(error, Loss::Records)?;
            self.scan.report.tail = Tail::Unsealed;
            // A listed segment that never gets a file keeps the hole, whatever is appended.
            let absent = self.scan.manifest.list_next();
            // The number may be that of a lost file. If that comes back, it must not reach this end.
            self.scan.end = Position::new(absent, MAX_LEN);
            self.scan.damaged.insert(absent);
        }
        // Opening recycles whatever lies past the end.
        if let Some(last) = self.last_visited.filter(|&last| last >= self.scan.end) {
            let path = self.disk.path(Kind::Segment, last.segment());
            let reason = "its records lie past where the log seems to end";
            return Err(Error::damaged(&path, last.offset(), reason));
        }
        Ok(self.scan)
    }
}
