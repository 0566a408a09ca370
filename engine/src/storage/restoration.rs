//! A founder's directory while it is being filled from a backup.

use std::fs;
use std::path::{Path, PathBuf};

use baton_core::founding::SourceId;
use baton_tuning::{Cluster, NodeId, ShardId};
use baton_wal::{Options, Wal};

use super::data_dir::{lay_out, log_id};
use super::error::{Doing, StorageError};
use super::files::{self, Access, Lock};
use super::identity::{Identity, Origin};
use super::layout::{self, IDENTITY, IDENTITY_RESTORING};
use super::machine_file;
use super::snapshot::SnapshotStore;
use super::store_copy::StoreCopy;

/// Until it is finished, no node starts on the directory, and another restore may clear it.
#[derive(Debug)]
pub(crate) struct Restoration {
    root: PathBuf,
    identity: Identity,
    log_options: Options,
    _lock: Lock,
}

impl Restoration {
    pub fn begin(cluster: &Cluster, node: NodeId) -> Result<Self, StorageError> {
        let root = cluster.node(node)?.data.clone();
        files::create_dir(&root)?;
        let lock = Lock::take(&root, Access::ReadWrite)?;
        let leftovers = match layout::leftovers(&root) {
            Err(StorageError::RestoreUnfinished { .. }) => layout::shard_dirs(&root)?,
            leftovers => leftovers?,
        };
        files::create_file(&root.join(IDENTITY_RESTORING))?;
        files::sync_dir(&root)?;
        machine_file::remove(&root)?;
        for leftover in leftovers {
            fs::remove_dir_all(&leftover).doing("remove", &leftover)?;
        }
        Ok(Self {
            identity: lay_out(cluster, node, Origin::Founder)?,
            log_options: Options::default().segment_bytes(cluster.settings.log.segment_bytes),
            root,
            _lock: lock,
        })
    }

    pub fn snapshots(&self, shard: ShardId) -> SnapshotStore {
        let dir = layout::snapshot_dir(&self.root, shard);
        SnapshotStore::new(dir, shard, Access::ReadWrite)
    }

    /// Copies the state machine's directory `original`, to where another restore would clear it.
    pub fn copy_store(&self, shard: ShardId, original: &Path) -> Result<StoreCopy, StorageError> {
        StoreCopy::new(
            original,
            layout::shard_dir(&self.root, shard).join(layout::MACHINE_COPY),
        )
    }

    /// Durably adds a record to `shard`'s log.
    pub fn append(&self, shard: ShardId, parts: &[&[u8]]) -> Result<(), StorageError> {
        let dir = layout::wal_dir(&self.root, shard);
        let id = log_id(self.identity.disk, shard);
        let mut wal = Wal::open(&dir, id, self.log_options, |_, _| {})?;
        wal.append(parts);
        Ok(wal.close()?)
    }

    /// One rename both gives the directory its identity and ends the leave to clear it.
    pub fn finish(mut self, source: SourceId, machine: Option<&str>) -> Result<(), StorageError> {
        machine.map_or(Ok(()), |name| machine_file::write(&self.root, name))?;
        self.identity.origin = Origin::Restored(source);
        let bytes = self.identity.encode();
        files::replace(&self.root, IDENTITY, IDENTITY_RESTORING, &bytes)
    }
}
