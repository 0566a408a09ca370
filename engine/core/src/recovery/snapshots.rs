//! When to take a snapshot or install a peer's, and how much log to keep behind it.

use baton_tuning::Settings;

use crate::apply::Applier;
use crate::effects::{Job, Notice, Outbox};
use crate::log::Log;
use crate::types::{Moment, Slot, SnapshotId};

#[derive(Debug)]
pub(crate) struct Snapshots {
    settings: Settings,
    writer: Writer,
    /// How much log had been applied at the last freeze.
    frozen_at: u64,
    /// A peer waits for a snapshot that reaches this slot.
    wanted: Option<Slot>,
    /// From 0 to 1: puts this node's snapshots out of step with its peers'.
    stagger: f32,
    installed: u64,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
enum Writer {
    Idle,
    /// The snapshot waits for its turn, or is being written.
    Busy,
    /// The last one could not be written, as on a full disk.
    Failed(Moment),
}

impl Snapshots {
    pub fn new(settings: &Settings, stagger: f32) -> Self {
        let settings = settings.clone();
        Self {
            settings,
            writer: Writer::Idle,
            frozen_at: 0,
            wanted: None,
            stagger,
            installed: 0,
        }
    }

    pub fn installed(&self) -> u64 {
        self.installed
    }

    pub fn want(&mut self, at_least: Slot) {
        // The one being written may do. If not, the peer asks again.
        if self.writer != Writer::Busy {
            self.wanted = Some(self.wanted.map_or(at_least, |other| other.min(at_least)));
        }
    }

    pub fn review(&mut self, applier: &Applier, log: &Log, out: &mut Outbox) {
        let is_free = match self.writer {
            Writer::Idle => true,
            Writer::Busy => false,
            Writer::Failed(at) => out.is_due(at + 10 * self.settings.election.timeout),
        };
        // Waiting for as much log as the snapshot is long keeps the cost of
        // snapshots in proportion to the writes.
        let interval = (self.settings.log.snapshot_bytes).max(applier.durable_bytes());
        let interval = interval.saturating_add((interval as f32 * self.stagger / 4.0) as u64);
        let (slot, passed) = (applier.applied(), log.cursor().passed().disk_bytes());
        let is_due =
            passed - self.frozen_at >= interval || self.wanted.is_some_and(|it| it <= slot);
        if is_free && is_due && !log.needs_snapshot() {
            (self.writer, self.wanted) = (Writer::Busy, None);
            out.submit(Job::AwaitWriter);
        }
    }

    /// Its turn has come. A frozen state costs memory with every write, so it must not wait.
    pub fn freeze(&mut self, applier: &Applier, log: &Log, out: &mut Outbox) {
        assert!(
            !log.needs_snapshot(),
            "a state that the log reaches stays one"
        );
        self.frozen_at = log.cursor().passed().disk_bytes();
        let (slot, state) = (applier.applied(), applier.freeze().into());
        out.submit(Job::WriteSnapshot { slot, state });
    }

    pub fn on_failed(&mut self, now: Moment) {
        (self.writer, self.wanted) = (Writer::Failed(now), Some(Slot::default()));
    }

    pub fn on_written(
        &mut self,
        id: SnapshotId,
        applier: &mut Applier,
        log: &mut Log,
        out: &mut Outbox,
    ) {
        self.writer = Writer::Idle;
        applier.on_snapshot(id);
        out.notice(Notice::SnapshotWritten(id));
        log.retain(applier.durable(), self.settings.log.retain_bytes);
    }

    /// Whether a peer's snapshot would take this node further.
    pub fn is_useful(id: SnapshotId, log: &Log) -> bool {
        id.slot > log.cursor().next() && id.slot >= log.compacted()
    }

    /// A peer's snapshot has replaced the state. The coordinator and the acceptor carry on untouched.
    pub fn on_installed(&mut self, id: SnapshotId, log: &mut Log, out: &mut Outbox) {
        log.skip_to(id.slot);
        self.frozen_at = log.cursor().passed().disk_bytes();
        self.installed += 1;
        out.notice(Notice::SnapshotInstalled(id));
    }
}
