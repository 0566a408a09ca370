//! One machine, and the process that comes and goes on it.

use std::collections::{BTreeSet, VecDeque};
use std::num::NonZeroU16;
use std::time::Duration;

use baton_core::protocol::{self, ClientId, Request, StopReason};
use baton_core::{
    Input, Level, NodeSet, Options, Replay, Replica, State, TransferSettings, Transfers,
};
use baton_tuning::Budget;

use super::coverage::Seen;
use super::disk::Disk;
use super::host::{Io, Machine, Volatile};
use super::machine::Chain;
use super::shape::Build;
use super::world::{Arrival, Event, Local, Task, World};
use super::{FOREVER, ms, us};

/// How often a machine looks whether a fault has ended, and runs its recovery core. The replica
/// gets a turn only for an event, or at its own deadline.
pub const TICK: Duration = ms(10);

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Stop {
    /// The log is synced first.
    Clean,
    /// Its connections close.
    Crash,
    /// Its connections go silent.
    PowerLoss,
}

struct Process {
    replica: Replica,
    transfers: Transfers,
    clients: BTreeSet<ClientId>,
    is_congested: bool,
    /// What is left in the sockets while the replica has no room.
    unread: VecDeque<(ClientId, Request)>,
    held: Vec<Arrival>,
    is_leaving: bool,
}

pub struct Node {
    pub machine: Machine,
    pub down_until: Duration,
    pub paused_until: Duration,
    budget: Budget,
    process: Option<Box<Process>>,
}

impl Node {
    pub fn new(disk: Disk, budget: Budget) -> Self {
        Self {
            machine: Machine {
                id: disk.id.node,
                disk,
                clock_lead: Duration::ZERO,
                clock_error: 0,
                congested_until: Duration::ZERO,
                core_stopped_until: Duration::ZERO,
                life: 0,
                volatile: Volatile::default(),
            },
            down_until: Duration::ZERO,
            paused_until: Duration::ZERO,
            budget,
            process: None,
        }
    }

    pub fn replica(&self) -> Option<&Replica> {
        self.process.as_ref().map(|process| &process.replica)
    }

    pub fn replica_mut(&mut self) -> Option<&mut Replica> {
        self.process.as_mut().map(|process| &mut process.replica)
    }

    pub fn set_budget(&mut self, budget: Budget) {
        self.budget = budget;
        if let Some(process) = &mut self.process {
            process.transfers.set_budget(budget);
        }
    }

    pub fn start(&mut self, world: &mut World) {
        let (me, machine) = (self.machine.id, &mut self.machine);
        let max_level = world.shape.build(me).max_level();
        trace!(world, "{} starts, up to level {max_level}", machine.disk.id);
        if world.checks.epochs.is_retired(machine.disk.id) {
            world.coverage.count(Seen::RetiredDisksStarted);
        }
        world.checks.levels.on_start(machine.disk.id, max_level);
        machine.volatile.started = world.now + machine.clock_lead;
        let io = &mut Io { world, machine };
        let replica = match open(io) {
            Ok(replica) => replica,
            Err(reason) => return world.on_stop(self.machine.disk.id, reason),
        };
        let settings = TransferSettings {
            budget: self.budget,
            ..TransferSettings::new(&io.world.shape.settings)
        };
        let mut process = Box::new(Process {
            replica,
            transfers: Transfers::new(settings, io.moment()),
            clients: BTreeSet::new(),
            is_congested: false,
            unread: VecDeque::new(),
            held: Vec::new(),
            is_leaving: false,
        });
        (io.world.checks.levels).on_opened(io.machine.disk.id, *io.world.shape.build(me));
        let promised = process.replica.inspect().promised;
        process.handle(io, Input::Dispatch);
        let (disk, epoch) = (io.machine.disk.id, io.machine.volatile.epoch);
        (world.checks.promises).on_start(disk, promised);
        (world.checks.epochs).on_start(disk, epoch.unwrap_or_default(), promised);
        (self.process, self.paused_until) = (Some(process), Duration::ZERO);
        world.running.insert(me, max_level);
        world.connect(me);
        self.turn(world);
    }

