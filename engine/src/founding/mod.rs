//! How freshly formatted nodes become one cluster, and why a wiped node stays out of it.
//!
//! Each founder learns the others' disk ids and records that roster, once and for ever. It is
//! founded, and may vote, when it knows that every disk of the roster has recorded the same. A
//! second cluster would need every founder's consent, which no surviving disk can give.

mod decision;
mod error;
mod inquiry;
#[cfg(test)]
mod tests;

use std::collections::BTreeSet;
use std::io::Write;
use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};

use baton_netio::{Accepted, ClusterId, Credentials, Levels, encode};
use baton_tuning::{Cluster, Node, NodeId};

use self::decision::{Report, decide};
pub(crate) use self::error::FoundingError;
use self::inquiry::Inquiry;
use crate::runtime::own_levels;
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
    pub fn new(cluster: &Cluster, data: Arc<DataDir>, credentials: Credentials) -> Self {
        let me = data.identity().node;
        let peers = cluster.nodes.iter().filter(|node| node.id != me);
        Self {
            data,
            peers: peers.cloned().collect(),
            credentials,
            levels: own_levels(&cluster.settings),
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
        let mut inquiry = Inquiry::start(&identity, &self.peers, &self.credentials, self.levels)?;
        while !stop.load(Ordering::Acquire) {
            let own = self.report();
            match decide(&own, &inquiry.reports) {
                Ok(Some(stage)) => self.data.advance(stage)?,
                Ok(None) => {
                    let callers = std::mem::take(&mut *self.callers());
                    inquiry.wait(&own, &callers)?;
                }
                Err(conflict) => return Err(conflict.explain(&own, self.data.path())),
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

    fn report(&self) -> Report {
        let identity = self.data.identity();
        Report {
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
