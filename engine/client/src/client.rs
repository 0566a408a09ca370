//! The client's handle, and its settings.
//!
//! Every decision is made in [`session`], which is pure. The rest moves bytes.

use std::fmt;
use std::sync::Arc;
use std::time::Duration;

use baton_core::protocol::MAX_COMMAND_BYTES;
use baton_transport::Key;
use baton_tuning::{Cluster, NodeId, ShardId};

use crate::batch::Batch;
use crate::error::{Cause, ClientError};
use crate::inbox::Kind;
use crate::reply::{BatchReply, Reply};
use crate::security::{Caller, Role};
use crate::session::{self, Answers, Options};
use crate::thread::Shared;

/// A client of a cluster, for blocking code and for any async runtime.
///
/// A request is submitted at the call, so calls pipeline, and the writes of one
/// thread to one shard apply in the order of their calls. The client finds a node
/// that can serve, and retries until its timeout; a write applies at most once.
///
/// After many writes were answered together, new ones wait for each other, so that they share
/// one commit. That lasts about as long as a commit, and ends when any of them is waited for.
///
/// Clones share one background thread, and one connection per shard. The thread
/// ends when the last clone is dropped and every request has completed.
///
/// ```no_run
/// use baton_client::{Client, ClientError, Cluster, Outcome};
///
/// fn deposit(cluster: &Cluster) -> Result<(), ClientError> {
///     let client = Client::new(cluster)?;
///     let shard = client.shard_of(b"alice");
///     match client.write(shard, b"deposit alice 10").wait() {
///         Ok(reply) => println!("done: {reply:?}"),
///         Err(error) if error.outcome() == Outcome::NotApplied => println!("try again"),
///         Err(error) => return Err(error),
///     }
///     println!("{:?}", client.read(shard, b"balance alice").wait()?);
///     Ok(())
/// }
/// ```
#[derive(Clone)]
pub struct Client(Arc<Handle>);

struct Handle {
    shared: Arc<Shared>,
    shards: u16,
}

impl Client {
    /// A client with the default settings. It connects to a shard when that is first used.
    ///
    /// # Errors
    ///
    /// [`Cause::Setup`], as for [`ClientBuilder::build`].
    pub fn new(cluster: &Cluster) -> Result<Self, ClientError> {
        Self::builder(cluster).build()
    }

    /// Starts on a client with other settings.
    pub fn builder(cluster: &Cluster) -> ClientBuilder {
        ClientBuilder {
            cluster: cluster.clone(),
            options: Options::new(cluster.nodes.iter().map(|node| node.id).collect()),
            queue_bytes: 64 << 20,
            password: None,
        }
    }

    /// How many shards the cluster has.
    pub fn shards(&self) -> u16 {
        self.0.shards
    }

    /// The shard that holds `key`, by its Redis Cluster hash slot: keys with the
    /// same `{tag}` share a shard.
    #[inline]
    pub fn shard_of(&self, key: &[u8]) -> ShardId {
        baton_core::shard_of(key, self.0.shards)
    }

    /// Submits a command, for the state machine's `apply`.
    pub fn write(&self, shard: ShardId, command: &[u8]) -> Reply {
        (self.submit(shard, Kind::Write, command)).unwrap_or_else(Reply::failed)
    }

    /// Submits a query, for the state machine's `query`.
    ///
    /// It sees every write that was acknowledged, to any client, before this call.
    /// It is not ordered with writes whose replies are still to come.
    pub fn read(&self, shard: ShardId, query: &[u8]) -> Reply {
        (self.submit(shard, Kind::Read, query)).unwrap_or_else(Reply::failed)
    }

    /// Submits commands that apply together, with none between them, or not at all.
    /// It leaves `batch` empty, also when it fails.
    pub fn write_batch(&self, shard: ShardId, batch: &mut Batch) -> BatchReply {
        self.submit_batch(shard, Kind::Write, batch)
    }

    /// Submits queries, each as by [`read`](Self::read). It leaves `batch` empty.
    ///
    /// They see one state, unless their replies pass [`MAX_REPLY_BYTES`](crate::MAX_REPLY_BYTES).
    pub fn read_batch(&self, shard: ShardId, batch: &mut Batch) -> BatchReply {
        self.submit_batch(shard, Kind::Read, batch)
    }

