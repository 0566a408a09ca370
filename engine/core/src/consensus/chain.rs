//! The order in which the followers pass a batch on to each other.

use std::collections::BTreeMap;

use baton_tuning::NodeId;

use super::peers::Peers;
use crate::types::{Level, Moment, NodeSet};

#[derive(Debug)]
pub(super) struct Chain {
    /// The peers, with the one that was last under suspicion at the end.
    order: Vec<NodeId>,
    /// Those that have voted in this round. Only these are sent anything by way of another, so
    /// that none first hears of a round from a node that cannot vouch for its coordinator.
    voted: NodeSet,
    /// The hops that have failed, and until when they are not used.
    avoided: BTreeMap<(NodeId, NodeId), Moment>,
}

impl Chain {
    pub fn new(peers: NodeSet) -> Self {
        Self {
            order: peers.iter().collect(),
            voted: NodeSet::default(),
            avoided: BTreeMap::new(),
        }
    }

    pub fn on_vote(&mut self, from: NodeId) {
        self.voted.insert(from);
    }

    pub fn on_connect(&mut self, peer: NodeId) {
        self.voted = self.voted.without(NodeSet::of(peer));
    }

    pub fn move_to_end(&mut self, peer: NodeId) {
        self.order.sort_by_key(|&it| it == peer);
    }

    /// The fault is with `from`, or between the two, and then most likely in both directions.
    pub fn avoid(&mut self, from: NodeId, to: NodeId, until: Moment) {
        self.move_to_end(from);
        self.avoided
            .extend([((from, to), until), ((to, from), until)]);
    }

    /// A way through as many of `targets` as hear each other, if that saves a copy. No other is to wait
    /// for a straggler or for one that lags, so only one of those is on it, at the end.
    pub fn through(
        &self,
        targets: NodeSet,
        stragglers: NodeSet,
        peers: &Peers,
        now: Moment,
    ) -> Vec<NodeId> {
        let able = peers.allowing(targets, Level::SECOND).within(self.voted);
        let quick = peers.current().without(stragglers);
        let hears = |one, other| {
            peers
                .state_of(one)
                .is_some_and(|it| it.hears.contains(other))
        };
        let is_avoided = |hop| self.avoided.get(&hop).is_some_and(|&until| now < until);
        let is_hop = |from, to| hears(from, to) && hears(to, from) && !is_avoided((from, to));
        let order = self.order.iter().copied().filter(|&it| able.contains(it));
        let mut chain = Vec::new();
        for node in order.clone().filter(|&it| quick.contains(it)) {
            let fits = |&at: &usize| {
                chain[..at].last().is_none_or(|&it| is_hop(it, node))
                    && chain.get(at).is_none_or(|&it| is_hop(node, it))
            };
            if let Some(at) = (0..=chain.len()).rfind(fits) {
                chain.insert(at, node);
            }
        }
        let mut slow = order.filter(|&it| !quick.contains(it));
        let end = slow.find(|&node| chain.last().is_some_and(|&it| is_hop(it, node)));
        chain.extend(end);
        if chain.len() > 1 { chain } else { Vec::new() }
    }
}
