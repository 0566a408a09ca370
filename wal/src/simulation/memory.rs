//! A filesystem of one directory, in memory.

use std::collections::BTreeMap;
use std::ffi::OsString;
use std::io;
use std::os::fd::RawFd;
use std::path::Path;
use std::sync::{Arc, Mutex, MutexGuard};

use fastrand::Rng;

use super::SECTOR;
use super::sectors::Sectors;
use crate::files::{Access, Caching, FileSystem, Lock, OpenFile};

/// Shared with whoever has the file open, so that it outlives its name.
pub(super) type Inode = Arc<Mutex<Sectors>>;

pub(super) struct Directory {
    pub files: BTreeMap<String, Inode>,
    pub rng: Rng,
    /// How many more changes succeed. `None` for all.
    pub changes_left: Option<usize>,
}

#[derive(Clone)]
pub(super) struct Memory(pub Arc<Mutex<Directory>>);

pub(super) fn lock<T>(mutex: &Mutex<T>) -> MutexGuard<'_, T> {
    mutex.lock().expect("a simulation ends at its first panic")
}

fn name(path: &Path) -> &str {
    let name = path.file_name().and_then(|name| name.to_str());
    name.unwrap_or_default()
}

impl Memory {
    /// Counts one change, or refuses it if the crash has come.
    fn change(&self) -> io::Result<MutexGuard<'_, Directory>> {
        let mut directory = lock(&self.0);
        if let Some(left) = &mut directory.changes_left {
            let crashed = || io::Error::other("the simulated machine has crashed");
            *left = left.checked_sub(1).ok_or_else(crashed)?;
        }
        Ok(directory)
    }
}

impl FileSystem for Memory {
    fn list(&self, _dir: &Path) -> io::Result<Vec<OsString>> {
        Ok(lock(&self.0).files.keys().map(OsString::from).collect())
    }

    fn exists(&self, path: &Path) -> bool {
        lock(&self.0).files.contains_key(name(path))
    }

    fn lock(&self, _dir: &Path) -> io::Result<Lock> {
        Ok(Box::new(()))
    }

    fn create_dir(&self, _dir: &Path) -> io::Result<()> {
        Ok(())
    }

    fn sync_dir(&self, _dir: &Path) -> io::Result<()> {
        Ok(())
    }

    fn open(&self, path: &Path, access: Access, _: Caching) -> io::Result<Box<dyn OpenFile>> {
        let inode = match access {
            Access::Read | Access::Write => lock(&self.0).files.get(name(path)).cloned(),
            Access::Create | Access::Truncate => {
                let files = &mut self.change()?.files;
                Some(files.entry(name(path).to_owned()).or_default().clone())
            }
        };
        let inode = inode.ok_or(io::ErrorKind::NotFound)?;
        if access == Access::Truncate {
            lock(&inode).resize(0);
        }
        Ok(Box::new(MemoryFile {
            memory: self.clone(),
            inode,
        }))
    }

    fn rename(&self, from: &Path, to: &Path) -> io::Result<()> {
        let files = &mut self.change()?.files;
        let inode = files.remove(name(from)).ok_or(io::ErrorKind::NotFound)?;
        files.insert(name(to).to_owned(), inode);
        Ok(())
    }

    fn remove(&self, path: &Path) -> io::Result<()> {
        let removed = self.change()?.files.remove(name(path));
        removed.map(drop).ok_or(io::ErrorKind::NotFound.into())
    }

    fn draw_salt(&self) -> io::Result<u64> {
        Ok(lock(&self.0).rng.u64(..))
    }
}

struct MemoryFile {
    memory: Memory,
    inode: Inode,
}

impl MemoryFile {
    fn change(&self) -> io::Result<MutexGuard<'_, Sectors>> {
        drop(self.memory.change()?);
        Ok(lock(&self.inode))
    }
}

impl OpenFile for MemoryFile {
    fn len(&self) -> io::Result<usize> {
        Ok(lock(&self.inode).len)
    }

    fn read(&self, buffer: &mut [u8], offset: usize) -> io::Result<usize> {
        let mut sectors = lock(&self.inode);
        sectors.count_read(offset..offset + buffer.len())?;
        sectors.read(buffer, offset)
    }

    fn skip_unwritten(&self, offset: usize) -> usize {
        let sectors = lock(&self.inode);
        let next = sectors.written.range(offset / SECTOR..).next();
        next.map_or(usize::MAX, |(number, _)| number * SECTOR)
    }

    fn write(&self, bytes: &[u8], offset: usize) -> io::Result<()> {
        self.change()?.write(bytes, offset);
        Ok(())
    }

    fn sync(&self) -> io::Result<()> {
        Ok(())
    }

    fn claim(&self) -> io::Result<()> {
        Ok(())
    }

    fn drop_cache(&self) -> io::Result<()> {
        Ok(())
    }

    fn allocate(&self, len: usize) -> io::Result<usize> {
        self.change()?.resize(len);
        Ok(len)
    }

    fn trim(&self, offset: usize) -> io::Result<()> {
        self.change()?.written.split_off(&offset.div_ceil(SECTOR));
        Ok(())
    }

    fn descriptor(&self) -> Option<RawFd> {
        None
    }
}
