//! Founding a cluster, on a real disk and network. [`baton_core::founding`] decides each step.

mod error;
mod poller;
#[cfg(test)]
mod tests;

use std::collections::BTreeSet;
use std::io::Write;
use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};

use baton_core::founding::{FounderState, decide};
use baton_netio::{Accepted, ClusterId, Credentials, Levels, encode};
use baton_tuning::{Cluster, Node, NodeId};

pub(crate) use self::error::FoundingError;
use self::poller::Poller;
use crate::storage::DataDir;

/// One node's part in founding its cluster.
pub(crate) struct Founding {
    data: Arc<DataDir>,
    peers: Vec<Node>,
    credentials: Credentials,
    levels: Levels,
    /// The peers that have asked since `run` last looked: a sign that they are up.
    callers: Mutex<BTreeSet<NodeId>>,
}

impl Founding {
    pub fn new(
        cluster: &Cluster,
        data: Arc<DataDir>,
        credentials: Credentials,
        levels: Levels,
    ) -> Self {
        let me = data.identity().node;
        let peers = cluster.nodes.iter().filter(|node| node.id != me);
        Self {
            data,
            peers: peers.cloned().collect(),
            credentials,
            levels,
            callers: Mutex::default(),
        }
    }

    /// The cluster's identity, once this node is durably founded.
    pub fn cluster_id(&self) -> Option<ClusterId> {
        self.data.identity().cluster_id()
    }

    /// Blocks until this node is founded, or `stop` is set. Only one thread may run it.
    pub fn run(&self, stop: &AtomicBool) -> Result<Option<ClusterId>, FoundingError> {
        if let Some(id) = self.cluster_id() {
            return Ok(Some(id));
        }
        let identity = self.data.identity();
        let mut poller = Poller::start(&identity, &self.peers, &self.credentials, self.levels)?;
        while !stop.load(Ordering::Acquire) {
            let own = self.report();
            let refuse = |conflict| FoundingError::from_conflict(conflict, &own, self.data.path());
            if let Some(stage) = decide(&own, &poller.reports).map_err(refuse)? {
                self.data.advance(stage)?;
            } else {
                let callers = std::mem::take(&mut *self.callers());
                poller.wait(&own, &callers)?;
            }
            if let Some(id) = self.cluster_id() {
                tracing::info!(cluster_id = %id, "the cluster is founded");
                return Ok(Some(id));
            }
        }
        Ok(None)
    }

    /// Tells a caller how far this node has come, without blocking.
    pub fn answer(&self, mut accepted: Accepted) {
        // A new socket's buffer takes so small a frame whole. If it does not, the caller asks again.
        let _ = accepted.stream.write_all(encode(&self.report()).as_bytes());
        let is_caller = |peer: &&Node| accepted.hello.from == Some(peer.id.get());
        let caller = self.peers.iter().find(is_caller);
        self.callers().extend(caller.map(|peer| peer.id));
    }

    fn report(&self) -> FounderState {
        let identity = self.data.identity();
        FounderState {
            source: identity.source(),
            node: identity.node,
            disk: identity.disk,
            founders: identity.founders,
            stage: identity.stage,
        }
    }

    fn callers(&self) -> MutexGuard<'_, BTreeSet<NodeId>> {
        self.callers.lock().unwrap_or_else(PoisonError::into_inner)
    }
}
