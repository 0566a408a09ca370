//! Formats a data directory, and opens it for the node that it belongs to.

use std::fs;
use std::path::{Path, PathBuf};
use std::sync::{Mutex, PoisonError};

use baton_core::founding::{DiskId, Stage};
use baton_netio::{ClusterId, MachineTag};
use baton_tuning::{Cluster, NodeId, ShardId};
use baton_wal::{LogId, Wal};

use super::error::{Doing, Mismatch, StorageError};
use super::files::{self, Access, Lock};
use super::identity::{Identity, Origin};
use super::identity_file::{self, load, save};
use super::snapshot::SnapshotStore;
use super::{layout, machine_file};

/// A formatted data directory, locked until this is dropped.
#[derive(Debug)]
pub(crate) struct DataDir {
    root: PathBuf,
    access: Access,
    /// Never ahead of the disk, and never locked while the disk is waited for.
    identity: Mutex<Identity>,
    /// Held while the identity file is replaced.
    advancing: Mutex<()>,
    snapshots: Vec<SnapshotStore>,
    _lock: Lock,
}

impl DataDir {
    /// Makes `node`'s directory, with a new disk id and an empty log for each shard.
    pub fn format(cluster: &Cluster, node: NodeId) -> Result<(), StorageError> {
        if cluster.settings.healing.rejoin_cluster.is_some() {
            return Err(StorageError::Pinned);
        }
        Self::format_as(cluster, node, Origin::Founder, None)
    }

    /// Formats `node`'s directory to join the running cluster `id`, which runs `machine`, unless that
    /// has been done: the directory may then be in use.
    pub fn format_joiner(
        cluster: &Cluster,
        node: NodeId,
        id: ClusterId,
        machine: Option<&str>,
    ) -> Result<Identity, StorageError> {
        let root = &cluster.node(node)?.data;
        let is_done = |found: &Identity| (found.origin, found.node) == (Origin::Joiner(id), node);
        if !load(root).is_ok_and(|found| is_done(&found)) {
            Self::format_as(cluster, node, Origin::Joiner(id), machine)?;
        }
        load(root)
    }

    fn format_as(
        cluster: &Cluster,
        node: NodeId,
        origin: Origin,
        machine: Option<&str>,
    ) -> Result<(), StorageError> {
        let root = &cluster.node(node)?.data;
        files::create_dir(root)?;
        let _lock = Lock::take(root, Access::ReadWrite)?;
        for leftover in layout::leftovers(root)? {
            fs::remove_dir_all(&leftover).doing("remove", &leftover)?;
        }
        machine.map_or(Ok(()), |name| machine_file::write(root, name))?;
        save(root, &lay_out(cluster, node, origin)?)
    }

    /// Opens `node`'s directory, if it was formatted for that node of this cluster. An empty one is
    /// formatted to rejoin the cluster, if the cluster file pins that.
    pub fn open(cluster: &Cluster, node: NodeId) -> Result<Self, StorageError> {
        let root = &cluster.node(node)?.data;
        let pinned = cluster.settings.healing.rejoin_cluster.map(ClusterId);
        let dir = match (Self::open_for(root, Access::ReadWrite), pinned) {
            (Err(StorageError::Unformatted { .. }), Some(id)) => {
                Self::format_as(cluster, node, Origin::Joiner(id), None)?;
                tracing::warn!("{root:?} was empty, and has been formatted to rejoin cluster {id}");
                Self::open_for(root, Access::ReadWrite)?
            }
            (opened, _) => opened?,
        };
        check_owner(&dir.root, dir.identity(), cluster, node)?;
        // The last process may have died between renaming the identity and syncing it.
        files::sync_dir(&dir.root)?;
        dir.mend_identity()?;
        if let Some(pinned) = pinned.filter(|&id| dir.identity().cluster_id() != Some(id)) {
            tracing::warn!(
                "`healing.rejoin_cluster` is {pinned}, which is not the cluster of {root:?}"
            );
        }
        Ok(dir)
    }

    /// Writes the identity's files anew, if one is damaged.
    pub fn mend_identity(&self) -> Result<(), StorageError> {
        self.access.check_writable(&self.root)?;
        let _advancing = self.advancing.lock();
        identity_file::mend(&self.root, &self.identity())
    }

    /// What [`Self::mend_identity`] would mend.
    #[cfg(feature = "server")]
    pub fn identity_damage(&self) -> Option<StorageError> {
        identity_file::damage(&self.root, &self.identity())
    }

    /// Opens any node's directory for inspection, unless that node is running.
    pub fn open_read_only(path: &Path) -> Result<Self, StorageError> {
        Self::open_for(path, Access::ReadOnly)
    }

    /// Fails unless `node`'s directory was formatted for it. The node may be running.
    #[cfg(feature = "server")]
    pub fn check_identity(cluster: &Cluster, node: NodeId) -> Result<(), StorageError> {
        let root = &cluster.node(node)?.data;
        check_owner(root, load(root)?, cluster, node)
    }

    fn open_for(root: &Path, access: Access) -> Result<Self, StorageError> {
        let lock = Lock::take(root, access)?;
        let identity = load(root)?;
        let store = |shard| SnapshotStore::new(layout::snapshot_dir(root, shard), shard, access);
        Ok(Self {
            root: root.to_owned(),
            access,
            snapshots: (0..identity.shards).map(ShardId::new).map(store).collect(),
            identity: Mutex::new(identity),
            advancing: Mutex::default(),
            _lock: lock,
        })
    }

    pub fn path(&self) -> &Path {
        &self.root
    }

