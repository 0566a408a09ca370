//! The life of a segment file: spare, prepared, listed, and spare again. Everything here blocks.

use std::collections::BTreeSet;
use std::fs::File;
use std::sync::Mutex;

use crate::buffer::Buffer;
use crate::disk::{Disk, DiskFile, Kind, Lock};
use crate::format::{BLOCK, Checksummer, SegmentHeader};
use crate::manifest::Manifest;
use crate::options::SegmentSizes;
use crate::position::Sequence;
use crate::scan::scan;
use crate::segment::Segment;
use crate::{Error, LogId, Options, Position, Tail};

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
    pub sizes: SegmentSizes,
    pub checksummer: Checksummer,
    _lock: Lock,
}

impl Store {
    pub fn create(disk: &Disk, id: LogId) -> Result<(), Error> {
        disk.create_dir()?;
        let _lock = disk.lock()?;
        if Manifest::path(disk).exists() || !disk.list(Kind::Segment)?.is_empty() {
            return Err(Error::AlreadyExists {
                dir: disk.dir.clone(),
            });
        }
        Manifest::EMPTY.save(disk, id)
    }

    pub fn open(disk: Disk, id: LogId, options: Options) -> Result<Self, Error> {
        let lock = disk.lock()?;
        let salt = getrandom::u64().map_err(|cause| {
            Error::io(
                "draw a salt for",
                &disk.dir,
                std::io::Error::other(cause.to_string()),
            )
        })?;
        let manifest = Manifest::load(&disk, id)?;
        Ok(Self {
            sizes: options.sizes(manifest.next)?,
            manifest,
            spares: disk.list(Kind::Spare)?.into_iter().collect(),
            max_spares: options.spare_segments,
            checksummer: Checksummer::new(id, salt),
            _lock: lock,
            disk,
            id,
        })
    }

    /// Replays what is durable, and returns where the records end.
    pub fn recover(&mut self, replay: impl FnMut(Position, &[u8])) -> Result<Position, Error> {
        for &sequence in &self.manifest.segments {
            Segment::open_file(&self.disk, sequence)?.settle()?;
        }
        let scan = scan(&self.disk, self.id, &self.manifest, replay)?;
        self.sizes.start_at_least_at(scan.report.bytes);
        self.manifest.segments = scan.chain;
        self.note_last_record(scan.last_record)?;
        // Among these are the files that a crash caught between two steps of their life.
        for sequence in self.disk.list(Kind::Segment)? {
            if !self.manifest.lists(sequence) {
                self.make_spare(sequence)?;
            }
        }
        // A spare is written to, so it must not get its old name back in a crash.
        self.disk.sync_dir()?;
        if scan.report.tail == Tail::Torn {
            let (dir, end) = (&self.disk.dir, scan.end);
            tracing::warn!(
                ?dir,
                segment = end.segment().0,
                offset = end.offset(),
                "dropped the log's last write, which a crash cut off"
            );
        }
        Ok(scan.end)
    }

    /// Frees what lies between the records' `end` and the `current` segment, whose first group must
    /// durably point at that end. Otherwise each restart would cost a whole segment.
    pub fn free_between(&mut self, end: Position, current: Sequence) -> Result<(), Error> {
        self.retire(|sequence| end.segment() < sequence && sequence < current)?;
        if end == Position::ORIGIN {
            return Ok(());
        }
        let path = self.disk.path(Kind::Segment, end.segment());
        self.disk
            .open(path, File::options().write(true))?
            .trim(end.offset())
    }

    pub fn note_last_record(&mut self, durable: Position) -> Result<(), Error> {
        self.manifest.last_record = self.manifest.last_record.max(durable);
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
        let mut file = self
            .disk
            .open(spare, File::options().write(true).create(true))?;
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
        self.manifest.segments.push(sequence);
        self.manifest.next = sequence.next();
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

    /// Turns the chosen segments into spares.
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
            .try_for_each(|sequence| self.make_spare(sequence))
    }

    fn make_spare(&mut self, sequence: Sequence) -> Result<(), Error> {
        let disk = &self.disk;
        disk.rename(
            &disk.path(Kind::Segment, sequence),
            &disk.path(Kind::Spare, sequence),
        )?;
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
