//! Looks for damage in a log that is being written.

use std::ops::RangeInclusive;
use std::path::Path;

use crate::damage::{BAD_HEADER, BAD_RECORD, MISSING, OUTDATED};
use crate::disk::{Disk, Kind};
use crate::format::{BLOCK, GROUP_HEADER};
use crate::manifest::Manifest;
use crate::position::Sequence;
use crate::segment::{Found, Segment};
use crate::{Damage, Error, LogId, Loss, Position};

/// The outcome of one [`Scrubber::step`].
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Scrubbed {
    /// This many bytes were read, and there is more.
    Read(usize),
    /// This many bytes were read, and the pass is over.
    Finished(usize),
    /// Further steps go on with the next segment, or finish if it is the manifest.
    Damaged(Damage),
}

/// One pass over a log, from any thread and past the page cache. It blocks, shares no lock with
/// the writer, and holds at most one descriptor.
pub struct Scrubber {
    disk: Disk,
    id: LogId,
    durable: RangeInclusive<Position>,
    /// The segments yet to be opened, falling. `None` until the manifest is read.
    waiting: Option<Vec<Sequence>>,
    /// The open segment, and where its next group starts.
    current: Option<(Segment, usize)>,
    /// Where the whole groups of the previous segment ended, and what to report if the next
    /// segment says that there were more.
    stopped: Option<(Position, Error)>,
    /// In this step.
    bytes_read: usize,
}

/// Damage, unless its segment has been released meanwhile.
struct Suspicion {
    sequence: Sequence,
    error: Error,
    loss: Loss,
}

impl Scrubber {
    /// A pass over the manifest, and over each listed segment from that of the first record in
    /// `durable` up to and including its last record, and over the headers of those ahead. Nothing is opened before the first step.
    pub fn new(dir: &Path, id: LogId, durable: RangeInclusive<Position>) -> Self {
        Self::on(Disk::new(dir), id, durable)
    }

    pub(crate) fn on(disk: Disk, id: LogId, durable: RangeInclusive<Position>) -> Self {
        Self {
            disk,
            id,
            durable,
            waiting: None,
            current: None,
            stopped: None,
            bytes_read: 0,
        }
    }

    /// Reads about `most_bytes`, or one group if that is larger.
    pub fn step(&mut self, most_bytes: usize) -> Result<Scrubbed, Error> {
        self.bytes_read = 0;
        loop {
            let damage = match self.advance(most_bytes - self.bytes_read) {
                Ok(None) => None,
                Ok(Some(suspicion)) => self.confirm(suspicion)?,
                Err(error) => Some(self.manifest_damage(error)?),
            };
            if let Some(damage) = damage {
                return Ok(Scrubbed::Damaged(damage));
            }
            if self.current.is_none() && self.waiting.as_ref().is_some_and(Vec::is_empty) {
                return Ok(Scrubbed::Finished(self.bytes_read));
            }
            if self.bytes_read >= most_bytes {
                return Ok(Scrubbed::Read(self.bytes_read));
            }
        }
    }

    /// Checks the manifest, a segment's headers, or a group. An error is the manifest's.
    fn advance(&mut self, most_bytes: usize) -> Result<Option<Suspicion>, Error> {
        let (sequence, checked) = match (self.current.take(), &mut self.waiting) {
            (Some((segment, offset)), _) => (
                segment.sequence,
                self.check_group(segment, offset, most_bytes),
            ),
            (None, Some(waiting)) => match waiting.pop() {
                Some(sequence) => (sequence, self.check_headers(sequence)),
                None => return Ok(None),
            },
            (None, None) => return self.check_manifest().map(|()| None),
        };
        Ok(checked.unwrap_or_else(|error| {
            Some(Suspicion {
                sequence,
                error,
                loss: Loss::Records,
            })
        }))
    }

