//! A member of a shard.

use baton_tuning::NodeId;
use rkyv::{Archive, Deserialize, Serialize};

/// The most nodes in a shard, joiners included.
pub(super) const MOST_MEMBERS: usize = 7;

/// Whether `ids` can list a shard's members: they rise from above 0, and are not too many.
pub fn is_member_list(ids: impl ExactSizeIterator<Item = NodeId>) -> bool {
    ids.len() <= MOST_MEMBERS
        && [NodeId::new(0)]
            .into_iter()
            .chain(ids)
            .is_sorted_by(|a, b| a < b)
}

/// Tells apart the disks that have had one node id.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Archive, Serialize, Deserialize)]
pub enum Disk {
    /// The one that the cluster's own identity vouches for.
    Founder,
    Joined([u8; 16]),
}

impl Disk {
    /// The reverse of [`Self::to_bytes`].
    pub fn from_bytes(bytes: [u8; 16]) -> Self {
        match bytes == [0; 16] {
            true => Self::Founder,
            false => Self::Joined(bytes),
        }
    }

    /// As a handshake shows it: zeros for a founder.
    pub fn to_bytes(self) -> [u8; 16] {
        match self {
            Self::Founder => [0; 16],
            Self::Joined(bytes) => bytes,
        }
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Archive, Serialize, Deserialize)]
pub enum Rank {
    /// It gets the log, and counts toward no quorum.
    Joiner,
    Voter,
    /// From level 2: a joiner that is never promoted.
    ReadReplica,
}

#[derive(Clone, Debug, PartialEq, Eq, Archive, Serialize, Deserialize)]
pub struct Member {
    pub id: NodeId,
    pub disk: Disk,
    pub rank: Rank,
    /// None for a founder that has not moved: the cluster file has it.
    pub address: Option<String>,
}
