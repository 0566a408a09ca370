//! A machine's link to the others, if it is narrow: what it sends waits its turn.

use std::collections::BTreeMap;
use std::time::Duration;

use baton_core::NodeSet;
use baton_core::protocol::{Message, TransferMessage};
use baton_tuning::NodeId;

/// What would wait longer than this is dropped, as by a full queue.
const LONGEST_QUEUE: Duration = Duration::from_secs(1);

#[derive(Debug)]
pub struct Uplink {
    bytes_per_second: u64,
    free_at: Duration,
    /// When the last packet for each peer will have left.
    clear_at: BTreeMap<NodeId, Duration>,
}

impl Uplink {
    pub fn new(bytes_per_second: u64) -> Self {
        Self {
            bytes_per_second,
            free_at: Duration::ZERO,
            clear_at: BTreeMap::new(),
        }
    }

    /// Returns how long it takes until the packet has left.
    pub fn send(&mut self, to: NodeId, bytes: usize, now: Duration) -> Option<Duration> {
        if self.free_at > now + LONGEST_QUEUE {
            return None;
        }
        let length = Duration::from_micros(1_000_000 * bytes as u64 / self.bytes_per_second);
        self.free_at = self.free_at.max(now) + length;
        if bytes > 0 {
            self.clear_at.insert(to, self.free_at);
        }
        Some(self.free_at - now)
    }

    pub fn backed_up(&self, now: Duration) -> NodeSet {
        let waiting = self.clear_at.iter().filter(|it| *it.1 > now);
        waiting.map(|(&peer, _)| peer).collect()
    }
}

/// Only payload counts, since the simulated batches are hardly larger than a heartbeat.
pub fn payload(message: &Message) -> usize {
    match message {
        Message::Accept(accept) => accept.batch.bytes(),
        Message::Relay(relay) => relay.accept.batch.bytes(),
        Message::Forward { entries, .. } => entries.iter().map(|it| it.weight()).sum(),
        Message::Fetched(held) | Message::Prepared { votes: held, .. } => held.bytes(),
        _ => 0,
    }
}

pub fn transfer_payload(message: &TransferMessage) -> usize {
    match message {
        TransferMessage::Log(_, held) => held.bytes(),
        TransferMessage::Chunk(_, chunk) => chunk.data.len(),
        _ => 0,
    }
}
