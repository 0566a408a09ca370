//! The network between nodes, which promises nothing.

use std::time::Duration;

use baton_tuning::NodeId;

use super::coverage::Seen;
use super::ms;
use super::world::{Arrival, Event, World};
use baton_core::protocol::Message;

/// Says whether a message from the first node to the second gets through.
pub type Filter = Box<dyn FnMut(u16, u16, &Message) -> bool>;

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
    /// By sender and receiver.
    cut_until: [[Duration; 8]; 8],
}

impl Network {
    pub fn cut(&mut self, from: NodeId, to: NodeId, until: Duration) {
        self.cut_until[usize::from(from.get())][usize::from(to.get())] = until;
    }

    fn is_cut(&self, from: NodeId, to: NodeId, now: Duration) -> bool {
        now < self.cut_until[usize::from(from.get())][usize::from(to.get())]
    }
}

impl World {
    pub fn transmit(&mut self, from: NodeId, to: NodeId, packet: impl Fn() -> Arrival) {
        let packet_faults = self.network.packet_faults;
        if self.network.is_cut(from, to, self.now) || self.percent(packet_faults.lost) {
            return self.coverage.count(Seen::PacketsLost);
        }
        for _ in 0..=u8::from(self.percent(packet_faults.repeated)) {
            let mut delay = self.about(self.shape.latency);
            if self.percent(packet_faults.delayed) {
                let most = ms(1 << self.random.u8(1..10));
                delay += self.up_to(most);
            }
            self.schedule(delay, Event::Arrival(to, packet()));
        }
    }
}
