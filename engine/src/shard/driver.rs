//! Drives one replica with the real clock, log and network. It moves bytes,
//! and leaves every decision to the replica.

use std::os::fd::RawFd;
use std::task::Context;
use std::time::{Duration, Instant};

use baton_core::replica::{Access, Backlog, Message, Replica, Report};
use baton_netio::{Connection, Stream, Watch};
use baton_tuning::NodeId;

use super::clients::CLIENT_LIMITS;
use super::host::ShardHost;
use crate::error::Failure;
use crate::runtime::spsc::Receiver;
use crate::runtime::{PeerConnection, PeerEvent, Permit};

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
}

impl Shard {
    /// Takes in what has happened, and acts on it.
    pub fn pass(&mut self, cx: &mut Context<'_>, now: Instant) -> Result<Backlog, Failure> {
        self.host.now = now;
        if let Some(durable) = self.host.wal.reap()? {
            self.host
                .recorder
                .on_sync(self.replica.disk_delay(&self.host));
            self.replica.on_durable(durable);
        }
        self.admit_connections();
        let mut backlog = self.receive_from_peers(cx, now);
        while !self.host.jobs.is_full()
            && let Some(report) = self.reports.recv()
        {
            self.replica.on_report(&mut self.host, report);
        }
        backlog |= self.receive_from_clients(cx);

        // The disk and the peers get their work before the state machine does its own.
        self.replica.dispatch(&mut self.host);
        self.host.wal.submit()?;
        self.host.links.flush(cx);
        let had_room = self.replica.has_room();
        backlog |= self.replica.serve(&mut self.host);
        backlog |= Backlog::remains_if(!had_room && self.replica.has_room());

        backlog |= self.host.clients.flush(cx, now);
        self.host.links.flush(cx);
        self.host.jobs.flush();
        if now - self.host.last_append >= SEAL_AFTER {
            self.host.wal.seal();
        }
        self.host.wal.submit()?;
        self.wal_watch.arm(cx);
        self.host
            .recorder
            .review(&self.replica, &self.host.links, now);
        Ok(backlog)
    }

    fn admit_connections(&mut self) {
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
            self.replica.on_client(&mut self.host, client, access);
        }
    }

    fn receive_from_peers(&mut self, cx: &mut Context<'_>, now: Instant) -> Backlog {
        let backlog = self.host.links.receive(cx, now, &mut self.events);
        for (peer, event) in self.events.drain(..) {
            match event {
                PeerEvent::Up(_) => self.replica.on_connect(&mut self.host, peer),
                PeerEvent::Message(message) => {
                    self.replica.on_message(&mut self.host, peer, message)
                }
                PeerEvent::Down => self.replica.on_disconnect(peer),
            }
        }
        backlog
    }

    fn receive_from_clients(&mut self, cx: &mut Context<'_>) -> Backlog {
        let mut sweep = self.host.clients.begin_sweep();
        while let Some((client, request)) =
            self.host
                .clients
                .next_request(cx, &mut sweep, self.replica.has_room())
        {
            self.replica.on_request(&mut self.host, client, request);
        }
        while let Some(client) = self.host.clients.pop_gone() {
            self.replica.on_client_gone(client);
        }
        sweep.backlog()
    }
}
