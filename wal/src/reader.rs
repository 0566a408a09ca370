//! Fetches single records while the log is being written.

use std::path::Path;

use crate::disk::Disk;
use crate::format::RECORD_HEADER;
use crate::manifest::Manifest;
use crate::segment::Segment;
use crate::{Error, LogId, Position};

/// Reads durable records from any thread. It blocks, uses no ring, and shares no lock with the
/// writer. Rising positions are fastest.
pub struct Reader {
    disk: Disk,
    id: LogId,
    segment: Option<Segment>,
}

impl Reader {
    /// A reader of the log in `dir`. Nothing is opened before the first read.
    pub fn new(dir: &Path, id: LogId) -> Self {
        Self::on(Disk::new(dir), id)
    }

    pub(crate) fn on(disk: Disk, id: LogId) -> Self {
        Self {
            disk,
            id,
            segment: None,
        }
    }

    /// The record at `at`, which was replayed or reported durable; `None` if its segment is gone.
    ///
    /// A released record may stay readable for a while. Other bytes never come in its place.
    pub fn read(&mut self, at: Position) -> Result<Option<Vec<u8>>, Error> {
        let error = match self.fetch(at) {
            Ok(record) => return Ok(Some(record)),
            Err(error) => error,
        };
        self.segment = None;
        // A segment is unlisted before anything else happens to it, so one still listed now was
        // whole throughout the read.
        if Manifest::load(&self.disk, self.id)?.lists(at.segment()) {
            Err(error)
        } else {
            Ok(None)
        }
    }

    fn fetch(&mut self, at: Position) -> Result<Vec<u8>, Error> {
        let segment = match &mut self.segment {
            Some(segment) if segment.sequence == at.segment() => segment,
            other => other.insert(Segment::open(&self.disk, self.id, at.segment())?),
        };
        if let Some(record) = segment.record(at)? {
            return Ok(record.to_vec());
        }
        segment.window.forget();
        match segment.record(at)? {
            Some(record) => Ok(record.to_vec()),
            None => Err(segment.damaged(
                at.offset()..at.offset() + RECORD_HEADER,
                "a record fails its checksum",
            )),
        }
    }
}
