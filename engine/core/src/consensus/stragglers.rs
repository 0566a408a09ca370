//! The followers at which the chain has stopped, and for which no batch waits until they keep up again.
//!
//! The fault may be with the hop to them. So a straggler is sent one batch directly, as a *probe*.

use std::collections::BTreeMap;
use std::time::Duration;

use baton_tuning::NodeId;

use crate::types::{Moment, NodeSet, Slot};

/// For how many election timeouts the writes slow to half for a straggler that votes again. Its link
/// is as full as the coordinator's, so it would never work off its backlog.
const YIELDING_TIMEOUTS: u32 = 2;

#[derive(Clone, Copy, Debug)]
struct Probe {
    slot: Slot,
    /// The node that was to pass that batch on.
    around: NodeId,
    sent: Moment,
    took: Option<Duration>,
    is_first: bool,
}

#[derive(Debug, Default)]
struct Straggler {
    probe: Option<Probe>,
    /// When it first and last voted for another batch than a probe.
    votes: Option<(Moment, Moment)>,
}

impl Straggler {
    /// Its probe, if that has come through while the chain has brought nothing, or too little.
    fn clearing_probe(&self, patience: Duration, is_current: bool) -> Option<Probe> {
        let (probe, took) = self.probe.and_then(|it| Some((it, it.took?)))?;
        // One that has only paused answers the first at once too, along with all the rest. And
        // one that lags is slow by any way, since its recovery takes part of its link.
        let is_quick = is_current && !probe.is_first && took < patience;
        (is_quick || self.votes.is_none_or(|(_, last)| last < probe.sent)).then_some(probe)
    }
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

    pub fn keep_only(&mut self, peers: NodeSet) {
        self.all.retain(|&it, _| peers.contains(it));
    }

    /// A vote `is_timely` if it has come soon after that of the node before.
    pub fn on_vote(&mut self, from: NodeId, slot: Slot, is_timely: bool, now: Moment) {
        let Some(Straggler { probe, votes }) = self.all.get_mut(&from) else {
            return;
        };
        match probe.as_mut().filter(|it| it.slot == slot) {
            Some(probe) => _ = probe.took.get_or_insert(now - probe.sent),
            None if is_timely => _ = self.all.remove(&from),
            None => *votes = Some((votes.map_or(now, |it| it.0), now)),
        }
    }

    /// Removes one that a probe has shown to be sound, and returns the hop to it.
    pub fn take_failed_hop(
        &mut self,
        patience: Duration,
        current: NodeSet,
    ) -> Option<(NodeId, NodeId)> {
        let mut all = self.all.iter();
        let (from, to) = all.find_map(|(&peer, it)| {
            Some((
                it.clearing_probe(patience, current.contains(peer))?.around,
                peer,
            ))
        })?;
        self.all.remove(&to);
        Some((from, to))
    }

    /// Returns whether to send `peer` the batch of `slot`, `around` the node before it. A straggler
    /// gets a probe in each election timeout, and another if it has answered one and then falls silent.
    pub fn probe(
        &mut self,
        peer: NodeId,
        slot: Slot,
        around: NodeId,
        patience: Duration,
        now: Moment,
    ) -> bool {
        let Some(Straggler { probe, votes }) = self.all.get_mut(&peer) else {
            return false;
        };
        let is_silent = votes.is_none_or(|(_, last)| now - last > patience * 3 / 2);
        let is_due = probe
            .is_none_or(|it| now - it.sent >= self.timeout || (it.took.is_some() && is_silent));
        if is_due {
            *probe = Some(Probe {
                slot,
                around,
                sent: now,
                took: None,
                is_first: probe.is_none(),
            });
        }
        is_due
    }

    /// Whether any may yet answer its first probe within `patience`, and then be sent what it lacks.
    pub fn is_any_new(&self, patience: Duration, now: Moment) -> bool {
        let mut probes = self.all.values().filter_map(|it| it.probe);
        probes.any(|it| it.is_first && it.took.is_none() && now - it.sent < patience)
    }

    pub fn is_any_catching_up(&self, now: Moment) -> bool {
        let mut votes = self.all.values().filter_map(|it| it.votes);
        votes.any(|(first, _)| now - first < YIELDING_TIMEOUTS * self.timeout)
    }
}
