//! How freshly formatted nodes become one cluster, and why a wiped node stays out of it.
//!
//! Each founder learns the others' disk ids and records that roster, once and for ever. It is
//! founded, and may vote, when it knows that every disk of the roster has recorded the same. A
//! second cluster would need every founder's consent, which no surviving disk can give.

#[cfg(test)]
mod tests;

use std::collections::BTreeMap;
use std::fmt;

use baton_tuning::NodeId;
use rkyv::{Archive, Deserialize, Serialize};

/// Names one life of a data directory. A directory that is formatted again gets another, so that
/// an acceptor which forgot its votes cannot pass for the one that cast them.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, Archive, Serialize, Deserialize)]
pub struct DiskId(pub [u8; 16]);

impl fmt::Display for DiskId {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{:032x}", u128::from_be_bytes(self.0))
    }
}

/// A digest of the backup, or the surviving directory, that a founder was restored from.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, Archive, Serialize, Deserialize)]
pub struct SourceId(pub u128);

impl fmt::Display for SourceId {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{:032x}", self.0)
    }
}

/// Each founder with its disk, by rising node id.
#[derive(Clone, Debug, PartialEq, Eq, Hash, Archive, Serialize, Deserialize)]
pub struct Roster(pub Vec<(NodeId, DiskId)>);

impl Roster {
    /// The founders.
    pub fn nodes(&self) -> impl Iterator<Item = NodeId> {
        self.0.iter().map(|&(node, _)| node)
    }

    /// The disk recorded for `node`.
    pub fn disk_of(&self, node: NodeId) -> Option<DiskId> {
        let entry = self.0.iter().find(|entry| entry.0 == node);
        entry.map(|&(_, disk)| disk)
    }
}

/// How far founding has come. It only moves forward, and a roster never changes.
#[derive(Clone, Debug, PartialEq, Eq, Hash, Archive, Serialize, Deserialize)]
pub enum Stage {
    /// This disk is bound to nothing yet.
    Formatted,
    /// This disk will found no cluster but the one of this roster.
    Recorded(Roster),
    /// Every disk of the roster has recorded it, and this one may vote.
    Founded(Roster),
}

impl Stage {
    /// The roster, once one is recorded.
    pub fn roster(&self) -> Option<&Roster> {
        match self {
            Self::Formatted => None,
            Self::Recorded(roster) | Self::Founded(roster) => Some(roster),
        }
    }

    /// Whether `next` is the step after this one.
    pub fn may_become(&self, next: &Self) -> bool {
        match (self, next) {
            (Self::Formatted, Self::Recorded(_)) => true,
            (Self::Recorded(old), Self::Founded(new)) => old == new,
            _ => false,
        }
    }
}

/// What one founder durably holds. It is the protocol's only message.
#[derive(Clone, Debug, PartialEq, Eq, Hash, Archive, Serialize, Deserialize)]
pub struct FounderState {
    /// The founder.
    pub node: NodeId,
    /// Its disk.
    pub disk: DiskId,
    /// The nodes that it was formatted for, rising. A joiner has none.
    pub founders: Vec<NodeId>,
    /// How far it has come.
    pub stage: Stage,
    /// What it was restored from. Founders that began with different states would diverge.
    pub source: Option<SourceId>,
}

/// The last report of each peer. Safety does not depend on how old any of them is.
pub type FounderStates = BTreeMap<NodeId, FounderState>;

/// Why a node cannot go on, and the peer that showed it.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Conflict {
    /// The peer's roster, or its running cluster, does not have this disk.
    Wiped(NodeId),
    /// The peer is founded on a roster that this disk must have recorded, and has not.
    OldCopy(NodeId),
    /// The peer has recorded another roster.
    Rosters(NodeId),
    /// The peer was formatted for other founders.
    Founders(NodeId),
    /// The peer began with another state, from this source.
    Sources(NodeId, Option<SourceId>),
}

/// The stage to move to, or `None` to wait.
pub fn decide(own: &FounderState, peers: &FounderStates) -> Result<Option<Stage>, Conflict> {
    match &own.stage {
        Stage::Formatted => {
            check(own, peers)?;
            Ok(choose_roster(own, peers).map(Stage::Recorded))
        }
        // This comes before the checks: one stray peer must not keep a member from its cluster.
        Stage::Recorded(roster) if is_held_by_all(roster, own, peers) => {
            Ok(Some(Stage::Founded(roster.clone())))
        }
        Stage::Recorded(_) => check(own, peers).map(|()| None),
        Stage::Founded(_) => Ok(None),
    }
}

fn check(own: &FounderState, peers: &FounderStates) -> Result<(), Conflict> {
    for (&id, peer) in peers {
        // A joiner lists no founders. It shows that all of them have recorded a roster.
        let is_without_this_disk = match &peer.stage {
            _ if peer.founders.is_empty() && own.stage != Stage::Formatted => continue,
            Stage::Founded(roster) => roster.disk_of(own.node) != Some(own.disk),
            Stage::Formatted | Stage::Recorded(_) => peer.founders.is_empty(),
        };
        if is_without_this_disk {
            return Err(Conflict::Wiped(id));
        }
        if peer.founders != own.founders {
            return Err(Conflict::Founders(id));
        }
        let Some(roster) = peer.stage.roster() else {
            // A roster is only ever drawn up from disks that have passed this.
            if peer.source != own.source {
                return Err(Conflict::Sources(id, peer.source));
            }
            continue;
        };
        if !roster.nodes().eq(own.founders.iter().copied()) {
            return Err(Conflict::Founders(id));
        }
        if roster.disk_of(own.node) != Some(own.disk) {
            return Err(Conflict::Wiped(id));
        }
        match (own.stage.roster(), &peer.stage) {
            (None, Stage::Founded(_)) => return Err(Conflict::OldCopy(id)),
            (Some(recorded), _) if recorded != roster => return Err(Conflict::Rosters(id)),
            _ => {}
        }
    }
    Ok(())
}

/// A roster that a peer has recorded, as no other can be founded with it; or else everyone's disks.
fn choose_roster(own: &FounderState, peers: &FounderStates) -> Option<Roster> {
    if let Some(roster) = peers.values().find_map(|peer| peer.stage.roster()) {
        return Some(roster.clone());
    }
    let entry = |&node: &NodeId| Some((node, report_of(node, own, peers)?.disk));
    let entries: Option<_> = own.founders.iter().map(entry).collect();
    entries.map(Roster)
}

fn is_held_by_all(roster: &Roster, own: &FounderState, peers: &FounderStates) -> bool {
    let holds = |node| report_of(node, own, peers).and_then(|r| r.stage.roster()) == Some(roster);
    let vouches =
        |peer: &FounderState| matches!(&peer.stage, Stage::Founded(theirs) if theirs == roster);
    roster.nodes().all(holds) || peers.values().any(vouches)
}

fn report_of<'a>(
    node: NodeId,
    own: &'a FounderState,
    peers: &'a FounderStates,
) -> Option<&'a FounderState> {
    if node == own.node {
        Some(own)
    } else {
        peers.get(&node)
    }
}
