//! Private, durable files and directories.

use std::fs::{self, DirBuilder, File, Permissions, TryLockError};
use std::io::{self, Write};
use std::os::unix::fs::{DirBuilderExt, OpenOptionsExt, PermissionsExt};
use std::path::{Path, PathBuf};

use super::error::{Doing, StorageError};

pub(super) const DIR_MODE: u32 = 0o700;
const FILE_MODE: u32 = 0o600;

/// What an open directory may be used for.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Access {
    ReadWrite,
    ReadOnly,
}

impl Access {
    pub fn check_writable(self, path: &Path) -> Result<(), StorageError> {
        if self == Self::ReadOnly {
            return Err(StorageError::ReadOnly { path: path.into() });
        }
        Ok(())
    }
}

/// An flock on the directory itself: there is no lock file for anyone to delete.
#[derive(Debug)]
pub(super) struct Lock(File);

impl Lock {
    pub fn take(dir: &Path, access: Access) -> Result<Self, StorageError> {
        let file = match File::open(dir) {
            Err(cause) if cause.kind() == io::ErrorKind::NotFound => {
                return Err(StorageError::Unformatted { path: dir.into() });
            }
            file => file.doing("open", dir)?,
        };
        let locked = match access {
            Access::ReadWrite => file.try_lock(),
            Access::ReadOnly => file.try_lock_shared(),
        };
        match locked {
            Ok(()) => Ok(Self(file)),
            Err(TryLockError::WouldBlock) => Err(StorageError::InUse { path: dir.into() }),
            Err(TryLockError::Error(cause)) => Err(cause).doing("lock", dir),
        }
    }
}

impl Drop for Lock {
    fn drop(&mut self) {
        // Closing is not enough: a child between fork and exec shares the descriptor.
        let _ = self.0.unlock();
    }
}

/// Makes `dir` and its missing parents, without syncing them.
pub(super) fn create_dir(dir: &Path) -> Result<(), StorageError> {
    let made = DirBuilder::new().recursive(true).mode(DIR_MODE).create(dir);
    made.doing("create", dir)
}

/// Makes an empty file, open for reading and writing.
pub(super) fn create_file(path: &Path) -> Result<File, StorageError> {
    let mut options = File::options();
    options.read(true).write(true).create(true).truncate(true);
    options.mode(FILE_MODE).open(path).doing("create", path)
}

/// Closes `dir` to other users, if this one may. A volume often belongs to root, and is only lent
/// to a group. What is made in it is private either way.
pub(super) fn make_private(dir: &Path) -> Result<(), StorageError> {
    match fs::set_permissions(dir, Permissions::from_mode(DIR_MODE)) {
        Err(cause) if cause.kind() == io::ErrorKind::PermissionDenied => {
            tracing::info!(
                "{dir:?} keeps its mode, which this user cannot change; the node's files in it are private"
            );
            Ok(())
        }
        result => result.doing("restrict access to", dir),
    }
}

#[cfg(feature = "server")]
pub(super) fn check_writable(path: &Path) -> Result<(), StorageError> {
    use rustix::fs::{Access, access};
    let allowed = access(path, Access::READ_OK | Access::WRITE_OK);
    allowed.map_err(io::Error::from).doing("write to", path)
}

pub(super) fn sync_dir(dir: &Path) -> Result<(), StorageError> {
    let synced = File::open(dir).and_then(|dir| dir.sync_all());
    synced.doing("sync", dir)
}

/// Makes the way to `dir` durable. Any part of it may be new, made by hand or by an earlier try.
pub(super) fn sync_parents(dir: &Path) -> Result<(), StorageError> {
    use io::ErrorKind::{InvalidInput, PermissionDenied, ReadOnlyFilesystem};
    let not_ours = [PermissionDenied, ReadOnlyFilesystem, InvalidInput];
    let dir = dir.canonicalize().doing("resolve", dir)?;
    for parent in dir.ancestors().skip(1) {
        match sync_dir(parent) {
            // We made nothing in a directory that we cannot read, or on a read-only filesystem.
            Err(StorageError::Io { cause, .. }) if not_ours.contains(&cause.kind()) => {}
            synced => synced?,
        }
    }
    Ok(())
}

/// Replaces the small file `name` in `dir` by way of `draft`, atomically and durably.
pub(super) fn replace(
    dir: &Path,
    name: &str,
    draft: &str,
    bytes: &[u8],
) -> Result<(), StorageError> {
    let draft = dir.join(draft);
    let mut file = create_file(&draft)?;
    file.write_all(bytes).doing("write", &draft)?;
    file.sync_all().doing("sync", &draft)?;
    fs::rename(&draft, dir.join(name)).doing("rename", &draft)?;
    sync_dir(dir)
}

/// Everything in `dir`, sorted.
pub(super) fn entries(dir: &Path) -> Result<Vec<PathBuf>, StorageError> {
    let listed = fs::read_dir(dir).doing("list", dir)?;
    let paths: io::Result<Vec<_>> = listed.map(|entry| Ok(entry?.path())).collect();
    let mut paths = paths.doing("list", dir)?;
    paths.sort();
    Ok(paths)
}

/// The last part of `path`; empty if it is not UTF-8, which all of our names are.
pub(super) fn name(path: &Path) -> &str {
    path.file_name().and_then(|it| it.to_str()).unwrap_or("")
}

/// Random bytes from the kernel, for use in `path`.
pub(super) fn random<const N: usize>(path: &Path) -> Result<[u8; N], StorageError> {
    let mut bytes = [0; N];
    let drawn = getrandom::fill(&mut bytes).map_err(|cause| io::Error::other(cause.to_string()));
    drawn.doing("draw a random id for", path).map(|()| bytes)
}
