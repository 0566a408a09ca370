//! What all the Redis connections of a node know.

use std::sync::Arc;
use std::sync::atomic::AtomicUsize;
use std::time::{Duration, Instant};

use baton_netio::{Key, TlsServer};
use baton_tuning::{Cluster, NodeId};

use crate::observe::ShardMetrics;
use crate::security::Keyring;

/// How long a caller may hold a place for its TLS handshake, and then again for its password.
pub(super) const LOGIN_TIME: Duration = Duration::from_secs(5);

pub(super) struct Shared {
    pub cluster: Cluster,
    pub me: NodeId,
    pub password: Option<Key>,
    pub tls: Option<TlsServer>,
    /// By shard.
    pub metrics: Vec<Arc<ShardMetrics>>,
    pub connections: Arc<AtomicUsize>,
    /// How many links lead to other nodes.
    pub relays: Arc<AtomicUsize>,
    /// How many threads may still owe a client something. Each needs the others' shards for that.
    pub unfinished_threads: AtomicUsize,
    pub started: Instant,
}

impl Shared {
    pub fn new(
        cluster: &Cluster,
        me: NodeId,
        keyring: &Keyring,
        metrics: Vec<Arc<ShardMetrics>>,
        threads: usize,
    ) -> Self {
        Self {
            cluster: cluster.clone(),
            me,
            password: keyring.password.clone(),
            tls: keyring.auth.clients.tls.clone(),
            metrics,
            connections: Arc::default(),
            relays: Arc::default(),
            unfinished_threads: AtomicUsize::new(threads),
            started: Instant::now(),
        }
    }

    /// The table's quota as Redis gives it, with 0 for none.
    pub fn max_memory(&self) -> u64 {
        self.cluster.settings.limits.table_bytes.unwrap_or(0)
    }

    /// By when a client that is new `now` must have given the password, if there is one.
    pub fn login_deadline(&self, now: Instant) -> Option<Instant> {
        self.password.is_some().then(|| now + LOGIN_TIME)
    }
}
