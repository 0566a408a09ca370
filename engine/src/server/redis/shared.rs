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
    pub started: Instant,
}

impl Shared {
    pub fn new(cluster: &Cluster, me: NodeId, keyring: &Keyring) -> Self {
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
