//! The step before the feature level or the state machine's version rises.
//!
//! A build of level 1 passes over a barrier that it cannot read. As a coordinator it would wait
//! behind one for ever, and with a snapshot from beyond one it would go on in an epoch that has
//! ended. So a barrier of a higher level is proposed only once every member has durably recorded
//! that level, in a record at which older builds refuse to start. A version needs no such record,
//! since a build that lacks it can read its barrier, and stops there.

use baton_tuning::NodeId;

use super::election::Election;
use crate::effects::{Outbox, Retry};
use crate::options::Options;
use crate::protocol::{Configuration, Fitness, Message};
use crate::types::{Level, Membership, NodeSet, Round, Version};

/// The coordinator's side. It lasts for one round.
#[derive(Debug)]
pub(super) struct Upgrade {
    /// The highest that this node allows.
    max_level: Level,
    max_version: Version,
    /// The level in effect, or else the one that the members have been asked to record.
    target: Level,
    recorded: NodeSet,
    retry: Retry,
}

impl Upgrade {
    pub fn new(current: Level, options: &Options, retry: Retry) -> Self {
        Self {
            max_level: options.max_level(),
            max_version: options.max_version(),
            target: current,
            recorded: NodeSet::default(),
            retry,
        }
    }

    pub fn on_upgraded(&mut self, from: NodeId, level: Level) {
        if level == self.target {
            self.recorded.insert(from);
        }
    }

    /// While every member allows more than `current` has and is fit and up to date, or else waits
    /// for its readmission, asks them to record the level. Returns the next configuration once all have.
    pub fn pursue(
        &mut self,
        round: Round,
        current: &Configuration,
        members: Membership,
        election: &Election,
        out: &mut Outbox,
    ) -> Option<Configuration> {
        let (peers, others) = (election.peers(), members.peers_of(out.me()));
        let level = peers.max_level(others, self.max_level).max(current.level);
        let version = match level {
            Level::FIRST => current.version,
            _ => peers
                .max_version(others, self.max_version)
                .max(current.version),
        };
        let is_ready = || {
            let fit = peers.reachable_where(|it| it.fitness == Fitness::Fit);
            let others = others.without(peers.abstaining());
            let are_others_ready = [fit, peers.current()]
                .iter()
                .all(|&it| others.without(it).is_empty());
            are_others_ready && election.state().eligible && !election.is_lagging()
        };
        if (level, version) == (current.level, current.version) || !is_ready() {
            return None;
        }
        if level == current.level {
            return Some(current.upgraded(level, version));
        }
        let is_new = std::mem::replace(&mut self.target, level) != level;
        if is_new {
            self.recorded = NodeSet::default();
        }
        let missing = members.all().without(self.recorded);
        if is_new || self.retry.fires(out) {
            out.send(missing, Message::Upgrade(round, level));
        }
        missing.is_empty().then(|| current.upgraded(level, version))
    }
}
