//! A thread-per-core Multi-Paxos replication engine whose coordinator changes do not stop it.
//!
//! Implement [`Machine`], start a [`Node`] on each host, and send it commands with
//! a [`TypedClient`]. Baton brings the transport, the storage and the threads. A
//! node needs Linux with io_uring. The manual is `docs/embed.md` in Baton's
//! repository, and `examples/queue` is a whole application to copy.
//!
//! The default feature `server` adds the `baton` command, and `Commands`, which gives
//! that to your own binary. The other, `scripts`, adds Lua to the bundled table. Leave them out
//! with `default-features = false`.
//!
//! # A typed state machine
//!
//! ```
//! use std::io::Read;
//! use baton_engine::*;
//!
//! struct Names(Vec<String>);
//!
//! impl Schema for Names {
//!     const NAME: &str = "names";
//!     type Codec = Serde;
//!     type Command = String;
//!     type Reply = usize;
//!     type Query = usize;
//!     type Answer = Option<String>;
//!     type Event = String;
//! }
//!
//! impl Machine for Names {
//!     // Every replica applies the same commands in the same order.
//!     fn apply(&mut self, cx: &mut Cx<Self>, name: String) -> Result<usize, MachineError> {
//!         cx.emit(&name)?;
//!         self.0.push(name);
//!         Ok(self.0.len() - 1)
//!     }
//!
//!     fn query(&self, _: &Context, index: usize) -> Result<Option<String>, MachineError> {
//!         Ok(self.0.get(index).cloned())
//!     }
//!
//!     fn snapshot(&self) -> Result<Frozen, MachineError> {
//!         Ok(serde_json::to_vec(&self.0)?.into())
//!     }
//!
//!     fn restore(&mut self, input: &mut dyn Read) -> Result<(), MachineError> {
//!         self.0 = serde_json::from_reader(input)?;
//!         Ok(())
//!     }
//! }
//!
//! // A cluster file for one node, on a free loopback port.
//! let dir = tempfile::tempdir()?;
//! let cluster = Cluster::load(LocalCluster::new(1).write(dir.path())?)?;
//! let (id, shard) = (NodeId::new(1), ShardId::new(0));
//! Node::format(&cluster, id)?;
//! let node = Node::builder(&cluster, id).machine(|_| Ok(Names(Vec::new()))).start()?;
//!
//! let client = TypedClient::<Names>::connect([node.local_addr()])?;
//! let index = client.write(shard, &"Ada".into()).wait()?;
//! assert_eq!(client.read(shard, &index).wait()?.as_deref(), Some("Ada"));
//!
//! let (_, event) = client.watch(shard, StreamPosition::START)?.wait()?;
//! assert_eq!(event, "Ada");
//! node.stop()?;
//! # Ok::<(), Box<dyn std::error::Error>>(())
//! ```
//!
//! | for | see |
//! |---|---|
//! | A state on disk | [`Machine::progress`], [`Machine::commit`] |
//! | Work that falls due with time | [`Machine::next_deadline`] |
//! | Upgrades that add a command | [`Schema::version_of`] |
//! | Reads that need no quorum | [`TypedClient::read_at_least`] |
//! | The change stream | [`Watch`] |
//! | Work that one node does | [`Node::role`] |
//! | Metrics of your own | [`Metrics`] |
//!
//! # The simplest case
//!
//! A [`StateMachine`] is a state in memory, on bytes, with no name, versions or events.
//! Its client is [`Client`].
//!
//! ```
//! use std::io::{self, Read};
//! use baton_engine::{Client, Cluster, Context, LocalCluster, Node, NodeId, StateMachine};
//!
//! #[derive(Default)]
//! struct Counter(u64);
//!
//! impl StateMachine for Counter {
//!     type Snapshot = Vec<u8>;
//!
//!     fn apply(&mut self, context: &Context, command: &[u8], reply: &mut Vec<u8>) {
//!         if command == b"add" {
//!             self.0 += 1;
//!             self.query(context, b"", reply);
//!         } else {
//!             reply.extend(b"unknown command");
//!         }
//!     }
//!
//!     fn query(&self, _: &Context, _: &[u8], reply: &mut Vec<u8>) {
//!         reply.extend(self.0.to_string().bytes());
//!     }
//!
//!     fn snapshot(&self) -> Vec<u8> {
//!         self.0.to_le_bytes().to_vec()
//!     }
//!
//!     fn restore(input: &mut dyn Read) -> io::Result<Self> {
//!         let mut bytes = [0; 8];
//!         input.read_exact(&mut bytes)?;
//!         Ok(Self(u64::from_le_bytes(bytes)))
//!     }
//! }
//!
//! // A cluster file for one node, on a free loopback port.
//! let dir = tempfile::tempdir()?;
//! let cluster = Cluster::load(LocalCluster::new(1).write(dir.path())?)?;
//! let id = NodeId::new(1);
//! Node::format(&cluster, id)?;
//! let node = Node::start::<Counter>(&cluster, id)?;
//!
//! // Both writes are in flight at once, and apply in this order.
//! let client = Client::new(&cluster)?;
//! let shard = client.shard_of(b"visits");
//! let (first, second) = (client.write(shard, b"add"), client.write(shard, b"add"));
//! assert_eq!(first.wait()?, b"1");
//! assert_eq!(second.wait()?, b"2");
//!
//! // What was acknowledged is on disk.
//! node.stop()?;
//! let node = Node::start::<Counter>(&cluster, id)?;
//! assert_eq!(client.read(shard, b"").wait()?, b"2");
//! node.stop()?;
//! # Ok::<(), Box<dyn std::error::Error>>(())
//! ```
//!
//! Before you replicate a state machine, have [`check_state_machine`] test that it
//! is deterministic and that its snapshots are whole.
//!
//! # On three hosts
//!
//! Give every host, and every client, the same file for [`Cluster::load`]:
//!
//! ```toml
//! name = "counters"
//! shards = 2
//!
//! [[node]]
//! id = 1
//! address = "db1.example:7101"
//! data = "/var/lib/counters"
//!
//! # And likewise nodes 2 and 3.
//! ```
//!
//! On each host, call [`Node::format`] once, as a step of installing. At every
//! start call [`NodeBuilder::start`] or [`Node::start`], and then [`Node::wait`], which
//! returns when a [`Stopper`] has stopped the node, or with the reason that it failed. The
//! cluster serves once all its nodes have met, and from then on while a majority is up.
//!
//! Each shard is a log and a state machine of its own, so shards run in parallel
//! and no command spans two. [`Admin`] shows the shards and moves their coordinators.
//!
//! # From async code
//!
//! A [`Reply`] is a future that needs no particular runtime. A failure says whether
//! the write may have applied. This node runs the bundled [`table`]:
//!
//! ```
//! use baton_engine::table::{self, Command, Table};
//! use baton_engine::{Client, ClientError, Outcome};
//! # use baton_engine::{Cluster, LocalCluster, Node, NodeId};
//!
//! async fn count_visit(client: Client) -> Result<Vec<u8>, ClientError> {
//!     let command = Command::Add { key: b"visits", amount: 1 };
//!     let shard = client.shard_of(command.key());
//!     match client.write(shard, &command.to_vec()).await {
//!         // After any other outcome, a second try could count twice.
//!         Err(error) if error.outcome() == Outcome::NotApplied => {
//!             client.write(shard, &command.to_vec()).await
//!         }
//!         result => result,
//!     }
//! }
//!
//! # let dir = tempfile::tempdir()?;
//! # let cluster = Cluster::load(LocalCluster::new(1).write(dir.path())?)?;
//! # Node::format(&cluster, NodeId::new(1))?;
//! let node = Node::start::<Table>(&cluster, NodeId::new(1))?;
//! let runtime = tokio::runtime::Runtime::new()?;
//! let reply = runtime.block_on(count_visit(Client::new(&cluster)?))?;
//! assert_eq!(table::Reply::decode(&reply)?, table::Reply::Integer(1));
//! node.stop()?;
//! # Ok::<(), Box<dyn std::error::Error>>(())
//! ```
//!
//! Baton logs through `tracing`: install a subscriber to see what a node does.

