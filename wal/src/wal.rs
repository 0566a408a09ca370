//! One log with a ring of its own.

use std::os::fd::{AsRawFd, RawFd};
use std::path::Path;

use crate::disk::Disk;
use crate::recovery::Recovery;
use crate::scan::{OnDamage, records_only};
use crate::store::Store;
use crate::{Error, LogId, Options, Position, Ring, Writer};

/// An open log, driven by one thread. A thread with many logs does better with a [`Writer`] for
/// each, on one [`Ring`].
///
/// On each turn the caller runs [`reap`](Self::reap), appends, runs [`submit`](Self::submit), and
/// then waits until the log's descriptor is readable or it has more to append.
///
/// The first I/O failure is final: every later call returns it, and nothing more is reported
/// durable. Dropping the log without [`close`](Self::close) waits for the write in flight and
/// abandons the rest, as a crash would.
pub struct Wal {
    // Dropped first: the write in flight must end before the writer unlocks the directory.
    ring: Ring,
    writer: Writer,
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
        let mut ring = Ring::new(1)?;
        let visit = &mut records_only(replay);
        let recovery = Recovery::scan(disk, id, options, OnDamage::Refuse, visit)?;
        let writer = Writer::start(recovery, 0, ring.waker())?;
        ring.listen();
        ring.submit()?;
        Ok(Self { ring, writer })
    }

    /// As [`Writer::append`].
    pub fn append(&mut self, parts: &[&[u8]]) -> Position {
        self.writer.append(parts)
    }

    /// Starts writing what is buffered, unless a group is in flight or its segment is not ready.
    pub fn submit(&mut self) -> Result<(), Error> {
        self.ring.listen();
        self.writer.start_write(&mut self.ring)?;
        self.writer.unless_failed(|_| self.ring.submit())
    }

    /// Returns a position if the records up to and including it have become durable. Never blocks,
    /// and makes no system call when nothing has completed.
    pub fn reap(&mut self) -> Result<Option<Position>, Error> {
        let completion = self.writer.unless_failed(|_| self.ring.reap())?;
        completion.map_or(Ok(None), |completion| self.writer.complete(completion))
    }

    /// As [`Writer::release`].
    pub fn release(&mut self, before: Position) {
        self.writer.release(before);
    }

    /// As [`Writer::seal`].
    pub fn seal(&mut self) {
        self.writer.seal();
    }

    /// Makes every record durable and seals the log. Blocks.
    pub fn close(mut self) -> Result<(), Error> {
        self.writer.close(&mut self.ring)
    }

    /// Whether writes bypass the page cache. If not, the filesystem has no direct I/O.
    pub fn is_direct(&self) -> bool {
        self.writer.is_direct()
    }
}

/// Readable whenever [`Wal::reap`] followed by [`Wal::submit`] has something to do.
impl AsRawFd for Wal {
    fn as_raw_fd(&self) -> RawFd {
        self.ring.as_raw_fd()
    }
}
