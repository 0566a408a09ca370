//! Where things lie in a data directory, and what a directory without an identity holds.

use std::path::{Path, PathBuf};

use baton_tuning::ShardId;

use super::error::StorageError;
use super::files::{entries, name};

pub(super) const IDENTITY: &str = "identity";
/// The same bytes, once they are final.
pub(super) const IDENTITY_COPY: &str = "identity.copy";
pub(super) const IDENTITY_DRAFT: &str = "identity.new";
/// Stands from the start of a restore, and becomes the identity at its end.
pub(super) const IDENTITY_RESTORING: &str = "identity.restoring";
/// In the root, a file with the state machine's name. In a shard, the directory that it may use.
pub(super) const MACHINE: &str = "machine";
pub(super) const MACHINE_DRAFT: &str = "machine.new";
pub(super) const SNAPSHOT_SUFFIX: &str = ".snap";
/// In a shard that is being restored, a copy of a survivor's [`MACHINE`].
pub(super) const MACHINE_COPY: &str = "machine.survivor";
const WAL: &str = "wal";
const SNAPSHOTS: &str = "snapshots";

pub(super) fn shard_dir(root: &Path, shard: ShardId) -> PathBuf {
    root.join(format!("shard-{:03}", shard.get()))
}

pub(super) fn wal_dir(root: &Path, shard: ShardId) -> PathBuf {
    shard_dir(root, shard).join(WAL)
}

pub(super) fn snapshot_dir(root: &Path, shard: ShardId) -> PathBuf {
    shard_dir(root, shard).join(SNAPSHOTS)
}

pub(super) fn is_segment(path: &Path) -> bool {
    name(path).ends_with(".seg")
}

#[cfg(feature = "server")]
pub(super) fn is_spare(path: &Path) -> bool {
    name(path).ends_with(".spare")
}

pub(super) fn is_snapshot(path: &Path) -> bool {
    name(path).ends_with(SNAPSHOT_SUFFIX)
}

fn is_shard(root: &Path, path: &Path) -> bool {
    let number = name(path).strip_prefix("shard-");
    let shard = number.and_then(|number| number.parse().ok());
    shard.is_some_and(|shard| path == shard_dir(root, shard)) && path.is_dir()
}

pub(super) fn shard_dirs(root: &Path) -> Result<Vec<PathBuf>, StorageError> {
    let paths = entries(root)?.into_iter();
    Ok(paths.filter(|path| is_shard(root, path)).collect())
}

/// The shard directories that an interrupted format left in `root`. Anything more is an error.
pub(super) fn leftovers(root: &Path) -> Result<Vec<PathBuf>, StorageError> {
    let (shards, others): (Vec<_>, Vec<_>) = entries(root)?
        .into_iter()
        .partition(|path| is_shard(root, path));
    if others
        .iter()
        .any(|path| matches!(name(path), IDENTITY | IDENTITY_COPY))
    {
        return Err(StorageError::AlreadyFormatted { path: root.into() });
    }
    if others.iter().any(|path| name(path) == IDENTITY_RESTORING) {
        return Err(StorageError::RestoreUnfinished { path: root.into() });
    }
    for shard in &shards {
        if !is_unused(shard)? {
            return Err(StorageError::IdentityLost { path: root.into() });
        }
    }
    let is_foreign = |path: &PathBuf| {
        !matches!(
            name(path),
            IDENTITY_DRAFT | MACHINE | MACHINE_DRAFT | "lost+found"
        )
    };
    match others.into_iter().find(is_foreign) {
        Some(path) => Err(StorageError::ForeignFile { path }),
        None => Ok(shards),
    }
}

/// Whether `shard` holds only what formatting makes. A log gets a segment when it is first opened.
fn is_unused(shard: &Path) -> Result<bool, StorageError> {
    for dir in entries(shard)? {
        let allowed: &[&str] = match name(&dir) {
            WAL => &["manifest", "manifest.new"],
            SNAPSHOTS => &[],
            _ => return Ok(false),
        };
        let is_allowed = |file: &PathBuf| allowed.contains(&name(file));
        if !entries(&dir)?.iter().all(is_allowed) {
            return Ok(false);
        }
    }
    Ok(true)
}
