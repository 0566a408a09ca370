//! One machine, and the process that comes and goes on it.

use std::time::Duration;

use baton_core::protocol::{Run, TransferMessage};
use baton_core::{Input, Replica, TransferSettings, Transfers};
use baton_tuning::{Budget, NodeId, ShardId};

use super::coverage::Seen;
use super::disk::Disk;
use super::driver::Driver;
use super::event::{Arrival, Local, Task};
use super::hardware::{Machine, Volatile};
use super::host::Io;
use super::recovery::CoreIo;
use super::shape::pick;
use super::shards::{PerShard, Shards};
use super::startup::Failure;
use super::world::{Running, World};
use super::{FOREVER, ms, startup};

/// How often a machine looks whether a fault has ended, and runs its recovery core. A replica
/// gets a turn only for an event, or at its own deadline.
pub const TICK: Duration = ms(10);

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Stop {
    /// The logs are synced first.
    Clean,
    /// Its connections close.
    Crash,
    /// Its connections go silent.
    PowerLoss,
}

struct Process {
    shards: PerShard<Driver>,
    transfers: Transfers,
}

pub struct Node {
    pub machine: Machine,
    pub down_until: Duration,
    pub paused_until: Duration,
    budget: Budget,
    process: Option<Box<Process>>,
}

impl Node {
    pub fn new(disk: Disk, shards: Shards, budget: Budget) -> Self {
        Self {
            machine: Machine {
                id: disk.id.node,
                disk,
                clock_lead: Duration::ZERO,
                clock_error: 0,
                congested_until: Duration::ZERO,
                core_stopped_until: Duration::ZERO,
                apply_stalled_until: Duration::ZERO,
                life: 0,
                volatile: Volatile::new(shards),
            },
            down_until: Duration::ZERO,
            paused_until: Duration::ZERO,
            budget,
            process: None,
        }
    }

    pub fn replica(&self, shard: ShardId) -> Option<&Replica> {
        self.process
            .as_ref()
            .map(|process| &process.shards[shard].replica)
    }

    /// The answer of the state as it is.
    pub fn peek(&mut self, shard: ShardId) -> Option<Run> {
        Some(self.process.as_mut()?.shards[shard].peek())
    }

    pub fn has_failed_machine(&self) -> bool {
        let mut hosts = self.machine.volatile.shards.iter();
        hosts.any(|host| host.has_failed)
    }

    pub fn set_budget(&mut self, budget: Budget) {
        self.budget = budget;
        if let Some(process) = &mut self.process {
            process.transfers.set_budget(budget);
        }
    }

    pub fn start(&mut self, world: &mut World) {
        let (me, machine) = (self.machine.id, &mut self.machine);
        let (disk, level) = (machine.disk.id, world.shape.build(me).max_level());
        trace!(world, "{disk} starts, up to level {level}");
        (world.coverage).add(Seen::RetiredDisksStarted, world.is_retired(disk).into());
        let (kind, version) = (world.shape.kind, *world.shape.version(me));
        for checks in world.checks.iter_mut() {
            checks.levels.on_start(disk, level);
            checks.versions.on_start(me, version);
        }
        machine.volatile.started = world.now + machine.clock_lead;
        machine.volatile.max_level = level;
        let shards = world.shape.shards;
        let opened = shards.try_map(|shard| {
            let replica = startup::open(&mut Io::new(world, machine, shard));
            world.checks[shard].collect_steps(me);
            (replica.map(|it| Driver::new(it, kind))).map_err(|failure| (shard, failure))
        });
        let mut drivers = match opened {
            Ok(drivers) => drivers,
            Err((shard, Failure::Stopped(reason))) => return world.on_stop(disk, shard, reason),
            Err((_, Failure::Crashed)) => return world.coverage.count(Seen::CrashesWhileOpening),
        };
        for shard in shards.ids() {
            drivers[shard].start(&mut Io::new(world, machine, shard));
        }
        let settings = TransferSettings {
            budget: self.budget,
            ..TransferSettings::new(&world.shape.settings)
        };
        self.process = Some(Box::new(Process {
            shards: drivers,
            transfers: Transfers::new(settings, machine.moment(world)),
        }));
        self.paused_until = Duration::ZERO;
        let life = machine.life;
        world.running.insert(me, Running { level, life });
        world.connect(me);
        shards.ids().for_each(|shard| self.turn(world, shard));
    }

    /// Ends the process, if there is one. The next starts after `downtime`.
    pub fn stop(&mut self, world: &mut World, stop: Stop, downtime: Duration) {
        let Some(mut process) = self.process.take() else {
            return;
        };
        let (me, machine, shards) = (self.machine.id, &mut self.machine, world.shape.shards);
        trace!(world, "node {me} stops: {stop:?}");
        world.coverage.count(match stop {
            Stop::Clean => Seen::CleanStops,
            Stop::Crash | Stop::PowerLoss => Seen::Crashes,
        });
        world.running.remove(&me);
        for shard in shards.ids() {
            let io = &mut Io::new(world, machine, shard);
            if stop == Stop::Clean {
                process.shards[shard].take(io, Input::Close.into());
                while !io.host().tasks.is_empty() {
                    process.shards[shard].run_task(io);
                }
            }
            end_log(io, stop);
        }
        // A crash that was planned for the last records has been overtaken.
        world.crashing.take_if(|id| *id == me);
        (machine.life, machine.volatile) = (machine.life + 1, Volatile::new(shards));
        self.down_until = world.now + downtime;
        if stop != Stop::PowerLoss {
            for shard in shards.ids() {
                for &client in &process.shards[shard].clients {
                    world.send_to_client(shard, client, None);
                }
            }
            world.disconnect(me);
        }
    }

