//! Baton's decisions, without I/O, clocks or threads.

#![forbid(unsafe_code)]
#![allow(missing_docs)]

pub mod founding;
mod keys;
mod machine;
pub mod paxos;
pub mod protocol;
pub mod replica;
mod units;

pub use keys::shard_of;
pub use machine::{Context, Snapshot, StateMachine, Tidying};
pub use protocol::ShardStatus;
pub use units::{Slot, SnapshotId, Timestamp};
