//! The Redis front end, which runs on the shard threads.
//!
//! A connection works in batches. It parses what has arrived into a
//! [`CommandBatch`](batch::CommandBatch): the operations for each shard, and the steps that turn
//! their answers into replies. Each shard gets its part as one ordered
//! [`Series`](baton_table::redis::Series), through the log if any of it writes.
//! The next batch starts when the last has been answered, and that is all it
//! takes to keep a connection's reads and writes in order.
//!
//! A thread's connections share its [`RunQueues`](run_queue::RunQueues), where the series
//! of one pass become one run for each shard.

mod batch;
mod catalog;
mod channel;
mod commands;
mod connection;
mod connector;
mod errors;
mod front_end;
mod inline;
mod input;
mod link;
mod listener;
mod memory;
mod output;
mod render;
mod request;
mod run_queue;
mod shard_ops;
mod shared;
mod socket;
#[cfg(test)]
mod tests;

use std::sync::Arc;

use self::connector::ShardConnector;
use self::front_end::RedisFrontEnd;
use self::listener::RedisListener;
use self::shared::Shared;
use crate::env::NodeEnv;
use crate::error::Failure;
use crate::runtime::{ConnectionQueue, Notifier};
use crate::shard::{MakeFrontEnd, ShardConnection};

/// Listens on the node's Redis address, if it has one, and prepares a front end
/// for each shard thread.
pub(super) fn front_ends(
    env: &Arc<NodeEnv>,
    shards: &Arc<[ConnectionQueue<ShardConnection>]>,
    notifiers: &[Arc<Notifier>],
) -> Result<Vec<MakeFrontEnd>, Failure> {
    let (cluster, me) = (&env.cluster, env.me);
    let Some(address) = &cluster.node(me)?.redis else {
        return Ok(Vec::new());
    };
    let shared = Arc::new(Shared::new(cluster, me, &env.keyring));
    let connector = ShardConnector::new(env, shards.clone());
    let (listener, new_connections) = RedisListener::bind(address.as_str(), &shared, notifiers)?;
    let mut listener = Some(listener);
    let mut makers = Vec::<MakeFrontEnd>::new();
    for (queue, notifier) in new_connections.into_iter().zip(notifiers) {
        let (shared, connector) = (shared.clone(), connector.clone());
        let (notifier, listener) = (notifier.clone(), listener.take());
        makers.push(Box::new(move || {
            let front_end = RedisFrontEnd::new(shared, connector, notifier, listener, queue)?;
            Ok(Box::new(front_end))
        }));
    }
    Ok(makers)
}
