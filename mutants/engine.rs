//! The root of an engine that has only what the simulator needs, and so builds
//! in a fraction of the time. `mutants/run` puts it in place of `lib.rs`.

#![cfg(test)]
#![allow(dead_code, unused_imports, missing_docs)]

mod client {
    mod error;
    pub(crate) mod session;
    pub use error::{Cause, ClientError, Outcome};
}
mod machine;
mod paxos;
mod protocol;
mod replica;
mod sim;
mod units;

use baton_tuning::{NodeId, ShardId};
use client::{Cause, ClientError, Outcome};
use machine::{Context, Snapshot, StateMachine, Tidying};
use protocol::{MAX_COMMAND_BYTES, MAX_REPLY_BYTES, ShardStatus};
use units::{Slot, Timestamp};
