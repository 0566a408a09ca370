//! Who calls, for what, and whether they may.

use std::fmt;

use crate::Refusal;

/// A cluster's identity, drawn when it is founded. It tells apart clusters of the same name.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, PartialOrd, Ord)]
pub struct ClusterId(pub u128);

impl fmt::Display for ClusterId {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{:032x}", self.0)
    }
}

/// The identity of a node's data directory. A caller that is no node has the default, all zeros.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash)]
pub struct Disk(pub [u8; 16]);

impl Disk {
    /// What a client says in place of one, if it only reads the node's own replica.
    pub const LOCAL_READER: Self = Self(*b"local reads only");
}

/// What a connection is for.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum Service {
    /// One shard's live traffic between two nodes.
    Peer = 1,
    /// Bulk transfer between two nodes.
    Recovery = 2,
    /// A client's requests to one shard.
    Client = 3,
    /// An operator's commands.
    Admin = 4,
    /// New nodes agreeing on the cluster's identity.
    Founding = 5,
    /// An operator's transfer of snapshots.
    Backup = 6,
}

/// The caller's half of the handshake.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Hello {
    /// The cluster's name, of at most [`MAX_CLUSTER_NAME_BYTES`](crate::MAX_CLUSTER_NAME_BYTES).
    pub cluster: String,
    /// The cluster's identity, if the caller knows it.
    pub cluster_id: Option<ClusterId>,
    /// How many shards the caller takes the cluster to have.
    pub shards: u16,
    /// The calling node, if the caller is one.
    pub from: Option<u16>,
    /// The calling node's disk.
    pub disk: Disk,
    /// The node that the caller means to reach.
    pub to: u16,
    /// What the connection is for.
    pub service: Service,
    /// The shard that it is for; 0 for a service of the whole node.
    pub shard: u16,
}

impl Hello {
    /// That of a client which knows only an address, and asks what the cluster is.
    pub fn discovery() -> Self {
        Self {
            cluster: String::new(),
            cluster_id: None,
            shards: 0,
            from: None,
            disk: Disk::default(),
            to: 0,
            service: Service::Client,
            shard: 0,
        }
    }

    /// Whether it is [that one](Self::discovery).
    pub fn is_discovery(&self) -> bool {
        *self == Self::discovery()
    }
}

/// The node's half of a handshake that succeeded.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Welcome {
    /// The cluster's identity, once it is founded.
    pub cluster_id: Option<ClusterId>,
    /// The node's disk.
    pub disk: Disk,
}

/// What a listening node knows of itself.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Local {
    /// The cluster's name.
    pub cluster: String,
    /// `None` until the cluster is founded.
    pub cluster_id: Option<ClusterId>,
    /// The cluster's shard count.
    pub shards: u16,
    /// This node.
    pub node: u16,
    /// This node's disk.
    pub disk: Disk,
    /// The nodes that may call as peers.
    pub peers: Vec<u16>,
}

impl Local {
    /// Decides whether `hello` is meant for this node, and comes from someone that it serves.
    pub fn check(&self, hello: &Hello) -> Result<Welcome, Refusal> {
        if !hello.is_discovery() {
            self.check_destination(hello)?;
        }
        self.check_caller(hello)?;
        let (cluster_id, disk) = (self.cluster_id, self.disk);
        Ok(Welcome { cluster_id, disk })
    }

    fn check_destination(&self, hello: &Hello) -> Result<(), Refusal> {
        if hello.cluster != self.cluster {
            let cluster = self.cluster.clone();
            return Err(Refusal::WrongCluster { cluster });
        }
        if hello.to != self.node {
            let (node, wanted) = (self.node, hello.to);
            return Err(Refusal::WrongNode { node, wanted });
        }
        if hello.shards != self.shards {
            let (node, caller) = (self.shards, hello.shards);
            return Err(Refusal::WrongShards { node, caller });
        }
        if hello.shard >= self.shards {
            let (shard, shards) = (hello.shard, self.shards);
            return Err(Refusal::NoSuchShard { shard, shards });
        }
        Ok(())
    }

    fn check_caller(&self, hello: &Hello) -> Result<(), Refusal> {
        if hello.service != Service::Founding && self.cluster_id.is_none() {
            return Err(Refusal::NotFounded);
        }
        let same_id = hello.cluster_id == self.cluster_id;
        let is_peer = hello.from.is_some_and(|node| self.peers.contains(&node));
        let is_other_node = hello.from.is_some_and(|id| ![0, self.node].contains(&id));
        let (id_fits, caller_fits) = match hello.service {
            // Members come and go, and one may call before this node has heard of it.
            Service::Peer | Service::Recovery => (same_id, is_other_node),
            Service::Client | Service::Admin | Service::Backup => {
                (same_id || hello.cluster_id.is_none(), true)
            }
            Service::Founding => (true, is_peer),
        };
        if !caller_fits {
            return Err(Refusal::UnknownPeer);
        }
        if !id_fits {
            return Err(Refusal::WrongClusterId);
        }
        Ok(())
    }
}
