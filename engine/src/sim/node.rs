//! One machine, and the process that comes and goes on it.

use std::collections::VecDeque;
use std::time::Duration;

use baton_tuning::{Budget, NodeId};
use baton_wal::Position;

use super::coverage::Seen;
use super::depot::Errand;
use super::disk::Disk;
use super::host::{Io, Memory, Rig};
use super::machine::Chain;
use super::world::World;
use super::{FOREVER, ms};
use baton_core::paxos::{NodeSet, StandReason};
use baton_core::protocol::{self, Request};
use baton_core::replica::{
    Access, Backlog, ClientId, Config, Message, Replay, Replica, State, TransferMessage,
    TransferSettings, Transfers,
};

/// How often a host looks at its replica when nothing happens.
pub const TICK: Duration = ms(10);

/// What a process reads, and what waits for it while it is paused.
#[derive(Debug)]
pub enum Input {
    Message(NodeId, Message),
    TransferMessage(NodeId, TransferMessage),
    Connected(NodeId),
    Disconnected(NodeId),
    Dial(ClientId, Access),
    Request(ClientId, Request),
    HangUp(ClientId),
    Durable(Position),
    Stand,
    Leave,
}

/// The end of something that a process began.
#[derive(Debug)]
pub enum Local {
    Turn,
    Core,
    Synced { records: usize },
    Errand(Box<Errand>),
}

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
    courier: Transfers,
    clients: Vec<ClientId>,
    /// What is left in the sockets while the replica has no room.
    unread: VecDeque<(ClientId, Request)>,
    held: Vec<Input>,
    is_leaving: bool,
}

pub struct Node {
    pub rig: Rig,
    pub down_until: Duration,
    pub paused_until: Duration,
    budget: Budget,
    process: Option<Box<Process>>,
}

impl Node {
    pub fn new(disk: Disk, budget: Budget) -> Self {
        Self {
            rig: Rig {
                id: disk.id.node,
                disk,
                clock_lead: Duration::ZERO,
                clock_error: 0,
                congested_until: Duration::ZERO,
                core_stopped_until: Duration::ZERO,
                life: 0,
                memory: Memory::default(),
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
            process.courier.set_budget(budget);
        }
    }

    pub fn start(&mut self, world: &mut World) {
        let rig = &mut self.rig;
        trace!(world, "{} starts", rig.disk.id);
        if world.checks.epochs.is_retired(rig.disk.id) {
            world.coverage.count(Seen::RetiredDisksStarted);
        }
        rig.memory.started = world.now + rig.clock_lead;
        let replay = replay(world, rig);
        let mut io = Io { world, rig };
        let config = TransferSettings {
            budget: self.budget,
            ..TransferSettings::new(&io.world.shape.settings)
        };
        let replica = replay.finish(&mut io);
        let (disk, epoch) = (io.rig.disk.id, io.rig.memory.epoch.unwrap_or_default());
        let checks = &io.world.checks;
        checks.promises.on_start(disk, replica.promised());
        checks.epochs.on_start(disk, epoch, replica.promised());
        self.process = Some(Box::new(Process {
            replica,
            courier: Transfers::new(config, io.moment()),
            clients: Vec::new(),
            unread: VecDeque::new(),
            held: Vec::new(),
            is_leaving: false,
        }));
        self.paused_until = Duration::ZERO;
        let me = self.rig.id;
        for peer in world.shape.ids().filter(|&peer| peer != me) {
            world.transmit(me, peer, || Input::Connected(me));
        }
        self.turn(world);
    }

    /// Ends the process, if there is one. The next starts after `downtime`.
    pub fn stop(&mut self, world: &mut World, stop: Stop, downtime: Duration) {
        let Some(process) = self.process.take() else {
            return;
        };
        let (me, rig) = (self.rig.id, &mut self.rig);
        let unsynced = rig.disk.unsynced();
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
        (world.coverage).add(
            Seen::SlotsSettledByVotes,
            process.replica.settled_by_votes(),
        );
        Io { world, rig }.sync(kept);
        rig.disk.lose_unsynced();
        (rig.life, rig.memory) = (rig.life + 1, Memory::default());
        self.down_until = world.now + downtime;
        if stop != Stop::PowerLoss {
            for client in process.clients {
                world.send_to_client(client, None);
            }
            for peer in world.shape.ids().filter(|&peer| peer != me) {
                world.transmit(me, peer, || Input::Disconnected(me));
            }
        }
    }

    pub fn on_tick(&mut self, world: &mut World) {
        if self.process.is_none() && world.now >= self.down_until {
            self.start(world);
        }
        self.run_core(world);
        self.turn(world);
    }

    pub fn on_input(&mut self, world: &mut World, input: Input) {
        let Some(process) = &mut self.process else {
            if let Input::Dial(client, _) = input {
                world.send_to_client(client, None);
            }
            return;
        };
        if world.now < self.paused_until || !process.held.is_empty() {
            return process.held.push(input);
        }
        let rig = &mut self.rig;
        let io = &mut Io { world, rig };
        process.take(io, input);
        // A host may take in any number of events before it acts.
        if !io.world.shape.steady && io.world.percent(20) {
            io.take_turn_soon();
        } else if !io.rig.memory.has_turn_due || io.world.shape.steady {
            self.turn(world);
        }
    }

    pub fn on_local(&mut self, world: &mut World, local: Local) {
        let rig = &mut self.rig;
        let mut io = Io { world, rig };
        match local {
            Local::Turn => {
                rig.memory.has_turn_due = false;
                self.turn(world);
            }
            Local::Core => self.run_core(world),
            Local::Errand(errand) => io.send_to_core(*errand),
            Local::Synced { records } => {
                io.rig.memory.is_syncing = false;
                if !io.is_disk_stalled()
                    && let Some(position) = io.sync(records)
                {
                    self.on_input(world, Input::Durable(position));
                }
            }
        }
    }

    fn running<'a>(&'a mut self, world: &'a mut World) -> Option<(&'a mut Process, Io<'a>)> {
        let is_running = world.now >= self.paused_until && world.ambushed != Some(self.rig.id);
        let process = self.process.as_deref_mut().filter(|_| is_running)?;
        let rig = &mut self.rig;
        Some((process, Io { world, rig }))
    }

