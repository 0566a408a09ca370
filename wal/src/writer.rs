//! The open log.

use std::os::fd::{AsRawFd, RawFd};
use std::path::Path;
use std::sync::Once;

use crate::disk::{Disk, DiskFile};
use crate::position::Sequence;
use crate::preallocator::Preallocator;
use crate::queue::Queue;
use crate::ring::Ring;
use crate::store::Store;
use crate::{Error, LogId, Options, Position};

/// An open log, driven by one thread.
///
/// On each turn the caller runs [`reap`](Self::reap), appends, runs [`submit`](Self::submit), and
/// then waits until the log's descriptor is readable or it has more to append.
///
/// The first I/O failure is final: every later call returns it, and nothing more is reported
/// durable. Dropping the log without [`close`](Self::close) waits for the write in flight and
/// abandons the rest, as a crash would.
pub struct Wal {
    // Dropped first: the write in flight must end before the preallocator unlocks the directory.
    ring: Ring,
    /// The segment of the newest group handed to the ring, and its file.
    segment: Sequence,
    file: DiskFile,
    queue: Queue,
    preallocator: Preallocator,
    /// The newest segment with a durable group. It and its successors are never released.
    durable_segment: Sequence,
    durable_record: Position,
    failure: Option<Error>,
}

impl Wal {
    /// Durably makes an empty log, and `dir` if need be. Refuses an existing log. Blocks, and needs
    /// no io_uring.
    pub fn create(dir: &Path, id: LogId) -> Result<(), Error> {
        Store::create(&Disk::new(dir), id)
    }

    /// Opens a log and hands each record to `replay`, in order. Blocks.
    ///
    /// Replayed records are durable, and some released ones may be among them. A last group that a
    /// crash tore is dropped. On an error, discard whatever was replayed.
    pub fn open(
        dir: &Path,
        id: LogId,
        options: Options,
        replay: impl FnMut(Position, &[u8]),
    ) -> Result<Self, Error> {
        Self::open_on(Disk::new(dir), id, options, replay)
    }

    pub(crate) fn open_on(
        disk: Disk,
        id: LogId,
        options: Options,
        replay: impl FnMut(Position, &[u8]),
    ) -> Result<Self, Error> {
        let dir = disk.dir.clone();
        let mut store = Store::open(disk, id, options)?;
        let mut ring = Ring::new()?;
        let end = store.recover(replay)?;

        // A new segment that records where the log ended keeps a dropped tail from coming back.
        let segment = store.next();
        let file = store.prepare(|| false)?;
        let mut queue = Queue::new(store.checksummer, store.segment_bytes, end, segment);
        let seal = queue.pop().expect("a new queue holds a seal");
        file.write(&seal.bytes, seal.start.offset())?;
        file.sync()?;
        store.free_between(end, segment)?;

        if !file.direct {
            static WARNED: Once = Once::new();
            WARNED.call_once(|| {
                tracing::warn!(?dir, "the filesystem has no direct I/O; the log falls back to buffered, synced writes");
            });
        }
        ring.listen()?;
        let preallocator = Preallocator::spawn(store, ring.notifier.clone())
            .map_err(|cause| Error::io("start a thread for", &dir, cause))?;
        Ok(Self {
            ring,
            segment,
            file,
            queue,
            preallocator,
            durable_segment: segment,
            durable_record: Position::ORIGIN,
            failure: None,
        })
    }

    /// Buffers one record, made of `parts` end to end. Does no I/O and never blocks, so the caller
    /// must bound the bytes that it has appended and not yet seen durable.
    ///
    /// # Panics
    ///
    /// If the record exceeds [`MAX_RECORD_BYTES`](crate::MAX_RECORD_BYTES).
    pub fn append(&mut self, parts: &[&[u8]]) -> Position {
        self.queue.append(parts)
    }

    /// Starts writing what is buffered, unless a group is in flight or its segment is not ready.
    pub fn submit(&mut self) -> Result<(), Error> {
        self.unless_failed(|wal| {
            wal.ring.listen()?;
            let Some(segment) = wal.queue.next_segment() else {
                return Ok(());
            };
            wal.preallocator.hurry(wal.queue.horizon());
            if wal.ring.is_writing() {
                return Ok(());
            }
            if segment != wal.segment {
                let Some(file) = wal.preallocator.take() else {
                    return Ok(());
                };
                (wal.segment, wal.file) = (segment, file);
            }
            wal.ring
                .write(&wal.file, wal.queue.pop().expect("a group is queued"))
        })
    }

    /// Returns a position if the records up to and including it have become durable. Never blocks,
    /// and makes no system call when nothing has completed.
    pub fn reap(&mut self) -> Result<Option<Position>, Error> {
        self.unless_failed(|wal| {
            let Some(group) = wal.ring.reap(&wal.file)? else {
                return Ok(None);
            };
            let last_record = group.last_record;
            wal.durable_segment = group.start.segment();
            wal.durable_record = last_record.unwrap_or(wal.durable_record);
            wal.queue.recycle(group);
            Ok(last_record)
        })
    }

    /// Lets the records before `before` go. Whole segments are recycled or deleted in the
    /// background, except the one last written and those after it.
    pub fn release(&mut self, before: Position) {
        if self.failure.is_none() {
            self.preallocator
                .release(before.segment().min(self.durable_segment));
        }
    }

    /// Queues a marker that proves every earlier record complete, unless one is there already.
    /// Until something follows the last group, damage to it passes for a torn write: call this when idle.
    pub fn seal(&mut self) {
        self.queue.seal();
    }

    /// Makes every record durable and seals the log. Blocks.
    pub fn close(mut self) -> Result<(), Error> {
        self.seal();
        self.flush()?;
        let store = self.preallocator.stop();
        self.preallocator.check()?;
        store
            .expect("the preallocator does not panic")
            .note_last_record(self.durable_record)
    }

    /// Whether writes bypass the page cache. If not, the filesystem has no direct I/O.
    pub fn is_direct(&self) -> bool {
        self.file.direct
    }

    fn flush(&mut self) -> Result<(), Error> {
        loop {
            self.reap()?;
            self.submit()?;
            if !self.ring.is_writing() && self.queue.next_segment().is_none() {
                return Ok(());
            }
            self.ring.wait()?;
        }
    }

    fn unless_failed<T>(
        &mut self,
        step: impl FnOnce(&mut Self) -> Result<T, Error>,
    ) -> Result<T, Error> {
        if let Some(failure) = &self.failure {
            return Err(failure.clone());
        }
        // The preallocator comes last: `step` may take the completion of its notification.
        step(self)
            .and_then(|value| self.preallocator.check().map(|()| value))
            .inspect_err(|error| self.failure = Some(error.clone()))
    }
}

/// Readable whenever [`Wal::reap`] followed by [`Wal::submit`] has something to do.
impl AsRawFd for Wal {
    fn as_raw_fd(&self) -> RawFd {
        self.ring.as_raw_fd()
    }
}
