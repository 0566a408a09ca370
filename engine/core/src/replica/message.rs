//! What the replicas of a shard say to each other.

use baton_tuning::NodeId;
use rkyv::{Archive, Deserialize, Serialize};

use super::entry::{Entry, Ticket};
use crate::paxos::{Accept, Activated, Batch, Epoch, Holdings, Mark, Prepare, Round, Span, Stance};
use crate::{Slot, Timestamp};

#[derive(Clone, Debug, PartialEq, Eq, Archive, Serialize, Deserialize)]
pub enum Message {
    /// Boxed, because each message is as long on the wire as the longest kind.
    Heartbeat(Box<Heartbeat>),

    /// The paper's Activation Phase 1a.
    Activate(Round),
    /// Activation Phase 1b.
    Activated(Activated),
    /// Phase 1a for the slots in doubt.
    Prepare(Prepare),
    /// Phase 1b. `votes` leaves out the slots below `decided`, and those
    /// that the coordinator did not want.
    Prepared {
        round: Round,
        decided: Slot,
        votes: Holdings,
    },
    /// Phase 2a.
    Accept(Accept),
    /// Phase 2b.
    Accepted {
        round: Round,
        slot: Slot,
    },
    /// A mark that could not wait for the next [`Message::Accept`].
    Commit(Mark),
    Refused {
        promised: Round,
    },

    /// Clients' writes, on their way to the coordinator.
    Forward {
        hop: Hop,
        entries: Vec<Entry>,
    },

    AskIndex {
        hop: Hop,
        ask: IndexAsk,
    },
    /// A replica that has applied all below `index` may answer the reads.
    Index {
        epoch: Epoch,
        ask: IndexAsk,
        index: Slot,
    },
    /// Asks whether the round is still the highest.
    Confirm {
        round: Round,
        probe: Probe,
    },
    Confirmed {
        round: Round,
        probe: Probe,
    },

    /// Asks, ahead of any budget, for decided slots that the peer has in memory.
    Fetch(Span),
    Fetched(Holdings),

    /// Asks to be told when all below the mark is durably chosen there.
    Hold(Mark),
    Held(Mark),
    /// A membership change that has been decided.
    Barrier(Batch),
    /// Asks for the latest [`Message::Barrier`].
    Behind,
}

impl Message {
    /// The epoch that it speaks of, unless it is good in any.
    pub fn epoch(&self) -> Option<Epoch> {
        match self {
            Self::Heartbeat(heartbeat) => Some(heartbeat.stance.highest.epoch),
            Self::Activate(round)
            | Self::Activated(Activated { round, .. })
            | Self::Prepare(Prepare { round, .. })
            | Self::Prepared { round, .. }
            | Self::Accepted { round, .. }
            | Self::Refused { promised: round }
            | Self::Confirm { round, .. }
            | Self::Confirmed { round, .. } => Some(round.epoch),
            Self::Accept(Accept { mark, .. })
            | Self::Commit(mark)
            | Self::Hold(mark)
            | Self::Held(mark) => Some(mark.round.epoch),
            Self::Index { epoch, .. } => Some(*epoch),
            Self::Forward { .. }
            | Self::AskIndex { .. }
            | Self::Fetch(_)
            | Self::Fetched(_)
            | Self::Barrier(_)
            | Self::Behind => None,
        }
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Archive, Serialize, Deserialize)]
pub struct Heartbeat {
    pub stance: Stance,
    pub progress: Progress,
    pub mark: Mark,
    pub wall_clock: Timestamp,
}

/// How far a replica's log reaches.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Archive, Serialize, Deserialize)]
pub struct Progress {
    pub compacted: Slot,
    pub applied: Slot,
    pub decided: Slot,
    pub lagging: bool,
}

/// Whom a message for the coordinator is being sent to.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Archive, Serialize, Deserialize)]
pub enum Hop {
    Coordinator,
    /// A peer that is to pass it on.
    Relay,
}

/// Stands for all the reads that reached `origin` before it sent this.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Archive, Serialize, Deserialize)]
pub struct IndexAsk {
    pub origin: NodeId,
    pub ticket: Ticket,
}

/// Numbers a round's confirmations.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Archive, Serialize, Deserialize)]
pub struct Probe(pub u64);
