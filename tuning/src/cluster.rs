//! A cluster, as its file or a program describes it.

use std::path::PathBuf;

use crate::{Address, ConfigError, Cores, NodeId, Profile, Security, Settings, ShardId, TlsFiles};

/// The contents of a cluster file, checked, and completed from its profile.
///
/// [`Cluster::builder`] makes one without a file, and [`Cluster::validate`] checks an edited one.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Cluster {
    /// The cluster's name, of 1 to 64 bytes.
    pub name: String,
    /// The profile that gave every setting which the file leaves out.
    pub profile: Profile,
    /// The number of shards, from 1 to 256.
    pub shards: u16,
    /// The nodes, sorted by id: 1, 3, 5 or 7, or an even number while membership changes.
    pub nodes: Vec<Node>,
    /// The settings in effect.
    pub settings: Settings,
    /// What callers must prove, and what is encrypted.
    pub security: Security,
    /// The file that this was loaded from, if any.
    pub file: Option<PathBuf>,
}

/// One `[[node]]` of a cluster file.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Node {
    /// The node's id.
    pub id: NodeId,
    /// Where peers and native clients reach it.
    pub address: Address,
    /// What it binds for them, if that is not `address`.
    pub listen: Option<Address>,
    /// Where Redis clients reach it.
    pub redis: Option<Address>,
    /// Where it serves metrics and health checks.
    pub admin: Option<Address>,
    /// Its data directory, resolved against the file's folder.
    pub data: PathBuf,
    /// The file's `[cores]`, with the node's own `cores` table on top.
    pub cores: Cores,
    /// The TLS files of `[security]`, with the node's own on top.
    pub tls: TlsFiles,
}

impl Node {
    /// What it binds for peers and native clients.
    pub fn listen_address(&self) -> &Address {
        self.listen.as_ref().unwrap_or(&self.address)
    }

    /// Every address that it binds, each with the key that sets it.
    #[doc(hidden)]
    pub fn listeners(&self) -> impl Iterator<Item = (&'static str, &Address)> {
        let native = self.listen.as_ref().map_or("address", |_| "listen");
        let listeners = [
            (native, Some(self.listen_address())),
            ("redis", self.redis.as_ref()),
            ("admin", self.admin.as_ref()),
        ];
        (listeners.into_iter()).filter_map(|(key, address)| Some((key, address?)))
    }
}

impl Cluster {
    /// The node with this id.
    pub fn node(&self, id: NodeId) -> Result<&Node, ConfigError> {
        let found = self.nodes.iter().find(|node| node.id == id);
        found.ok_or_else(|| ConfigError::UnknownNode {
            file: self.file.clone(),
            id,
            known: self.nodes.iter().map(|node| node.id).collect(),
        })
    }

    /// Every shard, in order.
    pub fn shard_ids(&self) -> impl Iterator<Item = ShardId> + use<> {
        (0..self.shards).map(ShardId::new)
    }
}
