//! The admin port's pages, with no socket.

use baton_tuning::Cluster;

use super::http::respond;
use super::{LoadProgress, NodeMetrics};

/// The pages of a node that has just started.
pub struct AdminPages(NodeMetrics);

impl AdminPages {
    /// While it is loading, it has read none of its files.
    pub fn new(cluster: &Cluster, is_loading: bool) -> Self {
        let loading = LoadProgress::new(cluster.shard_ids().map(|_| 1));
        if !is_loading {
            loading.finish();
        }
        Self(NodeMetrics::new(cluster, cluster.nodes[0].id, loading))
    }

    /// The response to all that has arrived, or `None` while the request is incomplete.
    pub fn respond(&self, request: &[u8]) -> Option<String> {
        respond(request, &self.0)
    }
}
