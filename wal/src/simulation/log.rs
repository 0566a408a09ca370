//! A writer whose caller decides when each write ends.

use std::mem;

use super::SECTOR;
use crate::disk::DiskFile;
use crate::position::Sequence;
use crate::queue::{Group, Queue};
use crate::recovery::{Recovered, Recovery};
use crate::store::Store;
use crate::{Error, Position};

/// As [`crate::Scanned`].
pub struct Scanned(pub(super) Recovery);

impl Scanned {
    pub fn open(self) -> Result<Log, Error> {
        let Recovered {
            mut store,
            queue,
            segment,
            file,
        } = self.0.finish()?;
        let prepared = store.prepare(|| true)?;
        while store.delete_surplus()? {}
        Ok(Log {
            store,
            queue,
            segment,
            file,
            prepared,
            in_flight: None,
            durable_segment: segment,
            durable_record: Position::ORIGIN,
        })
    }
}

/// As [`Writer`](crate::Writer), but what that leaves to its thread happens at once. After an
/// error, drop it. Dropping it loses all that is not durable.
pub struct Log {
    store: Store,
    queue: Queue,
    /// The segment of the newest group begun, and its file.
    segment: Sequence,
    file: DiskFile,
    prepared: DiskFile,
    in_flight: Option<Group>,
    durable_segment: Sequence,
    durable_record: Position,
}

impl Log {
    pub fn append(&mut self, parts: &[&[u8]]) -> Position {
        self.queue.append(parts)
    }

    pub fn seal(&mut self) {
        self.queue.seal();
    }

    pub fn start_segment(&mut self) -> Result<(), Error> {
        self.queue.start_segment(self.segment.next());
        self.store.distrust_files()
    }

    pub fn release(&mut self, before: Position) -> Result<(), Error> {
        let released = before.segment().min(self.durable_segment);
        self.store.release(released, self.durable_record)?;
        while self.store.delete_surplus()? {}
        Ok(())
    }

    pub fn is_writing(&self) -> bool {
        self.in_flight.is_some()
    }

    /// Takes the next group, unless one is in flight or none is queued. Says whether it did.
    pub fn begin_write(&mut self) -> Result<bool, Error> {
        let Some(segment) = self.queue.next_segment().filter(|_| !self.is_writing()) else {
            return Ok(false);
        };
        if segment > self.segment.next() {
            let skipped = self.segment.next();
            self.store.retire(|sequence| sequence == skipped)?;
            self.prepared = self.store.prepare(|| true)?;
        }
        if segment != self.segment {
            self.file = mem::replace(&mut self.prepared, self.store.prepare(|| true)?);
            self.segment = segment;
        }
        self.in_flight = self.queue.pop();
        Ok(true)
    }

    /// Makes the group in flight durable, if there is one. Returns its last record, if it has any.
    pub fn finish_write(&mut self) -> Result<Option<Position>, Error> {
        let Some(group) = self.in_flight.take() else {
            return Ok(None);
        };
        self.file.write(&group.bytes, group.start.offset())?;
        let last_record = group.last_record;
        self.durable_segment = group.start.segment();
        self.durable_record = last_record.unwrap_or(self.durable_record);
        self.queue.recycle(group);
        Ok(last_record)
    }

    pub fn close(mut self) -> Result<(), Error> {
        self.seal();
        while self.is_writing() || self.begin_write()? {
            self.finish_write()?;
        }
        self.store.note_last_record(self.durable_record)
    }

    /// Each sector of the group in flight reaches the disk if `reaches_disk` says so.
    pub fn crash(self, reaches_disk: &mut impl FnMut() -> bool) {
        let Some(group) = self.in_flight else { return };
        let offsets = (group.start.offset()..).step_by(SECTOR);
        for (offset, sector) in offsets.zip(group.bytes.chunks(SECTOR)) {
            if reaches_disk() && self.file.write(sector, offset).is_err() {
                return;
            }
        }
    }
}
