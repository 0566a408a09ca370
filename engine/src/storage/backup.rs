//! A backup: one snapshot for each shard, its state machine's name, and a manifest that is written last.

use std::fs::{self, DirBuilder};
use std::io::{self, Read};
use std::os::unix::fs::DirBuilderExt;
use std::path::{Path, PathBuf};

use baton_core::founding::SourceId;
use baton_core::{Slot, SnapshotId, Timestamp};
use baton_netio::ClusterId;
use baton_tuning::ShardId;

use super::error::{Doing, StorageError};
use super::fields::{Fields, begin, seal};
use super::files::{self, Access, DIR_MODE};
use super::snapshot::SnapshotStore;
use super::{layout, machine_file};

const MAGIC: &[u8; 8] = b"BATONBAK";
const VERSION: u16 = 1;
const MANIFEST: &str = "manifest";
const MANIFEST_DRAFT: &str = "manifest.new";

/// What a backup holds.
#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) struct Manifest {
    /// The cluster's name.
    pub name: String,
    pub cluster_id: ClusterId,
    /// By the clock of the host that made it.
    pub began: Timestamp,
    /// By shard.
    pub snapshots: Vec<SnapshotId>,
}

impl Manifest {
    /// It covers the contents too: each block's checksum covers its snapshot's random tag.
    pub fn source_id(&self) -> SourceId {
        SourceId(xxhash_rust::xxh3::xxh3_128(&self.encode()))
    }

    pub(super) fn encode(&self) -> Vec<u8> {
        let mut bytes = begin(MAGIC, VERSION);
        bytes.extend((self.name.len() as u16).to_le_bytes());
        bytes.extend(self.name.as_bytes());
        bytes.extend(self.cluster_id.0.to_le_bytes());
        bytes.extend(self.began.as_millis().to_le_bytes());
        bytes.extend((self.snapshots.len() as u16).to_le_bytes());
        for id in &self.snapshots {
            let numbers = [id.slot.get(), id.bytes, id.tag];
            bytes.extend(numbers.map(u64::to_le_bytes).as_flattened());
        }
        seal(&[], &mut bytes);
        bytes
    }

    fn decode(bytes: &[u8], path: &Path) -> Result<Self, StorageError> {
        let manifest = Fields::open(MAGIC, VERSION, bytes, path)?.and_then(Self::from_fields);
        manifest.ok_or_else(|| damaged(path, "it fails its checks"))
    }

    fn from_fields(mut fields: Fields<'_>) -> Option<Self> {
        let name = fields.text()?;
        let cluster_id = ClusterId(u128::from_le_bytes(fields.array()?));
        let began = Timestamp::from_millis(fields.u64()?);
        let snapshots = (0..fields.u16()?).map(|_| {
            Some(SnapshotId {
                slot: Slot::new(fields.u64()?),
                bytes: fields.u64()?,
                tag: fields.u64()?,
            })
        });
        let snapshots = snapshots.collect::<Option<_>>()?;
        fields.is_empty().then_some(Self {
            name,
            cluster_id,
            began,
            snapshots,
        })
    }
}

/// A backup that is being made. Dropping it unfinished removes its directory.
#[derive(Debug)]
pub(crate) struct BackupDraft {
    root: PathBuf,
    is_finished: bool,
}

impl BackupDraft {
    /// Makes the directory `root`, which must not exist.
    pub fn create(root: &Path) -> Result<Self, StorageError> {
        let parent = root.parent().filter(|it| !it.as_os_str().is_empty());
        parent.map_or(Ok(()), files::create_dir)?;
        match DirBuilder::new().mode(DIR_MODE).create(root) {
            Err(cause) if cause.kind() == io::ErrorKind::AlreadyExists => {
                return Err(StorageError::BackupExists { path: root.into() });
            }
            made => made.doing("create", root)?,
        }
        let draft = Self {
            root: root.into(),
            is_finished: false,
        };
        files::create_file(&root.join(MANIFEST_DRAFT))?;
        Ok(draft)
    }