    /// Ends the process, if there is one. The next starts after `downtime`.
    pub fn stop(&mut self, world: &mut World, stop: Stop, downtime: Duration) {
        let Some(process) = self.process.take() else {
            return;
        };
        let (me, machine) = (self.machine.id, &mut self.machine);
        let unsynced = machine.disk.unsynced();
        let (seen, kept) = match stop {
            Stop::Clean => (Seen::CleanStops, unsynced),
            _ if world.shape.steady || world.percent(50) => (Seen::Crashes, 0),
            _ => (Seen::Crashes, world.random.usize(..=unsynced)),
        };
        trace!(
            world,
            "node {me} stops: {stop:?}, {kept} of {unsynced} kept"
        );
        world.coverage.count(seen);
        (world.coverage).add(Seen::RecordsLost, (unsynced - kept) as u64);
        world.running.remove(&me);
        Io { world, machine }.sync(kept);
        machine.disk.lose_unsynced();
        (machine.life, machine.volatile) = (machine.life + 1, Volatile::default());
        self.down_until = world.now + downtime;
        if stop != Stop::PowerLoss {
            for client in process.clients {
                world.send_to_client(client, None);
            }
            for peer in world.shape.ids().filter(|&peer| peer != me) {
                world.transmit(me, peer, || Input::Disconnected(me).into());
            }
        }
    }

    pub fn on_tick(&mut self, world: &mut World) {
        if self.process.is_none() && world.now >= self.down_until {
            self.start(world);
        }
        self.run_core(world);
        if let Some((process, mut io)) = self.running(world) {
            io.start_sync();
            let is_congested = io.world.now < io.machine.congested_until;
            if process.replica.next_deadline() <= io.moment()
                || !process.held.is_empty()
                || process.is_congested != is_congested
            {
                self.turn(world);
            }
        }
    }

    pub fn on_arrival(&mut self, world: &mut World, arrival: Arrival) {
        let Some(process) = &mut self.process else {
            if let Arrival::Input(Input::ClientConnected(client, _)) = arrival {
                world.send_to_client(client, None);
            }
            return;
        };
        if world.now < self.paused_until || !process.held.is_empty() {
            return process.held.push(arrival);
        }
        let machine = &mut self.machine;
        let io = &mut Io { world, machine };
        process.take(io, arrival);
        // A host may take in any number of events before it acts.
        if !io.world.shape.steady && io.world.percent(20) {
            io.take_turn_soon();
        } else if !io.machine.volatile.has_turn_due || io.world.shape.steady {
            self.turn(world);
        }
    }

    pub fn on_local(&mut self, world: &mut World, local: Local) {
        let machine = &mut self.machine;
        let mut io = Io { world, machine };
        match local {
            Local::Turn => {
                machine.volatile.has_turn_due = false;
                self.turn(world);
            }
            Local::Alarm => {
                if machine
                    .volatile
                    .alarm
                    .take_if(|at| *at <= world.now)
                    .is_some()
                {
                    self.turn(world);
                }
            }
            Local::RecoveryCore => self.run_core(world),
            Local::Task(task) => io.send_to_core(*task),
            Local::Synced { records } => {
                io.machine.volatile.is_syncing = false;
                if !io.is_disk_stalled() {
                    let synced = Arrival::Synced(io.sync(records));
                    self.on_arrival(world, synced);
                }
            }
        }
    }

    fn running<'a>(&'a mut self, world: &'a mut World) -> Option<(&'a mut Process, Io<'a>)> {
        let is_running = world.now >= self.paused_until && world.crashing != Some(self.machine.id);
        let process = self.process.as_deref_mut().filter(|_| is_running)?;
        let machine = &mut self.machine;
        Some((process, Io { world, machine }))
    }

    fn run_core(&mut self, world: &mut World) {
        if let Some((process, mut io)) = self.running(world) {
            io.run_core(&mut process.transfers);
        }
    }

    fn turn(&mut self, world: &mut World) {
        let Some((process, mut io)) = self.running(world) else {
            return;
        };
        process.turn(&mut io);
        if process.is_leaving && process.replica.has_left() {
            let downtime = if world.shape.steady {
                FOREVER
            } else {
                world.up_to(ms(100))
            };
            self.stop(world, Stop::Clean, downtime);
        }
    }
}

