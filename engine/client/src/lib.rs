//! Clients and administration for a Baton cluster.
//!
//! A [`Client`] sends commands and queries, from blocking code or from any async runtime. A
//! [`TypedClient`] does that with a state machine's own types, and watches its events. An
//! [`Admin`] shows the shards and moves their coordinators. Both start from the cluster file that
//! the nodes use. To run a node, depend on `baton-engine`, which re-exports them.
//!
//! ```no_run
//! use baton_client::{Admin, Client, Cluster};
//!
//! let cluster = Cluster::load("cluster.toml")?;
//! let client = Client::new(&cluster)?;
//! let reply = client.write(client.shard_of(b"visits"), b"add").wait()?;
//! println!("{reply:?}");
//!
//! for node in Admin::new(&cluster).status() {
//!     println!("node {}: {:?}", node.id, node.shards?);
//! }
//! # Ok::<(), Box<dyn std::error::Error>>(())
//! ```

#![forbid(unsafe_code)]

mod admin;
mod batch;
mod builder;
mod client;
mod connection;
mod discovery;
mod driver;
mod error;
mod group_commit;
mod hello;
mod inbox;
mod network;
mod reply;
mod security;
mod session;
mod shard;
mod sync;
#[cfg(test)]
mod tests;
mod thread;
mod typed;

pub use admin::{Admin, AdminError, NodeStatus};
pub use batch::{Batch, Replies};
pub use baton_core::protocol::{Condition, MAX_COMMAND_BYTES, MAX_REPLY_BYTES, ShardStatus};
pub use baton_core::{
    Codec, CodecError, FencingToken, Level, Raw, Rkyv, Schema, Scratch, Serde, Slot,
    StreamPosition, Version,
};
pub use baton_tuning::{Budget, Cluster, ConfigError, NodeId, ShardId};
pub use builder::ClientBuilder;
pub use client::Client;
pub use error::{Cause, ClientError, Outcome};
pub use reply::{BatchReply, Reply};
pub use typed::{
    Positioned, TypedBatch, TypedBatchReply, TypedClient, TypedReplies, TypedReply, Watch,
};

/// For `baton-engine` and the simulator, and no stable interface.
#[doc(hidden)]
pub mod internal {
    pub use crate::admin::{
        BackupError, BackupSource, ChangeError, Progress, change_members, cluster_id, cluster_id_at,
    };
    pub use crate::group_commit::{GroupCommit, Groups};
    pub use crate::security::{Phrase, SecurityError, SecurityFiles};
    pub use crate::session::{
        Answers, Delivery, Failure, Link, Options, Session, Subscription, Window,
    };
}