    /// What the identity file durably says.
    pub fn identity(&self) -> Identity {
        let identity = self.identity.lock();
        identity.unwrap_or_else(PoisonError::into_inner).clone()
    }

    /// Durably takes founding's next step.
    ///
    /// # Panics
    ///
    /// If `stage` does not follow from the present one.
    pub fn advance(&self, stage: Stage) -> Result<(), StorageError> {
        self.access.check_writable(&self.root)?;
        let _advancing = self.advancing.lock();
        let old = self.identity();
        assert!(
            old.stage.may_become(&stage),
            "{old:?} cannot become {stage:?}"
        );
        let new = Identity { stage, ..old };
        save(&self.root, &new)?;
        *self.identity.lock().unwrap_or_else(PoisonError::into_inner) = new;
        Ok(())
    }

    pub fn wal_dir(&self, shard: ShardId) -> PathBuf {
        layout::wal_dir(&self.root, shard)
    }

    pub fn machine_dir(&self, shard: ShardId) -> PathBuf {
        layout::shard_dir(&self.root, shard).join(layout::MACHINE)
    }

    /// Whether it is of a `Machine`. If the name is lost, the directory that only those get tells.
    pub fn has_named_machine(&self) -> bool {
        let released = [MachineTag::TABLE, MachineTag::UNNAMED].map(MachineTag::name);
        match machine_file::read(&self.root) {
            Some(name) => !released.contains(&name.as_str()),
            None => self.machine_dir(ShardId::new(0)).exists(),
        }
    }

    /// The size of the files that `shard` is loaded from. Its last segments are only partly used.
    pub fn stored_bytes(&self, shard: ShardId) -> u64 {
        let dirs = [self.wal_dir(shard), layout::snapshot_dir(&self.root, shard)];
        let files = dirs.iter().flat_map(|dir| files::entries(dir)).flatten();
        let loaded = files.filter(|file| layout::is_segment(file) || layout::is_snapshot(file));
        loaded.flat_map(fs::metadata).map(|it| it.len()).sum()
    }

    /// Fails unless this process may write wherever a node does.
    #[cfg(feature = "server")]
    pub fn check_permissions(&self) -> Result<(), StorageError> {
        files::check_writable(&self.root)?;
        for shard in (0..self.identity().shards).map(ShardId::new) {
            // One that is missing is made again.
            let dirs = [layout::snapshot_dir(&self.root, shard), self.wal_dir(shard)];
            for dir in dirs
                .iter()
                .filter(|dir| !matches!(dir.try_exists(), Ok(false)))
            {
                files::check_writable(dir)?;
                let segments = files::entries(dir)?.into_iter();
                (segments.filter(|file| layout::is_segment(file) || layout::is_spare(file)))
                    .try_for_each(|file| files::check_writable(&file))?;
            }
        }
        Ok(())
    }

    pub fn log_id(&self, shard: ShardId) -> LogId {
        log_id(self.identity().disk, shard)
    }

    /// # Panics
    ///
    /// If the directory has no such shard.
    pub fn snapshots(&self, shard: ShardId) -> SnapshotStore {
        self.snapshots[usize::from(shard.get())].clone()
    }
}

fn check_owner(
    path: &Path,
    identity: Identity,
    cluster: &Cluster,
    node: NodeId,
) -> Result<(), StorageError> {
    use StorageError::{WrongCluster, WrongNode, WrongNodes, WrongShards};
    Mismatch::check(path, identity.name.clone(), cluster.name.clone()).map_err(WrongCluster)?;
    Mismatch::check(path, identity.node, node).map_err(WrongNode)?;
    Mismatch::check(path, identity.shards, cluster.shards).map_err(WrongShards)?;
    // Once the cluster runs, its log says who the members are.
    if identity.cluster_id().is_none() {
        Mismatch::check(path, identity.founders, node_ids(cluster)).map_err(WrongNodes)?;
    }
    Ok(())
}

/// Makes the shards of a new disk, and returns the identity that is yet to be saved.
pub(super) fn lay_out(
    cluster: &Cluster,
    node: NodeId,
    origin: Origin,
) -> Result<Identity, StorageError> {
    let root = &cluster.node(node)?.data;
    files::make_private(root)?;
    let disk = DiskId(files::random(root)?);
    for shard in cluster.shard_ids() {
        create_shard(root, disk, shard)?;
    }
    files::sync_dir(root)?;
    files::sync_parents(root)?;
    let founders = (origin == Origin::Founder).then(|| node_ids(cluster));
    Ok(Identity {
        name: cluster.name.clone(),
        node,
        disk,
        shards: cluster.shards,
        founders: founders.unwrap_or_default(),
        stage: Stage::Formatted,
        origin,
    })
}

fn node_ids(cluster: &Cluster) -> Vec<NodeId> {
    cluster.nodes.iter().map(|node| node.id).collect()
}

/// Ties a log to its disk and shard, so that one copied from elsewhere does not open.
pub(super) fn log_id(disk: DiskId, shard: ShardId) -> LogId {
    LogId(u128::from_be_bytes(disk.0) ^ u128::from(shard.get()))
}

fn create_shard(root: &Path, disk: DiskId, shard: ShardId) -> Result<(), StorageError> {
    let wal = layout::wal_dir(root, shard);
    files::create_dir(&wal)?;
    files::create_dir(&layout::snapshot_dir(root, shard))?;
    Wal::create(&wal, log_id(disk, shard))?;
    files::sync_dir(&layout::shard_dir(root, shard))
}
