//! What the nodes of a cluster have counted, and what their links have carried.

use std::collections::BTreeMap;
use std::time::Instant;

use anyhow::Result;
use baton_engine::{NodeId, ShardStatus};

use crate::measure::per_second;
use crate::testbed::{Life, Testbed};

/// The first shard of every node, at one time.
pub(super) struct Counters(BTreeMap<NodeId, (Life, ShardStatus)>);

/// How far the counters of all nodes together have risen.
#[derive(Clone, Copy, Debug)]
pub(super) struct Rise {
    pub coordinator_changes: u64,
    pub relayed_slots: u64,
    pub resent_slots: u64,
    pub early_suspicions: u64,
    pub false_suspicions: u64,
}

impl Counters {
    /// Every node must be in reach.
    pub fn read(testbed: &mut Testbed) -> Result<Self> {
        let nodes = testbed.nodes().into_iter();
        let read = |node| Ok((node, (testbed.life(node), testbed.await_status(node)?)));
        nodes.map(read).collect::<Result<_>>().map(Self)
    }

    /// The rise from this reading until now. What a killed process had counted is left out.
    pub fn rise(&self, testbed: &mut Testbed) -> Result<Rise> {
        let now = Self::read(testbed)?;
        let total = |counter: fn(&ShardStatus) -> u64| {
            let rises = now.0.iter().map(|(node, (life, status))| {
                let before = self.0.get(node).filter(|it| it.0 == *life);
                counter(status).saturating_sub(before.map_or(0, |it| counter(&it.1)))
            });
            rises.sum()
        };
        Ok(Rise {
            coordinator_changes: total(|it| it.activations),
            relayed_slots: total(|it| it.relayed_slots),
            resent_slots: total(|it| it.resent_slots),
            early_suspicions: total(|it| it.early_suspicions),
            false_suspicions: total(|it| it.false_suspicions),
        })
    }
}

/// The bytes that each node had sent, and when they were read.
pub(super) struct Sent(BTreeMap<NodeId, (u64, Instant)>);

impl Sent {
    /// On loopback it holds no node.
    pub fn read(testbed: &Testbed) -> Result<Self> {
        let mut sent = BTreeMap::new();
        if let Ok(bridge) = testbed.bridge() {
            for node in testbed.nodes() {
                sent.insert(node, (bridge.traffic(node)?.sent, Instant::now()));
            }
        }
        Ok(Self(sent))
    }

    /// Each node's bytes per second from this reading until now, headers included.
    pub fn rates(&self, testbed: &Testbed) -> Result<BTreeMap<NodeId, f64>> {
        let now = Self::read(testbed)?;
        let rates = self.0.iter().zip(now.0.values());
        let rates =
            rates.map(|((&node, from), to)| (node, per_second(to.0 - from.0, to.1 - from.1)));
        Ok(rates.collect())
    }
}
