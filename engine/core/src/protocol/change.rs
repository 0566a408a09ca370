//! The changes of membership that can be asked for, and the answers.

use baton_tuning::NodeId;
use rkyv::{Archive, Deserialize, Serialize};

use super::member::{Disk, MOST_MEMBERS};

#[derive(Clone, Debug, PartialEq, Eq, Archive, Serialize, Deserialize)]
pub enum Change {
    /// A new id, as a joiner.
    Add {
        id: NodeId,
        disk: Disk,
        address: String,
    },
    /// A new disk for a member's id, as a joiner.
    Replace {
        id: NodeId,
        disk: Disk,
        address: String,
    },
    Remove {
        id: NodeId,
    },
    Move {
        id: NodeId,
        address: String,
    },
    /// A joiner becomes a voter. The coordinator does this by itself.
    Promote {
        id: NodeId,
    },
    /// From level 2: a new id, as a read replica.
    AddReadReplica {
        id: NodeId,
        disk: Disk,
        address: String,
    },
}

/// Why a change is refused before it is proposed.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error, Archive, Serialize, Deserialize)]
pub enum Objection {
    #[error("it is a member already, with another disk; `baton member replace` gives it a new one")]
    AlreadyMember,
    #[error("it is not a member; `baton member add` makes it one")]
    NotMember,
    #[error("this data directory has been removed from the cluster; start from an empty one")]
    Retired,
    #[error("a cluster has at most {MOST_MEMBERS} members; remove one first")]
    TooMany,
    #[error("no voter would be left")]
    LastVoter,
    #[error(
        "the voters left would have no live quorum; bring a node back, or remove a dead one first"
    )]
    NoLiveQuorum,
    #[error("read replicas need feature level 2; finish the upgrade first")]
    LevelTooLow,
    #[error("it is a member already, of the other kind; remove it first")]
    OtherRank,
}

/// What the node that was asked for a change has to say.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Archive, Serialize, Deserialize)]
pub enum Verdict {
    /// It is in effect, and durable on a quorum of the members.
    Done,
    /// It is under way, or waits its turn: ask again.
    Pending,
    /// It seems to be in effect, and the coordinator is making sure that it still is one.
    Checking,
    NotCoordinator,
    Refused(Objection),
}
