//! The log's directory: file names, and the calls that change files.

use std::io;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use crate::Error;
use crate::damage::MISSING;
use crate::files::{Access, Caching, FileSystem, Lock, OpenFile};
use crate::linux::Linux;
use crate::position::Sequence;

/// A call that [`Faults`] can fail.
#[derive(Copy, Clone, Debug, PartialEq, Eq)]
pub(crate) enum Call {
    OpenDirect,
    Allocate,
    Write,
    Sync,
    Rename,
    Remove,
    /// The completion of a group's synced write.
    Commit,
}

/// The seam through which tests inject I/O errors. io_uring bypasses the usual tools for that.
pub(crate) trait Faults: Send + Sync {
    fn check(&self, _call: Call) -> io::Result<()> {
        Ok(())
    }

    /// How many of `len` bytes the next write on the ring takes.
    fn shorten(&self, len: usize) -> usize {
        len
    }
}

struct NoFaults;

impl Faults for NoFaults {}

/// What a numbered file is for.
#[derive(Copy, Clone)]
pub(crate) enum Kind {
    Segment,
    /// Holds nothing of value.
    Spare,
}

impl Kind {
    pub fn name(self, sequence: Sequence) -> String {
        match self {
            Self::Segment => format!("{:010}.seg", sequence.0),
            Self::Spare => format!("{:010}.spare", sequence.0),
        }
    }
}

#[derive(Clone)]
pub(crate) struct Disk {
    pub dir: PathBuf,
    pub files: Arc<dyn FileSystem>,
    pub faults: Arc<dyn Faults>,
}

impl Disk {
    pub fn new(dir: &Path) -> Self {
        Self::on(Arc::new(Linux), dir)
    }

    pub fn on(files: Arc<dyn FileSystem>, dir: &Path) -> Self {
        Self {
            dir: dir.to_owned(),
            files,
            faults: Arc::new(NoFaults),
        }
    }

    pub fn path(&self, kind: Kind, sequence: Sequence) -> PathBuf {
        self.dir.join(kind.name(sequence))
    }

    /// Rising. A missing directory has none.
    pub fn list(&self, kind: Kind) -> Result<Vec<Sequence>, Error> {
        let names = match self.files.list(&self.dir) {
            Err(cause) if cause.kind() == io::ErrorKind::NotFound => Vec::new(),
            names => names.map_err(|cause| Error::io("list", &self.dir, cause))?,
        };
        let mut found = Vec::from_iter(names.iter().filter_map(|name| {
            let sequence = Sequence(name.to_str()?.split('.').next()?.parse().ok()?);
            (sequence.is_plausible() && *name == *kind.name(sequence)).then_some(sequence)
        }));
        found.sort_unstable();
        Ok(found)
    }

    /// Keeps every other user of this crate out of the directory.
    pub fn lock(&self) -> Result<Lock, Error> {
        let dir = self.dir.clone();
        (self.files.lock(&self.dir)).map_err(|cause| match cause.kind() {
            io::ErrorKind::NotFound => Error::NotFound { dir },
            io::ErrorKind::WouldBlock => Error::Locked { dir },
            _ => Error::io("open", &dir, cause),
        })
    }

    pub fn draw_salt(&self) -> Result<u64, Error> {
        (self.files.draw_salt()).map_err(|cause| Error::io("draw a salt for", &self.dir, cause))
    }

    /// Creates the directory and its missing parents, durably.
    pub fn create_dir(&self) -> Result<(), Error> {
        let failed = |cause| Error::io("create", &self.dir, cause);
        let dir = std::path::absolute(&self.dir).map_err(failed)?;
        let missing = (dir.ancestors().take_while(|dir| !self.files.exists(dir))).count();
        self.files.create_dir(&dir).map_err(failed)?;
        let mut parents = dir.ancestors().skip(1).take(missing.max(1));
        parents.try_for_each(|parent| self.sync_path(parent))
    }

    /// Opens a file that must exist, for reading.
    pub fn read(&self, path: PathBuf) -> Result<DiskFile, Error> {
        self.open(path, Access::Read).map_err(|error| match &error {
            Error::Io { file, .. } if error.is_missing_file() => Error::damaged(file, 0, MISSING),
            _ => error.unreadable_as_damage(0),
        })
    }