    /// Makes room for `shard`'s snapshot.
    pub fn add(&self, shard: ShardId) -> Result<SnapshotStore, StorageError> {
        let dir = snapshot_dir(&self.root, shard);
        files::create_dir(&dir)?;
        Ok(SnapshotStore::new(dir, shard, Access::ReadWrite))
    }

    /// Makes it a backup. The snapshots must have been published.
    pub fn finish(
        mut self,
        manifest: &Manifest,
        machine: Option<&str>,
    ) -> Result<(), StorageError> {
        machine.map_or(Ok(()), |name| machine_file::write(&self.root, name))?;
        files::sync_dir(&self.root)?;
        files::sync_parents(&self.root)?;
        files::replace(&self.root, MANIFEST, MANIFEST_DRAFT, &manifest.encode())?;
        self.is_finished = true;
        Ok(())
    }
}

impl Drop for BackupDraft {
    fn drop(&mut self) {
        if !self.is_finished {
            // Whatever stays is no backup without its manifest.
            _ = fs::remove_dir_all(&self.root);
        }
    }
}

/// A finished backup. It is only read.
#[derive(Debug)]
pub(crate) struct Backup {
    root: PathBuf,
    pub manifest: Manifest,
    /// The name of its state machine. The first release records none.
    pub machine: Option<String>,
}

impl Backup {
    /// Whether `root` holds a backup or part of one, and so is no data directory.
    pub fn is_at(root: &Path) -> bool {
        let first = snapshot_dir(root, ShardId::new(0));
        root.join(MANIFEST).exists() || root.join(MANIFEST_DRAFT).exists() || first.exists()
    }

    pub fn open(root: &Path) -> Result<Self, StorageError> {
        let path = root.join(MANIFEST);
        match fs::read(&path) {
            Err(cause) if cause.kind() == io::ErrorKind::NotFound => {
                Err(StorageError::BackupUnfinished { path: root.into() })
            }
            _ if machine_file::is_damaged(root) => {
                Err(damaged(&root.join(layout::MACHINE), "it fails its checks"))
            }
            bytes => Ok(Self {
                machine: machine_file::read(root),
                manifest: Manifest::decode(&bytes.doing("read", &path)?, &path)?,
                root: root.into(),
            }),
        }
    }

    pub fn path(&self) -> &Path {
        &self.root
    }

    /// Streams `shard`'s snapshot to `read`, and verifies all of it.
    pub fn load<T>(
        &self,
        shard: ShardId,
        read: impl FnOnce(&mut dyn Read) -> io::Result<T>,
    ) -> Result<T, StorageError> {
        let dir = snapshot_dir(&self.root, shard);
        let expected = self.manifest.snapshots[usize::from(shard.get())];
        let store = SnapshotStore::new(dir.clone(), shard, Access::ReadOnly);
        let loaded = dir.exists().then(|| store.load(read));
        match loaded.unwrap_or(Ok(None)) {
            Ok(Some((id, value))) if id == expected => Ok(value),
            Ok(None) => Err(damaged(&dir, "its snapshot is missing")),
            Ok(Some(_)) | Err(StorageError::WrongSnapshot { .. }) => {
                Err(damaged(&dir, "its snapshot is not the one in the manifest"))
            }
            Err(StorageError::DamagedSnapshot { path, offset }) => Err(damaged(
                &path,
                format!("it fails its checks at offset {offset}"),
            )),
            Err(error) => Err(error),
        }
    }
}

fn snapshot_dir(root: &Path, shard: ShardId) -> PathBuf {
    root.join(format!("snapshot-{:03}", shard.get()))
}

fn damaged(path: &Path, fault: impl Into<String>) -> StorageError {
    StorageError::DamagedBackup {
        path: path.into(),
        fault: fault.into(),
    }
}
