//! The real filesystem.

use std::ffi::OsString;
use std::fs::{self, DirBuilder, File};
use std::io;
use std::os::fd::{AsRawFd, RawFd};
use std::os::unix::fs::{DirBuilderExt, FileExt, OpenOptionsExt};
use std::path::Path;

use rustix::fs::{Advice, FallocateFlags, SeekFrom};
use rustix::io::Errno;

use crate::files::{Access, Caching, FileSystem, Lock, OpenFile};
use crate::format::BLOCK;

/// The log is private to its user.
const FILE_MODE: u32 = 0o600;
const DIR_MODE: u32 = 0o700;

pub(crate) struct Linux;

struct LockedDir(File);

impl Drop for LockedDir {
    fn drop(&mut self) {
        // Closing is not enough while a child process, between fork and exec, shares the descriptor.
        let _ = self.0.unlock();
    }
}

impl FileSystem for Linux {
    fn list(&self, dir: &Path) -> io::Result<Vec<OsString>> {
        (fs::read_dir(dir)?.map(|entry| Ok(entry?.file_name()))).collect()
    }

    fn exists(&self, path: &Path) -> bool {
        path.exists()
    }

    fn lock(&self, dir: &Path) -> io::Result<Lock> {
        let file = File::open(dir)?;
        file.try_lock()?;
        Ok(Box::new(LockedDir(file)))
    }

    fn create_dir(&self, dir: &Path) -> io::Result<()> {
        DirBuilder::new().recursive(true).mode(DIR_MODE).create(dir)
    }

    fn sync_dir(&self, dir: &Path) -> io::Result<()> {
        File::open(dir)?.sync_all()
    }

    fn open(&self, path: &Path, access: Access, caching: Caching) -> io::Result<Box<dyn OpenFile>> {
        let flags = match caching {
            Caching::Direct => libc::O_DIRECT,
            Caching::Buffered => 0,
        };
        let file = File::options()
            .read(access == Access::Read)
            .write(access != Access::Read)
            .create(matches!(access, Access::Create | Access::Truncate))
            .truncate(access == Access::Truncate)
            .mode(FILE_MODE)
            .custom_flags(flags)
            .open(path)?;
        Ok(Box::new(LinuxFile(file)))
    }

    fn rename(&self, from: &Path, to: &Path) -> io::Result<()> {
        fs::rename(from, to)
    }

    fn remove(&self, path: &Path) -> io::Result<()> {
        fs::remove_file(path)
    }

    fn draw_salt(&self) -> io::Result<u64> {
        getrandom::u64().map_err(|cause| io::Error::other(cause.to_string()))
    }
}

struct LinuxFile(File);

impl LinuxFile {
    fn fallocate(&self, flags: FallocateFlags, offset: usize, len: usize) -> io::Result<()> {
        let call = || rustix::fs::fallocate(&self.0, flags, offset as u64, len as u64);
        match rustix::io::retry_on_intr(call) {
            Ok(()) | Err(Errno::OPNOTSUPP) => Ok(()),
            Err(errno) => Err(errno.into()),
        }
    }
}

impl OpenFile for LinuxFile {
    fn len(&self) -> io::Result<usize> {
        Ok(self.0.metadata()?.len() as usize)
    }

    fn read(&self, buffer: &mut [u8], offset: usize) -> io::Result<usize> {
        let mut done = 0;
        while done < buffer.len() && done.is_multiple_of(BLOCK) {
            match self.0.read_at(&mut buffer[done..], (offset + done) as u64) {
                Ok(0) => break,
                Err(cause) if cause.kind() == io::ErrorKind::Interrupted => {}
                read => done += read?,
            }
        }
        Ok(done)
    }

    fn skip_unwritten(&self, offset: usize) -> usize {
        // Segments are zeroed ahead of use, so asking would seldom repay its system call.
        offset
    }

    fn write(&self, bytes: &[u8], offset: usize) -> io::Result<()> {
        self.0.write_all_at(bytes, offset as u64)
    }

    fn sync(&self) -> io::Result<()> {
        self.0.sync_data()
    }

    /// A killed process's write can outlive it in the kernel, but so does its lock: both hold the
    /// same open file.
    fn claim(&self) -> io::Result<()> {
        loop {
            match self.0.lock() {
                Err(cause) if cause.kind() == io::ErrorKind::Interrupted => {}
                locked => return locked,
            }
        }
    }

    fn drop_cache(&self) -> io::Result<()> {
        Ok(rustix::fs::fadvise(&self.0, 0, None, Advice::DontNeed)?)
    }

    fn allocate(&self, len: usize) -> io::Result<usize> {
        self.0.set_len(len as u64)?;
        let written = rustix::fs::seek(&self.0, SeekFrom::Hole(0)).unwrap_or(0);
        self.fallocate(FallocateFlags::empty(), 0, len)?;
        Ok(written as usize / BLOCK * BLOCK)
    }

    fn trim(&self, offset: usize) -> io::Result<()> {
        let flags = FallocateFlags::PUNCH_HOLE | FallocateFlags::KEEP_SIZE;
        match self.len()?.saturating_sub(offset) {
            0 => Ok(()),
            len => self.fallocate(flags, offset, len),
        }
    }

    fn descriptor(&self) -> Option<RawFd> {
        Some(self.0.as_raw_fd())
    }
}
