//! Connecting the front end to a shard, of this node or of another.

#[cfg(test)]
mod tests;

use std::io;
use std::sync::{Arc, Weak};
use std::time::Duration;

use baton_core::protocol::{Request, Response};
use baton_netio::{Connection, Error, Hello, Limits, Refusal, Service, dial_with_levels};
use baton_tuning::{NodeId, ShardId};

use crate::env::NodeEnv;
use crate::runtime::{ConnectionQueue, Pipe};
use crate::security::Keyring;
use crate::shard::ShardConnection;

#[derive(Clone)]
pub(super) struct ShardConnector {
    queues: Arc<[ConnectionQueue<ShardConnection>]>,
    keyring: Arc<Keyring>,
    /// Weak, so that a connector does not keep the data directory locked.
    env: Weak<NodeEnv>,
}

impl ShardConnector {
    pub fn new(env: &Arc<NodeEnv>, queues: Arc<[ConnectionQueue<ShardConnection>]>) -> Self {
        Self {
            queues,
            keyring: env.keyring.clone(),
            env: Arc::downgrade(env),
        }
    }

    /// Connects to a shard of another node as a client, with this node's
    /// credentials. It must be polled on an executor.
    pub async fn dial(
        self,
        node: NodeId,
        shard: ShardId,
        limits: Limits,
        timeout: Duration,
    ) -> Result<Connection, Error> {
        let (address, hello, levels) = {
            let env = self.env.upgrade().ok_or(Error::Closed)?;
            let cluster_id = env.data.identity().cluster_id();
            let cluster_id = cluster_id.ok_or(Error::Refused(Refusal::NotFounded))?;
            let peer = env.cluster.node(node).map_err(io::Error::other)?;
            let hello = Hello {
                to: node.get(),
                ..env.hello(cluster_id, Service::Client, shard)
            };
            (peer.address.to_string(), hello, env.levels.own)
        };
        let credentials = &self.keyring.as_client;
        let dialled = dial_with_levels(&address, &hello, credentials, levels, limits, timeout);
        dialled.await.map(|(connection, _)| connection)
    }

    /// Connects to a shard of the calling thread.
    pub fn connect_local(&self, shard: ShardId) -> Pipe<Request, Response> {
        let (ours, theirs) = Pipe::pair();
        self.queues[usize::from(shard.get())].push(ShardConnection::Local(theirs));
        ours
    }
}
