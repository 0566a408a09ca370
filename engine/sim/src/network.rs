//! The network between nodes, which promises nothing.

use std::time::Duration;

use baton_tuning::NodeId;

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

    pub fn is_cut(&self, from: NodeId, to: NodeId, now: Duration) -> bool {
        now < self.cut_until[usize::from(from.get())][usize::from(to.get())]
    }
}
