//! What a slot decides.

use baton_codec::Blob;
use rkyv::{Archive, Deserialize, Serialize};

/// The empty batch is the no-op. Paxos looks inside only to tell a barrier, which ends its epoch.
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

    pub fn bytes(&self) -> usize {
        self.0.len()
    }
}
