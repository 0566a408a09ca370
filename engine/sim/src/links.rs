//! The connections between nodes: how they open and close, and what they carry.

use baton_codec::Wire;
use baton_core::protocol::{Member, Message, TransferMessage};
use baton_core::{Input, Level};
use baton_tuning::{NodeId, ShardId};

use super::coverage::Seen;
use super::event::{Arrival, Event, Local};
use super::ms;
use super::network::Channel;
use super::uplink::{payload, transfer_payload};
use super::world::World;

/// Whether only the process that runs at the receiver when `message` is sent may get it.
fn is_bound_to_connection(message: &Message) -> bool {
    matches!(message, Message::Timeout { .. } | Message::Introduction(_))
}

impl World {
    pub fn over_the_wire<T: Wire + Clone>(&self, packet: &T) -> Option<T> {
        let decode = || baton_codec::decode(&baton_codec::encode(packet));
        (self.shape.encodes).then(|| decode().expect("a packet reads back"))
    }

    /// `level` is what the sending process allows.
    pub fn send_message(
        &mut self,
        shard: ShardId,
        from: NodeId,
        level: Level,
        to: NodeId,
        message: &Message,
    ) {
        let channel = Channel::Shard(shard);
        let arrival = || Arrival::Message {
            from,
            level,
            message: message.clone(),
        };
        if !is_bound_to_connection(message) {
            let packet = || Event::Arrival(to, shard, arrival());
            self.transmit(channel, from, to, payload(message), packet);
        } else if let Some(life) = self.running.get(&to).map(|it| it.life) {
            let local = || Local::Arrival(shard, Box::new(arrival()));
            self.transmit(channel, from, to, 0, || Event::Local(to, life, local()));
        } else {
            self.coverage.count(Seen::MessagesEndedWithConnection);
        }
    }

    pub fn send_transfer(&mut self, from: NodeId, to: NodeId, message: &TransferMessage) {
        let event = || Event::Transfer {
            from,
            to,
            message: message.clone(),
        };
        self.transmit(
            Channel::Recovery,
            from,
            to,
            transfer_payload(message),
            event,
        );
    }

    /// Opens the connections of `node`, if it runs.
    pub fn connect(&mut self, node: NodeId) {
        for shard in self.shape.shards.ids() {
            self.shape
                .ids()
                .for_each(|peer| self.open(shard, node, peer));
        }
    }

    /// Tells the peers that the connections of `node` have closed.
    pub fn disconnect(&mut self, node: NodeId) {
        for shard in self.shape.shards.ids() {
            for peer in self.shape.ids().filter(|&peer| peer != node) {
                self.signal(shard, node, peer, || Input::Disconnected(node));
            }
        }
    }

    /// `node` has taken a connection from `peer` for open, so `peer` does too. No fault keeps it
    /// from that, since a handshake has two ends.
    pub fn complete_handshake(&mut self, shard: ShardId, node: NodeId, level: Level, peer: NodeId) {
        self.coverage.count(Seen::ConnectionsOpenedByMessages);
        if let Some(life) = self.running.get(&peer).map(|it| it.life) {
            let local = Local::Arrival(shard, Box::new(Input::Connected(node, level).into()));
            let delay = self.about(self.shape.latency);
            self.schedule(delay, Event::Local(peer, life, local));
        }
    }

    /// A shard of `node` has heard of these members, and calls those that it could not reach before.
    pub fn on_members(&mut self, shard: ShardId, node: NodeId, members: &[Member]) {
        let addresses = &mut self.addresses[shard];
        let is_new = |&peer: &NodeId| !addresses.can_connect(node, peer);
        let unreached = Vec::from_iter(self.shape.ids().filter(is_new));
        addresses.learn(node, members, self.shape.listed_at(node));
        unreached
            .into_iter()
            .for_each(|peer| self.open(shard, node, peer));
    }

    fn open(&mut self, shard: ShardId, node: NodeId, peer: NodeId) {
        if let (Some(&own), Some(&other)) = (self.running.get(&node), self.running.get(&peer))
            && node != peer
        {
            self.signal(shard, node, peer, || Input::Connected(node, own.level));
            self.signal(shard, peer, node, || Input::Connected(peer, other.level));
        }
    }

    fn signal(&mut self, shard: ShardId, from: NodeId, to: NodeId, input: impl Fn() -> Input) {
        let event = || Event::Arrival(to, shard, input().into());
        self.transmit(Channel::Shard(shard), from, to, 0, event);
    }

    fn transmit(
        &mut self,
        channel: Channel,
        from: NodeId,
        to: NodeId,
        bytes: usize,
        packet: impl Fn() -> Event,
    ) {
        let can_connect = match channel {
            Channel::Shard(shard) => self.addresses[shard].can_connect(from, to),
            Channel::Recovery => self.addresses.iter().any(|it| it.can_connect(from, to)),
        };
        if !can_connect {
            return;
        }
        let uplink = self.network.uplinks.get_mut(&from);
        let Some(queued) = uplink.map_or(Some(ms(0)), |it| it.send(to, bytes, self.now)) else {
            return self.coverage.count(Seen::PacketsLost);
        };
        let packet_faults = self.network.packet_faults;
        if self.network.is_cut(channel, from, to, self.now) || self.percent(packet_faults.lost) {
            return self.coverage.count(Seen::PacketsLost);
        }
        if let Channel::Shard(shard) = channel {
            // Connections share the link, so a packet's first bytes need not wait their turn.
            let parts = (1..).map(|part| part * ms(5));
            for delay in parts.take_while(|&it| bytes > 0 && it < queued.min(ms(150))) {
                self.schedule(
                    delay,
                    Event::Arrival(to, shard, Input::Receiving(from).into()),
                );
            }
        }
        for _ in 0..=u8::from(self.percent(packet_faults.repeated)) {
            let mut delay = queued + self.about(self.shape.latency);
            if self.percent(packet_faults.delayed) {
                let most = ms(1 << self.random.u8(1..10));
                delay += self.up_to(most);
            }
            self.schedule(delay, packet());
        }
    }
}
