//! The Redis front end, which runs on the shard threads.
//!
//! A connection works in batches. It parses what has arrived into a
//! [`CommandBatch`](batch::CommandBatch): the operations for each shard, and the steps that turn
//! their answers into replies. Each shard gets its part as one ordered
//! [`Series`](baton_table::redis::Series), through the log if any of it writes.
//! A [`BatchQueue`](batch_queue::BatchQueue) keeps a connection's batches in order.
//!
//! A thread's [`Gatherer`](gatherer::Gatherer) makes one run for each shard of the series that go
//! out together, and mails it to the thread that runs the shard. There the runs of all threads share one
//! [`RunQueue`](run_queue::RunQueue), and so one session.
//!
//! What a command means on one shard is the table's to say, since scripts send commands too.

mod batch;
mod batch_queue;
mod channel;
mod commands;
mod connection;
mod connector;
mod early_client;
mod errors;
mod feed;
mod front_end;
#[cfg(feature = "fuzz")]
pub(crate) mod fuzz;
mod gatherer;
mod info;
mod inline;
mod input;
mod link;
mod listener;
mod liveness;
mod mail;
mod memory;
mod outages;
mod outgoing;
mod pubsub;
mod render;
mod request;
mod run_queue;
mod shard_ops;
mod shared;
mod socket;
mod stall;
#[cfg(test)]
mod tests;
mod wait_queue;

use std::sync::Arc;
use std::task::Waker;

use self::connector::ShardConnector;
use self::front_end::RedisFrontEnd;
use self::listener::RedisListener;
use self::mail::Mailboxes;
use self::shared::Shared;
use crate::env::NodeEnv;
use crate::error::Failure;
use crate::node::FrontEnds;
use crate::runtime::ConnectionQueue;
use crate::shard::{MakeFrontEnd, ShardConnection};

/// Listens on the node's Redis address, if it has one, and prepares a front end
/// for each shard thread.
pub(super) fn front_ends(
    env: &Arc<NodeEnv>,
    shards: &Arc<[ConnectionQueue<ShardConnection>]>,
    wakers: &[Waker],
) -> Result<FrontEnds, Failure> {
    let (cluster, me) = (&env.cluster, env.me);
    let Some(address) = &cluster.node(me)?.redis else {
        return Ok(FrontEnds::default());
    };
    let (metrics, threads) = (env.metrics.shards.clone(), wakers.len());
    let shared = Arc::new(Shared::new(cluster, me, &env.keyring, metrics, threads));
    let connector = ShardConnector::new(env, shards.clone());
    let (listener, new_connections) = RedisListener::bind(address.as_str(), &shared, wakers)?;
    let mut makers = Vec::<MakeFrontEnd>::new();
    for (queue, mail) in new_connections.into_iter().zip(Mailboxes::for_each(wakers)) {
        let (shared, connector) = (shared.clone(), connector.clone());
        makers.push(Box::new(move || {
            Ok(Box::new(RedisFrontEnd::new(
                shared, connector, mail, queue,
            )?))
        }));
    }
    Ok(FrontEnds {
        makers,
        listener: Some(Box::new(|env| Ok(listener.run(env)?))),
    })
}
