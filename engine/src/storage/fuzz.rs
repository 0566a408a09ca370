//! Snapshots, backups and identities, as bytes and with their errors as text.

#![expect(missing_docs, reason = "it is no interface")]

use std::io::{self, Read};
use std::path::Path;

use baton_core::founding::{DiskId, Roster, SourceId, Stage};
use baton_core::{Options, Slot, SnapshotId, Timestamp};
use baton_netio::ClusterId;
use baton_tuning::{Cluster, NodeId, ShardId};

use super::files::Access;
use super::identity::Origin;
use super::{Backup, Identity, Manifest, SnapshotStore, StorageError};

fn text(error: StorageError) -> String {
    error.to_string()
}

fn read_all(input: &mut dyn Read) -> io::Result<Vec<u8>> {
    let mut contents = Vec::new();
    input.read_to_end(&mut contents).map(|_| contents)
}

/// A shard's snapshot directory.
pub struct Snapshots(SnapshotStore);

impl Snapshots {
    pub fn new(dir: &Path, shard: ShardId) -> Self {
        Self(SnapshotStore::new(dir.into(), shard, Access::ReadWrite))
    }

    pub fn write(&self, slot: Slot, contents: &[u8]) -> Result<SnapshotId, String> {
        (self.0.write(slot, |output| output.write_all(contents))).map_err(text)
    }

    /// The newest snapshot's contents.
    pub fn load(&self) -> Result<Option<(SnapshotId, Vec<u8>)>, String> {
        self.0.load(read_all).map_err(text)
    }

    /// What a donor sends of the newest snapshot.
    pub fn send(&self, offset: u64, most_bytes: usize) -> Result<Option<Vec<u8>>, String> {
        let file = self.0.open_latest().map_err(text)?;
        let chunk = file.map(|file| file.read_at(offset, most_bytes));
        chunk.transpose().map_err(text)
    }

    /// Takes in a donor's file, and returns its contents.
    pub fn receive<'a>(
        &self,
        id: SnapshotId,
        mut chunks: impl Iterator<Item = &'a [u8]>,
    ) -> Result<Vec<u8>, String> {
        let mut incoming = self.0.receive(id).map_err(text)?;
        (chunks.try_for_each(|chunk| incoming.append(chunk))).map_err(text)?;
        incoming.finish(read_all).map_err(text)
    }
}

/// A backup whose manifest has been accepted.
pub struct OpenBackup(Backup);

impl OpenBackup {
    pub fn new(root: &Path) -> Result<Self, String> {
        Backup::open(root).map(Self).map_err(text)
    }

    pub fn encode_manifest(&self) -> Vec<u8> {
        self.0.manifest.encode()
    }

    pub fn snapshots(&self) -> &[SnapshotId] {
        &self.0.manifest.snapshots
    }

    pub fn load(&self, shard: ShardId) -> Result<Vec<u8>, String> {
        self.0.load(shard, read_all).map_err(text)
    }
}

/// The manifest of a backup of these snapshots.
pub fn sample_manifest(snapshots: &[SnapshotId]) -> Vec<u8> {
    let manifest = Manifest {
        name: "orders".into(),
        cluster_id: ClusterId(7),
        began: Timestamp::from_millis(1 << 40),
        snapshots: snapshots.to_vec(),
    };
    manifest.encode()
}

/// An identity file that has been accepted.
pub struct OpenIdentity(Identity);

impl OpenIdentity {
    pub fn new(bytes: &[u8], path: &Path) -> Result<Self, String> {
        Identity::decode(bytes, path).map(Self).map_err(text)
    }

    pub fn encode(&self) -> Vec<u8> {
        self.0.encode()
    }

    pub fn founders(&self) -> &[NodeId] {
        &self.0.founders
    }

    /// What the first shard's replica would be told.
    pub fn options(&self, cluster: &Cluster) -> Options {
        self.0.options(cluster, ShardId::new(0), 0)
    }
}

/// An identity file of each stage and each origin.
pub fn sample_identities() -> Vec<Vec<u8>> {
    let founders = [1, 2, 3].map(NodeId::new);
    let roster = Roster(founders.map(|id| (id, DiskId([id.get() as u8; 16]))).into());
    let kinds = [
        (Stage::Formatted, Origin::Founder, &founders[..]),
        (Stage::Recorded(roster.clone()), Origin::Founder, &founders),
        (
            Stage::Founded(roster),
            Origin::Restored(SourceId(9)),
            &founders,
        ),
        (Stage::Formatted, Origin::Joiner(ClusterId(7)), &[]),
    ];
    let identity = |(stage, origin, founders): (_, _, &[NodeId])| Identity {
        name: "orders".into(),
        node: NodeId::new(2),
        disk: DiskId([2; 16]),
        shards: 2,
        founders: founders.to_vec(),
        stage,
        origin,
    };
    kinds.map(|kind| identity(kind).encode()).into()
}
