//! What a client or an administrator says to a node.

use baton_core::Level;
use baton_transport::{ClusterId, Disk, Hello, Levels, Service};
use baton_tuning::{Cluster, NodeId, ShardId};

/// What this build supports. Only nodes hold a level back.
pub(crate) const LEVELS: Levels = Levels::new(Level::LATEST.0, Level::LATEST.0);

pub(crate) fn address(cluster: &Cluster, node: NodeId) -> &str {
    let node = cluster.node(node).expect("only listed nodes are dialled");
    node.address.as_str()
}

pub(crate) fn hello(
    cluster: &Cluster,
    cluster_id: Option<ClusterId>,
    node: NodeId,
    service: Service,
    shard: ShardId,
) -> Hello {
    Hello {
        cluster: cluster.name.clone(),
        cluster_id,
        shards: cluster.shards,
        from: None,
        disk: Disk::default(),
        to: node.get(),
        service,
        shard: shard.get(),
    }
}
