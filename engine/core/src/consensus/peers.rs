//! The failure detector: which peers are in reach, and what they last said.

use std::collections::BTreeMap;
use std::time::Duration;

use baton_tuning::NodeId;

use crate::effects::{Effect, Outbox};
use crate::options::Options;
use crate::protocol::{ElectionState, Fitness, Heartbeat, Progress, Role};
use crate::types::{Level, Membership, Moment, NodeSet, Version};

#[derive(Debug)]
struct Heard {
    at: Moment,
    state: ElectionState,
    /// It is not suspected before then, because it was told that it could be silent.
    excused_until: Moment,
    /// It has asked to be readmitted, and has cast no vote since.
    is_abstaining: bool,
    /// Another connection has opened since, to a process that may be on another disk.
    has_reconnected: bool,
}

#[derive(Debug)]
pub(crate) struct Peers {
    me: NodeId,
    timeout: Duration,
    /// The peers heard within the timeout, on a connection that is still open.
    heard: BTreeMap<NodeId, Heard>,
    /// The peers that have fallen silent on a connection that is still open.
    silent: NodeSet,
    /// Until then, one of those may only seem to be back: what it sent before
    /// the silence arrives first, and TCP may need another timeout for the rest.
    unsure_until: Moment,
    checked: Moment,
    /// When it meant to check again, and how patient it was until then.
    next_check: (Moment, Duration),
    /// Whether the thread's other replicas rely on its suspicions.
    is_relied_on: bool,
    /// Those that another replica has suspected since the last check.
    suspected: NodeSet,
    /// It outlasts a silence.
    progress: BTreeMap<NodeId, Progress>,
    /// What each open connection's handshake allows.
    max_levels: BTreeMap<NodeId, Level>,
    /// The same for the state machine's version, of those that have introduced themselves.
    max_versions: BTreeMap<NodeId, Version>,
}

impl Peers {
    pub(super) fn new(options: &Options) -> Self {
        Self {
            me: options.me,
            timeout: options.settings.election.timeout,
            next_check: Default::default(),
            is_relied_on: !options.may_idle,
            heard: BTreeMap::new(),
            silent: NodeSet::default(),
            unsure_until: Moment::default(),
            checked: Moment::default(),
            suspected: NodeSet::default(),
            progress: BTreeMap::new(),
            max_levels: BTreeMap::new(),
            max_versions: BTreeMap::new(),
        }
    }

    /// A new epoch has begun, in which nobody has a role yet.
    pub(super) fn on_epoch(&mut self, members: Membership) {
        self.progress
            .retain(|&node, _| members.all().contains(node));
        self.heard.retain(|&node, Heard { state, .. }| {
            state.role = Role::Idle;
            state.eligible &= members.voters.contains(node);
            members.all().contains(node)
        });
    }

    /// The shard has `level`, so every peer that stays connected supports it.
    pub(super) fn on_level(&mut self, level: Level) {
        (self.max_levels.values_mut()).for_each(|allowed| *allowed = level.max(*allowed));
    }

    pub fn on_heartbeat(&mut self, from: NodeId, heartbeat: &Heartbeat, now: Moment) {
        let was_abstaining = self.heard.get(&from).is_some_and(|it| it.is_abstaining);
        let heard = Heard {
            is_abstaining: was_abstaining && heartbeat.state.fitness == Fitness::Stalled,
            has_reconnected: false,
            at: now,
            state: heartbeat.state,
            excused_until: now,
        };
        self.heard.insert(from, heard);
        self.progress.insert(from, heartbeat.progress);
        if self.silent.contains(from) {
            self.silent = self.silent.without(NodeSet::of(from));
            self.unsure_until = now + 2 * self.timeout;
        }
    }

    /// What still counts of a heartbeat from an earlier epoch. A node whose disk
    /// has stalled cannot enter this one, and must not be waited for.
    pub fn on_fitness(&mut self, from: NodeId, fitness: Fitness) {
        if let Some(Heard { state, .. }) = self.heard.get_mut(&from) {
            state.fitness = fitness;
            state.eligible &= fitness == Fitness::Fit;
        }
    }

    pub(super) fn on_admission_ask(&mut self, from: NodeId) {
        if let Some(heard) = self.heard.get_mut(&from) {
            heard.is_abstaining = heard.state.fitness == Fitness::Stalled;
        }
    }

    pub fn abstaining(&self) -> NodeSet {
        let peers = self.heard.iter().filter(|(_, heard)| heard.is_abstaining);
        peers.map(|(&node, _)| node).collect()
    }

    /// Any message behind a heartbeat is a sign of life: the next can queue behind batches.
    pub fn on_traffic(&mut self, from: NodeId, now: Moment) {
        if let Some(heard) = self.heard.get_mut(&from).filter(|it| !it.has_reconnected) {
            heard.at = now;
        }
    }

    pub(super) fn on_connect(&mut self, peer: NodeId, max_level: Level) {
        self.max_versions.remove(&peer);
        (self.heard.entry(peer)).and_modify(|heard| heard.has_reconnected = true);
        // Then it is another process, and may be on another disk.
        if (self.max_levels.insert(peer, max_level)).is_some_and(|old| old != max_level) {
            self.heard.remove(&peer);
        }
    }

