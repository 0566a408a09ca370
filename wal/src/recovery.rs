//! From a scanned directory to a log that takes appends. It needs no ring and no thread.

use crate::chain::usable;
use crate::disk::{Disk, DiskFile, Kind};
use crate::files::Lock;
use crate::format::Checksummer;
use crate::options::SegmentSizes;
use crate::position::Sequence;
use crate::queue::Queue;
use crate::scan::{OnDamage, Scan, scan};
use crate::store::Store;
use crate::{Error, LogId, Options, Replayed, Tail};

pub(crate) struct Recovery {
    pub disk: Disk,
    pub options: Options,
    id: LogId,
    sizes: SegmentSizes,
    /// `None` if the directory is missing.
    lock: Option<Lock>,
    scan: Scan,
}

/// A log whose new segment durably begins with a seal.
pub(crate) struct Recovered {
    pub store: Store,
    pub queue: Queue,
    pub segment: Sequence,
    pub file: DiskFile,
}

impl Recovery {
    /// Replays what is durable, and changes nothing.
    pub fn scan(
        disk: Disk,
        id: LogId,
        options: Options,
        on_damage: OnDamage,
        visit: &mut dyn FnMut(Replayed<'_>),
    ) -> Result<Self, Error> {
        let lock = on_damage.lock(&disk)?;
        // Bad options are refused before anything is replayed.
        options.sizes(Sequence::FIRST)?;
        for sequence in disk.list(Kind::Segment)? {
            if let Ok(file) = usable(disk.read(disk.path(Kind::Segment, sequence)))? {
                file.settle()?;
            }
        }
        let scan = scan(&disk, id, on_damage, visit)?;
        let mut sizes = options.sizes(scan.manifest.next)?;
        sizes.start_at_least_at(scan.report.bytes);
        Ok(Self {
            disk,
            options,
            id,
            sizes,
            lock,
            scan,
        })
    }

    pub fn finish(self) -> Result<Recovered, Error> {
        let Self { disk, id, scan, .. } = self;
        let lock = match self.lock {
            Some(lock) => lock,
            None => Store::lock_new(&disk)?,
        };
        let end = scan.end;
        if scan.report.tail == Tail::Torn {
            tracing::warn!(
                dir = ?disk.dir,
                segment = end.segment().0,
                offset = end.offset(),
                "dropped the log's last write, which a crash cut off"
            );
        }
        let checksummer = Checksummer::new(id, disk.draw_salt()?);
        let (sizes, spares) = (self.sizes, self.options.spare_segments);
        let mut store = Store::open(disk, id, lock, scan, sizes, checksummer, spares)?;

        // A new segment that records where the log ended keeps a dropped tail from coming back.
        let segment = store.next();
        let file = store.prepare(|| false)?;
        let mut queue = Queue::new(checksummer, sizes, end, segment);
        let seal = queue.pop().expect("a new queue holds a seal");
        file.write(&seal.bytes, seal.start.offset())?;
        file.sync()?;
        store.free_between(end, segment)?;
        Ok(Recovered {
            store,
            queue,
            segment,
            file,
        })
    }
}
