//! The connection of `baton backup`, which is served as a peer would be.

use std::task::{Context, Poll};
use std::time::{Duration, Instant};

use baton_core::protocol::{Pace, TransferMessage};
use baton_netio::{Connection, Limits, Stream, decode, encode};
use baton_tuning::NodeId;

use crate::runtime::Permit;

/// The most that a backup gets at a time.
const BACKUP_CHUNK_BYTES: u32 = 1 << 20;

/// A backup answers each ping. One that is silent for this long makes way for the next.
const SILENCE: Duration = Duration::from_secs(30);

const MESSAGES_PER_PASS: usize = 64;

const LIMITS: Limits = Limits {
    frame_bytes: 4096,
    queue_bytes: 4 * BACKUP_CHUNK_BYTES as usize,
};

pub(super) struct BackupConnection {
    connection: Connection,
    heard: Instant,
    _permit: Permit,
}

impl BackupConnection {
    /// What the transfers know it as. No node has this id.
    pub const ID: NodeId = NodeId::new(0);

    pub fn new(stream: Stream, permit: Permit, now: Instant) -> Self {
        Self {
            connection: Connection::adopt(stream, LIMITS),
            heard: now,
            _permit: permit,
        }
    }

    /// Passes on its requests for snapshots, within the budget. Returns whether it may stay.
    pub fn receive(
        &mut self,
        cx: &mut Context<'_>,
        now: Instant,
        mut pass: impl FnMut(TransferMessage),
    ) -> bool {
        for _ in 0..MESSAGES_PER_PASS {
            let Poll::Ready(frame) = self.connection.poll_recv(cx) else {
                break;
            };
            self.heard = now;
            match frame.and_then(|frame| decode(&frame)) {
                Ok(TransferMessage::Ping) => {}
                Ok(TransferMessage::AskSnapshot(shard, mut ask)) => {
                    ask.most_bytes = ask.most_bytes.min(BACKUP_CHUNK_BYTES);
                    ask.pace = Pace::Budgeted;
                    pass(TransferMessage::AskSnapshot(shard, ask));
                }
                _ => return false,
            }
        }
        now - self.heard < SILENCE
    }

    pub fn send(&mut self, message: &TransferMessage) {
        // Only a caller that does not read can fill the queue.
        _ = self.connection.send(encode(message));
    }

    /// Returns whether the connection still stands.
    pub fn flush(&mut self, cx: &mut Context<'_>) -> bool {
        !matches!(self.connection.poll_flush(cx), Poll::Ready(Err(_)))
    }
}
