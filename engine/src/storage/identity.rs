//! Whose a data directory is, and how far it has come in founding its cluster.

use std::path::Path;

use baton_core::founding::{DiskId, Roster, SourceId, Stage};
use baton_core::protocol::{Disk, is_member_list};
use baton_core::{Level, Options, Version};
use baton_netio::ClusterId;
use baton_tuning::{Cluster, NodeId, ShardId};

use super::error::StorageError;
use super::fields::{Fields, begin, seal};

const MAGIC: &[u8; 8] = b"BATONDIR";
const VERSION: u16 = 1;

/// How a directory came to belong to its cluster.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Origin {
    Founder,
    /// It was added to this running cluster. It knows no founders, and founds nothing.
    Joiner(ClusterId),
    /// A founder that began with the state of this source.
    Restored(SourceId),
}

/// The contents of the identity file.
#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) struct Identity {
    /// The cluster's name.
    pub name: String,
    pub node: NodeId,
    pub disk: DiskId,
    pub shards: u16,
    /// The nodes that the cluster began with, rising.
    pub founders: Vec<NodeId>,
    pub stage: Stage,
    pub origin: Origin,
}

impl Identity {
    /// The cluster's identity, once it is founded.
    pub fn cluster_id(&self) -> Option<ClusterId> {
        let roster = match (self.origin, &self.stage) {
            (Origin::Joiner(cluster), _) => return Some(cluster),
            (_, Stage::Founded(roster)) => roster,
            _ => return None,
        };
        let mut bytes = Vec::new();
        self.put_cluster(&mut bytes);
        bytes.extend(roster.0.iter().flat_map(|(_, disk)| disk.0));
        Some(ClusterId(xxhash_rust::xxh3::xxh3_128(&bytes)))
    }

    /// What it was restored from, if it was.
    pub fn source(&self) -> Option<SourceId> {
        match self.origin {
            Origin::Restored(source) => Some(source),
            Origin::Founder | Origin::Joiner(_) => None,
        }
    }

    /// What the membership knows this disk as.
    pub fn member_disk(&self) -> Disk {
        match self.origin {
            Origin::Founder | Origin::Restored(_) => Disk::Founder,
            Origin::Joiner(_) => Disk::Joined(self.disk.0),
        }
    }

    /// What the replica of `shard` on this disk is told at its start.
    pub fn options(&self, cluster: &Cluster, shard: ShardId, seed: u64) -> Options {
        Options {
            me: self.node,
            disk: self.member_disk(),
            founders: self.founders.iter().copied().collect(),
            shard,
            shards: cluster.shards,
            may_idle: false,
            settings: cluster.settings.clone(),
            supported: Level::LATEST,
            machine: "",
            version: Version::FIRST,
            has_role: false,
            seed,
        }
    }

    fn put_cluster(&self, bytes: &mut Vec<u8>) {
        bytes.extend((self.name.len() as u16).to_le_bytes());
        bytes.extend(self.name.as_bytes());
        bytes.extend(self.shards.to_le_bytes());
        bytes.extend((self.founders.len() as u16).to_le_bytes());
        bytes.extend(self.founders.iter().flat_map(|id| id.get().to_le_bytes()));
    }

    pub(super) fn encode(&self) -> Vec<u8> {
        let mut bytes = begin(MAGIC, VERSION);
        bytes.extend(self.node.get().to_le_bytes());
        bytes.extend(self.disk.0);
        self.put_cluster(&mut bytes);
        bytes.push(match self.stage {
            Stage::Formatted => 0,
            Stage::Recorded(_) => 1,
            Stage::Founded(_) => 2,
        });
        if let Some(roster) = self.stage.roster() {
            bytes.extend(roster.0.iter().flat_map(|(_, disk)| disk.0));
        }
        match self.origin {
            Origin::Founder => bytes.push(0),
            Origin::Restored(source) => {
                bytes.push(2);
                bytes.extend(source.0.to_le_bytes());
            }
            Origin::Joiner(cluster) => {
                bytes.push(1);
                bytes.extend(cluster.0.to_le_bytes());
            }
        }
        seal(&[], &mut bytes);
        bytes
    }

    pub(super) fn decode(bytes: &[u8], path: &Path) -> Result<Self, StorageError> {
        let identity = Fields::open(MAGIC, VERSION, bytes, path)?.and_then(Self::from_fields);
        identity.ok_or_else(|| StorageError::DamagedIdentity { path: path.into() })
    }

    fn from_fields(mut fields: Fields<'_>) -> Option<Self> {
        let node = NodeId::new(fields.u16()?);
        let disk = DiskId(fields.array()?);
        let name = fields.text()?;
        let shards = fields.u16()?;
        let founders = (0..fields.u16()?).map(|_| fields.u16().map(NodeId::new));
        let founders: Vec<_> = founders.collect::<Option<_>>()?;
        let [stage] = fields.array()?;
        let mut roster = || {
            let entry = |&node| Some((node, DiskId(fields.array()?)));
            Some(Roster(founders.iter().map(entry).collect::<Option<_>>()?))
        };
        let stage = match stage {
            0 => Stage::Formatted,
            1 => Stage::Recorded(roster()?),
            2 => Stage::Founded(roster()?),
            _ => return None,
        };
        let origin = match fields.array()? {
            [0] => Origin::Founder,
            [2] => Origin::Restored(SourceId(u128::from_le_bytes(fields.array()?))),
            [1] => Origin::Joiner(ClusterId(u128::from_le_bytes(fields.array()?))),
            _ => return None,
        };
        let is_sound = fields.is_empty() && is_member_list(founders.iter().copied());
        is_sound.then_some(Self {
            origin,
            name,
            node,
            disk,
            shards,
            founders,
            stage,
        })
    }
}
