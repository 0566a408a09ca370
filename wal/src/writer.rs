//! An open log, on a ring that it may share.

use std::sync::{Arc, Once};
use std::task::Waker;

use crate::disk::DiskFile;
use crate::position::Sequence;
use crate::preallocator::Preallocator;
use crate::queue::Queue;
use crate::recovery::{Recovered, Recovery};
use crate::{Completion, Error, Position, Ring};

/// An open log, whose writes go through its thread's [`Ring`]. [`Scanned`](crate::Scanned) opens it.
///
/// On each turn the thread gives each [`Completion`] to its log, appends, runs
/// [`start_write`](Self::start_write) on each log that has had news, and submits the ring once.
///
/// The first I/O failure is final: every later call returns it, and nothing more is reported durable.
pub struct Writer {
    /// Its place in the ring.
    index: usize,
    is_writing: bool,
    /// The segment of the newest group handed to the ring, and its file. Or a later, skipped
    /// segment, whose file is not kept.
    segment: Sequence,
    file: Arc<DiskFile>,
    queue: Queue,
    preallocator: Preallocator,
    /// The newest segment with a durable group. It and its successors are never released.
    durable_segment: Sequence,
    durable_record: Position,
    failure: Option<Error>,
}

impl Writer {
    pub(crate) fn start(recovery: Recovery, index: usize, waker: Waker) -> Result<Self, Error> {
        let (dir, cores) = (recovery.disk.dir.clone(), recovery.options.cores);
        let Recovered {
            store,
            queue,
            segment,
            file,
        } = recovery.finish()?;
        if !file.direct {
            static WARNED: Once = Once::new();
            WARNED.call_once(|| {
                tracing::warn!(?dir, "the filesystem has no direct I/O; the log falls back to buffered, synced writes");
            });
        }
        let preallocator = Preallocator::spawn(store, cores, waker)
            .map_err(|cause| Error::io("start a thread for", &dir, cause))?;
        Ok(Self {
            index,
            is_writing: false,
            segment,
            file: Arc::new(file),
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

    /// Puts what is buffered into the ring, unless a group is in flight or its segment is not ready.
    pub fn start_write(&mut self, ring: &mut Ring) -> Result<(), Error> {
        self.unless_failed(|log| {
            log.write_next(ring, Preallocator::take);
            Ok(())
        })
    }

    fn write_next(&mut self, ring: &mut Ring, next_file: fn(&Preallocator) -> Option<DiskFile>) {
        let Some(segment) = self.queue.next_segment() else {
            return;
        };
        self.preallocator.hurry(self.queue.horizon());
        if self.is_writing {
            return;
        }
        while segment != self.segment {
            let Some(file) = next_file(&self.preallocator) else {
                return;
            };
            self.segment = self.segment.next();
            if self.segment == segment {
                self.file = Arc::new(file);
            } else {
                self.preallocator.skip(self.segment);
            }
            self.preallocator.order_next();
        }
        let group = self.queue.pop().expect("a group is queued");
        ring.write(self.index, self.file.clone(), group);
        self.is_writing = true;
    }

    /// Returns a position if the records up to and including it have become durable.
    ///
    /// # Panics
    ///
    /// If the completion is another log's.
    pub fn complete(&mut self, completion: Completion) -> Result<Option<Position>, Error> {
        assert_eq!(completion.index(), self.index, "it is another log's write");
        self.is_writing = false;
        self.unless_failed(|log| {
            let group = completion.result?;
            let last_record = group.last_record;
            log.durable_segment = group.start.segment();
            log.durable_record = last_record.unwrap_or(log.durable_record);
            log.queue.recycle(group);
            Ok(last_record)
        })
    }

    /// Lets the records before `before` go. Whole segments are recycled or deleted in the
    /// background, except the one last written and those after it.
    pub fn release(&mut self, before: Position) {
        if self.failure.is_none() {
            self.preallocator.release(
                before.segment().min(self.durable_segment),
                self.durable_record,
            );
        }
    }

    /// Queues a marker that proves every earlier record complete, unless one is there already.
    /// Until something follows the last group, damage to it passes for a torn write: call this when idle.
    pub fn seal(&mut self) {
        self.queue.seal();
    }

    /// Sends later appends to a new segment, so that all before it can be released, and has the
    /// manifest rewritten. It is meant for when damage was found: the segments that exist now are
    /// deleted on release, not reused. Queues a group, as [`seal`](Self::seal) does.
    ///
    /// The new segment is prepared after this call, since the one prepared ahead may be damaged.
    pub fn start_segment(&mut self) {
        self.queue.start_segment(self.segment.next());
        self.preallocator.distrust_files();
    }

    /// Makes every record durable and seals the log, which then takes no more. Blocks.
    ///
    /// # Panics
    ///
    /// If another log has a write in flight, or if it is called twice.
    pub fn close(&mut self, ring: &mut Ring) -> Result<(), Error> {
        self.seal();
        loop {
            self.unless_failed(|log| {
                log.write_next(ring, Preallocator::await_next);
                Ok(())
            })?;
            if !self.is_writing {
                break;
            }
            if let Some(completion) =
                self.unless_failed(|_| ring.wait().and_then(|()| ring.reap()))?
            {
                self.complete(completion)?;
            }
        }
        let store = self.preallocator.stop();
        self.preallocator.check()?;
        let mut store = store.expect("the preallocator does not panic");
        store.note_last_record(self.durable_record)
    }

    /// Whether writes bypass the page cache. If not, the filesystem has no direct I/O.
    pub fn is_direct(&self) -> bool {
        self.file.direct
    }

    pub(crate) fn unless_failed<T>(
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
