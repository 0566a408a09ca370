//! When to take a snapshot, or install a peer's.

use baton_tuning::Settings;

use crate::apply::{Applier, FrozenState, Task};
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
    /// When the last one was asked for, and until when it is kept beside a state on disk.
    begun: Moment,
    kept_until: Moment,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
enum Writer {
    Idle,
    /// The snapshot waits for its turn, or is being written.
    Busy,
    /// It has its turn, and waits for the state machine.
    Freezing,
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
            begun: Moment::default(),
            kept_until: Moment::default(),
        }
    }

    pub fn installed(&self) -> u64 {
        self.installed
    }

    pub fn want(&mut self, at_least: Slot) {
        // The one being written may do. If not, the peer asks again.
        if !matches!(self.writer, Writer::Busy | Writer::Freezing) {
            self.wanted = Some(self.wanted.map_or(at_least, |other| other.min(at_least)));
        }
    }

    pub fn review(&mut self, applier: &mut Applier, log: &Log, out: &mut Outbox) {
        let is_free = match self.writer {
            Writer::Idle => true,
            Writer::Busy | Writer::Freezing => false,
            Writer::Failed(at) => out.is_due(at + 10 * self.settings.election.timeout),
        };
        let is_on_disk = applier.synced().is_some();
        if is_on_disk
            && applier.snapshot().is_some()
            && is_free
            && out.is_due(self.kept_until)
            && let Some(id) = applier.take_spare_snapshot()
        {
            out.submit(Job::RemoveSnapshot(id));
        }
        // Waiting for as much log as the snapshot is long keeps the cost of
        // snapshots in proportion to the writes.
        let last_bytes = applier.snapshot().map_or(0, |id| id.bytes);
        let interval = (self.settings.log.snapshot_bytes).max(last_bytes);
        let interval = interval.saturating_add((interval as f32 * self.stagger / 4.0) as u64);
        let (slot, passed) = (applier.handed(), log.cursor().passed().disk_bytes());
        let is_due = (!is_on_disk && passed - self.frozen_at >= interval)
            || self.wanted.is_some_and(|it| it <= slot);
        if is_free && is_due && !log.needs_snapshot() {
            (self.writer, self.wanted) = (Writer::Busy, None);
            self.begun = out.now();
            out.submit(Job::AwaitWriter);
        }
    }

    /// Its turn has come. A frozen state costs memory with every write, so it must not wait.
    pub fn freeze(&mut self, applier: &mut Applier, log: &Log, out: &mut Outbox) {
        assert!(
            !log.needs_snapshot(),
            "a state that the log reaches stays one"
        );
        self.frozen_at = log.cursor().passed().disk_bytes();
        self.writer = Writer::Freezing;
        applier.submit(Task::Freeze);
        if applier.failure().is_some() {
            self.on_machine_failed(out);
        }
    }

    pub fn on_frozen(&mut self, slot: Slot, state: Box<FrozenState>, out: &mut Outbox) {
        self.writer = Writer::Busy;
        out.submit(Job::WriteSnapshot { slot, state });
    }

    /// The other shards must not wait for a state that never comes.
    pub fn on_machine_failed(&mut self, out: &mut Outbox) {
        if self.writer == Writer::Freezing {
            self.writer = Writer::Busy;
            out.submit(Job::YieldWriter);
        }
    }

    pub fn on_failed(&mut self, now: Moment) {
        (self.writer, self.wanted) = (Writer::Failed(now), Some(Slot::default()));
    }

    pub fn on_written(&mut self, id: SnapshotId, applier: &mut Applier, out: &mut Outbox) {
        self.writer = Writer::Idle;
        // Whoever has asked for it may have turned to another donor meanwhile, and will be back.
        let wait = (4 * (out.now() - self.begun)).max(50 * self.settings.election.timeout);
        self.kept_until = out.now() + wait;
        applier.on_snapshot(id);
        out.notice(Notice::SnapshotWritten(id));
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
