//! Drives one replica with the real clock, log and network. It moves bytes,
//! and leaves every decision to the replica.

mod gauge;
mod host;
mod logging;
mod open;
mod seats;
mod stopwatch;
mod thread;

use std::os::fd::RawFd;
use std::task::Context;
use std::time::{Duration, Instant};

use baton_netio::{PipeEnd, Stream, Watch};
use baton_tuning::NodeId;

use self::host::ShardHost;
pub(crate) use self::open::ShardPlan;
pub(crate) use self::seats::{CLIENT_LIMITS, Permit};
pub(crate) use self::thread::{Guest, GuestPlan, ShardThread};
use crate::node::Failure;
use crate::runtime::{PeerCall, PeerEvent, Receiver};
use baton_core::replica::{Access, Backlog, Message, Replica, Report};

/// A log left alone for this long is sealed, so that damage to its last write
/// cannot pass for a write that a crash cut off.
const SEAL_AFTER: Duration = Duration::from_millis(100);

/// A connection that has passed its handshake, on its way to a shard.
pub(crate) enum Arrival {
    Peer(PeerCall),
    Remote(Access, Stream, Permit),
    /// A client within this process.
    Local(PipeEnd),
}

pub(crate) struct Shard {
    replica: Replica,
    host: ShardHost,
    wal_watch: Watch<RawFd>,
    arrivals: crossbeam::channel::Receiver<Arrival>,
    reports: Receiver<Report>,
    events: Vec<(NodeId, PeerEvent<Message>)>,
}

impl Shard {
    /// Takes in what has happened, and acts on it.
    fn pass(&mut self, cx: &mut Context<'_>, now: Instant) -> Result<Backlog, Failure> {
        self.host.now = now;
        if let Some(durable) = self.host.wal.reap()? {
            self.host.gauge.on_sync(self.replica.disk_delay(&self.host));
            self.replica.on_durable(durable);
        }
        self.admit_arrivals();
        let mut backlog = self.hear_peers(cx, now);
        while !self.host.jobs.is_full()
            && let Some(report) = self.reports.recv()
        {
            self.replica.on_report(&mut self.host, report);
        }
        backlog |= self.hear_clients(cx);

        // The disk and the peers get their work before the state machine does its own.
        self.replica.dispatch(&mut self.host);
        self.host.wal.submit()?;
        self.host.links.flush(cx);
        let had_room = self.replica.has_room();
        backlog |= self.replica.serve(&mut self.host);
        backlog |= Backlog::remains_if(!had_room && self.replica.has_room());

        backlog |= self.host.seats.flush(cx, now);
        self.host.links.flush(cx);
        self.host.jobs.flush();
        if now - self.host.last_append >= SEAL_AFTER {
            self.host.wal.seal();
        }
        self.host.wal.submit()?;
        self.wal_watch.arm(cx);
        self.host.gauge.review(&self.replica, &self.host.links, now);
        Ok(backlog)
    }

    fn admit_arrivals(&mut self) {
        while let Ok(arrival) = self.arrivals.try_recv() {
            let (client, access) = match arrival {
                Arrival::Peer(call) => {
                    self.host.links.attach(call);
                    continue;
                }
                Arrival::Remote(access, stream, permit) => {
                    (self.host.seats.seat_remote(access, stream, permit), access)
                }
                Arrival::Local(end) => (self.host.seats.seat_local(end), Access::Client),
            };
            self.replica.on_client(&mut self.host, client, access);
        }
    }

    fn hear_peers(&mut self, cx: &mut Context<'_>, now: Instant) -> Backlog {
        let backlog = self.host.links.receive(cx, now, &mut self.events);
        for (peer, event) in self.events.drain(..) {
            match event {
                PeerEvent::Up => self.replica.on_connect(&mut self.host, peer),
                PeerEvent::Message(message) => {
                    self.replica.on_message(&mut self.host, peer, message)
                }
                PeerEvent::Down => self.replica.on_disconnect(peer),
                // The link has logged it.
            }
        }
        backlog
    }

    fn hear_clients(&mut self, cx: &mut Context<'_>) -> Backlog {
        let mut round = self.host.seats.begin_round();
        while let Some((client, request)) =
            self.host
                .seats
                .next_request(cx, &mut round, self.replica.has_room())
        {
            self.replica.on_request(&mut self.host, client, request);
        }
        while let Some(client) = self.host.seats.pop_gone() {
            self.replica.on_client_gone(client);
        }
        round.backlog()
    }
}
