//! What a client and a shard say to each other, after the handshake.
//!
//! A connection leads to one shard of one node. The node speaks first, with
//! [`Response::Greeting`]. While the connection lasts, the node sees each
//! request through, whatever happens to the coordinator: a client sends a
//! request again only on a new connection.

mod configuration;
mod run;
mod status;

use baton_tuning::{Budget, NodeId};
use rkyv::{Archive, Deserialize, Serialize};

pub use configuration::{Change, Configuration, Disk, Member, Objection, Verdict};
pub use run::{Items, Run, RunBuilder};
pub use status::ShardStatus;

/// The largest command or query.
pub const MAX_COMMAND_BYTES: usize = 2 << 20;

/// The largest run of commands or queries: one command of the largest size.
pub const MAX_RUN_BYTES: usize = MAX_COMMAND_BYTES + 4;

/// The most commands or queries in one run.
pub const MAX_RUN_ITEMS: usize = 4096;

/// The largest frame that a client may send.
pub const MAX_REQUEST_BYTES: usize = MAX_RUN_BYTES + 1024;

/// The most that the replies to one run may come to.
pub const MAX_REPLY_BYTES: usize = 32 << 20;

/// The largest frame that a client must take.
pub const MAX_RESPONSE_BYTES: usize = MAX_REPLY_BYTES + 1024;

/// A client session of one shard. The log hands these out, and never twice.
#[derive(
    Clone,
    Copy,
    Debug,
    Default,
    PartialEq,
    Eq,
    PartialOrd,
    Ord,
    Hash,
    Archive,
    Serialize,
    Deserialize,
)]
pub struct SessionId(pub u64);

/// Numbers a session's writes, from 0 and without gaps.
#[derive(
    Clone,
    Copy,
    Debug,
    Default,
    PartialEq,
    Eq,
    PartialOrd,
    Ord,
    Hash,
    Archive,
    Serialize,
    Deserialize,
)]
pub struct Sequence(pub u64);

impl Sequence {
    pub fn next(self) -> Self {
        Self(self.0.saturating_add(1))
    }
}

/// The client's own name for a read.
#[derive(
    Clone,
    Copy,
    Debug,
    Default,
    PartialEq,
    Eq,
    PartialOrd,
    Ord,
    Hash,
    Archive,
    Serialize,
    Deserialize,
)]
pub struct ReadId(pub u64);

#[derive(Clone, Debug, PartialEq, Eq, Archive, Serialize, Deserialize)]
pub enum Request {
    /// Asks for a session. Asking twice only leaves an unused one behind.
    Open,
    /// Commands that apply together, once, after the session's earlier writes.
    Write {
        session: SessionId,
        sequence: Sequence,
        /// The oldest write that the client still waits for. Replies below it
        /// are forgotten, and a write below it that has not applied never will.
        oldest: Sequence,
        commands: Run,
    },
    /// Ends a session. It gets no response.
    Close { session: SessionId },
    /// Queries that see every write acknowledged before they were sent. They
    /// are not ordered with writes still in flight.
    Read { id: ReadId, queries: Run },
    /// Administrators only: asks for [`Response::Status`].
    Status,
    /// Administrators only: makes this node the coordinator. The response is
    /// [`Response::Coordinating`] or [`Response::Leave`].
    TakeOver,
    /// Administrators only: asks for a [`Response::Verdict`].
    Change(Change),
    /// Administrators only: sets the node's recovery budget, until it restarts.
    /// The response is [`Response::Status`].
    SetBudget(Budget),
    /// Administrators only: a read of nothing. [`Response::Answered`] comes once
    /// the node has applied every write that was acknowledged before.
    Fence,
}

#[derive(Clone, Debug, PartialEq, Eq, Archive, Serialize, Deserialize)]
pub enum Response {
    /// Sent first, to clients and not to administrators.
    Greeting {
        /// The coordinator, if it is another node and can serve clients: going
        /// there saves each write a hop.
        coordinator: Option<NodeId>,
    },
    /// Sent once per election timeout to a client that is kept waiting, so
    /// that it can tell a slow node from a silent one.
    Alive,
    Opened {
        session: SessionId,
    },
    /// The write is applied, all of it. `replies` may stop short: past
    /// [`MAX_REPLY_BYTES`], or if this answers a retry and they are forgotten.
    Written {
        session: SessionId,
        sequence: Sequence,
        replies: Run,
    },
    /// The session has ended, and none of its writes applies from here on. If
    /// this write was sent on no other connection, it was not applied.
    Expired {
        session: SessionId,
        sequence: Sequence,
    },
    /// `replies` stops short where it would pass [`MAX_REPLY_BYTES`]. The rest
    /// may be asked again; if there is none, the first reply alone is too large.
    Answered {
        id: ReadId,
        replies: Run,
    },
    /// The node has dropped this connection's requests, and takes no more on
    /// it. Writes among them may still apply. It can come in place of the greeting.
    Leave {
        reason: LeaveReason,
        /// A node that looks able to serve.
        to: Option<NodeId>,
    },
    /// Boxed, because each response is as long on the wire as the longest kind.
    Status(Box<ShardStatus>),
    Coordinating,
    Verdict(Verdict),
}

/// Why a node sends a client away.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Archive, Serialize, Deserialize)]
pub enum LeaveReason {
    /// Its replica is far behind.
    Lagging,
    /// It cannot reach a quorum.
    NoQuorum,
    /// It is shutting down, its disk has stalled, or it is to coordinate and is no voter.
    Unfit,
    /// The request was malformed, over a limit, or not for this kind of client.
    BadRequest,
}
