//! The followers at which the chain has stopped, and for which no batch waits until they keep up again.
//!
//! The fault may be with the node before. So a straggler is sent one batch directly, as a *probe*.

use std::collections::BTreeMap;
use std::time::Duration;

use baton_tuning::NodeId;

use crate::types::{Moment, NodeSet, Slot};

/// For how many election timeouts the writes slow down for a straggler that votes again. Its link
/// is as full as the coordinator's, so it would never work off its backlog.
const YIELDING_TIMEOUTS: u32 = 2;

#[derive(Clone, Copy, Debug)]
pub(super) struct Probe {
    pub slot: Slot,
    /// The node that was to pass that batch on.
    pub around: NodeId,
    pub sent: Moment,
}

#[derive(Debug, Default)]
struct Straggler {
    /// The last, and whether it has been answered.
    probe: Option<(Probe, bool)>,
    /// When it first and last voted for another batch than a probe.
    votes: Option<(Moment, Moment)>,
}

#[derive(Debug)]
pub(super) struct Stragglers {
    timeout: Duration,
    all: BTreeMap<NodeId, Straggler>,
}

impl Stragglers {
    pub fn new(timeout: Duration) -> Self {
        let all = BTreeMap::new();
        Self { timeout, all }
    }

    pub fn nodes(&self) -> NodeSet {
        self.all.keys().copied().collect()
    }

    pub fn add(&mut self, peer: NodeId) {
        self.all.entry(peer).or_default();
    }

    pub fn remove(&mut self, peer: NodeId) {
        self.all.remove(&peer);
    }

    pub fn keep_only(&mut self, peers: NodeSet) {
        self.all.retain(|&it, _| peers.contains(it));
    }

    /// Returns the probe that the vote is for, if it has come within `patience`, or with no other
    /// vote meanwhile.
    pub fn on_vote(
        &mut self,
        from: NodeId,
        slot: Slot,
        patience: Duration,
        now: Moment,
    ) -> Option<Probe> {
        let Straggler { probe, votes } = self.all.get_mut(&from)?;
        let Some((probe, is_answered)) = probe.as_mut().filter(|it| it.0.slot == slot) else {
            *votes = Some((votes.map_or(now, |it| it.0), now));
            return None;
        };
        *is_answered = true;
        (now - probe.sent < patience || votes.is_none_or(|it| it.1 < probe.sent)).then_some(*probe)
    }

    /// Returns whether to send `probe`. A straggler gets one in an election timeout, and another
    /// if it has answered that and nothing else for longer than `patience`.
    pub fn probe(&mut self, peer: NodeId, probe: Probe, patience: Duration) -> bool {
        let Some(straggler) = self.all.get_mut(&peer) else {
            return false;
        };
        let is_silent = straggler
            .votes
            .is_none_or(|it| probe.sent - it.1 > patience * 3 / 2);
        let is_due = (straggler.probe).is_none_or(|(last, is_answered)| {
            probe.sent - last.sent >= self.timeout || (is_answered && is_silent)
        });
        if is_due {
            straggler.probe = Some((probe, false));
        }
        is_due
    }

    pub fn is_any_catching_up(&self, now: Moment) -> bool {
        let mut votes = self.all.values().filter_map(|it| it.votes);
        votes.any(|(first, _)| now - first < YIELDING_TIMEOUTS * self.timeout)
    }
}
