//! The world as a replica sees it.

use std::collections::VecDeque;
use std::time::Duration;

use baton_netio::Wire;
use baton_tuning::NodeId;
use baton_wal::Position;

use super::checks::membership::members;
use super::coverage::Seen;
use super::depot::{Core, Errand};
use super::disk::Disk;
use super::node::{Input, Local};
use super::world::{Cue, Event, World};
use crate::{Slot, Timestamp};
use baton_core::paxos::{Batch, Epoch, Moment, NodeSet};
use baton_core::protocol::{Configuration, Response};
use baton_core::replica::{ClientId, Hop, Host, Job, Message, Notice, Record, Report};

/// What a right wall clock shows when a run begins, in milliseconds.
pub const DAWN: u64 = 1_800_000_000_000;

/// A node without its replica and its courier.
#[derive(Debug)]
pub struct Rig {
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
    pub memory: Memory,
}

/// The part of a rig that ends with the process.
#[derive(Debug, Default)]
pub struct Memory {
    pub started: Duration,
    /// The epoch that the replica is in, once it has said so.
    pub epoch: Option<Epoch>,
    /// The time that applying has seemed to take.
    pub worked: Duration,
    pub is_lagging: bool,
    pub is_syncing: bool,
    pub has_turn_due: bool,
    pub core: Core,
    pub reports: VecDeque<Report>,
}

/// It is both the [`Host`] and the [`Depot`](baton_core::replica::Depot).
pub struct Io<'a> {
    pub world: &'a mut World,
    pub rig: &'a mut Rig,
}

impl Io<'_> {
    pub fn moment(&self) -> Moment {
        Moment(self.world.now + self.rig.clock_lead - self.rig.memory.started)
    }

    pub fn later(&mut self, usual: Duration, local: Local) {
        let delay = self.world.about(usual);
        let event = Event::Local(self.rig.id, self.rig.life, local);
        self.world.schedule(delay, event);
    }

    pub fn take_turn_soon(&mut self) {
        if !std::mem::replace(&mut self.rig.memory.has_turn_due, true) {
            self.later(self.world.shape.latency / 4, Local::Turn);
        }
    }

    /// Starts one write for all the records that are waiting.
    pub fn start_sync(&mut self) {
        let records = self.rig.disk.unsynced();
        if records > 0 && !self.rig.memory.is_syncing && !self.is_disk_stalled() {
            self.rig.memory.is_syncing = true;
            self.later(self.world.shape.sync_time, Local::Synced { records });
        }
    }

    pub fn is_disk_stalled(&self) -> bool {
        self.world.now < self.rig.disk.stalled_until
    }

    /// Makes the next `records` durable, and returns where the last one is.
    pub fn sync(&mut self, records: usize) -> Option<Position> {
        let (disk, mut last) = (self.rig.disk.id, None);
        for (position, record) in std::iter::from_fn(|| self.rig.disk.sync_one()).take(records) {
            self.world.checks.on_durable(disk, &record);
            last = Some(position);
        }
        last
    }

    fn count_own_barrier(&mut self, next: &Configuration) {
        if self.rig.memory.is_lagging {
            (self.world.coverage).count(Seen::BarriersOfLaggingCoordinators);
        }
        if !members(next).any(|disk| disk == self.rig.disk.id) {
            self.world.coverage.count(Seen::CoordinatorsRetired);
        }
    }

    pub fn over_the_wire<T: Wire + Clone>(&self, packet: &T) -> Option<T> {
        let decode = || baton_netio::decode(&baton_netio::encode(packet));
        (self.world.shape.encodes).then(|| decode().expect("a packet reads back"))
    }
}

