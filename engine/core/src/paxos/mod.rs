//! Multi-Paxos with seamless coordinators, after Vieira, Garcia and Buzato.
//!
//! Nothing here does I/O, reads a clock or starts a thread. The words are the
//! paper's, except that its consensus instance is called a slot.

#![forbid(unsafe_code)]

mod acceptor;
mod activation;
mod cache;
mod coordinator;
mod detector;
mod election;
mod holdings;
mod log;
mod membership;
mod round;
mod time;

use baton_codec::Blob;
use rkyv::{Archive, Deserialize, Serialize};

pub use acceptor::{Acceptor, Refused};
pub use activation::{Activated, Activation, Regions};
pub use coordinator::{Accept, Coordinator, Prepare, Window};
pub use election::{Election, Fitness, Post, Route, Stance, StandReason};
pub use holdings::{Holding, Holdings, Span, Standing, Tally};
pub use log::{Log, Source};
pub use membership::{Membership, NodeSet};
pub use round::{Epoch, Mark, Round};
pub use time::{Moment, Retry};

/// What a slot decides. The empty batch is the no-op, and Paxos looks inside
/// only to tell a barrier, which ends its epoch.
#[derive(Clone, Debug, Default, PartialEq, Eq, Archive, Serialize, Deserialize)]
pub struct Batch(pub Blob);

impl Batch {
    const BARRIER: [u8; 8] = [0xff; 8];

    pub fn barrier(contents: &[u8]) -> Self {
        Self([&Self::BARRIER, contents].concat().into())
    }

    pub fn as_barrier(&self) -> Option<&[u8]> {
        self.0.strip_prefix(&Self::BARRIER)
    }

    pub fn len(&self) -> usize {
        self.0.len()
    }
}
