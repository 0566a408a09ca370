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
    probe: Option<Probe>,
    /// For another batch than that.
    first_vote: Option<Moment>,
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

    /// Returns the probe that the vote is for, if it has come sooner than `patience`, or before
    /// any other.
    pub fn on_vote(
        &mut self,
        from: NodeId,
        slot: Slot,
        patience: Duration,
        now: Moment,
    ) -> Option<Probe> {
        let Straggler { probe, first_vote } = self.all.get_mut(&from)?;
        let Some(probe) = probe.filter(|it| it.slot == slot) else {
            first_vote.get_or_insert(now);
            return None;
        };
        (now - probe.sent < patience || first_vote.is_none()).then_some(probe)
    }

    /// Returns whether to send `probe`. Each straggler gets one in an election timeout.
    pub fn probe(&mut self, peer: NodeId, probe: Probe) -> bool {
        let is_due = |it: &&mut Straggler| {
            it.probe
                .is_none_or(|last| probe.sent - last.sent >= self.timeout)
        };
        let straggler = self.all.get_mut(&peer).filter(is_due);
        straggler.map(|it| it.probe = Some(probe)).is_some()
    }

    pub fn is_any_catching_up(&self, now: Moment) -> bool {
        let mut votes = self.all.values().filter_map(|it| it.first_vote);
        votes.any(|first| now - first < YIELDING_TIMEOUTS * self.timeout)
    }
}