mod application;
mod conformance;
mod env;
mod error;
mod founding;
/// The private parsers, for the targets in `engine/fuzz`. It is no interface.
#[cfg(feature = "fuzz")]
#[doc(hidden)]
pub mod fuzz {
    pub use crate::observe::fuzz::*;
    pub use crate::server::redis::fuzz::*;
    pub use crate::storage::fuzz::*;
}
mod machines;
mod node;
mod observe;
mod recovery;
mod role;
mod runtime;
mod security;
#[cfg(feature = "server")]
#[doc(hidden)]
pub mod server;
mod shard;
mod storage;
pub mod table;
mod tools;

/// The types of a [`Cluster`]'s fields.
pub mod config {
    pub use baton_tuning::{
        Address, Batching, Budget, Cores, Detector, Election, Healing, Limits, Log, Node,
        NodeBuilder, OnDivergence, Profile, Recovery, Security, Settings, Skip, Suspicion,
        TlsFiles, Upgrade, Validation,
    };
}

pub use application::{Application, ShardInfo};
pub use baton_client::{
    Admin, AdminError, Batch, BatchReply, Cause, Client, ClientBuilder, ClientError, NodeStatus,
    Outcome, Positioned, Replies, Reply, TypedBatch, TypedBatchReply, TypedClient, TypedReplies,
    TypedReply, Watch,
};
pub use baton_core::founding::SourceId;
pub use baton_core::protocol::{Condition, MAX_COMMAND_BYTES, MAX_REPLY_BYTES, ShardStatus};
pub use baton_core::{
    Codec, CodecError, Commit, Context, Cx, FencingToken, Frozen, Level, Machine, MachineError,
    Raw, Rkyv, Schema, Scratch, Serde, Slot, Snapshot, StateMachine, StreamPosition, Tidying,
    Timestamp, Version, View,
};
pub use baton_tuning::{Cluster, ClusterBuilder, ConfigError, LocalCluster, NodeId, ShardId};
pub use conformance::{
    ConformanceError, ConformanceFault, Harness, check_machine, check_state_machine,
};
pub use error::{NodeError, NodeErrorKind};
pub use node::{Node, NodeBuilder, Reloader, Stopper};
pub use observe::{Counter, Gauge, MetricError, Metrics};
pub use role::{Role, RoleWatch};
#[cfg(feature = "server")]
pub use server::Commands;
pub use tools::{
    BackupProgress, BackupReport, MemberChange, RestoreFrom, ToolError, ToolErrorKind, Tools,
};
