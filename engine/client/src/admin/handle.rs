//! An operator's view of a cluster, and moving its coordinators.

use std::sync::OnceLock;
use std::time::Duration;

use baton_core::protocol::{Request, Response, ShardStatus};
use baton_tuning::{Budget, Cluster, NodeId, ShardId};

use super::error::AdminError;
use super::fanout::{Fanout, Retry};
use crate::security::{Caller, Role};

pub(super) const STATUS_TIMEOUT: Duration = Duration::from_secs(1);
const TRANSFER_TIMEOUT: Duration = Duration::from_secs(5);

/// Administers a cluster. Its calls block, and it holds no connection between them.
#[derive(Clone, Debug)]
pub struct Admin {
    pub(super) cluster: Cluster,
    pub(super) timeout: Option<Duration>,
    /// As of the first call that found the files. Later ones read them again.
    caller: OnceLock<Caller>,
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

impl Admin {
    /// An administrator with the default timeouts.
    pub fn new(cluster: &Cluster) -> Self {
        Self {
            cluster: cluster.clone(),
            timeout: None,
            caller: OnceLock::new(),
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
        self.statuses(&Vec::from_iter(self.ids()), Request::Status)
    }

    /// One node's shards, in order.
    pub fn node_status(&self, node: NodeId) -> Result<Vec<ShardStatus>, AdminError> {
        self.check_node(node)?;
        self.statuses(&[node], Request::Status).remove(0).shards
    }

    /// Makes node `to` the coordinator of `shard`, or of all shards, and returns when it is.
    ///
    /// It keeps trying until the timeout. After an error, some shards may have moved, or may yet.
    pub fn transfer(&self, to: NodeId, shard: Option<ShardId>) -> Result<(), AdminError> {
        self.check_node(to)?;
        let targets = match shard {
            None => self.shards_of(to).collect(),
            Some(shard) => self.check_shard(shard).map(|()| vec![(to, shard)])?,
        };
        let fanout = Fanout {
            request: Request::TakeOver,
            accept: |response| (response == Response::Coordinating).then_some(()),
            timeout: self.timeout.unwrap_or(TRANSFER_TIMEOUT),
            retry: Retry::UntilTimeout,
        };
        self.run(&fanout, &targets).into_iter().collect()
    }

    /// Sets the recovery budget of one node, or of all, until each restarts. It returns what each
    /// has answered: a node with an error may have kept its budget.
    pub fn set_budget(
        &self,
        node: Option<NodeId>,
        budget: Budget,
    ) -> Result<Vec<NodeStatus>, AdminError> {
        node.map_or(Ok(()), |node| self.check_node(node))?;
        let nodes = node.map_or_else(|| self.ids().collect(), |node| vec![node]);
        Ok(self.statuses(&nodes, Request::SetBudget(budget)))
    }

    fn statuses(&self, nodes: &[NodeId], request: Request) -> Vec<NodeStatus> {
        let targets = Vec::from_iter(nodes.iter().flat_map(|&node| self.shards_of(node)));
        let fanout = Fanout {
            request,
            accept: Response::into_status,
            timeout: self.timeout.unwrap_or(STATUS_TIMEOUT),
            retry: Retry::Never,
        };
        let results = self.run(&fanout, &targets);
        let by_node = results.chunks(self.cluster.shards.into());
        let status = |(&id, shards): (_, &[_])| NodeStatus {
            id,
            shards: shards.iter().cloned().collect(),
        };
        nodes.iter().zip(by_node).map(status).collect()
    }

    /// Gives one result for each of `targets`.
    pub(super) fn run<T>(
        &self,
        fanout: &Fanout<T>,
        targets: &[(NodeId, ShardId)],
    ) -> Vec<Result<T, AdminError>> {
        let results = self.caller().and_then(|caller| {
            let results = fanout.run(&self.cluster, caller, targets);
            results.map_err(|error| AdminError::Local(error.to_string()))
        });
        results.unwrap_or_else(|error| targets.iter().map(|_| Err(error.clone())).collect())
    }

    pub(super) fn caller(&self) -> Result<Caller, AdminError> {
        if let Some(mut caller) = self.caller.get().cloned() {
            caller.reload();
            return Ok(caller);
        }
        let read = Caller::new(Role::Admin, &self.cluster.security);
        let read = read.map_err(|error| AdminError::Credentials(error.to_string()))?;
        Ok(self.caller.get_or_init(|| read).clone())
    }

    pub(super) fn ids(&self) -> impl Iterator<Item = NodeId> {
        self.cluster.nodes.iter().map(|node| node.id)
    }

    fn shards_of(&self, node: NodeId) -> impl Iterator<Item = (NodeId, ShardId)> {
        self.cluster.shard_ids().map(move |shard| (node, shard))
    }

    pub(super) fn check_shard(&self, shard: ShardId) -> Result<(), AdminError> {
        let shards = self.cluster.shards;
        (shard.get() < shards)
            .then_some(())
            .ok_or(AdminError::NoSuchShard { shard, shards })
    }

    fn check_node(&self, node: NodeId) -> Result<(), AdminError> {
        let known = self.cluster.node(node).is_ok();
        known.then_some(()).ok_or(AdminError::NoSuchNode(node))
    }
}
