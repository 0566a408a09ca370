//! The network between nodes, which promises nothing.

use std::collections::BTreeMap;
use std::time::Duration;

use baton_tuning::{NodeId, ShardId};

use super::uplink::Uplink;
use baton_core::protocol::Message;

/// Says whether a message from the first node to the second gets through.
pub type Filter = Box<dyn FnMut(u16, u16, &Message) -> bool>;

/// One of the connections between two machines.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Channel {
    Shard(ShardId),
    /// Between the recovery cores, for all shards.
    Recovery,
}

/// What befalls each packet, in percent.
#[derive(Clone, Copy, Debug, Default)]
pub struct PacketFaults {
    pub lost: u8,
    pub repeated: u8,
    pub delayed: u8,
}

#[derive(Default)]
pub struct Network {
    pub packet_faults: PacketFaults,
    pub filter: Option<Filter>,
    /// The other machines send at any rate.
    pub uplinks: BTreeMap<NodeId, Uplink>,
    /// By sender and receiver.
    cut_until: [[Duration; 8]; 8],
    /// Cuts that spare the other channels.
    channel_cut_until: BTreeMap<(Channel, NodeId, NodeId), Duration>,
}

impl Network {
    pub fn cut(&mut self, from: NodeId, to: NodeId, until: Duration) {
        self.cut_until[usize::from(from.get())][usize::from(to.get())] = until;
    }

    pub fn cut_channel(&mut self, channel: Channel, from: NodeId, to: NodeId, until: Duration) {
        self.channel_cut_until.insert((channel, from, to), until);
    }

    pub fn is_cut(&self, channel: Channel, from: NodeId, to: NodeId, now: Duration) -> bool {
        now < self.cut_until[usize::from(from.get())][usize::from(to.get())]
            || self
                .channel_cut_until
                .get(&(channel, from, to))
                .is_some_and(|&until| now < until)
    }
}
