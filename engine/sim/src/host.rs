//! The world as a replica sees it.

use baton_core::protocol::{Configuration, Hop, Message, Record};
use baton_core::{Effect, Moment, NodeSet, Notice, Now, Position, Timestamp};
use baton_tuning::ShardId;

use super::checks::Checks;
use super::checks::membership::{members, opened_by};
use super::coverage::Seen;
use super::event::{Local, Task};
use super::hardware::{Machine, ShardHost};
use super::store::Store;
use super::us;
use super::world::{CrashPoint, World};

/// What a right wall clock shows when a run begins, in milliseconds.
pub const START_MILLIS: u64 = 1_800_000_000_000;

/// It carries out the effects of one shard's replica.
pub struct Io<'a> {
    pub world: &'a mut World,
    pub machine: &'a mut Machine,
    pub shard: ShardId,
}

impl<'a> Io<'a> {
    pub fn new(world: &'a mut World, machine: &'a mut Machine, shard: ShardId) -> Self {
        Self {
            world,
            machine,
            shard,
        }
    }

    pub fn moment(&self) -> Moment {
        self.machine.moment(self.world)
    }

    pub fn host(&mut self) -> &mut ShardHost {
        &mut self.machine.volatile.shards[self.shard]
    }

    pub fn store(&mut self) -> &mut Store {
        &mut self.machine.disk.stores[self.shard]
    }

    pub fn checks(&mut self) -> &mut Checks {
        &mut self.world.checks[self.shard]
    }

    pub fn take_turn_soon(&mut self) {
        if !std::mem::replace(&mut self.host().has_turn_due, true) {
            let delay = self.world.shape.latency / 4;
            self.machine
                .later(self.world, delay, Local::Turn(self.shard));
        }
    }

    /// Starts writing the next group, if there is one.
    pub fn start_sync(&mut self) {
        if !self.host().is_syncing && !self.is_disk_stalled() && self.store().begin_write() {
            self.host().is_syncing = true;
            let delay = self.world.shape.sync_time;
            (self.machine).later(self.world, delay, Local::Synced(self.shard));
        }
    }

    /// Has the state machine's thread go on, if it has work.
    pub fn run_machine_soon(&mut self) {
        let host = self.host();
        if !host.tasks.is_empty() && !std::mem::replace(&mut host.has_task_due, true) {
            let delay = self.world.shape.apply_time / 10 + us(20);
            (self.machine).later(self.world, delay, Local::MachineThread(self.shard));
        }
    }

    /// To the checkers, what a state machine's store has synced is as a snapshot.
    pub fn note_store(&mut self) {
        let (disk, end) = (self.machine.disk.id, self.store().files.state.synced());
        self.checks().on_snapshot(disk, end);
    }

    pub fn is_disk_stalled(&self) -> bool {
        self.world.now < self.machine.disk.stalled_until
    }

    /// Makes the group in flight durable, and returns where its records are.
    pub fn sync(&mut self) -> Vec<Position> {
        let (disk, records) = (self.machine.disk.id, self.store().finish_write());
        (records.iter()).for_each(|(_, record)| self.checks().on_durable(disk, record));
        records.into_iter().map(|(position, _)| position).collect()
    }

