//! Drives one replica with the real clock, log and network. It moves bytes,
//! and leaves every decision to the replica.

use std::sync::Arc;
use std::task::{Context, Waker};
use std::time::{Duration, Instant, SystemTime};

use baton_core::protocol::{Access, Message, Request, Response};
use baton_core::{Effect, FencingToken, Input, Level, Moment, Now, Replica, Report};
use baton_netio::{Connection, Stream, Timer};
use baton_tuning::NodeId;
use baton_wal::{Completion, Ring};

use super::client_link::{ClientLink, ReplyFilter};
use super::clients::CLIENT_LIMITS;
use super::host::ShardHost;
use crate::error::Failure;
use crate::role::{Role, RoleCell};
use crate::runtime::spsc::Receiver;
use crate::runtime::{Backlog, PeerConnection, PeerEvent, Permit, Pipe};

/// A log left alone for this long is sealed, so that damage to its last write
/// cannot pass for a write that a crash cut off.
const SEAL_AFTER: Duration = Duration::from_millis(100);

/// How soon it looks again at a full queue to the recovery core, which does not say when it has room.
const JOBS_CHECK: Duration = Duration::from_millis(5);

/// A connection that has passed its handshake, on its way to a shard.
pub(crate) enum ShardConnection {
    Peer(PeerConnection),
    Remote(Access, Stream, Permit),
    /// The front end of the shard's own thread.
    #[cfg_attr(not(feature = "server"), expect(dead_code, reason = "there is none"))]
    Local(Pipe<Response, Request>),
}

pub(super) struct Shard {
    pub replica: Replica,
    pub host: ShardHost,
    /// Where its role is published, and the token that is there.
    pub role: (Arc<RoleCell>, Option<FencingToken>),
    pub waker: Waker,
    pub timer: Timer,
    pub new_connections: crossbeam::channel::Receiver<ShardConnection>,
    pub reports: Receiver<Report>,
    pub events: Vec<(NodeId, PeerEvent<Message>)>,
    pub effects: Vec<Effect>,
    /// Where the replica's monotonic clock starts.
    pub started: Instant,
    pub now: Now,
    /// Whether this turn has left requests unread for want of room.
    pub was_full: bool,
    /// Whether it has known a coordinator since it started.
    pub has_followed: bool,
}

impl Shard {
    /// Gives the replica an input from outside its turn, and has a turn follow.
    pub fn tell(&mut self, input: Input) -> Result<(), Failure> {
        self.set_time(Instant::now());
        self.waker.wake_by_ref();
        // No turn follows the last input, whose commit must not wait for the logs to close.
        self.handle(input).map(|()| self.wake_machine())
    }

    /// Wakes the state machine's thread, if it has one and there are new tasks.
    pub fn wake_machine(&mut self) {
        if let Some(machine) = &mut self.host.machine {
            machine.flush();
        }
    }

    pub fn complete_write(&mut self, completion: Completion, now: Instant) -> Result<(), Failure> {
        self.set_time(now);
        self.waker.wake_by_ref();
        let Some(durable) = self.host.wal.complete(completion)?.map(|it| it.to_bits()) else {
            return Ok(());
        };
        let oldest = self.host.unsynced.front().map_or(now, |it| it.1);
        self.host.recorder.on_sync(now - oldest);
        while let Some((position, _)) = self.host.unsynced.pop_front_if(|it| it.0.0 <= durable) {
            self.handle(Input::Durable(position))?;
        }
        Ok(())
    }

    /// The first half of a turn: takes in what has happened, and gives the peers and the disk their work.
    pub fn dispatch(&mut self, now: Instant, ring: &mut Ring) -> Result<(), Failure> {
        let waker = self.waker.clone();
        let cx = &mut Context::from_waker(&waker);
        self.set_time(now);
        self.admit_connections()?;
        if let Some(peers) = self.host.links.sample_backlog(now) {
            self.handle(Input::BackedUp(peers))?;
        }
        let mut backlog = self.receive_from_peers(cx)?;
        while !self.host.jobs.is_full()
            && let Some(report) = self.reports.recv()
        {
            self.handle(Input::Report(report))?;
        }
        while let Some(done) = (self.host.machine.as_ref()).and_then(|it| it.done.try_recv().ok()) {
            self.handle(Input::Done(done))?;
        }
        backlog |= self.receive_from_clients(cx)?;
        self.was_full = !self.replica.has_room();
        self.handle(Input::Dispatch)?;
        // The followers are the critical path, so their Accepts leave before the own vote does.
        self.host.links.flush(cx);
        self.host.wal.start_write(ring)?;
        if backlog == Backlog::Remains {
            waker.wake();
        }
        Ok(())
    }