fn open(io: &mut Io<'_>) -> Result<Replica, StopReason> {
    let (now, world, machine) = (io.clocks(), &mut *io.world, &mut *io.machine);
    let (build, shape) = (*world.shape.build(machine.id), &world.shape);
    let disk = machine.disk.id.identity();
    let mut options = Options {
        me: machine.id,
        disk,
        founders: match disk {
            protocol::Disk::Founder => shape.founders(),
            protocol::Disk::Joined(_) => NodeSet::default(),
        },
        listed_nodes: shape.machines().into(),
        shard: shape.shard,
        shards: 1,
        may_idle: shape.may_idle[usize::from(machine.id.get()) - 1],
        settings: shape.settings.clone(),
        supported: Level::LATEST,
        seed: world.random.u64(..),
    };
    let slowness = shape.slowness[usize::from(machine.id.get()) - 1];
    options.settings.election.heartbeat *= slowness;
    options.settings.election.timeout *= slowness;
    match build {
        Build::Older => options.supported = Level::FIRST,
        Build::HeldBack => options.settings.upgrade.max_level = Some(NonZeroU16::MIN),
        Build::Latest => {}
    }
    if options.may_set_snapshot_aside() {
        machine.disk.set_aside_damage();
    }
    let mut replay = match &machine.disk.snapshot {
        Some(file) if file.damaged => return Err(StopReason::SnapshotLost(shape.shard)),
        Some(file) => {
            world.coverage.count(Seen::SnapshotsRestored);
            Replay::new(options, file.restore(), Some(file.id))?
        }
        None => Replay::new(options, State::new::<Chain>(shape.sessions), None)?,
    };
    for (position, bytes) in machine.disk.records() {
        replay.record(position, bytes)?;
    }
    (world.coverage).add(Seen::StartsWithoutState, replay.needs_snapshot().into());
    Replica::new(replay, now)
}

impl Process {
    fn handle(&mut self, io: &mut Io<'_>, input: Input) {
        let mut effects = Vec::new();
        self.replica.handle(io.clocks(), input, &mut effects);
        effects.into_iter().for_each(|effect| io.perform(effect));
    }

    fn take(&mut self, io: &mut Io<'_>, arrival: Arrival) {
        trace!(io.world, "node {} takes {arrival:?}", io.machine.id);
        match arrival {
            Arrival::Transfer(from, message) => {
                io.send_to_core(Task::TransferMessage(from, message))
            }
            Arrival::Synced(records) => {
                (records.into_iter()).for_each(|at| self.handle(io, Input::Durable(at)))
            }
            Arrival::Input(Input::Request(client, request)) if self.clients.contains(&client) => {
                self.unread.push_back((client, request));
            }
            Arrival::Input(Input::Request(client, _)) => io.world.send_to_client(client, None),
            Arrival::Input(input) => {
                match input {
                    Input::ClientConnected(client, _) => _ = self.clients.insert(client),
                    Input::ClientGone(client) => {
                        self.clients.remove(&client);
                        self.unread.retain(|&(other, _)| other != client);
                    }
                    Input::Leave => self.is_leaving = true,
                    _ => {}
                }
                self.handle(io, input);
            }
        }
    }

    fn turn(&mut self, io: &mut Io<'_>) {
        for arrival in std::mem::take(&mut self.held) {
            self.take(io, arrival);
        }
        while let Some(report) = io.machine.volatile.reports.pop_front() {
            self.take(io, Input::Report(report).into());
        }
        while let Some((client, request)) = self.unread.pop_front_if(|_| self.replica.has_room()) {
            self.handle(io, Input::Request(client, request));
        }
        let is_congested = io.world.now < io.machine.congested_until;
        if std::mem::replace(&mut self.is_congested, is_congested) || is_congested {
            let change = if is_congested {
                Input::Congested
            } else {
                Input::Relieved
            };
            (self.clients.clone().into_iter()).for_each(|it| self.handle(io, change(it)));
        }
        self.handle(io, Input::Dispatch);
        let mut spent = Duration::ZERO;
        while self.replica.may_apply(spent) {
            self.handle(io, Input::Apply);
            spent += io.world.shape.apply_time;
        }
        self.handle(io, Input::Serve);

        let wait = self.replica.next_deadline() - io.moment();
        let (at, alarm) = (io.world.now + wait, &mut io.machine.volatile.alarm);
        if wait.is_zero() || (!self.unread.is_empty() && self.replica.has_room()) {
            io.take_turn_soon();
        } else if alarm.is_none_or(|alarm| at < alarm) {
            *alarm = Some(at);
            let event = Event::Local(io.machine.id, io.machine.life, Local::Alarm);
            // Events fall on whole microseconds.
            io.world.schedule(wait + us(1), event);
        }
        io.start_sync();
        let epoch = io.machine.volatile.epoch.unwrap_or_default();
        (io.world.checks).after_turn(io.machine.id, epoch, self.replica.inspect());
    }
}