    fn submit(&self, shard: ShardId, kind: Kind, item: &[u8]) -> Result<Reply, ClientError> {
        self.check_shard(shard)?;
        if item.len() > MAX_COMMAND_BYTES {
            let detail = format!("{} bytes; the limit is {MAX_COMMAND_BYTES}", item.len());
            return Err(ClientError::not_applied(Cause::TooLarge).with_detail(detail));
        }
        self.0.shared.submit(|inbox| inbox.push(shard, kind, item))
    }

    fn submit_batch(&self, shard: ShardId, kind: Kind, batch: &mut Batch) -> BatchReply {
        let (count, run) = (batch.len(), batch.0.finish());
        let submitted = self.check_shard(shard).and_then(|()| {
            session::check_run(count, run.as_bytes().len())?;
            if count == 0 {
                return Ok(BatchReply::settled(Ok(Answers::default())));
            }
            (self.0.shared).submit(|inbox| inbox.push_run(shard, kind, run, count))
        });
        submitted.unwrap_or_else(|error| BatchReply::settled(Err(error)))
    }

    fn check_shard(&self, shard: ShardId) -> Result<(), ClientError> {
        if shard.get() < self.0.shards {
            return Ok(());
        }
        let detail = format!("shard {shard} of {}, counting from 0", self.0.shards);
        Err(ClientError::not_applied(Cause::NoSuchShard).with_detail(detail))
    }
}

impl Drop for Handle {
    fn drop(&mut self) {
        self.shared.close();
    }
}

impl fmt::Debug for Client {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let mut client = f.debug_struct("Client");
        client.field("shards", &self.0.shards);
        client.finish_non_exhaustive()
    }
}

/// Sets up a [`Client`]. It comes from [`Client::builder`].
#[derive(Clone, Debug)]
#[must_use]
pub struct ClientBuilder {
    cluster: Cluster,
    options: Options,
    queue_bytes: usize,
    password: Option<Key>,
}

impl ClientBuilder {
    /// How long a request may take, with all its retries. The default is 10 s.
    pub fn timeout(mut self, timeout: Duration) -> Self {
        self.options.timeout = timeout;
        self
    }

    /// How long a node may be silent before the client tries another. The default is 1 s.
    ///
    /// A node that keeps a client waiting speaks once per election timeout, so stay well above that.
    pub fn patience(mut self, patience: Duration) -> Self {
        self.options.patience = patience;
        self
    }

    /// Uses only these nodes, starting with the first. The default is all of them.
    pub fn nodes(mut self, nodes: impl IntoIterator<Item = NodeId>) -> Self {
        self.options.nodes.clear();
        for node in nodes {
            if !self.options.nodes.contains(&node) {
                self.options.nodes.push(node);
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

    /// Starts the client's thread. It connects to a shard when that is first used.
    ///
    /// # Errors
    ///
    /// [`Cause::Setup`], if a setting is wrong, a file that `[security]` names for clients
    /// cannot be used, or the system is out of threads or files.
    pub fn build(self) -> Result<Client, ClientError> {
        let fail = |detail| ClientError::not_applied(Cause::Setup).with_detail(detail);
        self.check().map_err(fail)?;
        let caller = Caller::new(Role::Client(self.password), &self.cluster.security);
        let caller = caller.map_err(|error| fail(error.to_string()))?;
        let shared = Shared::start(&self.cluster, caller, &self.options, self.queue_bytes);
        let shared = shared.map_err(|error| fail(format!("cannot start its thread: {error}")))?;
        let shards = self.cluster.shards;
        Ok(Client(Arc::new(Handle { shared, shards })))
    }

    fn check(&self) -> Result<(), String> {
        let options = &self.options;
        if options.timeout.is_zero() || options.patience.is_zero() {
            return Err("`timeout` and `patience` must be above zero".into());
        }
        if options.nodes.is_empty() {
            return Err("`nodes` must name at least one node".into());
        }
        let is_unknown = |id: &&NodeId| self.cluster.node(**id).is_err();
        match options.nodes.iter().find(is_unknown) {
            Some(node) => Err(format!("the cluster file has no node {node}")),
            None => Ok(()),
        }
    }
}
