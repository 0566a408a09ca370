//! Opening a log through damage.

use std::path::Path;
use std::task::Waker;

use crate::disk::Disk;
use crate::recovery::Recovery;
use crate::scan::OnDamage;
use crate::{Error, LogId, Options, Replayed, Writer};

/// A log that is locked and replayed, but not yet changed. Dropping it leaves every file as it was.
pub struct Scanned(Recovery);

impl Scanned {
    /// Locks and syncs the log, and visits every intact record and all damage, in order. Blocks.
    ///
    /// A last group that a crash tore is dropped, and is no damage. An empty or missing directory
    /// is a hole. A sound manifest of another log, or an unknown version, is refused. On an error,
    /// discard whatever was visited.
    pub fn new(
        dir: &Path,
        id: LogId,
        options: Options,
        mut visit: impl FnMut(Replayed<'_>),
    ) -> Result<Self, Error> {
        Recovery::scan(Disk::new(dir), id, options, OnDamage::Report, &mut visit).map(Self)
    }

    /// Starts a new segment. Blocks. `index` sets the log apart from the others on its ring, and
    /// `waker` hears when [`Writer::start_write`] may get further.
    ///
    /// Every later scan reports each hole again, until [`Writer::release`] has let it go.
    pub fn open(self, index: usize, waker: Waker) -> Result<Writer, Error> {
        Writer::start(self.0, index, waker)
    }
}
