//! The life of a segment file: spare, prepared, listed, and spare again. Everything here blocks.

use std::collections::BTreeSet;
use std::sync::Mutex;

use crate::buffer::Buffer;
use crate::disk::{Disk, DiskFile, Kind};
use crate::files::{Access, Lock};
use crate::format::{BLOCK, Checksummer, SegmentHeader};
use crate::manifest::Manifest;
use crate::options::SegmentSizes;
use crate::position::Sequence;
use crate::scan::Scan;
use crate::{Error, LogId, Position};

/// Zeros go out in pieces this small, so that a commit never queues behind many of them.
const ZERO_PIECE: usize = 256 << 10;

/// The logs of a process take turns at it, for the same reason: they fill their segments together.
static ZEROING: Mutex<()> = Mutex::new(());

pub(crate) struct Store {
    disk: Disk,
    id: LogId,
    manifest: Manifest,
    spares: BTreeSet<Sequence>,
    max_spares: usize,
    /// Never trimmed, which could erase evidence, and never reused.
    damaged: BTreeSet<Sequence>,
    sizes: SegmentSizes,
    checksummer: Checksummer,
    _lock: Lock,
}

impl Store {
    pub fn create(disk: &Disk, id: LogId) -> Result<(), Error> {
        let _lock = Self::lock_new(disk)?;
        Manifest::EMPTY.save(disk, id)
    }

    /// Makes the directory if need be, and locks it. Refuses one that holds a log.
    pub fn lock_new(disk: &Disk) -> Result<Lock, Error> {
        disk.create_dir()?;
        let lock = disk.lock()?;
        if disk.files.exists(&Manifest::path(disk)) || !disk.list(Kind::Segment)?.is_empty() {
            return Err(Error::AlreadyExists {
                dir: disk.dir.clone(),
            });
        }
        Ok(lock)
    }

    /// Makes the directory agree with `scan`.
    pub fn open(
        disk: Disk,
        id: LogId,
        lock: Lock,
        scan: Scan,
        sizes: SegmentSizes,
        checksummer: Checksummer,
        max_spares: usize,
    ) -> Result<Self, Error> {
        scan.manifest.save(&disk, id)?;
        let mut store = Self {
            manifest: scan.manifest,
            spares: disk.list(Kind::Spare)?.into_iter().collect(),
            max_spares,
            damaged: scan.damaged,
            sizes,
            checksummer,
            _lock: lock,
            disk,
            id,
        };
        // Among these are the files that a crash caught between two steps of their life.
        for sequence in store.disk.list(Kind::Segment)? {
            if !store.manifest.lists(sequence) {
                store.discard(sequence)?;
            }
        }
        // A spare is written to, so it must not get its old name back in a crash.
        store.disk.sync_dir()?;
        Ok(store)
    }

    /// Frees what lies between the records' `end` and the `current` segment, whose first group must
    /// durably point at that end. Otherwise each restart would cost a whole segment.
    pub fn free_between(&mut self, end: Position, current: Sequence) -> Result<(), Error> {
        self.retire(|sequence| end.segment() < sequence && sequence < current)?;
        if end == Position::ORIGIN || self.damaged.contains(&end.segment()) {
            return Ok(());
        }
        let path = self.disk.path(Kind::Segment, end.segment());
        self.disk.open(path, Access::Write)?.trim(end.offset())
    }

    /// Retires the segments `below`. The caller relies on the records up to `durable` in their
    /// place, so the same manifest says that those can no longer be torn.
    pub fn release(&mut self, below: Sequence, durable: Position) -> Result<(), Error> {
        self.manifest.note(durable);
        self.retire(|sequence| sequence < below)
    }

    pub fn note_last_record(&mut self, durable: Position) -> Result<(), Error> {
        self.manifest.note(durable);
        self.manifest.save(&self.disk, self.id)
    }

    /// Rewrites the manifest, and takes every listed segment for damaged.
    pub fn distrust_files(&mut self) -> Result<(), Error> {
        self.damaged.extend(&self.manifest.segments);
        self.manifest.save(&self.disk, self.id)
    }

    /// The segment that [`prepare`](Self::prepare) makes next.
    pub fn next(&self) -> Sequence {
        self.manifest.next
    }

    /// Makes and lists the next segment. Zeroing only makes later commits faster, so it stops once
    /// `hurry` says that the writer will soon be waiting.
    pub fn prepare(&mut self, hurry: impl Fn() -> bool) -> Result<DiskFile, Error> {
        let sequence = self.next();
        let spare = self
            .disk
            .path(Kind::Spare, self.spares.pop_last().unwrap_or(sequence));
        let mut file = self.disk.open(spare, Access::Create)?;
        file.claim()?;
        if let Err(error) = self.format(&file, sequence, hurry) {
            // Half a segment is of no use, and on a full disk its space is.
            let _ = self.disk.remove(&file.path);
            return Err(error);
        }
        let path = self.disk.path(Kind::Segment, sequence);
        self.disk.rename(&file.path, &path)?;
        self.disk.sync_dir()?;
        file.path = path;
        self.manifest.list_next();
        self.manifest.save(&self.disk, self.id)?;
        Ok(file)
    }

    fn format(
        &self,
        file: &DiskFile,
        sequence: Sequence,
        hurry: impl Fn() -> bool,
    ) -> Result<(), Error> {
        let bytes = self.sizes.of(sequence);
        let unwritten = file.allocate(bytes)?;
        let zeros = Buffer::zeroed(ZERO_PIECE.min(bytes - unwritten));
        for offset in (unwritten..bytes)
            .step_by(ZERO_PIECE)
            .take_while(|_| !hurry())
        {
            let _turn = ZEROING.lock();
            file.write(&zeros[..ZERO_PIECE.min(bytes - offset)], offset)?;
            // Direct writes too sit in the device's cache, for the next commit's flush to write.
            file.sync()?;
        }
        let mut block = Buffer::default();
        block.extend(
            &SegmentHeader {
                sequence,
                bytes,
                checksummer: self.checksummer,
            }
            .encode(self.id),
        );
        block.resize(BLOCK);
        file.write(&block, 0)?;
        file.sync()
    }

    /// Turns the chosen segments into spares, or deletes them if they are damaged.
    pub fn retire(&mut self, chosen: impl Fn(Sequence) -> bool) -> Result<(), Error> {
        let retired: Vec<_> = self
            .manifest
            .segments
            .extract_if(.., |sequence| chosen(*sequence))
            .collect();
        if !retired.is_empty() {
            self.manifest.save(&self.disk, self.id)?;
        }
        retired
            .into_iter()
            .try_for_each(|sequence| self.discard(sequence))
    }

    fn discard(&mut self, sequence: Sequence) -> Result<(), Error> {
        let disk = &self.disk;
        let path = disk.path(Kind::Segment, sequence);
        if self.damaged.remove(&sequence) {
            return disk.remove(&path);
        }
        match disk.rename(&path, &disk.path(Kind::Spare, sequence)) {
            Err(error) if error.is_missing_file() => return Ok(()),
            renamed => renamed?,
        }
        self.spares.insert(sequence);
        Ok(())
    }

    /// Deletes one spare if there are too many, and says whether it did.
    pub fn delete_surplus(&mut self) -> Result<bool, Error> {
        if self.spares.len() > self.max_spares
            && let Some(sequence) = self.spares.pop_first()
        {
            self.disk.remove(&self.disk.path(Kind::Spare, sequence))?;
            return Ok(true);
        }
        Ok(false)
    }
}