    fn count_own_barrier(&mut self, next: &Configuration) {
        if self.host().is_lagging {
            (self.world.coverage).count(Seen::BarriersOfLaggingCoordinators);
        }
        if !members(next).any(|disk| disk == self.machine.disk.id) {
            self.world.coverage.count(Seen::CoordinatorsRetired);
        }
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
            Effect::Append(record) => self.append(record),
            Effect::Release(before) => disk.stores[self.shard].release(before),
            Effect::StartSegment => disk.stores[self.shard].start_segment(),
            Effect::Send(to, message) => self.send(to, &message),
            Effect::Respond(client, response) => {
                world.checks[self.shard]
                    .fences
                    .on_response(disk.id.node, &response);
                world.send_to_client(self.shard, client, Some(response))
            }
            Effect::Submit(job) => self.machine.send_to_core(world, Task::Job(self.shard, job)),
            Effect::Reconfigure(configuration) => self.reconfigure(&configuration),
            Effect::Suspect(peer) => self.machine.volatile.suspects.push(peer),
            Effect::Notice(notice) => self.notice(notice),
            Effect::Applied(slot, batch) => {
                trace!(
                    world,
                    "{} shard {} applies slot {slot}", disk.id, self.shard
                );
                world.checks[self.shard].on_learned(slot, &batch);
            }
            Effect::Run(task) => {
                self.host().tasks.push_back(task);
                self.run_machine_soon();
            }
            Effect::Failed(failure) => {
                assert!(!failure.fault.is_panic, "{}", failure.fault.message);
                world.coverage.count(Seen::MachinesFailed);
            }
            Effect::QueryFailed(fault) => panic!("{}", fault.message),
            Effect::Stop(reason) => {
                world.on_stop(disk.id, self.shard, reason);
                world.crashing = Some(self.machine.id);
            }
        }
    }

    fn append(&mut self, record: Record) {
        let (world, me) = (&mut *self.world, self.machine.id);
        trace!(world, "node {me} shard {} appends {record:?}", self.shard);
        world.checks[self.shard].on_append(self.machine.disk.id, &record);
        match &record {
            Record::Promise(_) => world.reach(me, CrashPoint::Promised),
            Record::Vote(vote, _) => {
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
        self.store().append(record);
    }

    fn send(&mut self, to: NodeSet, message: &Message) {
        let decoded = self.world.over_the_wire(message);
        let (world, me) = (&mut *self.world, self.machine.id);
        let message = decoded.as_ref().unwrap_or(message);
        world.checks[self.shard].on_send(self.machine.disk.id, message);
        match message {
            Message::Forward { hop, .. } | Message::AskIndex { hop, .. } if *hop == Hop::Relay => {
                world.coverage.count(Seen::MessagesRelayed);
            }
            Message::IdleHeartbeat(_) => {
                world.coverage.count(Seen::IdleHeartbeats);
            }
            Message::Relay(relay) if relay.accept.mark.round.coordinator != me => {
                world.coverage.count(Seen::BatchesRelayed)
            }
            Message::Doubt(_) => world.coverage.count(Seen::Doubts),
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
                let level = self.machine.volatile.max_level;
                world.send_message(self.shard, me, level, peer, message);
            }
        }
    }

    fn reconfigure(&mut self, configuration: &Configuration) {
        let (world, disk) = (&mut *self.world, self.machine.disk.id);
        world.checks[self.shard]
            .epochs
            .on_adopted(disk, configuration);
        world.on_members(self.shard, disk.node, &configuration.members);
        if let Some(before) = self.machine.volatile.shards[self.shard]
            .epoch
            .replace(configuration.epoch)
        {
            world.reach(disk.node, CrashPoint::EnteredEpoch);
            if members(world.checks[self.shard].epochs.of_epoch(before))
                .any(|member| member == disk)
            {
                let skipped = configuration.epoch.0 - before.0 - 1;
                world.coverage.add(Seen::EpochsSkipped, skipped.into());
            }
        }
    }

    fn notice(&mut self, notice: Notice) {
        let (world, me) = (&mut *self.world, self.machine.id);
        trace!(world, "node {me} shard {} notes {notice:?}", self.shard);
        world.coverage.on_notice(notice, world.shape.window());
        world.notices.push((me, notice));
        world.checks[self.shard].on_notice(self.machine.disk.id, notice);
        match notice {
            Notice::Activated { round, regions } => {
                world.checks[self.shard].on_activation(round, regions);
                world.reach(me, CrashPoint::Activated);
            }
            Notice::Standing { round, .. }
                if round.epoch < world.checks[self.shard].epochs.latest().epoch =>
            {
                world.coverage.count(Seen::StandsInEndedEpochs);
            }
            Notice::Lagging { .. } => self.host().is_lagging = true,
            Notice::CaughtUp { .. } => self.host().is_lagging = false,
            _ => {}
        }
    }
}
