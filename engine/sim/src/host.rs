//! The world as a replica sees it.

use std::collections::{BTreeMap, VecDeque};
use std::time::Duration;

use baton_codec::Wire;
use baton_core::protocol::{Configuration, Hop, Message, Record};
use baton_core::{
    Effect, Epoch, Input, Moment, NodeSet, Notice, Now, Position, Report, SnapshotId, Timestamp,
};
use baton_tuning::NodeId;

use super::checks::membership::{members, opened_by};
use super::coverage::Seen;
use super::disk::{Disk, SnapshotFile};
use super::world::{CrashPoint, Event, Local, Task, World};

/// What a right wall clock shows when a run begins, in milliseconds.
pub const START_MILLIS: u64 = 1_800_000_000_000;

/// A core with this much to do loses messages, as a full socket would.
const MOST_TASKS: usize = 64;

/// A node without its replica and its transfers.
#[derive(Debug)]
pub struct Machine {
    pub id: NodeId,
    pub disk: Disk,
    /// How far the monotonic clock has jumped.
    pub clock_lead: Duration,
    /// How far the wall clock is off, in milliseconds.
    pub clock_error: i64,
    pub congested_until: Duration,
    pub core_stopped_until: Duration,
    /// Counts the processes that have ended here.
    pub life: u32,
    pub volatile: Volatile,
}

/// The part of a machine that ends with the process.
#[derive(Debug, Default)]
pub struct Volatile {
    pub started: Duration,
    /// The epoch that the replica is in, once it has said so.
    pub epoch: Option<Epoch>,
    /// When the replica is next woken by its deadline.
    pub alarm: Option<Duration>,
    pub is_lagging: bool,
    pub is_syncing: bool,
    pub has_turn_due: bool,
    pub core: RecoveryCore,
    pub reports: VecDeque<Report>,
}

#[derive(Debug, Default)]
pub struct RecoveryCore {
    pub tasks: VecDeque<Task>,
    pub outgoing: BTreeMap<NodeId, SnapshotFile>,
    pub incoming: Option<(SnapshotId, Vec<u8>)>,
}

/// It carries out a replica's effects, and is the [`TransferIo`](baton_core::TransferIo).
pub struct Io<'a> {
    pub world: &'a mut World,
    pub machine: &'a mut Machine,
}

