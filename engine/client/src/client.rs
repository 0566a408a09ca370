//! The client's handle.
//!
//! Every decision is made in [`session`], which is pure. The rest moves bytes.

use std::fmt;
use std::sync::Arc;

use baton_core::Slot;
use baton_core::protocol::MAX_COMMAND_BYTES;
use baton_tuning::{Cluster, ShardId};

use crate::batch::Batch;
use crate::builder::{ClientBuilder, Setup};
use crate::error::{Cause, ClientError};
use crate::inbox::Kind;
use crate::reply::{BatchReply, Reply};
use crate::session::{self, Answers};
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
        ClientBuilder::of(cluster)
    }

    /// A client that knows only some nodes' addresses. It blocks until one has described the cluster.
    ///
    /// # Errors
    ///
    /// As for [`ClientBuilder::build`].
    pub fn connect(addresses: impl IntoIterator<Item: ToString>) -> Result<Self, ClientError> {
        ClientBuilder::at(addresses).build()
    }

    pub(crate) fn start(setup: &Setup) -> Result<Self, ClientError> {
        let Setup {
            cluster,
            caller,
            options,
            queue_bytes,
        } = setup;
        let shared = Shared::start(cluster, caller.clone(), options, *queue_bytes);
        let shared = shared.map_err(ClientError::no_thread)?;
        let shards = cluster.shards;
        Ok(Self(Arc::new(Handle { shared, shards })))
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
        self.submit_batch(shard, Kind::Write, batch, None)
    }

    /// Submits queries, each as by [`read`](Self::read). It leaves `batch` empty.
    ///
    /// They see one state, unless their replies pass [`MAX_REPLY_BYTES`](crate::MAX_REPLY_BYTES).
    pub fn read_batch(&self, shard: ShardId, batch: &mut Batch) -> BatchReply {
        self.submit_batch(shard, Kind::Read, batch, None)
    }

    /// Submits a query that any state with the slots below `at_least` may answer.
    pub(crate) fn read_locally(&self, shard: ShardId, query: &[u8], at_least: Slot) -> Reply {
        let mut batch = Batch::new();
        batch.push(query);
        (self.submit_batch(shard, Kind::Read, &mut batch, Some(at_least))).into_first()
    }

    fn submit(&self, shard: ShardId, kind: Kind, item: &[u8]) -> Result<Reply, ClientError> {
        self.check_shard(shard)?;
        if item.len() > MAX_COMMAND_BYTES {
            let detail = format!("{} bytes; the limit is {MAX_COMMAND_BYTES}", item.len());
            return Err(ClientError::not_applied(Cause::TooLarge).with_detail(detail));
        }
        self.0.shared.submit(|inbox| inbox.push(shard, kind, item))
    }

    fn submit_batch(
        &self,
        shard: ShardId,
        kind: Kind,
        batch: &mut Batch,
        at_least: Option<Slot>,
    ) -> BatchReply {
        let (count, run) = (batch.len(), batch.0.finish());
        let submitted = self.check_shard(shard).and_then(|()| {
            session::check_run(count, run.as_bytes().len())?;
            if count == 0 {
                return Ok(BatchReply::settled(Ok(Answers::default())));
            }
            (self.0.shared).submit(|inbox| inbox.push_run(shard, kind, run, count, at_least))
        });
        submitted.unwrap_or_else(|error| BatchReply::settled(Err(error)))
    }

    pub(crate) fn check_shard(&self, shard: ShardId) -> Result<(), ClientError> {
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

impl ClientBuilder {
    /// Starts the client's thread. It connects to a shard when that is first used.
    ///
    /// # Errors
    ///
    /// [`Cause::Setup`], if a setting is wrong, a file that `[security]` names for clients
    /// cannot be used, or the system is out of threads or files. After [`at`](Self::at), also
    /// [`Cause::Unreachable`] and [`Cause::Refused`].
    pub fn build(self) -> Result<Client, ClientError> {
        Client::start(&self.into_setup()?)
    }
}
