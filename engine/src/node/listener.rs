//! The thread that answers the node's address. It runs handshakes, so that
//! garbage and stalled callers never reach a shard, and hands each connection
//! to the thread that it is for.

use std::collections::VecDeque;
use std::io::Write;
use std::sync::Arc;
use std::sync::atomic::AtomicUsize;
use std::time::Duration;

use baton_core::Level;
use baton_core::protocol::{Access, Description};
use baton_netio::{Accepted, Disk, Hello, Levels, Listener, Local, Refusal, Service, encode};
use baton_tuning::NodeId;

use crate::env::NodeEnv;
use crate::error::Failure;
use crate::founding::Founding;
use crate::recovery::RecoveryConnection;
use crate::runtime::{ConnectionQueue, Descriptors, PeerConnection, Permit};
use crate::shard::ShardConnection;

/// How long the thread may take to notice that the node has halted.
const HALT_CHECK: Duration = Duration::from_millis(50);

pub(super) struct ListenerThread {
    pub listener: Listener,
    pub founding: Arc<Founding>,
    pub shards: Arc<[ConnectionQueue<ShardConnection>]>,
    pub recovery: ConnectionQueue<RecoveryConnection>,
}

impl ListenerThread {
    pub fn run(mut self, env: &NodeEnv, ready: &dyn Fn()) -> Result<(), Failure> {
        let cluster = &env.cluster;
        let peers = cluster.nodes.iter().filter(|node| node.id != env.me);
        let mut local = Local {
            cluster: cluster.name.clone(),
            cluster_id: None,
            shards: cluster.shards,
            node: env.me.get(),
            disk: env.disk(),
            peers: peers.map(|node| node.id.get()).collect(),
        };
        let limits = ConnectionLimits {
            clients: (Arc::default(), cluster.settings.limits.connections),
            admins: (Arc::default(), env.descriptors.callers.admins),
            // The transfers know a backup by one id, so they can serve one at a time.
            backups: (Arc::default(), 1),
        };
        ready();
        while !env.shutdown.is_halted() {
            env.expiry.warn_if_due();
            let mut permits = VecDeque::new();
            let admit = |hello: &Hello, levels: Levels| {
                if let Some(percent) = env.metrics.loading.percent() {
                    return Err(loading(percent, hello, levels));
                }
                local.cluster_id = self.founding.cluster_id();
                let welcome = local.check(hello)?;
                levels.require(env.levels.needed(hello))?;
                if !matches!(hello.service, Service::Admin | Service::Backup) {
                    env.levels.own.machine.admit(levels.machine)?;
                }
                permits.extend(
                    limits
                        .admit(hello, &env.descriptors)?
                        .map(|permit| (hello.service, permit)),
                );
                Ok(welcome)
            };
            for caller in self.listener.poll_with_levels(HALT_CHECK, admit)? {
                self.route(env, caller, &mut permits);
            }
        }
        Ok(())
    }

    fn route(&self, env: &NodeEnv, caller: Accepted, permits: &mut VecDeque<(Service, Permit)>) {
        let (service, peer) = (caller.hello.service, caller.hello.from.map(NodeId::new));
        let shard = usize::from(caller.hello.shard);
        let place = permits.iter().position(|(of, _)| *of == service);
        match (service, peer, place.and_then(|at| permits.remove(at))) {
            (Service::Founding, ..) => self.founding.answer(caller),
            (Service::Client, ..) if caller.hello.is_discovery() => describe(env, caller),
            (Service::Peer, Some(peer), _) => {
                self.shards[shard].push(ShardConnection::Peer(PeerConnection::new(peer, caller)));
            }
            (Service::Recovery, Some(peer), _) => {
                let peer = PeerConnection::new(peer, caller);
                self.recovery.push(RecoveryConnection::Peer(peer));
            }
            (Service::Backup, _, Some((_, permit))) => {
                let backup = RecoveryConnection::Backup(caller.stream, permit);
                self.recovery.push(backup);
            }
            (Service::Client | Service::Admin, _, Some((_, permit))) => {
                let access = match service {
                    Service::Admin => Access::Admin(Level(caller.stream.peer_levels().supported)),
                    _ if caller.hello.disk == Disk::LOCAL_READER => Access::Reader,
                    _ => Access::Client,
                };
                self.shards[shard].push(ShardConnection::Remote(access, caller.stream, permit));
            }
            _ => {}
        }
    }
}

fn describe(env: &NodeEnv, mut caller: Accepted) {
    let nodes = env.cluster.nodes.iter();
    let description = Description {
        name: env.cluster.name.clone(),
        shards: env.cluster.shards,
        node: env.me,
        addresses: nodes.map(|it| (it.id, it.address.to_string())).collect(),
    };
    // A new socket's buffer takes so small a frame whole. If it does not, the caller asks again.
    let sent = caller.stream.write_all(encode(&description).as_bytes());
    _ = sent.and_then(|()| caller.stream.flush());
}

fn loading(percent: u8, hello: &Hello, levels: Levels) -> Refusal {
    // After any other refusal, a node of the first release would warn, and wait for a second.
    if hello.from.is_some() && levels == Levels::FIRST {
        return Refusal::NotFounded;
    }
    Refusal::Loading { percent }
}

/// The connections in use, and their limits.
struct ConnectionLimits {
    clients: (Arc<AtomicUsize>, usize),
    admins: (Arc<AtomicUsize>, usize),
    backups: (Arc<AtomicUsize>, usize),
}

impl ConnectionLimits {
    fn admit(&self, hello: &Hello, descriptors: &Descriptors) -> Result<Option<Permit>, Refusal> {
        let take = |(in_use, limit): &(_, usize)| Permit::take(in_use, *limit).ok_or(*limit);
        let permit = match hello.service {
            Service::Client => descriptors.admit_client(&self.clients.0, self.clients.1),
            Service::Admin => take(&self.admins),
            Service::Backup => take(&self.backups),
            _ => return Ok(None),
        };
        (permit.map(Some)).map_err(|limit| Refusal::TooManyConnections { limit })
    }
}
