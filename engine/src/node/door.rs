//! The thread that answers the node's address. It runs handshakes, so that
//! garbage and stalled callers never reach a shard, and hands each connection
//! to the thread that it is for.

use std::collections::VecDeque;
use std::io;
use std::sync::atomic::AtomicUsize;
use std::sync::{Arc, Weak};
use std::time::Duration;

use baton_netio::{
    Accepted, Connection, Error, Hello, Limits, Listener, Local, PipeEnd, Refusal, Service,
};
use baton_tuning::{NodeId, ShardId};
use crossbeam::channel::Sender;

use super::{Failure, Phase, Ready, Site};
use crate::founding::Founding;
use crate::recovery::Caller;
use crate::runtime::{Bell, PeerCall};
use crate::security::Keyring;
use crate::shard::{Arrival, CLIENT_LIMITS, Permit};
use baton_core::protocol::MAX_RESPONSE_BYTES;
use baton_core::replica::Access;

/// Administrators' connections per shard, apart from the clients' so that a
/// full node can still be looked at.
const ADMINS_PER_SHARD: usize = 32;

/// How long the door may take to notice that the node has halted.
const HALT_CHECK: Duration = Duration::from_millis(50);

/// A queue to another thread, and the way to wake it.
pub(super) struct Entrance<T> {
    pub queue: Sender<T>,
    pub bell: Arc<Bell>,
}

impl<T> Entrance<T> {
    /// If the queue is full, the connection closes, and its caller tries again.
    fn pass(&self, arrival: T) {
        if self.queue.try_send(arrival).is_ok() {
            self.bell.ring();
        }
    }
}

/// The way to each of a node's shards.
#[derive(Clone)]
pub(crate) struct Doors {
    entrances: Arc<[Entrance<Arrival>]>,
    keyring: Arc<Keyring>,
    /// Weak, so that holding the doors does not keep the data directory locked.
    site: Weak<Site>,
}

impl Doors {
    pub(super) fn new(site: &Arc<Site>, entrances: Arc<[Entrance<Arrival>]>) -> Self {
        Self {
            entrances,
            keyring: site.keyring.clone(),
            site: Arc::downgrade(site),
        }
    }

    /// What a front end must demand of its clients: `password`, and `locks.clients.tls`.
    pub fn keyring(&self) -> &Keyring {
        &self.keyring
    }

    /// Connects to a shard of another node as a client, with this node's
    /// credentials. It must be polled on an executor.
    pub async fn dial(
        self,
        node: NodeId,
        shard: ShardId,
        limits: Limits,
        timeout: Duration,
    ) -> Result<Connection, Error> {
        let (address, hello) = {
            let site = self.site.upgrade().ok_or(Error::Closed)?;
            let cluster_id = site.data.identity().cluster_id();
            let cluster_id = cluster_id.ok_or(Error::Refused(Refusal::NotFounded))?;
            let peer = site.cluster.node(node).map_err(io::Error::other)?;
            let hello = Hello {
                to: node.get(),
                ..site.hello(cluster_id, Service::Client, shard)
            };
            (peer.address.to_string(), hello)
        };
        let credentials = &self.keyring.as_client;
        let dialled = baton_netio::dial(&address, &hello, credentials, limits, timeout).await;
        dialled.map(|(connection, _)| connection)
    }

    /// Connects a client within this process.
    pub fn enter(&self, shard: ShardId) -> PipeEnd {
        let (ours, theirs) = Connection::pair(Limits {
            frame_bytes: MAX_RESPONSE_BYTES,
            ..CLIENT_LIMITS
        });
        self.entrances[usize::from(shard.get())].pass(Arrival::Local(theirs));
        ours
    }
}

pub(super) struct Door {
    pub listener: Listener,
    pub founding: Arc<Founding>,
    pub shards: Doors,
    pub recovery: Entrance<Caller>,
}

impl Door {
    pub fn run(mut self, site: &Site, ready: Ready) -> Result<(), Failure> {
        let cluster = &site.cluster;
        let mut local = Local {
            cluster: cluster.name.clone(),
            cluster_id: None,
            shards: cluster.shards,
            node: site.me.get(),
            disk: site.disk(),
            peers: cluster
                .nodes
                .iter()
                .filter(|node| node.id != site.me)
                .map(|node| node.id.get())
                .collect(),
        };
        let mut turnstile = Turnstile {
            clients: (Arc::default(), cluster.settings.limits.connections),
            admins: (
                Arc::default(),
                ADMINS_PER_SHARD * usize::from(cluster.shards),
            ),
            // The courier knows a backup by one id, so it can serve one at a time.
            backups: (Arc::default(), 1),
        };
        ready.confirm();
        while site.phase() != Phase::Halted {
            let mut permits = VecDeque::new();
            let callers = self.listener.poll(HALT_CHECK, |hello| {
                local.cluster_id = self.founding.cluster_id();
                let welcome = local.check(hello)?;
                permits.extend(
                    turnstile
                        .admit(hello)?
                        .map(|permit| (hello.service, permit)),
                );
                Ok(welcome)
            })?;
            callers
                .into_iter()
                .for_each(|caller| self.show_in(caller, &mut permits));
        }
        Ok(())
    }

    fn show_in(&self, caller: Accepted, permits: &mut VecDeque<(Service, Permit)>) {
        let Hello {
            service,
            shard,
            from,
            ..
        } = caller.hello;
        let shard = || &self.shards.entrances[usize::from(shard)];
        let permit = permits
            .iter()
            .position(|(of, _)| *of == service)
            .and_then(|at| permits.remove(at));
        match (service, from.map(NodeId::new), permit) {
            (Service::Founding, ..) => self.founding.answer(caller),
            (Service::Peer, Some(peer), _) => {
                shard().pass(Arrival::Peer(PeerCall::new(peer, caller)))
            }
            (Service::Recovery, Some(peer), _) => self
                .recovery
                .pass(Caller::Peer(PeerCall::new(peer, caller))),
            (Service::Backup, _, Some((_, permit))) => {
                self.recovery.pass(Caller::Backup(caller.stream, permit))
            }
            (Service::Client, _, Some((_, permit))) => {
                shard().pass(Arrival::Remote(Access::Client, caller.stream, permit));
            }
            (Service::Admin, _, Some((_, permit))) => {
                shard().pass(Arrival::Remote(Access::Admin, caller.stream, permit));
            }
            _ => {}
        }
    }
}

/// The connections in use, and their limits.
struct Turnstile {
    clients: (Arc<AtomicUsize>, usize),
    admins: (Arc<AtomicUsize>, usize),
    backups: (Arc<AtomicUsize>, usize),
}

impl Turnstile {
    fn admit(&mut self, hello: &Hello) -> Result<Option<Permit>, Refusal> {
        let (in_use, limit) = match hello.service {
            Service::Client => &self.clients,
            Service::Admin => &self.admins,
            Service::Backup => &self.backups,
            _ => return Ok(None),
        };
        let refusal = Refusal::TooManyConnections { limit: *limit };
        Permit::take(in_use, *limit).map(Some).ok_or(refusal)
    }
}
