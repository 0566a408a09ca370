//! A client's settings, and making one from them.

use std::path::PathBuf;
use std::time::Duration;

use baton_transport::{Key, MachineTag};
use baton_tuning::{Address, Cluster, NodeId, Security, Suspicion};

use crate::discovery::discover;
use crate::error::{Cause, ClientError};
use crate::security::{Caller, Role};
use crate::session::Options;

/// Sets up a [`Client`](crate::Client) or a [`TypedClient`](crate::TypedClient). It comes from
/// [`Client::builder`](crate::Client::builder), or from [`at`](Self::at).
#[derive(Clone, Debug)]
#[must_use]
pub struct ClientBuilder {
    source: Source,
    /// Without any, it uses all.
    nodes: Option<Vec<NodeId>>,
    options: Options,
    queue_bytes: usize,
    password: Option<Key>,
    authority_file: Option<PathBuf>,
    machine: MachineTag,
}

#[derive(Clone, Debug)]
enum Source {
    Cluster(Box<Cluster>),
    Addresses(Vec<String>),
}

/// All that a client's thread is started with.
#[derive(Clone, Debug)]
pub(crate) struct Setup {
    pub cluster: Cluster,
    pub caller: Caller,
    pub options: Options,
    pub queue_bytes: usize,
}

fn wrong(detail: impl std::fmt::Display) -> ClientError {
    ClientError::not_applied(Cause::Setup).with_detail(detail)
}

impl ClientBuilder {
    pub(crate) fn of(cluster: &Cluster) -> Self {
        Self::new(Source::Cluster(cluster.clone().into()))
    }

    /// Starts on a client that needs no cluster file. The first of `addresses` that answers, each a
    /// node's `host:port`, tells it the other nodes.
    pub fn at(addresses: impl IntoIterator<Item: ToString>) -> Self {
        let addresses = addresses.into_iter().map(|it| it.to_string());
        Self::new(Source::Addresses(addresses.collect()))
    }

    fn new(source: Source) -> Self {
        Self {
            source,
            nodes: None,
            options: Options {
                suspicion: Suspicion::Adaptive,
                ..Options::new(Vec::new())
            },
            queue_bytes: 64 << 20,
            password: None,
            authority_file: None,
            machine: MachineTag::NONE,
        }
    }

    /// How long a request may take, with all its retries. The default is 10 s.
    pub fn timeout(mut self, timeout: Duration) -> Self {
        self.options.timeout = timeout;
        self
    }

    /// How long a node may be silent before the client tries another. By default that adapts to
    /// the delays that the client sees, from 26 ms up to 1 s. It is 1 s where the cluster's
    /// `election.suspicion` is fixed. A client without the cluster file learns that only from each
    /// node, so its wait for a greeting still adapts.
    ///
    /// This fixes it. A node that keeps such a client waiting speaks once per election timeout, so
    /// stay well above that.
    pub fn patience(mut self, patience: Duration) -> Self {
        (self.options.patience, self.options.suspicion) = (patience, Suspicion::Fixed);
        self
    }

    /// Uses only these nodes, starting with the first. The default is all of them.
    pub fn nodes(mut self, nodes: impl IntoIterator<Item = NodeId>) -> Self {
        let chosen = self.nodes.insert(Vec::new());
        for node in nodes {
            if !chosen.contains(&node) {
                chosen.push(node);
            }
        }
        self
    }

    /// Whether to move to a shard's coordinator, on connecting and once another
    /// has taken over, which saves each write a hop. The default is `true`.
    pub fn follow_coordinator(mut self, follow: bool) -> Self {
        self.options.follow_coordinator = follow;
        self
    }

    /// The memory that unanswered requests may take, over all shards. Past it, calls
    /// fail at once with [`Cause::Overloaded`]. One request always fits. The default is 64 MiB.
    pub fn queue_bytes(mut self, bytes: usize) -> Self {
        self.queue_bytes = bytes;
        self
    }

    /// Proves this password to the nodes. The default is to read the cluster's `password_file`, and
    /// to read it again whenever a node refuses what it held.
    pub fn password(mut self, password: impl AsRef<[u8]>) -> Self {
        self.password = Some(Key::new(password.as_ref()));
        self
    }

    /// Speaks TLS, and trusts the certificates in this PEM file. The default is what the cluster
    /// file says, or else no TLS.
    pub fn authority_file(mut self, path: impl Into<PathBuf>) -> Self {
        self.authority_file = Some(path.into());
        self
    }

    /// Has the nodes refuse this client unless they run the state machine `name`.
    #[doc(hidden)]
    pub fn machine(mut self, name: &'static str) -> Self {
        self.machine = MachineTag::of(name);
        self
    }

    pub(crate) fn into_setup(self) -> Result<Setup, ClientError> {
        let mut options = self.options;
        if options.timeout.is_zero() || options.patience.is_zero() {
            return Err(wrong("`timeout` and `patience` must be above zero"));
        }
        let mut security = match &self.source {
            Source::Cluster(cluster) => cluster.security.clone(),
            Source::Addresses(_) => Security::default(),
        };
        if self.authority_file.is_some() {
            (security.tls_clients, security.tls.authority_file) = (true, self.authority_file);
        }
        let mut caller = Caller::new(Role::Client(self.password), &security).map_err(wrong)?;
        caller.machine = self.machine;
        let (cluster, first) = match self.source {
            Source::Cluster(cluster) => (*cluster, None),
            Source::Addresses(addresses) => {
                check_addresses(&addresses)?;
                let (cluster, first) = discover(&addresses, &caller, &options)?;
                (cluster, Some(first))
            }
        };
        if cluster.settings.election.suspicion == Suspicion::Fixed {
            options.suspicion = Suspicion::Fixed;
        }
        let mut all = Vec::from_iter(cluster.nodes.iter().map(|node| node.id));
        all.sort_by_key(|&id| Some(id) != first);
        options.nodes = self.nodes.unwrap_or(all);
        check(&cluster, &options.nodes).map_err(wrong)?;
        Ok(Setup {
            cluster,
            caller,
            options,
            queue_bytes: self.queue_bytes,
        })
    }
}

fn check_addresses(addresses: &[String]) -> Result<(), ClientError> {
    if addresses.is_empty() {
        return Err(wrong("give at least one address"));
    }
    (addresses.iter()).try_for_each(|it| it.parse::<Address>().map(drop).map_err(wrong))
}

fn check(cluster: &Cluster, nodes: &[NodeId]) -> Result<(), String> {
    if cluster.shards == 0 {
        return Err("`shards` is 0; a cluster has at least one".into());
    }
    if nodes.is_empty() {
        return Err("`nodes` must name at least one node".into());
    }
    match nodes.iter().find(|&&id| cluster.node(id).is_err()) {
        Some(node) => Err(format!(
            "the cluster, as its file or the first node reached describes it, has no node {node}"
        )),
        None => Ok(()),
    }
}
