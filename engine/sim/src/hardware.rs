//! A machine, and what its process keeps beside the code that ships.

use std::collections::{BTreeMap, BTreeSet, VecDeque};
use std::time::Duration;

use baton_core::{Epoch, Level, Moment, Report, SnapshotId};
use baton_tuning::{NodeId, ShardId};
use baton_wal::Scrubber;

use super::disk::Disk;
use super::event::{Event, Local, Task};
use super::shards::{PerShard, Shards};
use super::snapshot_file::SnapshotFile;
use super::world::World;

/// A core with this much to do loses messages, as a full socket would.
const MOST_TASKS: usize = 64;

/// A node without its replicas and its transfers.
pub struct Machine {
    pub id: NodeId,
    pub disk: Disk,
    /// How far the monotonic clock has jumped.
    pub clock_lead: Duration,
    /// How far the wall clock is off, in milliseconds.
    pub clock_error: i64,
    pub congested_until: Duration,
    pub core_stopped_until: Duration,
    /// Until then, no state machine on a thread of its own gets anything done.
    pub apply_stalled_until: Duration,
    /// Counts the processes that have ended here.
    pub life: u32,
    pub volatile: Volatile,
}

/// The part of a machine that ends with the process.
pub struct Volatile {
    pub started: Duration,
    pub max_level: Level,
    pub shards: PerShard<ShardHost>,
    /// The peers that the first shard suspects, until all shards have been told.
    pub suspects: Vec<NodeId>,
    pub core: RecoveryCore,
}

impl Volatile {
    pub fn new(shards: Shards) -> Self {
        Self {
            started: Duration::ZERO,
            max_level: Level::FIRST,
            shards: shards.map(|_| ShardHost::default()),
            suspects: Vec::new(),
            core: RecoveryCore::default(),
        }
    }
}

/// What a process keeps beside each replica.
#[derive(Debug, Default)]
pub struct ShardHost {
    /// The epoch that the replica is in, once it has said so.
    pub epoch: Option<Epoch>,
    /// When the replica is next woken by its deadline.
    pub alarm: Option<Duration>,
    pub is_lagging: bool,
    pub is_syncing: bool,
    /// Its state machine goes wrong at the next command.
    pub is_faulty: bool,
    /// It meets an I/O error at the next command or commit.
    pub is_error_due: bool,
    pub has_failed: bool,
    pub has_turn_due: bool,
    /// What waits for the state machine's thread.
    pub tasks: VecDeque<baton_core::Task>,
    pub has_task_due: bool,
    pub reports: VecDeque<Report>,
}

#[derive(Default)]
pub struct RecoveryCore {
    pub scrubber: Option<Scrubber>,
    pub tasks: VecDeque<Task>,
    pub outgoing: BTreeMap<(ShardId, NodeId), SnapshotFile>,
    pub incoming: BTreeMap<ShardId, (SnapshotId, Vec<u8>)>,
    /// The shard that has been given the snapshot writer.
    pub writer: Option<ShardId>,
    /// The shards whose latest wish of a peer counts against the budget.
    pub fetching: BTreeSet<ShardId>,
}

impl Machine {
    pub fn moment(&self, world: &World) -> Moment {
        Moment(world.now + self.clock_lead - self.volatile.started)
    }

    pub fn later(&self, world: &mut World, usual: Duration, local: Local) {
        let delay = world.about(usual);
        world.schedule(delay, Event::Local(self.id, self.life, local));
    }

    pub fn send_to_core(&mut self, world: &mut World, task: Task) {
        let tasks = &mut self.volatile.core.tasks;
        if tasks.len() >= MOST_TASKS && matches!(task, Task::TransferMessage(..)) {
            return;
        }
        tasks.push_back(task);
        if tasks.len() == 1 {
            self.later(world, world.shape.latency, Local::RecoveryCore);
        }
    }
}