    /// The second half: applies, answers, and says when the next turn is due.
    pub fn serve(&mut self, now: Instant, ring: &mut Ring) -> Result<(), Failure> {
        let waker = self.waker.clone();
        let cx = &mut Context::from_waker(&waker);
        if !self.has_followed && self.replica.inspect().followed.is_some() {
            self.has_followed = true;
            self.host.machines.on_admitted()?;
        }
        let mut began = None::<Instant>;
        while (self.replica).may_apply(began.map_or(Duration::ZERO, |it| it.elapsed())) {
            began.get_or_insert_with(Instant::now);
            self.handle(Input::Apply)?;
        }
        self.report_clients()?;
        self.handle(Input::Serve)?;
        let mut backlog = Backlog::remains_if(self.was_full && self.replica.has_room());

        let token = self.replica.fencing_token();
        if std::mem::replace(&mut self.role.1, token) != token {
            (self.role.0).set(token.map_or(Role::Standby, Role::Coordinator));
        }

        let host = &mut self.host;
        backlog |= host.clients.flush(cx, now);
        host.links.flush(cx);
        let had_jobs_waiting = host.jobs.is_full();
        host.jobs.flush();
        backlog |= Backlog::remains_if(had_jobs_waiting && !host.jobs.is_full());
        if (host
            .unsealed_since
            .take_if(|since| now - *since >= SEAL_AFTER))
        .is_some()
        {
            host.wal.seal();
        }
        host.wal.start_write(ring)?;
        host.recorder.review(&self.replica, &host.links, now);
        match self.deadline(now) {
            deadline if deadline > now && backlog == Backlog::Cleared => {
                self.timer.wake_by(deadline, cx)
            }
            _ => waker.wake(),
        }
        Ok(())
    }

    fn deadline(&self, now: Instant) -> Instant {
        let host = &self.host;
        let deadlines = [
            self.started.checked_add(self.replica.next_deadline().0),
            host.links.deadline(now),
            host.clients.deadline(),
            host.unsealed_since.map(|since| since + SEAL_AFTER),
            host.jobs.is_full().then(|| now + JOBS_CHECK),
        ];
        (deadlines.into_iter().flatten()).fold(host.recorder.deadline(), Instant::min)
    }

    fn set_time(&mut self, now: Instant) {
        self.host.now = now;
        self.now = Now {
            moment: Moment(now - self.started),
            wall_clock: SystemTime::now().into(),
        };
    }

    fn handle(&mut self, input: Input) -> Result<(), Failure> {
        self.replica.handle(self.now, input, &mut self.effects);
        (self.effects.drain(..)).try_for_each(|effect| self.host.perform(effect))
    }

    fn admit_connections(&mut self) -> Result<(), Failure> {
        while let Ok(connection) = self.new_connections.try_recv() {
            let (connection, access, permit) = match connection {
                ShardConnection::Peer(peer) => {
                    self.host.links.attach(peer);
                    continue;
                }
                ShardConnection::Remote(access, stream, permit) => {
                    let filter = ReplyFilter {
                        level: Level(stream.peer_levels().supported),
                        substitute: self.host.machines.application.substitute_reply,
                    };
                    let connection = Connection::adopt(stream, CLIENT_LIMITS).into();
                    (ClientLink::Remote(connection, filter), access, Some(permit))
                }
                ShardConnection::Local(pipe) => (ClientLink::Local(pipe), Access::Client, None),
            };
            let client = self.host.clients.add(connection, access, permit);
            self.handle(Input::ClientConnected(client, access))?;
        }
        Ok(())
    }

    fn receive_from_peers(&mut self, cx: &mut Context<'_>) -> Result<Backlog, Failure> {
        let mut events = std::mem::take(&mut self.events);
        let backlog = self.host.links.receive(cx, self.host.now, &mut events);
        for (peer, event) in events.drain(..) {
            self.handle(match event {
                PeerEvent::Up(levels) => Input::Connected(peer, Level(levels.allowed)),
                PeerEvent::Message(message) => Input::Message(peer, message),
                PeerEvent::Receiving => Input::Receiving(peer),
                PeerEvent::Down => Input::Disconnected(peer),
            })?;
        }
        self.events = events;
        Ok(backlog)
    }

    fn receive_from_clients(&mut self, cx: &mut Context<'_>) -> Result<Backlog, Failure> {
        let mut sweep = self.host.clients.begin_sweep();
        while let Some((client, request)) =
            (self.host.clients).next_request(cx, &mut sweep, self.replica.has_room())
        {
            self.handle(Input::Request(client, request))?;
        }
        self.report_clients().map(|()| sweep.backlog())
    }

    fn report_clients(&mut self) -> Result<(), Failure> {
        while let Some(change) = self.host.clients.pop_change() {
            self.handle(change)?;
        }
        Ok(())
    }
}

impl Drop for Shard {
    fn drop(&mut self) {
        self.role.0.set(Role::Stopped);
    }
}
