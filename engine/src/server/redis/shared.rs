//! What all the Redis connections of a node know.

use std::collections::BTreeSet;
use std::sync::atomic::{AtomicU64, AtomicUsize};
use std::sync::{Arc, RwLockReadGuard};
use std::time::{Duration, Instant};

use baton_client::internal::Options;
use baton_netio::{Key, TlsServer};
use baton_tuning::{Cluster, Node, NodeId};
use crossbeam::utils::CachePadded;

use super::pubsub::{Directory, Kind, Name, SharedDirectory};
use crate::observe::ShardMetrics;
use crate::security::Keyring;

/// How long a caller may hold a place for its TLS handshake, and then again for its password.
pub(super) const LOGIN_TIME: Duration = Duration::from_secs(5);

/// How long a command may wait for its shard. redis-py gives up after five seconds and sends it
/// again, which could apply it twice.
const COMMAND_TIME: Duration = Duration::from_secs(4);

/// It gets at least this many election timeouts, so that a change of coordinator fails nothing.
const COMMAND_TIMEOUTS: u32 = 4;

const CUT_OFF_TIMEOUTS: u32 = 5;

/// What the other threads may see of one.
#[derive(Default)]
pub(super) struct Thread {
    pub directory: SharedDirectory,
    /// The events that it has yet to take from its mail.
    pub mailed_bytes: AtomicUsize,
    pub commands: AtomicU64,
}

pub(super) struct Shared {
    pub cluster: Cluster,
    pub me: NodeId,
    pub password: Option<Key>,
    pub tls: Option<TlsServer>,
    /// By shard.
    pub metrics: Vec<Arc<ShardMetrics>>,
    pub connections: Arc<AtomicUsize>,
    /// How many callers have been given a place, and how many have not.
    pub accepted: AtomicU64,
    pub rejected: AtomicU64,
    pub threads: Vec<CachePadded<Thread>>,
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
            accepted: AtomicU64::new(0),
            rejected: AtomicU64::new(0),
            threads: Vec::from_iter((0..threads).map(|_| CachePadded::default())),
            relays: Arc::default(),
            unfinished_threads: AtomicUsize::new(threads),
            started: Instant::now(),
        }
    }

    pub fn node(&self) -> &Node {
        self.cluster
            .node(self.me)
            .expect("a node is in its own cluster file")
    }

    /// Whether some shard of this node has reached no coordinator for longer than an election takes.
    pub fn is_cut_off(&self) -> bool {
        let time = CUT_OFF_TIMEOUTS * self.cluster.settings.election.timeout;
        self.metrics
            .iter()
            .any(|it| it.has_lacked_coordinator_for(time))
    }

    /// For a session with a shard, which begins at this node.
    pub fn session_options(&self) -> Options {
        let mut nodes = Vec::from_iter(self.cluster.nodes.iter().map(|node| node.id));
        nodes.sort_by_key(|&node| node != self.me);
        let (mut options, timeout) = (Options::new(nodes), self.cluster.settings.election.timeout);
        options.follow_coordinator = false;
        options.timeout = COMMAND_TIME.max(COMMAND_TIMEOUTS * timeout);
        // A node that keeps a client waiting reassures it once per election timeout.
        options.patience = options.patience.max(3 * timeout);
        options
    }

    /// Those of all threads, each locked in turn.
    pub fn directories(&self) -> impl Iterator<Item = RwLockReadGuard<'_, Directory>> {
        self.threads.iter().map(|it| it.directory.read())
    }

    /// The names that any connection of this node subscribes to.
    pub fn subscribed(&self, kind: Kind) -> BTreeSet<Name> {
        let mut names = BTreeSet::new();
        self.directories()
            .for_each(|it| names.extend(it.names(kind).cloned()));
        names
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
