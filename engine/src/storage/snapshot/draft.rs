//! A snapshot file that has no name yet.

use std::fs::{self, File};
use std::io;
use std::num::NonZeroU64;
use std::os::unix::fs::FileExt;
use std::path::{Path, PathBuf};

use rustix::fs::{Advice, fadvise};

use crate::storage::error::{Doing, StorageError};
use crate::storage::files;

pub(super) const SUFFIX: &str = ".tmp";
/// The log syncs on the same disk, and a commit may have to wait for this much.
const WRITE_BACK_BYTES: u64 = 512 << 10;

/// Removed when dropped, unless it was renamed.
#[derive(Debug)]
pub(super) struct Draft {
    pub file: File,
    pub path: PathBuf,
    len: u64,
    synced: u64,
    /// The first failure is final: a sync that succeeds after one that failed proves nothing.
    failure: Option<io::ErrorKind>,
}

impl Draft {
    pub fn create(dir: &Path) -> Result<Self, StorageError> {
        let number = u64::from_le_bytes(files::random(dir)?);
        let path = dir.join(format!("{number:016x}{SUFFIX}"));
        Ok(Self {
            file: files::create_file(&path)?,
            path,
            len: 0,
            synced: 0,
            failure: None,
        })
    }

    pub fn len(&self) -> u64 {
        self.len
    }

    /// Whether all that was appended has been synced.
    pub fn is_synced(&self) -> bool {
        self.synced == self.len
    }

    pub fn append(&mut self, bytes: &[u8]) -> Result<(), StorageError> {
        for piece in bytes.chunks(WRITE_BACK_BYTES as usize) {
            let offset = self.len;
            self.attempt("write", |file| file.write_all_at(piece, offset))?;
            self.len += piece.len() as u64;
            if self.len - self.synced >= WRITE_BACK_BYTES {
                self.sync()?;
            }
        }
        Ok(())
    }

    pub fn sync(&mut self) -> Result<(), StorageError> {
        self.attempt("sync", File::sync_data)?;
        self.synced = self.len;
        uncache(&self.file, self.len);
        Ok(())
    }

    fn attempt(
        &mut self,
        action: &'static str,
        call: impl FnOnce(&File) -> io::Result<()>,
    ) -> Result<(), StorageError> {
        let result = match self.failure {
            Some(kind) => Err(kind.into()),
            None => call(&self.file),
        };
        self.failure = result.as_ref().err().map(io::Error::kind);
        result.doing(action, &self.path)
    }
}

impl Drop for Draft {
    fn drop(&mut self) {
        // After a rename there is nothing to remove, and the next start retries any other failure.
        let _ = fs::remove_file(&self.path);
    }
}

/// Asks the kernel to drop the first `bytes` of `file` from the page cache. It is only advice.
pub(super) fn uncache(file: &File, bytes: u64) {
    if let Some(bytes) = NonZeroU64::new(bytes) {
        let _ = fadvise(file, 0, Some(bytes), Advice::DontNeed);
    }
}
