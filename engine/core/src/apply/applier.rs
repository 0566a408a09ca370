//! The replica's side of the seam between the log and the state machine.

use std::collections::VecDeque;

use super::digests::RecentDigests;
use super::events::EventLog;
use super::failure::MachineFailure;
use super::progress::Durability;
use super::runner::Runner;
use super::state::{Halt, Outlook, State};
use super::tasks::{Applied, Done, Installed, Received, Task};
use crate::options::Options;
use crate::protocol::{ShardStatus, StopReason};
use crate::types::{Batch, Slot, SnapshotId, Timestamp, Usage};

/// What a slot counts for in the backlog beyond its bytes.
const SLOT_BYTES: usize = 128;

/// It is given decided slots in order, live or in a replay, and hands them to a [`Runner`]. From
/// what that reports, it knows how far they are applied and how far the state is durable.
#[derive(Debug)]
pub(crate) struct Applier {
    /// Unless the host has taken it to another thread.
    runner: Option<Runner>,
    tasks: VecDeque<Task>,
    /// The tasks that have not been reported done.
    unfinished: usize,
    handed: Slot,
    applied: Slot,
    /// The bytes of the slots between those two, and their bound.
    backlog: (usize, usize),
    /// If the state is on disk: the slots below this one are synced there.
    synced: Option<Slot>,
    /// The bytes handed over since the last commit, and after how many there is another.
    uncommitted: (usize, usize),
    /// The newest on disk.
    snapshot: Option<SnapshotId>,
    /// The state came from a snapshot of the slots below this one.
    loaded: Slot,
    outlook: Outlook,
    digests: RecentDigests,
    events: Option<EventLog>,
    event_bytes: usize,
    failure: Option<MachineFailure>,
    batches: u64,
    commands: u64,
}

impl Applier {
    /// `snapshot` is the newest on disk. A `state` in memory has been loaded from it.
    pub fn new(state: State, snapshot: Option<SnapshotId>, options: &Options) -> Self {
        let (reach, settings) = (state.reach(), &options.settings);
        let mut runner = Runner::new(state, options.shard, settings);
        let outlook = runner.look();
        Self {
            tasks: VecDeque::new(),
            unfinished: 0,
            handed: reach.applied,
            applied: reach.applied,
            backlog: (0, settings.log.cache_bytes / 2),
            // What a store shows after a crash of the process alone may not be on the disk yet.
            synced: runner.state().is_on_disk().then(Slot::default),
            uncommitted: (0, 2 * settings.batching.batch_bytes),
            snapshot,
            loaded: reach.loaded,
            outlook: outlook.clone().unwrap_or_default(),
            digests: RecentDigests::starting_at(reach.applied),
            events: runner.state().events().cloned(),
            event_bytes: settings.limits.event_bytes,
            failure: outlook.err(),
            batches: 0,
            commands: 0,
            runner: Some(runner),
        }
    }

    /// The runner has been given every slot below this one, so they precede any later task.
    pub fn handed(&self) -> Slot {
        self.handed
    }

    /// The state holds the effect of every slot below this one.
    pub fn applied(&self) -> Slot {
        self.applied
    }

    /// The effect of the slots below this one survives a crash without the log.
    pub fn durable(&self) -> Slot {
        (self.snapshot.map(|id| id.slot).max(self.synced)).unwrap_or_default()
    }

    /// None for a state in memory.
    pub fn synced(&self) -> Option<Slot> {
        self.synced
    }

    pub fn snapshot(&self) -> Option<SnapshotId> {
        self.snapshot
    }

    pub fn loaded(&self) -> Slot {
        self.loaded
    }

    pub fn digests(&self) -> &RecentDigests {
        &self.digests
    }

    /// None if the state machine has no change stream.
    pub fn events(&self) -> Option<&EventLog> {
        self.events.as_ref()
    }

    /// The replicated time.
    pub fn time(&self) -> Timestamp {
        self.outlook.time
    }

    pub fn next_deadline(&self) -> Option<Timestamp> {
        self.outlook.next_deadline
    }

    pub fn usage(&self) -> Usage {
        self.outlook.usage
    }

    pub fn failure(&self) -> Option<&MachineFailure> {
        self.failure.as_ref()
    }

    /// Whether it takes another slot.
    pub fn has_room(&self) -> bool {
        self.failure.is_none() && self.backlog.0 <= self.backlog.1
    }

    pub fn is_busy(&self) -> bool {
        self.unfinished > 0
    }

    pub fn runner(&mut self) -> Option<&mut Runner> {
        self.runner.as_mut()
    }

    pub fn take_runner(&mut self) -> Option<Runner> {
        self.runner.take()
    }

