//! What all the Redis connections of a node know.

use std::sync::Arc;
use std::sync::atomic::AtomicUsize;
use std::time::Instant;

use baton_netio::{Key, TlsServer};
use baton_tuning::{Cluster, NodeId};

use crate::security::Keyring;

pub(super) struct Shared {
    pub cluster: Cluster,
    pub me: NodeId,
    pub password: Option<Key>,
    pub tls: Option<TlsServer>,
    pub connections: Arc<AtomicUsize>,
    /// How many links lead to other nodes.
    pub relays: Arc<AtomicUsize>,
    /// How many threads may still owe a client something. Each needs the others' shards for that.
    pub unfinished_threads: AtomicUsize,
    pub started: Instant,
}

impl Shared {
    pub fn new(cluster: &Cluster, me: NodeId, keyring: &Keyring, threads: usize) -> Self {
        Self {
            cluster: cluster.clone(),
            me,
            password: keyring.password.clone(),
            tls: keyring.auth.clients.tls.clone(),
            connections: Arc::default(),
            relays: Arc::default(),
            unfinished_threads: AtomicUsize::new(threads),
            started: Instant::now(),
        }
    }
}
