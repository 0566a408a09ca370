//! All that the log asks of a filesystem.

use std::ffi::OsString;
use std::io;
use std::os::fd::RawFd;
use std::path::Path;

/// How a file is opened.
#[derive(Copy, Clone, PartialEq, Eq)]
pub(crate) enum Access {
    Read,
    Write,
    /// Writes, and makes the file if it is missing.
    Create,
    /// The same, and empties it.
    Truncate,
}

#[derive(Copy, Clone, PartialEq, Eq)]
pub(crate) enum Caching {
    Direct,
    Buffered,
}

/// Holds a directory's lock until it is dropped.
pub(crate) type Lock = Box<dyn Send + Sync>;

pub(crate) trait FileSystem: Send + Sync {
    fn list(&self, dir: &Path) -> io::Result<Vec<OsString>>;
    fn exists(&self, path: &Path) -> bool;
    /// Fails with `WouldBlock` if another holds it.
    fn lock(&self, dir: &Path) -> io::Result<Lock>;
    /// Makes the directory and its missing parents.
    fn create_dir(&self, dir: &Path) -> io::Result<()>;
    fn sync_dir(&self, dir: &Path) -> io::Result<()>;
    fn open(&self, path: &Path, access: Access, caching: Caching) -> io::Result<Box<dyn OpenFile>>;
    fn rename(&self, from: &Path, to: &Path) -> io::Result<()>;
    fn remove(&self, path: &Path) -> io::Result<()>;
    /// A number that no payload can predict.
    fn draw_salt(&self) -> io::Result<u64>;
}

pub(crate) trait OpenFile: Send + Sync {
    fn len(&self) -> io::Result<usize>;
    /// Fills `buffer`, unless the file ends first. Returns the bytes read.
    fn read(&self, buffer: &mut [u8], offset: usize) -> io::Result<usize>;
    /// The first block from `offset` on that may hold anything but zeros.
    fn skip_unwritten(&self, offset: usize) -> usize;
    fn write(&self, bytes: &[u8], offset: usize) -> io::Result<()>;
    /// Makes the contents and the length durable.
    fn sync(&self) -> io::Result<()>;
    /// Waits for the file's previous writer to be gone.
    fn claim(&self) -> io::Result<()>;
    fn drop_cache(&self) -> io::Result<()>;
    /// Sets the length and reserves the space. Returns the offset from which zeroing is of use.
    fn allocate(&self, len: usize) -> io::Result<usize>;
    /// Gives the space from `offset` on back, and keeps the length.
    fn trim(&self, offset: usize) -> io::Result<()>;
    /// For the ring. A file in memory has none.
    fn descriptor(&self) -> Option<RawFd>;
}
