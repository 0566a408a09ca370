//! One shard of a process: feeds its replica, and gives it turns.

use std::collections::{BTreeSet, VecDeque};
use std::time::Duration;

use baton_core::protocol::{ClientId, Request, Run};
use baton_core::{Input, Replica, Runner};
use baton_tuning::NodeId;

use super::application::Kind;
use super::event::{Arrival, Event, Local};
use super::host::Io;
use super::{machine, machine_thread, us};

pub struct Driver {
    pub replica: Replica,
    /// If the state machine has a thread of its own.
    runner: Option<Runner>,
    pub clients: BTreeSet<ClientId>,
    /// What has arrived while the process was paused.
    pub held: Vec<Arrival>,
    /// The peers whose connection the replica knows to be open.
    connected: BTreeSet<NodeId>,
    is_congested: bool,
    /// What is left in the sockets while the replica has no room.
    unread: VecDeque<(ClientId, Request)>,
    is_leaving: bool,
}

impl Driver {
    pub fn new(mut replica: Replica, kind: Kind) -> Self {
        Self {
            runner: kind.is_named().then(|| replica.take_runner()).flatten(),
            replica,
            clients: BTreeSet::new(),
            held: Vec::new(),
            connected: BTreeSet::new(),
            is_congested: false,
            unread: VecDeque::new(),
            is_leaving: false,
        }
    }

    /// Has the replica say where its log has left it.
    pub fn start(&mut self, io: &mut Io<'_>) {
        let (disk, build) = (io.machine.disk.id, *io.world.shape.build(io.machine.id));
        io.checks().levels.on_opened(disk, build);
        io.checks().fences.on_start(disk.node);
        let promised = self.replica.inspect().promised;
        self.handle(io, Input::Dispatch);
        let epoch = io.host().epoch.unwrap_or_default();
        let is_abstaining = !self.replica.inspect().has_memory;
        io.checks().on_start(disk, promised, is_abstaining);
        io.checks().epochs.on_start(disk, epoch, promised);
    }

    /// The answer of the state as it is.
    pub fn peek(&mut self) -> Run {
        let runner = self.runner.as_mut().or(self.replica.runner());
        let replies = runner.expect("one of them has it").peek(&Kind::queries());
        replies.unwrap_or_else(|fault| panic!("{}", fault.message))
    }

    /// Has the state machine's own thread do a task.
    pub fn run_task(&mut self, io: &mut Io<'_>) -> Option<Input> {
        machine_thread::run_task(self.runner.as_mut()?, io).map(Input::Done)
    }

    pub fn has_left(&self) -> bool {
        self.is_leaving && self.replica.has_left()
    }

    /// Whether a fault has kept a turn from it, or has begun or ended unnoticed.
    pub fn is_overdue(&self, io: &Io<'_>) -> bool {
        self.replica.next_deadline() <= io.moment()
            || !self.held.is_empty()
            || self.is_congested != (io.world.now < io.machine.congested_until)
    }

    fn handle(&mut self, io: &mut Io<'_>, input: Input) {
        let mut effects = Vec::new();
        let now = io.clocks();
        machine::with_fault(&mut io.host().is_faulty, || {
            self.replica.handle(now, input, &mut effects)
        });
        io.world.checks[io.shard].collect_steps(io.machine.id);
        effects.into_iter().for_each(|effect| io.perform(effect));
    }

    pub fn take(&mut self, io: &mut Io<'_>, arrival: Arrival) {
        trace!(
            io.world,
            "node {} shard {} takes {arrival:?}", io.machine.id, io.shard
        );
        match arrival {
            Arrival::Message {
                from,
                level,
                message,
            } => {
                if self.connected.insert(from) {
                    let (me, own) = (io.machine.id, io.machine.volatile.max_level);
                    io.world.complete_handshake(io.shard, me, own, from);
                    self.handle(io, Input::Connected(from, level));
                }
                self.handle(io, Input::Message(from, message));
            }
            Arrival::Synced(records) => {
                (records.into_iter()).for_each(|at| self.handle(io, Input::Durable(at)))
            }
            Arrival::Input(Input::Request(client, request)) if self.clients.contains(&client) => {
                self.unread.push_back((client, request));
            }
            Arrival::Input(Input::Request(client, _)) => {
                io.world.send_to_client(io.shard, client, None)
            }
            Arrival::Input(input) => {
                match input {
                    Input::ClientConnected(client, _) => _ = self.clients.insert(client),
                    Input::ClientGone(client) => {
                        self.clients.remove(&client);
                        self.unread.retain(|&(other, _)| other != client);
                    }
                    Input::Connected(peer, _) => _ = self.connected.insert(peer),
                    Input::Disconnected(peer) => _ = self.connected.remove(&peer),
                    Input::Leave => self.is_leaving = true,
                    _ => {}
                }
                self.handle(io, input);
            }
        }
    }

    pub fn turn(&mut self, io: &mut Io<'_>) {
        for arrival in std::mem::take(&mut self.held) {
            self.take(io, arrival);
        }
        while let Some(report) = io.host().reports.pop_front() {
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
        if let Some(uplink) = io.world.network.uplinks.get(&io.machine.id) {
            self.handle(io, Input::BackedUp(uplink.backed_up(io.world.now)));
        }
        self.handle(io, Input::Dispatch);
        let mut spent = Duration::ZERO;
        while self.replica.may_apply(spent) {
            self.handle(io, Input::Apply);
            spent += match self.runner {
                Some(_) => us(5),
                None => io.world.shape.apply_time,
            };
        }
        self.handle(io, Input::Serve);

        let wait = self.replica.next_deadline() - io.moment();
        let at = io.world.now + wait;
        if wait.is_zero() || (!self.unread.is_empty() && self.replica.has_room()) {
            io.take_turn_soon();
        } else if io.host().alarm.is_none_or(|alarm| at < alarm) {
            io.host().alarm = Some(at);
            let event = Event::Local(io.machine.id, io.machine.life, Local::Alarm(io.shard));
            // Events fall on whole microseconds.
            io.world.schedule(wait + us(1), event);
        }
        io.start_sync();
        let epoch = io.host().epoch.unwrap_or_default();
        let (checks, inspection) = (&mut io.world.checks[io.shard], self.replica.inspect());
        checks.after_turn(io.machine.id, epoch, inspection);
        if let Some((token, round)) = self.replica.fencing_token().zip(inspection.followed) {
            checks.tokens.on_held(io.machine.id, token, round);
        }
    }
}
