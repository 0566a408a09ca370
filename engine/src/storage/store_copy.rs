//! A scratch copy of a state machine's own directory.

use std::fs::{self, File};
use std::io;
use std::path::{Path, PathBuf};

use super::error::{Doing, StorageError};
use super::files;

/// Dropping it removes the copy.
#[derive(Debug)]
pub(crate) struct StoreCopy(PathBuf);

impl StoreCopy {
    /// Makes the directory `path` a copy of `original`, or empty if there is none.
    pub(super) fn new(original: &Path, path: PathBuf) -> Result<Self, StorageError> {
        let copy = Self(path);
        match original.try_exists().doing("open", original)? {
            true => copy_dir(original, &copy.0)?,
            false => files::create_dir(&copy.0)?,
        }
        Ok(copy)
    }

    pub fn path(&self) -> &Path {
        &self.0
    }

    pub fn is_empty(&self) -> Result<bool, StorageError> {
        Ok(files::entries(&self.0)?.is_empty())
    }
}

impl Drop for StoreCopy {
    fn drop(&mut self) {
        if let Err(error) = fs::remove_dir_all(&self.0) {
            tracing::warn!(
                "cannot remove {:?}, which is no longer needed: {error}",
                self.0
            );
        }
    }
}

/// Links are followed, since the copy of one would lead to the original. Modes are not kept, since
/// the original may be read-only.
fn copy_dir(from: &Path, to: &Path) -> Result<(), StorageError> {
    files::create_dir(to)?;
    for entry in files::entries(from)? {
        let copy = to.join(entry.file_name().expect("an entry has a name"));
        let kind = fs::metadata(&entry).doing("open", &entry)?.file_type();
        if kind.is_dir() {
            copy_dir(&entry, &copy)?;
        } else if kind.is_file() {
            let mut original = File::open(&entry).doing("open", &entry)?;
            io::copy(&mut original, &mut files::create_file(&copy)?).doing("write", &copy)?;
        }
    }
    Ok(())
}