    fn run_core(&mut self, world: &mut World) {
        if let Some((process, mut io)) = self.running(world) {
            io.run_core(&mut process.courier);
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

fn replay(world: &mut World, rig: &mut Rig) -> Replay {
    let shape = &world.shape;
    let disk = rig.disk.id.identity();
    let config = Config {
        me: rig.id,
        disk,
        founders: match disk {
            protocol::Disk::Founder => shape.founders(),
            protocol::Disk::Joined(_) => NodeSet::default(),
        },
        shard: shape.shard,
        settings: shape.settings.clone(),
        seed: world.random.u64(..),
    };
    rig.disk.set_aside_damage();
    let mut replay = match &rig.disk.snapshot {
        Some(file) => {
            world.coverage.count(Seen::SnapshotsRestored);
            Replay::new(config, file.restore(), Some(file.id))
        }
        None => {
            let state = State::new::<Chain>(shape.sessions);
            Replay::new(config, state, None)
        }
    };
    for (position, record) in rig.disk.records() {
        replay.record(position, record);
    }
    if replay.needs_snapshot() {
        world.coverage.count(Seen::StartsWithoutState);
    }
    replay
}

impl Process {
    fn take(&mut self, io: &mut Io<'_>, input: Input) {
        trace!(io.world, "node {} takes {input:?}", io.rig.id);
        match input {
            Input::Message(from, message) => self.replica.on_message(io, from, message),
            Input::TransferMessage(from, parcel) => {
                io.send_to_core(Errand::TransferMessage(from, parcel))
            }
            Input::Connected(peer) => self.replica.on_connect(io, peer),
            Input::Disconnected(peer) => self.replica.on_disconnect(peer),
            Input::Dial(client, access) => {
                self.clients.push(client);
                self.replica.on_client(io, client, access);
            }
            Input::Request(client, request) if self.clients.contains(&client) => {
                self.unread.push_back((client, request));
            }
            Input::Request(client, _) => io.world.send_to_client(client, None),
            Input::HangUp(client) => {
                self.clients.retain(|&other| other != client);
                self.unread.retain(|&(other, _)| other != client);
                self.replica.on_client_gone(client);
            }
            Input::Durable(position) => self.replica.on_durable(position),
            Input::Stand => self.replica.stand(io, StandReason::Preferred),
            Input::Leave => {
                self.is_leaving = true;
                self.replica.leave();
            }
        }
    }

    fn turn(&mut self, io: &mut Io<'_>) {
        for input in std::mem::take(&mut self.held) {
            self.take(io, input);
        }
        while let Some(report) = io.rig.memory.reports.pop_front() {
            trace!(io.world, "node {} hears {report:?}", io.rig.id);
            self.replica.on_report(io, report);
        }
        while let Some((client, request)) = self.unread.pop_front_if(|_| self.replica.has_room()) {
            self.replica.on_request(io, client, request);
        }
        self.replica.dispatch(io);
        let backlog = self.replica.serve(io);
        if backlog == Backlog::Remains || (!self.unread.is_empty() && self.replica.has_room()) {
            io.take_turn_soon();
        }
        io.start_sync();
        let (epoch, load) = (io.rig.memory.epoch.unwrap_or_default(), self.replica.load());
        io.world.checks.after_turn(io.rig.id, epoch, load);
    }
}