impl Host for Io<'_> {
    fn now(&self) -> Moment {
        self.moment()
    }

    /// Only differences are used, so it need not start over with each turn.
    fn time_in_turn(&mut self) -> Duration {
        self.rig.memory.worked += self.world.shape.apply_time;
        self.rig.memory.worked
    }

    fn wall_clock(&self) -> Timestamp {
        Timestamp::from_millis(DAWN.saturating_add_signed(self.rig.clock_error)) + self.world.now
    }

    fn append(&mut self, record: &Record) -> Position {
        let (world, me) = (&mut *self.world, self.rig.id);
        trace!(world, "node {me} appends {record:?}");
        world.checks.on_append(self.rig.disk.id, record);
        match record {
            Record::Promise(_) => world.cue(me, Cue::Promised),
            Record::Vote(vote) => {
                world.cue(me, Cue::Voted);
                if let Some(next) = Configuration::of_barrier(&vote.batch) {
                    world.cue(me, Cue::VotedForBarrier);
                    if vote.mark.round.coordinator == me {
                        self.count_own_barrier(&next);
                    }
                }
            }
            Record::Checkpoint { .. } => world.cue(me, Cue::Checkpointed),
            _ => {}
        }
        self.rig.disk.append(record)
    }

    fn release(&mut self, before: Position) {
        let segment_records = self.world.shape.segment_records;
        self.rig.disk.release(before, segment_records);
    }

    fn send(&mut self, to: NodeSet, message: &Message) {
        let decoded = self.over_the_wire(message);
        let (world, me) = (&mut *self.world, self.rig.id);
        let message = decoded.as_ref().unwrap_or(message);
        world.checks.on_send(self.rig.disk.id, message);
        match message {
            Message::Forward { hop, .. } | Message::AskIndex { hop, .. } if *hop == Hop::Relay => {
                world.coverage.count(Seen::MessagesRelayed);
            }
            Message::Held(_) => world.cue(me, Cue::Held),
            Message::Fetched(holdings) => {
                let slots = holdings.slots.len() as u64;
                world.coverage.add(Seen::SlotsFetchedUrgently, slots);
            }
            _ => {}
        }
        for peer in to.iter() {
            let filter = world.network.filter.as_mut();
            if filter.is_none_or(|passes| passes(me.get(), peer.get(), message)) {
                world.transmit(me, peer, || Input::Message(me, message.clone()));
            }
        }
    }

    fn regroup(&mut self, lineup: &Configuration) {
        let (world, disk) = (&mut *self.world, self.rig.disk.id);
        world.checks.epochs.on_adopted(disk, lineup);
        if let Some(before) = self.rig.memory.epoch.replace(lineup.epoch) {
            world.cue(disk.node, Cue::EnteredEpoch);
            if members(world.checks.epochs.lineup(before)).any(|member| member == disk) {
                let skipped = lineup.epoch.0 - before.0 - 1;
                world.coverage.add(Seen::EpochsSkipped, skipped.into());
            }
        }
    }

    fn respond(&mut self, client: ClientId, response: Response) {
        self.world.send_to_client(client, Some(response));
    }

    fn is_congested(&self, _: ClientId) -> bool {
        self.world.now < self.rig.congested_until
    }

    fn submit(&mut self, job: Job) {
        self.send_to_core(Errand::Job(job));
    }

    fn notice(&mut self, notice: Notice) {
        let (world, me) = (&mut *self.world, self.rig.id);
        trace!(world, "node {me} notes {notice:?}");
        world.coverage.on_notice(notice, world.shape.window());
        world.notices.push((me, notice));
        match notice {
            Notice::Activated { round, regions } => {
                world.checks.on_activation(round, regions);
                world.cue(me, Cue::Activated);
            }
            Notice::Standing { round, .. } if round.epoch < world.checks.epochs.latest().epoch => {
                world.coverage.count(Seen::StandsInEndedEpochs);
            }
            Notice::Lagging { .. } => self.rig.memory.is_lagging = true,
            Notice::CaughtUp { .. } => self.rig.memory.is_lagging = false,
            _ => {}
        }
    }

    fn witness(&mut self, slot: Slot, batch: &Batch) {
        trace!(self.world, "node {} applies slot {slot}", self.rig.id);
        self.world.checks.on_witness(slot, batch);
    }
}
