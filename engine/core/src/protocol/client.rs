//! What a client and a shard say to each other, after the handshake.
//!
//! A connection leads to one shard of one node. The node speaks first, with
//! [`Response::Greeting`]. While the connection lasts, the node sees each
//! request through, whatever happens to the coordinator: a client sends a
//! request again only on a new connection.

use baton_codec::Blob;
use baton_tuning::{Budget, NodeId};
use rkyv::{Archive, Deserialize, Serialize};

use super::change::{Change, Verdict};
use super::run::{MAX_RUN_BYTES, Run};
use super::status::{FirstStatus, ShardStatus};
use crate::types::{EventNumber, Level, Slot, number};

/// The largest frame that a client may send.
pub const MAX_REQUEST_BYTES: usize = MAX_RUN_BYTES + 1024;

/// The most that the replies to one run may come to.
pub const MAX_REPLY_BYTES: usize = 32 << 20;

/// The largest frame that a client must take.
pub const MAX_RESPONSE_BYTES: usize = MAX_REPLY_BYTES + 1024;

number! {
    /// A client session of one shard. The log hands these out, and never twice.
    SessionId(pub u64)
}

number! {
    /// Numbers a session's writes, from 0 and without gaps.
    Sequence(pub u64)
}

impl Sequence {
    pub fn next(self) -> Self {
        Self(self.0.saturating_add(1))
    }
}

number! {
    /// The client's own name for a read.
    ReadId(pub u64)
}

/// A connection of a client or an administrator. None is ever used twice.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct ClientId(pub u64);

/// What a connection may ask for.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Access {
    Client,
    /// It reads this replica as it is, and so stays while there is no quorum.
    Reader,
    /// With the level that it supports, which bounds the responses that it gets.
    Admin(Level),
}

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
    /// Administrators only: asks for [`Response::status`].
    Status,
    /// Administrators only: makes this node the coordinator. The response is
    /// [`Response::Coordinating`], [`Response::Superseded`] or [`Response::Leave`].
    TakeOver,
    /// Administrators only: asks for a [`Response::Verdict`].
    Change(Change),
    /// Administrators only: sets the node's recovery budget, until it restarts.
    /// The response is [`Response::status`].
    SetBudget(Budget),
    /// Administrators only: a read of nothing. [`Response::Answered`] comes once
    /// the node has applied every write that was acknowledged before.
    Fence,
    /// Administrators only, from level 2: has the replica replace its state by a peer's, if one
    /// is current. The response is [`Response::status`].
    Rebuild,
    /// From level 2: queries that need no quorum, once the slots below `at_least` are applied here.
    ReadLocally {
        id: ReadId,
        queries: Run,
        at_least: Slot,
    },
    /// From level 2: asks for [`Response::Events`] from this one on, in place of any earlier watch.
    Watch(EventNumber),
    /// From level 2: asks for [`Response::AliveFor`], at once and whenever it is kept waiting. A
    /// node whose suspicion is fixed sends none.
    KeepAlive,
}

impl Request {
    /// The size of its commands or queries.
    pub fn run_bytes(&self) -> usize {
        match self {
            Self::Write { commands: run, .. }
            | Self::Read { queries: run, .. }
            | Self::ReadLocally { queries: run, .. } => run.as_bytes().len(),
            _ => 0,
        }
    }
}

/// Events in a row, all emitted in one slot.
#[derive(Clone, Debug, PartialEq, Eq, Archive, Serialize, Deserialize)]
pub struct Events {
    pub slot: Slot,
    pub first: EventNumber,
    pub run: Run,
}

impl Events {
    /// The event that follows them.
    pub fn end(&self) -> EventNumber {
        EventNumber(self.first.0.saturating_add(self.run.iter().count() as u64))
    }

    /// Those from `first` on.
    pub fn from(&self, first: EventNumber) -> Self {
        match first.0.saturating_sub(self.first.0) {
            0 => self.clone(),
            seen => Self {
                first,
                run: self.run.iter().skip(seen as usize).collect(),
                slot: self.slot,
            },
        }
    }
}

#[derive(Clone, Debug, PartialEq, Eq, Archive, Serialize, Deserialize)]
pub enum Response {
    /// Sent first, to clients and not to administrators, and again when the coordinator has moved.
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
    Status(Box<FirstStatus>),
    Coordinating,
    Verdict(Verdict),
    /// From level 2, the status as JSON, which can gain fields.
    StatusJson(Blob),
    /// From level 2: another request has chosen another node to coordinate.
    Superseded {
        by: NodeId,
    },
    /// From level 2: the state machine has failed on the read's first query. The rest may be asked again.
    Unanswerable {
        id: ReadId,
    },
    /// From level 2: the next that a watcher is due.
    Events(Vec<Events>),
    /// From level 2: the watcher's next event is no longer kept here, and its watch has ended.
    Overtaken {
        oldest: EventNumber,
    },
    /// From level 2: while the node owes an answer, it speaks again within this time.
    AliveFor {
        micros: u32,
    },
}

impl Response {
    /// `status`, in the form for an administrator that supports `level`.
    pub fn status(status: ShardStatus, level: Level) -> Self {
        if level < Level::SECOND {
            return Self::Status(Box::new(status.into()));
        }
        let json = serde_json::to_vec(&status).expect("a status is plain data");
        Self::StatusJson(json.into())
    }

    /// The status in either form.
    pub fn into_status(self) -> Option<ShardStatus> {
        match self {
            Self::Status(status) => Some((*status).into()),
            Self::StatusJson(json) => serde_json::from_slice(&json).ok(),
            _ => None,
        }
    }
}

/// Why a node sends a client away.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Archive, Serialize, Deserialize)]
pub enum LeaveReason {
    /// Its replica is far behind.
    Lagging,
    /// It cannot reach a quorum.
    NoQuorum,
    /// It is shutting down, healing or fenced, its disk has stalled, its state machine has failed, or it is to coordinate and is no voter.
    Unfit,
    /// The request was malformed, over a limit, or not for this kind of client.
    BadRequest,
}

#[cfg(test)]
mod tests {
    use baton_tuning::ShardId;

    use super::*;

    #[test]
    fn a_status_loses_only_the_fields_that_one_side_does_not_know() {
        let mut known = ShardStatus::empty(ShardId::new(3));
        known.commands = 7;
        let mut status = known.clone();
        status.level = Level::SECOND;
        let over_the_wire = |level| {
            let frame = baton_codec::encode(&Response::status(status.clone(), level));
            baton_codec::decode::<Response>(&frame)
                .unwrap()
                .into_status()
        };
        assert_eq!(over_the_wire(Level::SECOND), Some(status.clone()));
        assert_eq!(over_the_wire(Level::FIRST), Some(known.clone()));

        let json = serde_json::to_string(&status).unwrap();
        let other = json.replace("\"level\"", "\"added_later\"").into_bytes();
        assert_eq!(
            Response::StatusJson(other.into()).into_status(),
            Some(known)
        );
    }
}