    /// Opens a file for direct I/O, or for buffered I/O where the filesystem has no other.
    pub fn open(&self, path: PathBuf, access: Access) -> Result<DiskFile, Error> {
        let direct = (self.faults.check(Call::OpenDirect))
            .and_then(|()| self.files.open(&path, access, Caching::Direct));
        let (handle, direct) = match direct {
            Err(cause) if cause.raw_os_error() == Some(libc::EINVAL) => {
                (self.files.open(&path, access, Caching::Buffered), false)
            }
            handle => (handle, true),
        };
        Ok(DiskFile {
            handle: handle.map_err(|cause| Error::io("open", &path, cause))?,
            path,
            direct,
            faults: self.faults.clone(),
        })
    }

    /// Replaces a small file, atomically and durably.
    pub fn replace(&self, path: &Path, bytes: &[u8]) -> Result<(), Error> {
        let draft = path.with_extension("new");
        let file = (self.faults.check(Call::Write))
            .and_then(|()| self.files.open(&draft, Access::Truncate, Caching::Buffered))
            .and_then(|file| file.write(bytes, 0).map(|()| file))
            .map_err(|cause| Error::io("write", &draft, cause))?;
        (self.faults.check(Call::Sync))
            .and_then(|()| file.sync())
            .map_err(|cause| Error::io("sync", &draft, cause))?;
        self.rename(&draft, path)?;
        self.sync_dir()
    }

    pub fn rename(&self, from: &Path, to: &Path) -> Result<(), Error> {
        (self.faults.check(Call::Rename))
            .and_then(|()| self.files.rename(from, to))
            .map_err(|cause| Error::io("rename", from, cause))
    }

    /// A file that is missing already is no failure.
    pub fn remove(&self, path: &Path) -> Result<(), Error> {
        match (self.faults.check(Call::Remove)).and_then(|()| self.files.remove(path)) {
            Err(cause) if cause.kind() == io::ErrorKind::NotFound => Ok(()),
            removed => removed.map_err(|cause| Error::io("delete", path, cause)),
        }
    }

    pub fn sync_dir(&self) -> Result<(), Error> {
        self.sync_path(&self.dir)
    }

    fn sync_path(&self, path: &Path) -> Result<(), Error> {
        (self.faults.check(Call::Sync))
            .and_then(|()| self.files.sync_dir(path))
            .map_err(|cause| Error::io("sync", path, cause))
    }
}

/// An open file. Buffers, offsets and lengths are aligned to blocks.
pub(crate) struct DiskFile {
    pub handle: Box<dyn OpenFile>,
    pub path: PathBuf,
    pub direct: bool,
    pub faults: Arc<dyn Faults>,
}

impl DiskFile {
    fn checked<T>(&self, action: &'static str, result: io::Result<T>) -> Result<T, Error> {
        result.map_err(|cause| Error::io(action, &self.path, cause))
    }

    pub fn len(&self) -> Result<usize, Error> {
        self.checked("examine", self.handle.len())
    }

    /// Fills `buffer`, unless the file ends first. Returns the bytes read.
    pub fn read(&self, buffer: &mut [u8], offset: usize) -> Result<usize, Error> {
        (self.checked("read", self.handle.read(buffer, offset)))
            .map_err(|error| error.unreadable_as_damage(offset))
    }

    pub fn write(&self, bytes: &[u8], offset: usize) -> Result<(), Error> {
        let write = |()| self.handle.write(bytes, offset);
        self.checked("write", self.faults.check(Call::Write).and_then(write))
    }

    pub fn sync(&self) -> Result<(), Error> {
        let sync = |()| self.handle.sync();
        self.checked("sync", self.faults.check(Call::Sync).and_then(sync))
    }

    /// Waits for the file's previous writer to be gone.
    pub fn claim(&self) -> Result<(), Error> {
        self.checked("lock", self.handle.claim())
    }

    /// Makes later reads show only what is durable. After a failed sync the cache holds pages that
    /// are marked clean but never reached the disk, so syncing alone would not do.
    pub fn settle(&self) -> Result<(), Error> {
        self.claim()?;
        self.sync()?;
        self.checked("drop the cache of", self.handle.drop_cache())
    }

    /// Makes the next reads go to the disk, even without direct I/O.
    pub fn bypass_cache(&self) -> Result<(), Error> {
        if self.direct {
            return Ok(());
        }
        self.checked("drop the cache of", self.handle.drop_cache())
    }

    /// Sets the length and reserves the space. Returns the offset of the first block never written.
    pub fn allocate(&self, len: usize) -> Result<usize, Error> {
        let allocate = |()| self.handle.allocate(len);
        self.checked(
            "allocate",
            self.faults.check(Call::Allocate).and_then(allocate),
        )
    }

    /// Gives the space from `offset` on back to the filesystem, and keeps the length.
    pub fn trim(&self, offset: usize) -> Result<(), Error> {
        self.checked("trim", self.handle.trim(offset))
    }
}
