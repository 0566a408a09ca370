//! An operator's view of a cluster, and moving its coordinators.

mod backup;
mod calls;
mod members;

use std::sync::OnceLock;
use std::time::Duration;

use baton_netio::Credentials;
use baton_tuning::{Budget, Cluster, NodeId, ShardId};

use super::network::Directory;
use crate::ShardStatus;
use crate::security::admin_credentials;
use baton_core::protocol::{Request, Response};
use calls::{Errand, Retry};
pub(crate) use members::Progress;

const STATUS_TIMEOUT: Duration = Duration::from_secs(1);
const TRANSFER_TIMEOUT: Duration = Duration::from_secs(5);

/// Administers a cluster. Its calls block, and it holds no connection between them.
#[derive(Clone, Debug)]
pub struct Admin {
    directory: Directory,
    timeout: Option<Duration>,
    /// Read at the first call that finds the files.
    credentials: OnceLock<Credentials>,
}

/// What one node said, or why it said nothing.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct NodeStatus {
    /// Which node.
    pub id: NodeId,
    /// Its shards, in order.
    pub shards: Result<Vec<ShardStatus>, AdminError>,
}

/// Why an administrative call failed.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
pub enum AdminError {
    /// The node cannot be reached, or did not answer in time.
    #[error("node {node} is down: {reason}")]
    #[non_exhaustive]
    Down {
        /// Which node.
        node: NodeId,
        /// What the attempt ran into.
        reason: String,
    },
    /// The node is up, and waits for the other founders.
    #[error("node {node} is waiting for the other founders; start every node of the cluster file")]
    #[non_exhaustive]
    NotFounded {
        /// Which node.
        node: NodeId,
    },
    /// What listens at the node's address does not accept this caller.
    #[error("node {node} refused the connection: {reason}")]
    #[non_exhaustive]
    Refused {
        /// Which node.
        node: NodeId,
        /// The reason that it gave.
        reason: String,
    },
    /// The node is up, and did not do what it was asked.
    #[error("node {node} failed on shard {shard}: {reason}")]
    #[non_exhaustive]
    Failed {
        /// Which node.
        node: NodeId,
        /// The first shard that failed.
        shard: ShardId,
        /// Why.
        reason: String,
    },
    /// The cluster file has no such node.
    #[error("the cluster file has no node {0}")]
    NoSuchNode(NodeId),
    /// The cluster has no such shard.
    #[error("there is no shard {shard}; ask for one below {shards}")]
    #[non_exhaustive]
    NoSuchShard {
        /// The shard that was asked for.
        shard: ShardId,
        /// The cluster's shard count.
        shards: u16,
    },
    /// The secret or the authority cannot be read on this host.
    #[error("{0}")]
    Credentials(String),
    /// This process cannot wait on sockets.
    #[error("cannot wait on sockets: {0}; check this process's limit on open files")]
    Local(String),
}

impl Admin {
    /// An administrator with the default timeouts.
    pub fn new(cluster: &Cluster) -> Self {
        Self {
            directory: Directory::of(cluster),
            timeout: None,
            credentials: OnceLock::new(),
        }
    }

    /// How long a call may take. The default is 1 s for a status, and 5 s for a transfer.
    #[must_use]
    pub fn timeout(mut self, timeout: Duration) -> Self {
        self.timeout = Some(timeout);
        self
    }

    /// Every node's status, in the order of the cluster file. All are asked at
    /// once, so that any number of dead ones cost one timeout.
    pub fn status(&self) -> Vec<NodeStatus> {
        self.statuses(&Vec::from_iter(self.directory.ids()), Request::Status)
    }

    /// One node's shards, in order.
    pub fn node_status(&self, node: NodeId) -> Result<Vec<ShardStatus>, AdminError> {
        self.check_node(node)?;
        self.statuses(&[node], Request::Status).remove(0).shards
    }

    /// Sets the recovery budget of one node, or of all, until each restarts.
    pub(crate) fn set_budget(
        &self,
        node: Option<NodeId>,
        budget: Budget,
    ) -> Result<Vec<NodeStatus>, AdminError> {
        node.map_or(Ok(()), |node| self.check_node(node))?;
        let nodes = self
            .directory
            .ids()
            .filter(|&id| node.is_none_or(|node| node == id));
        Ok(self.statuses(&Vec::from_iter(nodes), Request::SetBudget(budget)))
    }

    /// Makes node `to` the coordinator of `shard`, or of all shards, and returns when it is.
    ///
    /// It keeps trying until the timeout. After an error, some shards may have moved, or may yet.
    pub fn transfer(&self, to: NodeId, shard: Option<ShardId>) -> Result<(), AdminError> {
        self.check_node(to)?;
        let shards = self.directory.shards;
        let targets = match shard {
            None => self.shards_of(to).collect(),
            Some(shard) if shard.get() < shards => vec![(to, shard)],
            Some(shard) => return Err(AdminError::NoSuchShard { shard, shards }),
        };
        let errand = Errand {
            request: Request::TakeOver,
            accept: |response| (response == Response::Coordinating).then_some(()),
            timeout: self.timeout.unwrap_or(TRANSFER_TIMEOUT),
            retry: Retry::UntilTimeout,
        };
        errand.run(self, &targets).into_iter().collect()
    }

    fn statuses(&self, nodes: &[NodeId], request: Request) -> Vec<NodeStatus> {
        let targets = Vec::from_iter(nodes.iter().flat_map(|&node| self.shards_of(node)));
        let errand = Errand {
            request,
            accept: |response| match response {
                Response::Status(status) => Some(*status),
                _ => None,
            },
            timeout: self.timeout.unwrap_or(STATUS_TIMEOUT),
            retry: Retry::Never,
        };
        let results = errand.run(self, &targets);
        let by_node = results.chunks(self.directory.shards.into());
        let status = |(&id, shards): (_, &[_])| NodeStatus {
            id,
            shards: shards.iter().cloned().collect(),
        };
        nodes.iter().zip(by_node).map(status).collect()
    }

    fn credentials(&self) -> Result<Credentials, AdminError> {
        if let Some(known) = self.credentials.get() {
            return Ok(known.clone());
        }
        let read = admin_credentials(&self.directory.security);
        let read = read.map_err(|error| AdminError::Credentials(error.to_string()))?;
        Ok(self.credentials.get_or_init(|| read).clone())
    }

    fn shards_of(&self, node: NodeId) -> impl Iterator<Item = (NodeId, ShardId)> {
        (0..self.directory.shards).map(move |shard| (node, ShardId::new(shard)))
    }

    fn check_node(&self, node: NodeId) -> Result<(), AdminError> {
        let known = self.directory.has(node);
        known.then_some(()).ok_or(AdminError::NoSuchNode(node))
    }
}
