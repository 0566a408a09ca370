//! Where a cluster's nodes are, and what a caller says to them.

use baton_transport::{ClusterId, Disk, Hello, Levels, Service};
use baton_tuning::{Cluster, NodeId, Security, ShardId};

/// What this build supports. Only nodes hold a level back.
pub(crate) const LEVELS: Levels = Levels::new(2, 2);

/// The part of a cluster file that callers need.
#[derive(Clone, Debug)]
pub(crate) struct Endpoints {
    pub name: String,
    pub shards: u16,
    pub nodes: Vec<(NodeId, String)>,
    pub security: Security,
}

impl Endpoints {
    pub fn of(cluster: &Cluster) -> Self {
        let nodes = cluster.nodes.iter();
        Self {
            name: cluster.name.clone(),
            shards: cluster.shards,
            security: cluster.security.clone(),
            nodes: nodes
                .map(|it| (it.id, it.address.as_str().into()))
                .collect(),
        }
    }

    pub fn ids(&self) -> impl Iterator<Item = NodeId> {
        self.nodes.iter().map(|&(id, _)| id)
    }

    pub fn has(&self, node: NodeId) -> bool {
        self.ids().any(|id| id == node)
    }

    pub fn address(&self, node: NodeId) -> &str {
        let listed = self.nodes.iter().find(|(id, _)| *id == node);
        &listed.expect("only listed nodes are dialled").1
    }

    pub fn hello(
        &self,
        cluster_id: Option<ClusterId>,
        node: NodeId,
        service: Service,
        shard: ShardId,
    ) -> Hello {
        Hello {
            cluster: self.name.clone(),
            cluster_id,
            shards: self.shards,
            from: None,
            disk: Disk::default(),
            to: node.get(),
            service,
            shard: shard.get(),
        }
    }
}
