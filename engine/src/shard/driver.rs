//! Drives one replica with the real clock, log and network. It moves bytes,
//! and leaves every decision to the replica.

use std::os::fd::RawFd;
use std::task::Context;
use std::time::{Duration, Instant, SystemTime};

use baton_core::protocol::{Access, Message};
use baton_core::{Effect, Input, Level, Moment, Now, Replica, Report};
use baton_netio::{Connection, Stream, Watch};
use baton_tuning::NodeId;

use super::clients::CLIENT_LIMITS;
use super::host::ShardHost;
use crate::error::Failure;
use crate::runtime::spsc::Receiver;
use crate::runtime::{Backlog, PeerConnection, PeerEvent, Permit};

/// A log left alone for this long is sealed, so that damage to its last write
/// cannot pass for a write that a crash cut off.
const SEAL_AFTER: Duration = Duration::from_millis(100);

/// A connection that has passed its handshake, on its way to a shard.
pub(crate) enum ShardConnection {
    Peer(PeerConnection),
    Remote(Access, Stream, Permit),
    /// A client within this process.
    #[cfg(feature = "server")]
    Local(baton_netio::PipeEnd),
}

pub(super) struct Shard {
    pub replica: Replica,
    pub host: ShardHost,
    pub wal_watch: Watch<RawFd>,
    pub new_connections: crossbeam::channel::Receiver<ShardConnection>,
    pub reports: Receiver<Report>,
    pub events: Vec<(NodeId, PeerEvent<Message>)>,
    pub effects: Vec<Effect>,
    /// Where the replica's monotonic clock starts.
    pub started: Instant,
    pub now: Now,
}

impl Shard {
    pub fn handle(&mut self, input: Input) -> Result<(), Failure> {
        self.replica.handle(self.now, input, &mut self.effects);
        (self.effects.drain(..)).try_for_each(|effect| self.host.perform(effect))
    }

    /// Takes in what has happened, and acts on it.
    pub fn pass(&mut self, cx: &mut Context<'_>, now: Instant) -> Result<Backlog, Failure> {
        self.host.now = now;
        self.now = Now {
            moment: Moment(now - self.started),
            wall_clock: SystemTime::now().into(),
        };
        self.reap_log()?;
        self.admit_connections()?;
        let mut backlog = self.receive_from_peers(cx)?;
        while !self.host.jobs.is_full()
            && let Some(report) = self.reports.recv()
        {
            self.handle(Input::Report(report))?;
        }
        backlog |= self.receive_from_clients(cx)?;

        // The disk and the peers get their work before the state machine does its own.
        self.handle(Input::Dispatch)?;
        self.host.wal.submit()?;
        self.host.links.flush(cx);
        let (had_room, mut began) = (self.replica.has_room(), None::<Instant>);
        while (self.replica).may_apply(began.map_or(Duration::ZERO, |it| it.elapsed())) {
            began.get_or_insert_with(Instant::now);
            self.handle(Input::Apply)?;
        }
        self.report_clients()?;
        self.handle(Input::Serve)?;
        backlog |= Backlog::remains_if(self.replica.next_deadline() <= self.now.moment);
        backlog |= Backlog::remains_if(!had_room && self.replica.has_room());

        let host = &mut self.host;
        backlog |= host.clients.flush(cx, now);
        host.links.flush(cx);
        host.jobs.flush();
        if now - host.last_append >= SEAL_AFTER {
            host.wal.seal();
        }
        host.wal.submit()?;
        self.wal_watch.arm(cx);
        host.recorder.review(&self.replica, &host.links, now);
        Ok(backlog)
    }

    fn reap_log(&mut self) -> Result<(), Failure> {
        let Some(durable) = self.host.wal.reap()?.map(|it| it.to_bits()) else {
            return Ok(());
        };
        let oldest = self.host.unsynced.front().map_or(self.host.now, |it| it.1);
        self.host.recorder.on_sync(self.host.now - oldest);
        while let Some((position, _)) = self.host.unsynced.pop_front_if(|it| it.0.0 <= durable) {
            self.handle(Input::Durable(position))?;
        }
        Ok(())
    }

    fn admit_connections(&mut self) -> Result<(), Failure> {
        while let Ok(connection) = self.new_connections.try_recv() {
            let (connection, access, permit) = match connection {
                ShardConnection::Peer(peer) => {
                    self.host.links.attach(peer);
                    continue;
                }
                ShardConnection::Remote(access, stream, permit) => (
                    Connection::adopt(stream, CLIENT_LIMITS),
                    access,
                    Some(permit),
                ),
                #[cfg(feature = "server")]
                ShardConnection::Local(end) => (end.into(), Access::Client, None),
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