    pub fn submit(&mut self, task: Task) {
        if self.failure.is_none() {
            self.unfinished += usize::from(!matches!(task, Task::Tidy));
            self.tasks.push_back(task);
        }
    }

    /// The next task for a runner on another thread.
    pub fn pop_task(&mut self) -> Option<Task> {
        self.tasks.pop_front()
    }

    /// Has a runner that is still here work, up to its next report.
    pub fn run_here(&mut self) -> Option<Done> {
        let runner = self.runner.as_mut()?;
        std::iter::from_fn(|| self.tasks.pop_front()).find_map(|task| runner.run(task))
    }

    /// Hands over the next slot.
    pub fn apply(&mut self, slot: Slot, batch: Batch) {
        assert_eq!(slot, self.handed, "slots are handed over in order");
        self.handed = slot.next();
        self.backlog.0 += batch.bytes() + SLOT_BYTES;
        self.uncommitted.0 += batch.bytes() + SLOT_BYTES;
        self.submit(Task::Apply(slot, batch));
        if self.uncommitted.0 >= self.uncommitted.1 {
            self.commit(Durability::Lazy);
        }
    }

    /// A state in memory has nothing to commit.
    pub fn commit(&mut self, durability: Durability) {
        self.uncommitted.0 = 0;
        if self.synced.is_some() {
            self.submit(Task::Commit(durability));
        }
    }

    /// Has the state replaced by a peer's, which holds the slots below `end`.
    pub fn install(&mut self, end: Slot, received: Received) {
        assert!(
            self.handed < end && end <= self.durable(),
            "only a durable, later state is installed"
        );
        self.handed = end;
        self.submit(Task::Install(end, received));
    }

    /// Takes note of a report, and leaves in it what concerns the other parts.
    pub fn on_done(&mut self, done: &Done) -> Result<(), StopReason> {
        self.unfinished -= usize::from(self.is_busy());
        let synced = match done {
            Done::Applied(applied) => {
                self.on_applied(applied);
                None
            }
            Done::Answered(_) => None,
            Done::Committed(synced) => *synced,
            Done::Frozen(slot, _) => Some(*slot),
            Done::Installed(installed) => {
                self.on_installed(installed);
                Some(installed.end)
            }
            Done::Halted(Halt::Stopped(reason)) => return Err(*reason),
            Done::Halted(Halt::Failed(failure)) => {
                (self.failure, self.unfinished) = (Some(failure.clone()), 0);
                None
            }
        };
        self.synced = self.synced.map(|before| synced.unwrap_or(before));
        Ok(())
    }

    fn on_applied(&mut self, applied: &Applied) {
        (self.applied, self.outlook) = (applied.slot.next(), applied.outlook);
        self.backlog.0 -= applied.bytes + SLOT_BYTES;
        self.digests.push(applied.digest);
        if let Some(events) = &mut self.events {
            events.extend(&applied.result.events, self.event_bytes);
        }
        self.batches += 1;
        self.commands += applied.result.commands;
    }

    fn on_installed(&mut self, installed: &Installed) {
        (self.applied, self.loaded) = (installed.end, installed.end);
        (self.outlook, self.events) = (installed.outlook, installed.events.clone());
        self.digests = RecentDigests::starting_at(installed.end);
    }

    /// Has the runner, which must still be here, do all its tasks. Returns its last report.
    pub fn settle(&mut self) -> Result<Option<Done>, StopReason> {
        let mut last = None;
        while let Some(done) = self.run_here() {
            self.on_done(&done)?;
            last = Some(done);
        }
        Ok(last)
    }

    /// A snapshot, of this node or of a peer, is durable here.
    pub fn on_snapshot(&mut self, id: SnapshotId) {
        if Some(id.slot) >= self.snapshot.map(|it| it.slot) {
            self.snapshot = Some(id);
        }
    }

    /// Gives up the snapshot, if a state on disk has got as far.
    pub fn take_spare_snapshot(&mut self) -> Option<SnapshotId> {
        self.snapshot.take_if(|id| Some(id.slot) <= self.synced)
    }

    /// The counters are of this process's own work, so they leave out a replay.
    pub fn reset_counters(&mut self) {
        (self.batches, self.commands) = (0, 0);
    }

    pub fn report(&self, status: &mut ShardStatus) {
        (status.applied, status.snapshot) = (self.applied, self.durable());
        (status.batches, status.commands) = (self.batches, self.commands);
        status.backlog_bytes = self.backlog.0 as u64;
        status.events = self.events.as_ref().map_or(0, |it| it.end().0);
        status.failure = self.failure.as_ref().map(ToString::to_string);
    }
}
