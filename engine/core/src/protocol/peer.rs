//! What the replicas of a shard say to each other.

use baton_tuning::NodeId;
use rkyv::{Archive, Deserialize, Serialize};

use super::entry::{Entry, RequestId};
use super::healing::{AdmissionAsk, Digests, Introduction, Sighting};
use crate::types::{
    Batch, Epoch, Holdings, Level, Mark, NodeSet, Round, Slot, Span, Timestamp, number,
};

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
    /// A change of configuration that has been decided.
    Barrier(Batch),
    /// Asks for the latest [`Message::Barrier`].
    Behind,

    /// From level 2: asks a member to record the level that the coordinator means to propose.
    Upgrade(Round, Level),
    Upgraded(Round, Level),
    /// From level 2: the heartbeat of a replica that has nothing to do, and can do with fewer in return.
    IdleHeartbeat(Box<Heartbeat>),
    /// From level 2: the sender's election timeout, once on each connection.
    Timeout {
        micros: u32,
    },
    /// From level 2, like the rest.
    Introduction(Box<Introduction>),
    /// How far the sender's own log has got.
    Reached(Box<Sighting>),
    AskAdmission(Box<AdmissionAsk>),
    Digests(Box<Digests>),
    /// It follows each heartbeat of a node whose suspicion is adaptive, and answers a doubt.
    Echo(Echo),
    /// The sender waits for this node. That is to answer at once, and the others are to ask it too.
    Doubt(NodeId),
    Relay(Box<Relay>),
}

impl Message {
    /// The round that it speaks of, if any.
    pub fn round(&self) -> Option<Round> {
        match self {
            Self::Heartbeat(heartbeat) | Self::IdleHeartbeat(heartbeat) => {
                Some(heartbeat.state.highest.max(heartbeat.mark.round))
            }
            Self::Activate(round)
            | Self::Upgrade(round, _)
            | Self::Upgraded(round, _)
            | Self::Activated(Activated { round, .. })
            | Self::Prepare(Prepare { round, .. })
            | Self::Prepared { round, .. }
            | Self::Accepted { round, .. }
            | Self::Refused { promised: round }
            | Self::Confirm { round, .. }
            | Self::Confirmed { round, .. } => Some(*round),
            Self::Accept(Accept { mark, .. })
            | Self::Commit(mark)
            | Self::Hold(mark)
            | Self::Held(mark) => Some(mark.round),
            Self::Relay(relay) => Some(relay.accept.mark.round),
            Self::Index { epoch, .. } => Some(Round::before(*epoch)),
            Self::Forward { .. }
            | Self::AskIndex { .. }
            | Self::Fetch(_)
            | Self::Fetched(_)
            | Self::Barrier(_)
            | Self::Behind
            | Self::Timeout { .. }
            | Self::Introduction(_)
            | Self::Reached(_)
            | Self::AskAdmission(_)
            | Self::Digests(_)
            | Self::Echo(_)
            | Self::Doubt(_) => None,
        }
    }
}

/// An acceptor's answer, which stands for an empty Phase 1b in every slot from
/// `free` on.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Archive, Serialize, Deserialize)]
pub struct Activated {
    pub round: Round,
    /// The paper's `f_a`: the acceptor has never voted from this slot on.
    pub free: Slot,
    /// `d_a`: it knows every slot below this one to be decided.
    pub decided: Slot,
}

/// Phase 2a. The mark rides along and is stored with the vote, which is what
/// keeps the region in doubt within one window.
#[derive(Clone, Debug, PartialEq, Eq, Archive, Serialize, Deserialize)]
pub struct Accept {
    pub mark: Mark,
    pub slot: Slot,
    pub batch: Batch,
}

/// Phase 2a by way of a follower. Votes go straight to the coordinator.
#[derive(Clone, Debug, PartialEq, Eq, Archive, Serialize, Deserialize)]
pub struct Relay {
    pub accept: Accept,
    /// The rest of the chain. The receiver passes it on to the first.
    pub onward: Vec<NodeId>,
    /// From this slot on, the coordinator sends again what does not arrive, so nobody need fetch it.
    pub tracked: Slot,
}

/// Lets both ends of a connection measure its round trip, in microseconds of their own clocks.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Archive, Serialize, Deserialize)]
pub struct Echo {
    pub sent: u64,
    /// The `sent` of the receiver's last, plus the time since that arrived.
    pub returned: Option<u64>,
}

/// Phase 1a, for the slots in doubt.
#[derive(Clone, Debug, PartialEq, Eq, Archive, Serialize, Deserialize)]
pub struct Prepare {
    pub round: Round,
    pub span: Span,
    /// The votes that the coordinator has seen, by slot. One that is no higher
    /// cannot change its choice, and need not cross the network.
    pub seen: Vec<(Slot, Round)>,
}

impl Prepare {
    pub fn wants(&self, slot: Slot, vote: Round) -> bool {
        let seen = self.seen.binary_search_by_key(&slot, |&(slot, _)| slot);
        !seen.is_ok_and(|index| vote <= self.seen[index].1)
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Archive, Serialize, Deserialize)]
pub struct Heartbeat {
    pub state: ElectionState,
    pub progress: Progress,
    pub mark: Mark,
    pub wall_clock: Timestamp,
}

/// What a node tells its peers in each heartbeat, and at once when it changes.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Archive, Serialize, Deserialize)]
pub struct ElectionState {
    pub hears: NodeSet,
    /// Itself, and the eligible peers that it reaches.
    pub partners: NodeSet,
    pub fitness: Fitness,
    /// It is a fit voter, and reaches a quorum whose disks work.
    pub eligible: bool,
    /// The highest round that it has heard of.
    pub highest: Round,
    pub role: Role,
    pub claim: Option<Claim>,
    pub started: Timestamp,
}

/// What a node is doing about the coordinator.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Archive, Serialize, Deserialize)]
pub enum Role {
    /// It reaches no coordinator, or only one that wants to be replaced.
    Idle,
    /// It reaches this round's coordinator.
    Follower(Round),
    Candidate(Round),
    Coordinator(Round),
}

impl Role {
    /// The round that the node has started, if it still runs it.
    pub fn own_round(self) -> Option<Round> {
        match self {
            Self::Candidate(round) | Self::Coordinator(round) => Some(round),
            Self::Idle | Self::Follower(_) => None,
        }
    }
}

/// What a node can do, going by its own state alone.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Archive, Serialize, Deserialize)]
pub enum Fitness {
    Fit,
    /// It is shutting down, and votes until then.
    Leaving,
    /// Its disk has stalled, or it abstains, so it sends heartbeats and no votes.
    Stalled,
}

number! {
    /// An operator's choice of a node, which outranks the detector. The highest wins.
    Claim(pub u64)
}

/// How far a replica's log reaches.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Archive, Serialize, Deserialize)]
pub struct Progress {
    pub compacted: Slot,
    pub applied: Slot,
    pub decided: Slot,
    /// Clients are better off at another replica.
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
    pub id: RequestId,
}

number! {
    /// Numbers a round's confirmations.
    Probe(pub u64)
}
