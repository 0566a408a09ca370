//! One log's directory, and the faults that can strike it.

use std::collections::BTreeMap;
use std::ops::{Range, RangeInclusive};
use std::path::Path;
use std::sync::{Arc, Mutex, MutexGuard};

use fastrand::Rng;

use super::memory::{Directory, Memory, lock};
use super::sectors::{Sector, Sectors};
use super::{SECTOR, Scanned};
use crate::disk::{Disk, Kind};
use crate::format::RECORD_HEADER;
use crate::recovery::Recovery;
use crate::scan::OnDamage;
use crate::store::Store;
use crate::{Error, LogId, Options, Position, Reader, Replayed, Scrubber};

/// What can happen to one file. Sectors count from its start.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Fault {
    FlipBit {
        offset: usize,
        bit: u8,
    },
    Zero {
        sector: usize,
    },
    Garble {
        sector: usize,
    },
    /// The sector gets what another holds.
    Misdirect {
        sector: usize,
        from_file: String,
        from_sector: usize,
    },
    /// Reads fail until the sector is written again.
    Unreadable {
        sector: usize,
    },
    Truncate {
        len: usize,
    },
    Delete,
}

/// The file and the sectors that hold the record at `at`, whose payload has `len` bytes.
pub fn locate(at: Position, len: usize) -> (String, Range<usize>) {
    let sectors = at.offset() / SECTOR..(at.offset() + RECORD_HEADER + len).div_ceil(SECTOR);
    (Kind::Segment.name(at.segment()), sectors)
}

/// One log's directory. It has no lock: drop one [`Log`](super::Log) before opening the next.
pub struct Volume(Memory);

impl Volume {
    /// An empty directory. Salts and garbage come from `seed`.
    pub fn new(seed: u64) -> Self {
        Self(Memory(Arc::new(Mutex::new(Directory {
            files: BTreeMap::new(),
            rng: Rng::with_seed(seed),
            changes_left: None,
        }))))
    }

    fn directory(&self) -> MutexGuard<'_, Directory> {
        lock(&self.0.0)
    }

    fn disk(&self) -> Disk {
        Disk::on(Arc::new(self.0.clone()), Path::new("/volume"))
    }

    fn contents(&self, file: &str) -> Option<Sectors> {
        Some(lock(self.directory().files.get(file)?).clone())
    }

    /// As [`Wal::create`](crate::Wal::create).
    pub fn create(&self, id: LogId) -> Result<(), Error> {
        Store::create(&self.disk(), id)
    }

    /// As [`crate::Scanned::new`].
    pub fn scan(
        &self,
        id: LogId,
        options: Options,
        mut visit: impl FnMut(Replayed<'_>),
    ) -> Result<Scanned, Error> {
        Recovery::scan(self.disk(), id, options, OnDamage::Report, &mut visit).map(Scanned)
    }

    pub fn reader(&self, id: LogId) -> Reader {
        Reader::on(self.disk(), id)
    }

    pub fn scrubber(&self, id: LogId, durable: RangeInclusive<Position>) -> Scrubber {
        Scrubber::on(self.disk(), id, durable)
    }

    /// Lets this many more changes to files succeed. The rest fail with [`Error::Io`], until
    /// [`restart`](Self::restart).
    pub fn crash_after(&self, changes: usize) {
        self.directory().changes_left = Some(changes);
    }

    pub fn restart(&self) {
        self.directory().changes_left = None;
    }

    /// Each file's name, and its length up to the last sector that holds anything.
    pub fn files(&self) -> Vec<(String, usize)> {
        let directory = self.directory();
        let files = directory.files.iter();
        Vec::from_iter(files.map(|(name, inode)| (name.clone(), lock(inode).used_len())))
    }

    /// An independent volume with the same files. It shares their sectors' bytes.
    pub fn copy(&self) -> Self {
        let copy = Self::new(self.directory().rng.get_seed());
        copy.roll_back_to(self);
        copy
    }

    /// Puts every file back. Salts do not repeat, as they would not on a real machine.
    pub fn roll_back_to(&self, copy: &Self) {
        let files = (copy.directory().files.iter())
            .map(|(name, inode)| (name.clone(), Arc::new(Mutex::new(lock(inode).clone()))))
            .collect();
        self.directory().files = files;
    }

    /// Puts one file back, or deletes it if `copy` has none.
    pub fn roll_back_file(&self, copy: &Self, file: &str) {
        match copy.contents(file) {
            Some(old) => *lock(self.directory().files.entry(file.to_owned()).or_default()) = old,
            None => self.inject(file, Fault::Delete),
        }
    }

    pub fn roll_back_sector(&self, copy: &Self, file: &str, sector: usize) {
        self.put_sector(file, sector, copy.sector(file, sector));
    }

    fn sector(&self, file: &str, number: usize) -> Option<Sector> {
        let directory = self.directory();
        lock(directory.files.get(file)?)
            .written
            .get(&number)
            .cloned()
    }

    fn put_sector(&self, file: &str, number: usize, sector: Option<Sector>) {
        self.change(file, |sectors| {
            sectors.set(number, sector);
            // The file's length stays, so what lies past it is cut off.
            sectors.resize(sectors.len);
        });
    }

    fn change(&self, file: &str, change: impl FnOnce(&mut Sectors)) {
        if let Some(inode) = self.directory().files.get(file) {
            change(&mut lock(inode));
        }
    }

    /// A fault in a missing file, or past a file's end, does nothing.
    pub fn inject(&self, file: &str, fault: Fault) {
        match fault {
            Fault::FlipBit { offset, bit } => self.change(file, |sectors| {
                if offset < sectors.len {
                    sectors.edit(offset / SECTOR, |it| it[offset % SECTOR] ^= 1 << (bit % 8));
                }
            }),
            Fault::Zero { sector } => self.put_sector(file, sector, None),
            Fault::Garble { sector } => {
                let mut garbage = [0; SECTOR];
                self.directory().rng.fill(&mut garbage);
                self.put_sector(file, sector, Some(Sector::Bytes(garbage.into())));
            }
            Fault::Misdirect {
                sector,
                from_file,
                from_sector,
            } => {
                self.put_sector(file, sector, self.sector(&from_file, from_sector));
            }
            Fault::Unreadable { sector } => self.put_sector(file, sector, Some(Sector::Unreadable)),
            Fault::Truncate { len } => self.change(file, |it| it.resize(len.min(it.len))),
            Fault::Delete => drop(self.directory().files.remove(file)),
        }
    }

    /// Fails the chosen `reads` of a sector, counted from 0 and from now. It replaces the file's
    /// earlier choice. The log retries a failed read once, so it takes two in a row to show.
    pub fn fail_reads(&self, file: &str, sector: usize, reads: Range<usize>) {
        self.change(file, |it| it.failing_reads = Some((sector, reads)));
    }

    /// Deletes every file.
    pub fn wipe(&self) {
        self.directory().files.clear();
    }
}
