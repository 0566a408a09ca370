//! Heartbeats, and acting on the election.

use baton_tuning::NodeId;

use super::leading::Leader;
use super::message::{Heartbeat, Hop, Progress};
use super::notice::StepDownReason;
use super::{Host, Message, Notice, Replica};
use crate::paxos::{Fitness, NodeSet, Post, Route, Stance};

impl Replica {
    pub(super) fn on_heartbeat(&mut self, host: &mut dyn Host, from: NodeId, heartbeat: Heartbeat) {
        let Heartbeat {
            stance,
            progress,
            mark,
            wall_clock,
        } = heartbeat;
        let was_reachable = self.election.reachable_set().contains(from);
        self.election.on_stance(from, stance, host.now());
        if !was_reachable && stance.hears.contains(self.config.me) {
            host.notice(Notice::PeerReachable(from));
        }
        self.note_round(host, stance.highest);
        self.progress.insert(from, progress);
        self.clock.on_peer(from, wall_clock, host.now());
        // A third party's news can outrun the coordinator's proposals, and would
        // have this node fetch what is already on its way.
        let direct = self.election.route().filter(|route| route.is_direct());
        if direct.is_none_or(|route| [from, self.config.me].contains(&route.next_hop)) {
            self.learn(host, mark);
            self.log.note_decided(progress.decided);
        }
    }

    pub(super) fn review_election(&mut self, host: &mut dyn Host) {
        let now = host.now();
        self.election.expire(now);
        if !self.election.has_quorum() {
            self.step_down(host, StepDownReason::NoQuorum);
        }
        self.review_stance(host);
        self.review_claim();
        if self.role.leader().is_none()
            && now >= self.next_stand
            && let Some(reason) = self.election.reason_to_stand()
        {
            self.stand(host, reason);
            self.review_stance(host);
        }
        self.send_heartbeat(host);
        let route = self.election.route();
        if std::mem::replace(&mut self.route, route) != route {
            self.repeat_writes(now);
            self.reads.start_over(now);
        }
    }

    fn review_stance(&mut self, host: &mut dyn Host) {
        let heard = self.election.stance().hears;
        self.election
            .review(self.fitness(host), self.role.leader().map(Leader::post));
        for lost in heard.without(self.election.stance().hears).iter() {
            host.notice(Notice::PeerUnreachable(lost));
        }
    }

    /// An unfit coordinator carries on until another node takes over.
    pub(super) fn fitness(&self, host: &dyn Host) -> Fitness {
        if self.journal.delay(host.now()) >= self.config.settings.election.disk_stall {
            Fitness::Stalled
        } else if self.leaving {
            Fitness::Leaving
        } else {
            Fitness::Fit
        }
    }

    fn send_heartbeat(&mut self, host: &mut dyn Host) {
        let (stance, now) = (self.election.stance(), host.now());
        let interval = self.config.settings.election.heartbeat;
        if self
            .announced
            .is_some_and(|(told, at)| told == stance && now - at < interval)
        {
            return;
        }
        self.announced = Some((stance, now));
        let heartbeat = Heartbeat {
            stance,
            progress: Progress {
                compacted: self.log.compacted(),
                applied: self.log.applied(),
                decided: self.log.decided(),
                lagging: self.is_lagging(),
            },
            mark: self.log.mark(),
            wall_clock: host.wall_clock(),
        };
        self.send(host, self.peers(), Message::Heartbeat(Box::new(heartbeat)));
    }

    pub(super) fn send_to_coordinator(
        &mut self,
        host: &mut dyn Host,
        route: Route,
        message: impl FnOnce(Hop) -> Message,
    ) {
        let hop = if route.is_direct() {
            Hop::Coordinator
        } else {
            Hop::Relay
        };
        self.send(host, NodeSet::of(route.next_hop), message(hop));
    }

    /// The reachable peers, with what they last said of their logs.
    pub(super) fn reachable_progress(&self) -> impl Iterator<Item = (NodeId, Progress)> {
        let reachable = self.election.reachable();
        reachable.filter_map(|(node, _)| Some((node, *self.progress.get(&node)?)))
    }

    /// The peers that a client could be sent to.
    pub fn serviceable_peers(&self) -> NodeSet {
        let is_current = |node| self.progress.get(&node).is_some_and(|log| !log.lagging);
        // A follower needs no quorum of its own.
        let serves = |node, stance: &Stance| {
            let follows =
                matches!(stance.post, Post::Follows(_)) && self.members.voters.contains(node);
            stance.eligible || (follows && stance.fitness == Fitness::Fit)
        };
        let peers = self.election.reachable();
        peers
            .filter(|&(node, stance)| serves(node, stance) && is_current(node))
            .map(|(node, _)| node)
            .collect()
    }
}
