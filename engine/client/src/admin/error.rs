//! What an administrative call can run into.

use baton_tuning::{NodeId, ShardId};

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
    /// The node is starting, and does not serve yet.
    #[error("node {node} is loading its data, and has read {percent}%")]
    #[non_exhaustive]
    Loading {
        /// Which node.
        node: NodeId,
        /// How much of its files it has read.
        percent: u8,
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
