//! Taking and installing snapshots, and forgetting the log behind them.

use super::journal::Deferred;
use super::{Host, Job, Notice, Record, Replica, State};
use crate::Slot;
use crate::paxos::Moment;
use crate::protocol::LeaveReason;
use crate::units::SnapshotId;

#[derive(Debug)]
pub(super) struct Snapshots {
    /// The newest on disk.
    newest: Option<SnapshotId>,
    writer: Writer,
    /// How much log had been applied at the last freeze.
    frozen_at: u64,
    /// A peer waits for a snapshot that reaches this slot.
    wanted: Option<Slot>,
    /// From 0 to 1: puts this node's snapshots out of step with its peers'.
    stagger: f32,
}

#[derive(Clone, Copy, Debug)]
enum Writer {
    Idle,
    Busy,
    /// The last one could not be written, as on a full disk.
    Failed(Moment),
}

impl Snapshots {
    pub fn new(newest: Option<SnapshotId>, stagger: f32) -> Self {
        Self {
            newest,
            writer: Writer::Idle,
            frozen_at: 0,
            wanted: None,
            stagger,
        }
    }

    pub fn slot(&self) -> Slot {
        self.newest.map_or(Slot::default(), |id| id.slot)
    }

    pub fn want(&mut self, at_least: Slot) {
        // The one being written may do. If not, the peer asks again.
        if !matches!(self.writer, Writer::Busy) {
            self.wanted = Some(self.wanted.map_or(at_least, |other| other.min(at_least)));
        }
    }

    /// The newest has turned out to be damaged.
    pub fn want_another(&mut self) {
        self.want(self.slot());
    }

    fn published(&mut self, id: SnapshotId) {
        if id.slot >= self.slot() {
            self.newest = Some(id);
        }
    }
}

impl Replica {
    pub(super) fn review_snapshots(&mut self, host: &mut dyn Host) {
        let (snapshots, settings) = (&mut self.snapshots, &self.config.settings);
        let is_free = match snapshots.writer {
            Writer::Idle => true,
            Writer::Busy => false,
            Writer::Failed(at) => host.now() - at >= 10 * settings.election.timeout,
        };
        // Waiting for as much log as the snapshot is long keeps the cost of
        // snapshots in proportion to the writes.
        let interval = settings
            .log
            .snapshot_bytes
            .max(snapshots.newest.map_or(0, |id| id.bytes));
        let interval = interval.saturating_add((interval as f32 * snapshots.stagger / 4.0) as u64);
        let slot = self.log.applied();
        let is_due = self.log.applied_disk_bytes() - snapshots.frozen_at >= interval
            || snapshots.wanted.is_some_and(|wanted| wanted <= slot);
        if is_free && is_due && slot >= self.log.compacted() {
            snapshots.writer = Writer::Busy;
            snapshots.wanted = None;
            snapshots.frozen_at = self.log.applied_disk_bytes();
            host.submit(Job::WriteSnapshot {
                slot,
                image: Box::new(self.state.freeze()),
            });
        }
    }

    pub(super) fn on_snapshot_written(&mut self, host: &mut dyn Host, id: Option<SnapshotId>) {
        let Some(id) = id else {
            self.snapshots.writer = Writer::Failed(host.now());
            self.snapshots.wanted = Some(Slot::default());
            return;
        };
        self.snapshots.writer = Writer::Idle;
        self.snapshots.published(id);
        host.notice(Notice::SnapshotWritten(id));
        let retained = self.config.settings.log.retain_bytes;
        self.log.compact(self.log.reach_back(id.slot, retained));
        self.checkpoint(host);
    }

    /// A peer's snapshot is durable here, and `state` has been read from it.
    /// The coordinator and the acceptor carry on untouched.
    pub(super) fn install(&mut self, host: &mut dyn Host, id: SnapshotId, mut state: State) {
        self.snapshots.published(id);
        if id.slot > self.log.applied() && id.slot >= self.log.compacted() {
            if let Some(barrier) = state.barrier() {
                self.adopt(host, barrier);
            }
            std::mem::swap(&mut self.state, &mut state);
            self.log.skip_to(id.slot);
            self.checkpoint(host);
            self.snapshots.frozen_at = self.log.applied_disk_bytes();
            self.counters.snapshots_installed += 1;
            host.notice(Notice::SnapshotInstalled(id));
            // Their writes may be in the slots skipped, where no reply is seen.
            self.dismiss_all(host, LeaveReason::Lagging);
        }
        self.catch_up.give_up();
        host.submit(Job::Discard(Box::new(state)));
    }

    /// Lets go of old records, once what they said of the acceptor is safe in a new one.
    pub(super) fn checkpoint(&mut self, host: &mut dyn Host) {
        let (promised, compacted) = (self.acceptor.promised(), self.log.compacted());
        let position = self.journal.append(
            host,
            &Record::Checkpoint {
                promised,
                compacted,
                barrier: self.lineup.barrier(),
            },
        );
        let oldest = self.log.oldest_position().unwrap_or(position);
        self.journal.defer(Deferred::Release(oldest));
    }
}
