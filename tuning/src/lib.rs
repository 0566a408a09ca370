//! Baton's cluster file, profiles and core placement.
//!
//! [`Cluster::load`] reads and checks a cluster file, and fills in from its [`Profile`] every
//! setting that it leaves out. [`Placement::plan`] then says on which cores a node's threads run.
//! [`Cluster::builder`] describes a cluster in code, under the same rules.
//!
//! ```
//! use std::path::Path;
//!
//! use baton_tuning::{Cluster, NodeId, Placement, Topology};
//!
//! let text = r#"
//!     name = "orders"
//!     shards = 2
//!
//!     [[node]]
//!     id = 1
//!     address = "127.0.0.1:7101"
//!     data = "data/1"
//! "#;
//! let cluster = Cluster::parse(text, Path::new("/srv/baton"))?;
//! let placement = Placement::plan(&cluster, NodeId::new(1), &Topology::flat(0..4))?;
//! assert_eq!(
//!     placement.to_string(),
//!     "shard 0 on core 0; shard 1 on core 1; recovery on core 2"
//! );
//! # Ok::<(), baton_tuning::ConfigError>(())
//! ```

mod address;
mod builder;
mod choice;
mod cluster;
mod error;
mod file;
mod host;
mod id;
mod local;
mod placement;
mod profile;
mod security;
mod settings;
mod topology;
mod units;

pub use address::Address;
pub use builder::{ClusterBuilder, NodeBuilder};
pub use choice::{Detector, OnDivergence, Suspicion, Validation};
pub use cluster::{Cluster, Node};
pub use error::{ConfigError, HostError, ValueError};
pub use file::{append_skip, decode_text};
pub use host::{lower_priority, pin_to_core};
pub use id::{NodeId, ShardId};
pub use local::LocalCluster;
pub use placement::{Executor, Placement};
pub use profile::Profile;
pub use security::{Security, TlsFiles};
pub use settings::{
    Batching, Cores, Election, Healing, Limits, Log, Recovery, Settings, Skip, Upgrade,
};
pub use topology::{Core, Topology};
pub use units::Budget;