    pub fn on_tick(&mut self, world: &mut World) {
        if self.process.is_none() && world.now >= self.down_until {
            self.start(world);
        }
        self.run_core(world);
        for shard in world.shape.shards.ids() {
            if let Some((process, machine)) = self.running(world) {
                let io = &mut Io::new(world, machine, shard);
                if !io.world.shape.steady && io.world.percent(3) {
                    io.store().seal();
                }
                io.start_sync();
                io.run_machine_soon();
                if process.shards[shard].is_overdue(io) {
                    self.turn(world, shard);
                }
            }
        }
    }

    pub fn on_arrival(&mut self, world: &mut World, shard: ShardId, arrival: Arrival) {
        let Some(process) = &mut self.process else {
            if let Arrival::Input(Input::ClientConnected(client, _)) = arrival {
                world.send_to_client(shard, client, None);
            }
            return;
        };
        let driver = &mut process.shards[shard];
        if world.now < self.paused_until || !driver.held.is_empty() {
            return driver.held.push(arrival);
        }
        let io = &mut Io::new(world, &mut self.machine, shard);
        driver.take(io, arrival);
        // A host may take in any number of events before it acts.
        if !io.world.shape.steady && io.world.percent(20) {
            io.take_turn_soon();
        } else if !io.host().has_turn_due || io.world.shape.steady {
            self.turn(world, shard);
        }
    }

    pub fn on_transfer(&mut self, world: &mut World, from: NodeId, message: TransferMessage) {
        if self.process.is_some() {
            (self.machine).send_to_core(world, Task::TransferMessage(from, message));
        }
    }

    pub fn on_local(&mut self, world: &mut World, local: Local) {
        let hosts = &mut self.machine.volatile.shards;
        match local {
            Local::Turn(shard) => {
                hosts[shard].has_turn_due = false;
                self.turn(world, shard);
            }
            Local::Alarm(shard) => {
                if hosts[shard].alarm.take_if(|at| *at <= world.now).is_some() {
                    self.turn(world, shard);
                }
            }
            Local::Synced(shard) => {
                hosts[shard].is_syncing = false;
                let mut io = Io::new(world, &mut self.machine, shard);
                if !io.is_disk_stalled() {
                    let synced = Arrival::Synced(io.sync());
                    self.on_arrival(world, shard, synced);
                }
            }
            Local::MachineThread(shard) => {
                hosts[shard].has_task_due = false;
                self.run_machine(world, shard);
            }
            Local::Arrival(shard, arrival) => self.on_arrival(world, shard, *arrival),
            Local::RecoveryCore => self.run_core(world),
            Local::Task(task) => self.machine.send_to_core(world, *task),
        }
    }

    fn running(&mut self, world: &World) -> Option<(&mut Process, &mut Machine)> {
        let is_running = world.now >= self.paused_until && world.crashing != Some(self.machine.id);
        let process = self.process.as_deref_mut().filter(|_| is_running)?;
        Some((process, &mut self.machine))
    }

    fn run_core(&mut self, world: &mut World) {
        if let Some((process, machine)) = self.running(world) {
            CoreIo { world, machine }.run(&mut process.transfers);
        }
    }

    fn run_machine(&mut self, world: &mut World, shard: ShardId) {
        let is_stalled = world.now < self.machine.apply_stalled_until;
        let Some((process, machine)) = self.running(world).filter(|_| !is_stalled) else {
            return;
        };
        let io = &mut Io::new(world, machine, shard);
        let done = process.shards[shard].run_task(io);
        io.run_machine_soon();
        (done.into_iter()).for_each(|it| self.on_arrival(world, shard, it.into()));
    }

    fn turn(&mut self, world: &mut World, shard: ShardId) {
        let Some((process, machine)) = self.running(world) else {
            return;
        };
        process.shards[shard].turn(&mut Io::new(world, machine, shard));
        process.pass_on_suspicions(world, machine);
        if process.shards.iter().all(Driver::has_left) {
            let downtime = if world.shape.steady {
                FOREVER
            } else {
                world.up_to(ms(100))
            };
            self.stop(world, Stop::Clean, downtime);
        }
    }
}

impl Process {
    /// Tells every shard, the first too, as a shard thread does.
    fn pass_on_suspicions(&mut self, world: &mut World, machine: &mut Machine) {
        let shards = world.shape.shards;
        while let Some(peer) = machine.volatile.suspects.pop() {
            (world.coverage).add(Seen::SuspicionsPassedOn, (shards.count() - 1).into());
            for shard in shards.ids() {
                let io = &mut Io::new(world, machine, shard);
                self.shards[shard].take(io, Input::Suspected(peer).into());
                io.take_turn_soon();
            }
        }
    }
}

/// A crash tears each shard's write in a way of its own.
fn end_log(io: &mut Io<'_>, stop: Stop) {
    if stop == Stop::Clean {
        while io.store().begin_write() {
            io.sync();
        }
        return io.store().close();
    }
    let (world, store) = (&mut *io.world, &mut io.machine.disk.stores[io.shard]);
    (world.coverage).add(Seen::RecordsUnsynced, store.unsynced() as u64);
    let lost = store.files.state.crash(&mut world.random);
    (world.coverage).add(Seen::LazyCommitsLost, lost as u64);
    let chance = if world.shape.steady {
        0
    } else {
        pick(&mut world.random, &[0, 60, 100])
    };
    store.crash(|| world.percent(chance));
}