    pub fn on_version(&mut self, peer: NodeId, max_version: Version) {
        self.max_versions.insert(peer, max_version);
    }

    pub fn on_disconnect(&mut self, peer: NodeId) {
        self.heard.remove(&peer);
        self.max_levels.remove(&peer);
        self.max_versions.remove(&peer);
        self.silent = self.silent.without(NodeSet::of(peer));
    }

    /// Suspects the peers that have been silent for the timeout, and for as much longer as an idle
    /// replica has `patience`.
    pub fn expire(&mut self, patience: Duration, out: &mut Outbox) {
        let (now, timeout) = (out.now(), self.timeout);
        let next = now + patience.max(timeout / 4);
        let (due, was_patient) = std::mem::replace(&mut self.next_check, (next, patience));
        self.checked = now;
        out.wake_at(next);
        // Time in which this node did not run is not held against them.
        let paused = now - due;
        let suspected = std::mem::take(&mut self.suspected);
        self.heard.retain(|&node, heard| {
            heard.at = now.min(heard.at + paused);
            heard.excused_until = (heard.excused_until + paused).min(now + timeout);
            if suspected.contains(node) {
                heard.excused_until = heard.at;
            } else if patience < was_patient {
                heard.excused_until = (heard.at + was_patient).min(now) + timeout;
            }
            let is_silent = out.is_due(heard.excused_until.max(heard.at + timeout + patience));
            if is_silent {
                self.silent.insert(node);
                if self.is_relied_on {
                    out.push(Effect::Suspect(node));
                }
            }
            !is_silent
        });
    }

    /// Takes `peer` for silent, before the timeout. Returns when it was last heard.
    pub(super) fn suspect(&mut self, peer: NodeId) -> Option<Moment> {
        let heard = self.heard.remove(&peer)?;
        self.silent.insert(peer);
        Some(heard.at)
    }

    /// Another replica has found `peer` silent, so having been idle is no excuse for it.
    pub fn on_suspected(&mut self, peer: NodeId) {
        self.suspected.insert(peer);
    }

    /// Whether every peer with an open connection allows `level`.
    pub fn all_allow(&self, level: Level) -> bool {
        self.max_levels.values().all(|&allowed| allowed >= level)
    }

    /// Those of `nodes` that have an open connection, and allow `level`.
    pub fn allowing(&self, nodes: NodeSet, level: Level) -> NodeSet {
        let allows = |node: &NodeId| self.max_levels.get(node).is_some_and(|&it| it >= level);
        nodes.iter().filter(allows).collect()
    }

    pub(super) fn is_unsure(&self) -> bool {
        self.checked < self.unsure_until
    }

    pub fn hears(&self, peer: NodeId) -> bool {
        self.heard.contains_key(&peer)
    }

    pub(super) fn heard(&self) -> NodeSet {
        self.heard.keys().copied().collect()
    }

    /// The peers that this node hears, and that hear it.
    pub(super) fn reachable(&self) -> impl Iterator<Item = (NodeId, &ElectionState)> {
        let states = self.heard.iter().map(|(&node, heard)| (node, &heard.state));
        states.filter(|(_, state)| state.hears.contains(self.me))
    }

    pub fn reachable_set(&self) -> NodeSet {
        self.reachable().map(|(node, _)| node).collect()
    }

    pub(super) fn state_of(&self, node: NodeId) -> Option<&ElectionState> {
        let state = &self.heard.get(&node)?.state;
        state.hears.contains(self.me).then_some(state)
    }

    /// The reachable peers that `counts` accepts.
    pub(super) fn reachable_where(&self, counts: impl Fn(&ElectionState) -> bool) -> NodeSet {
        let peers = self.reachable().filter(|(_, state)| counts(state));
        peers.map(|(node, _)| node).collect()
    }

    /// The reachable peers whose logs `counts` accepts.
    pub fn with_progress(&self, counts: impl Fn(Progress) -> bool) -> NodeSet {
        let nodes = self.reachable().map(|(node, _)| node);
        nodes
            .filter(|&it| self.progress(it).is_some_and(&counts))
            .collect()
    }

    /// The reachable peers that are not far behind.
    pub fn current(&self) -> NodeSet {
        self.with_progress(|log| !log.lagging)
    }

    pub fn progress(&self, node: NodeId) -> Option<Progress> {
        self.progress.get(&node).copied()
    }

    /// The highest version that all of `nodes` are known to allow, up to `own`.
    pub(super) fn max_version(&self, nodes: NodeSet, own: Version) -> Version {
        let of = |node| self.max_versions.get(&node).copied().unwrap_or_default();
        nodes.iter().map(of).fold(own, Version::min)
    }

    /// The highest level that all of `nodes` are known to allow, up to `own`.
    pub(super) fn max_level(&self, nodes: NodeSet, own: Level) -> Level {
        let of = |node| self.max_levels.get(&node).copied().unwrap_or_default();
        nodes.iter().map(of).fold(own, Level::min)
    }
}
