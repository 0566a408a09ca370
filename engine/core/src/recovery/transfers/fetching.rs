//! The receiving end of a transfer.

use std::time::Duration;

use baton_tuning::{NodeId, ShardId};

use super::bucket::Bucket;
use super::io::TransferIo;
use crate::apply::Received;
use crate::effects::{Report, Want};
use crate::protocol::{Chunk, LogAsk, Pace, Partial, SnapshotAsk, TransferMessage};
use crate::types::{Moment, Slot, SnapshotId};

/// How often in a row a snapshot's donor may fail to answer.
const MOST_SILENCES: u32 = 3;

/// How often it may say that its snapshot is not ready, which it is asked
/// twenty times per timeout.
const MOST_DELAYS: u32 = 2400;

/// What one shard is fetching.
#[derive(Debug)]
pub(super) struct Fetch {
    shard: ShardId,
    timeout: Duration,
    want: Option<Want>,
    step: Step,
    silences: u32,
    delays: u32,
    /// Kept across a change of donor until the new one sends something else.
    partial: Option<Partial>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
enum Step {
    /// The next request goes when the budget allows.
    Ready,
    RestingUntil(Moment),
    AskedAt(Moment),
    Restoring,
}

impl Fetch {
    pub fn new(shard: ShardId, timeout: Duration) -> Self {
        Self {
            shard,
            timeout,
            want: None,
            step: Step::Ready,
            silences: 0,
            delays: 0,
            partial: None,
        }
    }

    pub fn is_idle(&self) -> bool {
        self.want.is_none()
    }

    pub fn pace(&self) -> Pace {
        self.want.map_or(Pace::Free, Want::pace)
    }

    pub fn on_want(&mut self, io: &mut dyn TransferIo, want: Option<Want>) {
        (self.want, self.silences, self.delays) = (want, 0, 0);
        if self.step != Step::Restoring {
            self.step = Step::Ready;
        }
        if !matches!(want, Some(Want::Snapshot { .. })) {
            self.abandon(io);
        }
    }

    pub fn on_connect(&mut self, peer: NodeId) {
        let is_donor = self.want.is_some_and(|want| match want {
            Want::Log { donors, .. } => donors.contains(peer),
            Want::Snapshot { donor, .. } => donor == peer,
        });
        if is_donor && matches!(self.step, Step::AskedAt(_)) {
            self.step = Step::Ready;
        }
    }

    pub fn poll(&mut self, io: &mut dyn TransferIo, bucket: &Bucket) {
        let Some(want) = self.want else { return };
        match self.step {
            Step::RestingUntil(until) if io.now() >= until => self.step = Step::Ready,
            Step::AskedAt(at) if io.now() - at >= self.timeout => {
                (self.step, self.silences) = (Step::Ready, self.silences + 1);
                if matches!(want, Want::Log { .. }) || self.silences >= MOST_SILENCES {
                    return self.give_up(io);
                }
            }
            _ => {}
        }
        if self.step == Step::Ready
            && let Some(most_bytes) = bucket.allowance(want.pace())
        {
            self.ask(io, want, most_bytes);
        }
    }

    fn ask(&mut self, io: &mut dyn TransferIo, want: Want, most_bytes: u32) {
        self.step = Step::AskedAt(io.now());
        match want {
            Want::Log { donors, span, pace } => {
                let ask = LogAsk {
                    span,
                    most_bytes,
                    pace,
                };
                let message = TransferMessage::AskLog(self.shard, ask);
                donors.iter().for_each(|donor| io.send(donor, &message));
            }
            Want::Snapshot {
                donor,
                at_least,
                pace,
            } => {
                let ask = SnapshotAsk {
                    at_least,
                    resume: self.partial,
                    most_bytes,
                    pace,
                };
                io.send(donor, &TransferMessage::AskSnapshot(self.shard, ask));
            }
        }
    }

    /// The least slot of the snapshot that it waits for, if that is to come from `peer`.
    fn awaited_from(&self, peer: NodeId) -> Option<Slot> {
        match self.want.filter(|_| self.step != Step::Restoring)? {
            Want::Snapshot {
                donor, at_least, ..
            } if donor == peer => Some(at_least),
            _ => None,
        }
    }

    pub fn on_chunk(
        &mut self,
        io: &mut dyn TransferIo,
        from: NodeId,
        Chunk { after, data }: Chunk,
    ) {
        let Some(at_least) = self.awaited_from(from) else {
            return;
        };
        let (id, bytes) = (after.id, data.len() as u64);
        let is_new =
            after.bytes == 0 && id.slot >= at_least && self.partial.is_none_or(|it| it.id != id);
        if !is_new && self.partial != Some(after) {
            return;
        }
        let partial = Partial {
            id,
            bytes: after.bytes + bytes,
        };
        (self.partial, self.silences, self.step) = (Some(partial), 0, Step::Ready);
        if !io.receive_snapshot(self.shard, id, after.bytes, &data) {
            self.step = Step::RestingUntil(io.now() + self.timeout);
            return self.abandon(io);
        }
        let left = id.bytes.saturating_sub(partial.bytes);
        io.report(self.shard, Report::SnapshotProgress { bytes, left });
        if left == 0 {
            (self.partial, self.step) = (None, Step::Restoring);
            io.restore_snapshot(self.shard);
        }
    }

    pub fn on_not_yet(&mut self, io: &mut dyn TransferIo, from: NodeId) {
        if self.awaited_from(from).is_some() {
            (self.silences, self.delays) = (0, self.delays + 1);
            self.step = Step::RestingUntil(io.now() + self.timeout / 20);
            if self.delays >= MOST_DELAYS {
                self.give_up(io);
            }
        }
    }

    pub fn on_restored(
        &mut self,
        io: &mut dyn TransferIo,
        restored: Option<(SnapshotId, Received)>,
    ) {
        let Some((id, received)) = restored else {
            return self.give_up(io);
        };
        (self.want, self.step) = (None, Step::Ready);
        io.report(self.shard, Report::SnapshotReceived { id, received });
    }

    fn abandon(&mut self, io: &mut dyn TransferIo) {
        if self.partial.take().is_some() {
            io.abandon_snapshot(self.shard);
        }
    }

    fn give_up(&mut self, io: &mut dyn TransferIo) {
        self.step = Step::Ready;
        if self.want.take().is_some() {
            io.report(self.shard, Report::Unanswered);
        }
    }
}
