//! The typed client's handle.

use std::fmt;
use std::marker::PhantomData;
use std::sync::{Arc, Mutex};

use baton_core::{CodecError, Schema, StreamPosition, envelope};
use baton_transport::Disk;
use baton_tuning::{Cluster, ShardId};

use super::batch::{TypedBatch, TypedBatchReply};
use super::feed::Feeds;
use super::reply::{TypedReply, decode_answer, decode_position, decode_reply, malformed};
use super::watch::Watch;
use crate::builder::ClientBuilder;
use crate::client::Client;
use crate::error::{ClientError, Outcome};
use crate::reply::Reply;
use crate::sync::lock;

/// A client of a cluster whose state machine has the schema `S`. It orders, pipelines and retries
/// as a [`Client`] does, and its clones share their threads and connections.
pub struct TypedClient<S> {
    client: Client,
    feeds: Arc<Feeds>,
    /// For local reads, once there has been one. It stays with a node that has lost its quorum.
    reader: Arc<Mutex<Option<Client>>>,
    schema: PhantomData<fn(S)>,
}

impl ClientBuilder {
    /// As [`build`](Self::build), for the state machine of schema `S`. Nodes that run another refuse it.
    pub fn build_for<S: Schema>(self) -> Result<TypedClient<S>, ClientError> {
        let setup = self.machine(S::NAME).into_setup()?;
        Ok(TypedClient {
            client: Client::start(&setup)?,
            feeds: Arc::new(Feeds::new(setup)),
            reader: Arc::default(),
            schema: PhantomData,
        })
    }
}

fn submit(
    encode: impl FnOnce(&mut Vec<u8>) -> Result<(), CodecError>,
    send: impl FnOnce(&[u8]) -> Reply,
) -> Reply {
    let mut item = Vec::with_capacity(128);
    match encode(&mut item) {
        Ok(()) => send(&item),
        Err(cause) => Reply::failed(malformed(Outcome::NotApplied, cause)),
    }
}

impl<S: Schema> TypedClient<S> {
    /// A client with the default settings. [`ClientBuilder::build_for`] takes others.
    pub fn new(cluster: &Cluster) -> Result<Self, ClientError> {
        Client::builder(cluster).build_for()
    }

    /// A client that knows only some nodes' addresses. It blocks until one has described the cluster.
    pub fn connect(addresses: impl IntoIterator<Item: ToString>) -> Result<Self, ClientError> {
        ClientBuilder::at(addresses).build_for()
    }

    /// How many shards the cluster has.
    pub fn shards(&self) -> u16 {
        self.client.shards()
    }

    /// As [`Client::shard_of`].
    #[inline]
    pub fn shard_of(&self, key: &[u8]) -> ShardId {
        self.client.shard_of(key)
    }

    /// Submits a command.
    pub fn write(&self, shard: ShardId, command: &S::Command) -> TypedReply<S::Reply> {
        let encode = |out: &mut _| envelope::put_command::<S>(command, out);
        let reply = submit(encode, |item| self.client.write(shard, item));
        TypedReply::new(reply, |item| {
            Ok((decode_reply::<S>(item.bytes)?, item.position))
        })
    }

    /// Submits commands that apply in a row. It leaves `batch` empty, also when it fails.
    pub fn write_batch(&self, shard: ShardId, batch: &mut TypedBatch<S>) -> TypedBatchReply<S> {
        TypedBatchReply(
            self.client.write_batch(shard, &mut batch.batch),
            PhantomData,
        )
    }

    /// Submits a query that sees every write acknowledged, to any client, before this call.
    pub fn read(&self, shard: ShardId, query: &S::Query) -> TypedReply<S::Answer> {
        let encode = |out: &mut _| envelope::put_query::<S>(query, out);
        let reply = submit(encode, |item| self.client.read(shard, item));
        TypedReply::new(reply, decode_answer::<S>)
    }

    /// Submits a query that one node answers from its state as it is. That needs no quorum, and may
    /// miss any number of acknowledged writes.
    pub fn read_local(&self, shard: ShardId, query: &S::Query) -> TypedReply<S::Answer> {
        self.read_at_least(shard, StreamPosition::START, query)
    }

    /// The same, from a state that has reached `position` of this shard.
    pub fn read_at_least(
        &self,
        shard: ShardId,
        position: StreamPosition,
        query: &S::Query,
    ) -> TypedReply<S::Answer> {
        let encode = |out: &mut _| envelope::put_query::<S>(query, out);
        let reply = submit(encode, |item| match self.reader() {
            Ok(reader) => reader.read_locally(shard, item, position.slot()),
            Err(error) => Reply::failed(error),
        });
        TypedReply::new(reply, decode_answer::<S>)
    }

    /// A position behind every write that was acknowledged before this call.
    pub fn position(&self, shard: ShardId) -> TypedReply<StreamPosition> {
        TypedReply::new(self.client.read(shard, &[]), decode_position)
    }

    /// Follows the events behind `from`: in order, with none missing and none twice, whichever nodes
    /// fail. A client's watches of one shard share a connection while they are near each other.
    pub fn watch(&self, shard: ShardId, from: StreamPosition) -> Result<Watch<S>, ClientError> {
        self.client.check_shard(shard)?;
        Watch::new(self.feeds.clone(), shard, from)
    }

    fn reader(&self) -> Result<Client, ClientError> {
        let mut reader = lock(&self.reader);
        if let Some(reader) = &*reader {
            return Ok(reader.clone());
        }
        let mut setup = self.feeds.setup.clone();
        setup.caller.disk = Disk::LOCAL_READER;
        Ok(reader.insert(Client::start(&setup)?).clone())
    }
}

impl<S> Clone for TypedClient<S> {
    fn clone(&self) -> Self {
        Self {
            client: self.client.clone(),
            feeds: self.feeds.clone(),
            reader: self.reader.clone(),
            schema: PhantomData,
        }
    }
}

impl<S: Schema> fmt::Debug for TypedClient<S> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let mut client = f.debug_struct("TypedClient");
        client
            .field("machine", &S::NAME)
            .field("shards", &self.shards());
        client.finish_non_exhaustive()
    }
}
