//! Which follower passes the next batch on. They take turns, but for those that are still
//! busy, or have lately failed to.

use std::collections::BTreeMap;
use std::time::Duration;

use baton_tuning::NodeId;

use super::flights::Flights;
use super::peers::Peers;
use crate::protocol::Fitness;
use crate::types::{Level, Moment, NodeSet};

/// A relay that has failed is passed over for this long. That doubles, up to the second, with each
/// failure that comes before it has passed on a few batches in time.
const FIRST_SUSPENSION: Duration = Duration::from_millis(40);
const LONGEST_SUSPENSION: Duration = Duration::from_secs(10);
const PROBATION_BATCHES: u32 = 8;

/// How one batch gets to some peers.
#[derive(Clone, Copy, Debug)]
pub(super) struct Path {
    pub relay: NodeId,
    pub onward: NodeSet,
    /// These get copies of their own.
    pub direct: NodeSet,
}

#[derive(Clone, Copy, Debug)]
struct Suspension {
    until: Moment,
    length: Duration,
    probation: u32,
}

#[derive(Debug, Default)]
pub(super) struct Relays {
    /// The peers that have voted in this round. Only these are sent anything by way of another, so
    /// that none first hears of a round from a node that cannot vouch for its coordinator.
    voted: NodeSet,
    suspended: BTreeMap<NodeId, Suspension>,
    /// The relay of the last new batch, if it had one.
    last: Option<NodeId>,
}

/// The peers that a batch is worth sending to on a full link.
pub(super) fn working(peers: &Peers) -> NodeSet {
    peers.reachable_where(|it| it.fitness != Fitness::Stalled)
}

impl Relays {
    pub fn on_vote(&mut self, from: NodeId) {
        self.voted.insert(from);
    }

    pub fn on_connect(&mut self, peer: NodeId) {
        self.voted = self.voted.without(NodeSet::of(peer));
    }

    pub fn on_delivered(&mut self, relay: NodeId) {
        if let Some(suspension) = self.suspended.get_mut(&relay) {
            suspension.probation -= 1;
            if suspension.probation == 0 {
                self.suspended.remove(&relay);
            }
        }
    }

    pub fn on_failed(&mut self, relay: NodeId, now: Moment) {
        if !self.is_suspended(relay, now) {
            let before = self.suspended.get(&relay);
            let length =
                before.map_or(FIRST_SUSPENSION, |it| LONGEST_SUSPENSION.min(2 * it.length));
            let (until, probation) = (now + length, PROBATION_BATCHES);
            (self.suspended).insert(
                relay,
                Suspension {
                    until,
                    length,
                    probation,
                },
            );
        }
    }

    fn is_suspended(&self, relay: NodeId, now: Moment) -> bool {
        self.suspended.get(&relay).is_some_and(|it| now < it.until)
    }

    pub fn is_in_use(&self) -> bool {
        self.last.is_some()
    }

    /// The way of a new batch to `targets`, if one of them can save the coordinator a copy.
    pub fn choose(
        &mut self,
        targets: NodeSet,
        peers: &Peers,
        flights: &Flights,
        now: Moment,
    ) -> Option<Path> {
        let path = self.best(targets, peers, flights, now);
        self.last = path.map(|it| it.relay);
        path
    }

    /// The same for a batch that is late already, and so goes by no relay that has just failed.
    pub fn choose_again(
        &self,
        targets: NodeSet,
        peers: &Peers,
        flights: &Flights,
        now: Moment,
    ) -> Option<Path> {
        (self.best(targets, peers, flights, now)).filter(|it| !self.is_suspended(it.relay, now))
    }

    fn best(
        &self,
        targets: NodeSet,
        peers: &Peers,
        flights: &Flights,
        now: Moment,
    ) -> Option<Path> {
        let able = peers.allowing(targets, Level::SECOND).within(self.voted);
        let path_by = |relay| {
            let onward = able.within(peers.state_of(relay)?.hears);
            let hears_relay = |it: &NodeId| {
                peers
                    .state_of(*it)
                    .is_some_and(|it| it.hears.contains(relay))
            };
            let onward: NodeSet = onward.iter().filter(hears_relay).collect();
            let direct = targets.without(onward.with(relay));
            (!onward.is_empty()).then_some(Path {
                relay,
                onward,
                direct,
            })
        };
        let paths = able.within(peers.current()).iter().filter_map(path_by);
        paths.min_by_key(|path| {
            let suspension = self.suspended.get(&path.relay);
            let free_from = suspension.map_or(now, |it| it.until.max(now));
            (
                free_from,
                path.direct.len(),
                flights.open_by(path.relay),
                Some(path.relay) <= self.last,
            )
        })
    }
}