    fn check_manifest(&mut self) -> Result<(), Error> {
        let manifest = Manifest::load(&self.disk, self.id)?;
        self.bytes_read += BLOCK;
        if manifest.next <= self.durable.end().segment() {
            return Err(Error::damaged(&Manifest::path(&self.disk), 0, OUTDATED));
        }
        let listed = manifest.segments.into_iter().rev();
        self.waiting = Some(
            listed
                .filter(|&it| it >= self.durable.start().segment())
                .collect(),
        );
        Ok(())
    }

    fn check_headers(&mut self, sequence: Sequence) -> Result<Option<Suspicion>, Error> {
        let stopped = self.stopped.take();
        let file = self.disk.read(self.disk.path(Kind::Segment, sequence))?;
        file.bypass_cache()?;
        let mut segment = Segment::read(file, self.id, sequence)?;
        let first = segment.group_header(BLOCK)?;
        self.bytes_read += std::mem::take(&mut segment.window.bytes_read);
        if let Some(error) = segment.truncation() {
            return Err(error);
        }
        if sequence > self.durable.end().segment() {
            // Without a sound segment ahead, a start could not tell where the log ends.
            let damage = (segment.header_damage()).or_else(|| segment.unreadable(0..2 * BLOCK));
            return damage.map_or(Ok(None), Err);
        }
        let first =
            first.ok_or_else(|| segment.damaged(BLOCK..BLOCK + GROUP_HEADER, BAD_HEADER))?;
        if let Some((stop, error)) = stopped.filter(|(stop, _)| *stop < first.previous_end) {
            // This segment is opened again, since confirming takes the one descriptor.
            self.waiting.get_or_insert_default().push(sequence);
            return Ok(Some(Suspicion {
                sequence: stop.segment(),
                error,
                loss: Loss::Records,
            }));
        }
        if let Some(error) = segment.header_damage() {
            return Ok(Some(Suspicion {
                sequence,
                error,
                loss: Loss::Nothing,
            }));
        }
        self.current = Some((segment, BLOCK));
        Ok(None)
    }

    fn check_group(
        &mut self,
        mut segment: Segment,
        offset: usize,
        most_bytes: usize,
    ) -> Result<Option<Suspicion>, Error> {
        segment.window.most_ahead = most_bytes;
        let found = segment.group(offset, &mut |_, _| {})?;
        self.bytes_read += std::mem::take(&mut segment.window.bytes_read);
        let (sequence, last) = (segment.sequence, *self.durable.end());
        let error = match found {
            Found::Group(next) => {
                if Position::new(sequence, next) <= last {
                    self.current = Some((segment, next));
                }
                return Ok(None);
            }
            Found::Broken(rest) => segment.damaged(rest, BAD_RECORD),
            Found::Nothing => segment.damaged(offset..offset + GROUP_HEADER, BAD_HEADER),
        };
        if sequence == last.segment() {
            return Err(error);
        }
        self.stopped = Some((Position::new(sequence, offset), error));
        Ok(None)
    }

    /// A segment is unlisted before anything else happens to it, so one still listed now was
    /// whole throughout the read.
    fn confirm(&mut self, suspicion: Suspicion) -> Result<Option<Damage>, Error> {
        match Manifest::load(&self.disk, self.id) {
            Ok(manifest) if !manifest.lists(suspicion.sequence) => Ok(None),
            Ok(_) => Ok(Some(Damage {
                loss: suspicion.loss,
                ..suspicion.error.damage().ok_or(suspicion.error)?
            })),
            Err(error) => self.manifest_damage(error).map(Some),
        }
    }

    fn manifest_damage(&mut self, error: Error) -> Result<Damage, Error> {
        let reason = match error {
            Error::Damaged { reason, .. } => reason,
            Error::NotFound { .. } => MISSING,
            // It was this log's when the writer opened it.
            Error::WrongLog { .. } => "it belongs to another log",
            other => return Err(other),
        };
        self.waiting = Some(Vec::new());
        Ok(Damage {
            file: Manifest::path(&self.disk),
            offset: 0,
            reason,
            loss: Loss::Nothing,
        })
    }
}