impl Io<'_> {
    pub fn moment(&self) -> Moment {
        Moment(self.world.now + self.machine.clock_lead - self.machine.volatile.started)
    }

    pub fn later(&mut self, usual: Duration, local: Local) {
        let delay = self.world.about(usual);
        let event = Event::Local(self.machine.id, self.machine.life, local);
        self.world.schedule(delay, event);
    }

    pub fn send_to_core(&mut self, task: Task) {
        let tasks = &mut self.machine.volatile.core.tasks;
        if tasks.len() >= MOST_TASKS && matches!(task, Task::TransferMessage(..)) {
            return;
        }
        tasks.push_back(task);
        if tasks.len() == 1 {
            self.later(self.world.shape.latency, Local::RecoveryCore);
        }
    }

    pub fn take_turn_soon(&mut self) {
        if !std::mem::replace(&mut self.machine.volatile.has_turn_due, true) {
            self.later(self.world.shape.latency / 4, Local::Turn);
        }
    }

    /// Starts one write for all the records that are waiting.
    pub fn start_sync(&mut self) {
        let records = self.machine.disk.unsynced();
        if records > 0 && !self.machine.volatile.is_syncing && !self.is_disk_stalled() {
            self.machine.volatile.is_syncing = true;
            self.later(self.world.shape.sync_time, Local::Synced { records });
        }
    }

    pub fn is_disk_stalled(&self) -> bool {
        self.world.now < self.machine.disk.stalled_until
    }

    /// Makes the next `records` durable, and returns where they are.
    pub fn sync(&mut self, records: usize) -> Vec<Position> {
        let disk = &mut self.machine.disk;
        let synced = std::iter::from_fn(|| {
            let (position, record) = disk.sync_one()?;
            self.world.checks.on_durable(disk.id, &record);
            Some(position)
        });
        synced.take(records).collect()
    }

    fn count_own_barrier(&mut self, next: &Configuration) {
        if self.machine.volatile.is_lagging {
            (self.world.coverage).count(Seen::BarriersOfLaggingCoordinators);
        }
        if !members(next).any(|disk| disk == self.machine.disk.id) {
            self.world.coverage.count(Seen::CoordinatorsRetired);
        }
    }

    pub fn over_the_wire<T: Wire + Clone>(&self, packet: &T) -> Option<T> {
        let decode = || baton_codec::decode(&baton_codec::encode(packet));
        (self.world.shape.encodes).then(|| decode().expect("a packet reads back"))
    }

    pub fn clocks(&self) -> Now {
        let start = START_MILLIS.saturating_add_signed(self.machine.clock_error);
        Now {
            moment: self.moment(),
            wall_clock: Timestamp::from_millis(start) + self.world.now,
        }
    }

    pub fn perform(&mut self, effect: Effect) {
        let (world, disk) = (&mut *self.world, &mut self.machine.disk);
        match effect {
            Effect::Append(record) => self.append(&record),
            Effect::Release(before) => disk.release(before, world.shape.segment_records),
            Effect::Send(to, message) => self.send(to, &message),
            Effect::Respond(client, response) => world.send_to_client(client, Some(response)),
            Effect::Submit(job) => self.send_to_core(Task::Job(job)),
            Effect::Reconfigure(configuration) => self.reconfigure(&configuration),
            // Suspicions reach a replica as faults, since a machine has one shard.
            Effect::Suspect(_) => {}
            Effect::Notice(notice) => self.notice(notice),
            Effect::Applied(slot, batch) => {
                trace!(world, "{} applies slot {slot}", disk.id);
                world.checks.on_learned(slot, &batch);
            }
            Effect::Stop(reason) => {
                world.on_stop(disk.id, reason);
                world.crashing = Some(self.machine.id);
            }
        }
    }

    fn append(&mut self, record: &Record) {
        let (world, me) = (&mut *self.world, self.machine.id);
        trace!(world, "node {me} appends {record:?}");
        world.checks.on_append(self.machine.disk.id, record);
        match record {
            Record::Promise(_) => world.reach(me, CrashPoint::Promised),
            Record::Vote(vote) => {
                world.reach(me, CrashPoint::Voted);
                if let Some(next) = opened_by(&vote.batch) {
                    world.reach(me, CrashPoint::VotedForBarrier);
                    if vote.mark.round.coordinator == me {
                        self.count_own_barrier(&next);
                    }
                }
            }
            Record::Checkpoint { .. } => world.reach(me, CrashPoint::Checkpointed),
            _ => {}
        }
        self.machine.disk.append(record);
    }

    fn send(&mut self, to: NodeSet, message: &Message) {
        let decoded = self.over_the_wire(message);
        let (world, me) = (&mut *self.world, self.machine.id);
        let message = decoded.as_ref().unwrap_or(message);
        world.checks.on_send(self.machine.disk.id, message);
        match message {
            Message::Forward { hop, .. } | Message::AskIndex { hop, .. } if *hop == Hop::Relay => {
                world.coverage.count(Seen::MessagesRelayed);
            }
            Message::IdleHeartbeat(_) => {
                world.coverage.count(Seen::IdleHeartbeats);
            }
            Message::Held(_) => world.reach(me, CrashPoint::Held),
            Message::Fetched(holdings) => {
                let slots = holdings.slots.len() as u64;
                world.coverage.add(Seen::SlotsFetchedUrgently, slots);
            }
            _ => {}
        }
        for peer in to.iter() {
            let filter = world.network.filter.as_mut();
            if filter.is_none_or(|passes| passes(me.get(), peer.get(), message)) {
                world.transmit(me, peer, || Input::Message(me, message.clone()).into());
            }
        }
    }

    fn reconfigure(&mut self, configuration: &Configuration) {
        let (world, disk) = (&mut *self.world, self.machine.disk.id);
        world.checks.epochs.on_adopted(disk, configuration);
        world.on_members(disk.node, &configuration.members);
        if let Some(before) = self.machine.volatile.epoch.replace(configuration.epoch) {
            world.reach(disk.node, CrashPoint::EnteredEpoch);
            if members(world.checks.epochs.of_epoch(before)).any(|member| member == disk) {
                let skipped = configuration.epoch.0 - before.0 - 1;
                world.coverage.add(Seen::EpochsSkipped, skipped.into());
            }
        }
    }

    fn notice(&mut self, notice: Notice) {
        let (world, me) = (&mut *self.world, self.machine.id);
        trace!(world, "node {me} notes {notice:?}");
        world.coverage.on_notice(notice, world.shape.window());
        world.notices.push((me, notice));
        match notice {
            Notice::Activated { round, regions } => {
                world.checks.on_activation(round, regions);
                world.reach(me, CrashPoint::Activated);
            }
            Notice::Standing { round, .. } if round.epoch < world.checks.epochs.latest().epoch => {
                world.coverage.count(Seen::StandsInEndedEpochs);
            }
            Notice::Lagging { .. } => self.machine.volatile.is_lagging = true,
            Notice::CaughtUp { .. } => self.machine.volatile.is_lagging = false,
            _ => {}
        }
    }
}
