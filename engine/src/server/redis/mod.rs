//! The Redis front end, which runs on the shard threads.
//!
//! A connection works in batches. It parses what has arrived into a
//! [`Plan`](plan::Plan): the operations for each shard, and the steps that turn
//! their answers into replies. Each shard gets its part as one ordered
//! [`Series`](baton_table::redis::Series), through the log if any of it writes.
//! The next batch starts when the last has been answered, and that is all it
//! takes to keep a connection's reads and writes in order.
//!
//! A thread's connections share its [`Lanes`](lane::Lanes), where the series
//! of one pass become one run for each shard.

mod channel;
mod commands;
mod connection;
mod connector;
mod front;
mod inline;
mod input;
mod lane;
mod link;
mod memory;
mod output;
mod plan;
mod porter;
mod render;
mod request;
mod segment;
mod socket;
#[cfg(test)]
mod tests;

use std::sync::Arc;
use std::sync::atomic::AtomicUsize;
use std::time::Instant;

use baton_netio::{Key, TlsServer};
use baton_tuning::{Cluster, NodeId};

use self::connector::ShardConnector;
use self::front::Front;
use self::porter::Porter;
use crate::env::NodeEnv;
use crate::error::Failure;
use crate::runtime::{ConnectionQueue, Notifier};
use crate::security::Keyring;
use crate::shard::{FrontEnd, MakeFrontEnd, ShardConnection};

/// What all the connections of a node know.
struct Shared {
    cluster: Cluster,
    me: NodeId,
    password: Option<Key>,
    tls: Option<TlsServer>,
    connections: Arc<AtomicUsize>,
    /// How many links lead to other nodes.
    relays: Arc<AtomicUsize>,
    started: Instant,
}

impl Shared {
    fn new(cluster: &Cluster, me: NodeId, keyring: &Keyring) -> Self {
        Self {
            cluster: cluster.clone(),
            me,
            password: keyring.password.clone(),
            tls: keyring.auth.clients.tls.clone(),
            connections: Arc::default(),
            relays: Arc::default(),
            started: Instant::now(),
        }
    }
}

/// Listens on the node's Redis address, if it has one, and plans a front end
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
    let (porter, arrivals) = Porter::bind(address.as_str(), &shared, notifiers)?;
    let mut porter = Some(porter);
    let plans = arrivals
        .into_iter()
        .zip(notifiers)
        .map(|(arrivals, notifier)| {
            let (shared, connector, notifier, porter) = (
                shared.clone(),
                connector.clone(),
                notifier.clone(),
                porter.take(),
            );
            let make = move || {
                let front = Front::new(shared, connector, notifier, porter, arrivals)?;
                Ok(Box::new(front) as Box<dyn FrontEnd>)
            };
            Box::new(make) as MakeFrontEnd
        });
    Ok(plans.collect())
}
