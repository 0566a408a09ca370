//! The recovery core: drives the transfers with real files and connections of
//! its own, so that bulk bytes never queue ahead of a vote.
//!
//! It is two threads at low priority on one core. A state machine writes and
//! reads its snapshot in one blocking call, which would hold up every transfer,
//! so those calls are made on the second.

mod backup;
mod scrub;
mod snapshot_worker;
mod ticker;
mod transfer_io;

use std::sync::Arc;
use std::task::Context;
use std::time::{Duration, Instant};

use baton_core::protocol::TransferMessage;
use baton_core::{Job, Report, TransferIo, TransferSettings, Transfers};
use baton_netio::{Service, Stream};
use baton_tuning::{NodeId, ShardId};

use self::backup::BackupConnection;
use self::snapshot_worker::Finished;
pub(crate) use self::snapshot_worker::{SnapshotWorker, SnapshotWorkerHandle};
pub(crate) use self::ticker::tick;
use self::transfer_io::FileTransferIo;
use crate::env::NodeEnv;
use crate::error::Failure;
use crate::runtime::spsc::{Receiver, Sender};
use crate::runtime::{
    Backlog, Executor, LinkOptions, Links, Notifier, Pass, PeerConnection, PeerEvent, Permit,
};

const PING_EVERY: Duration = Duration::from_millis(500);

/// Long, because a thread of low priority may be kept waiting.
const SILENCE: Duration = Duration::from_secs(5);

/// Each shard has one answer on its way to a peer at a time.
const QUEUE_BYTES: usize = 16 << 20;

/// A connection for the recovery core, past its handshake.
pub(crate) enum RecoveryConnection {
    Peer(PeerConnection),
    Backup(Stream, Permit),
}

pub(crate) struct RecoveryThread {
    pub notifier: Arc<Notifier>,
    pub new_connections: crossbeam::channel::Receiver<RecoveryConnection>,
    /// By shard.
    pub jobs: Vec<Receiver<Job>>,
    pub reports: Vec<Sender<Report>>,
    pub snapshot_worker: SnapshotWorkerHandle,
}

impl RecoveryThread {
    pub fn run(self, env: &NodeEnv, ready: &dyn Fn()) -> Result<(), Failure> {
        env.move_to_recovery_core()?;
        let executor = Executor::new(None).map_err(Failure::Executor)?;
        ready();
        let Some(cluster_id) = env.await_founding() else {
            return Ok(());
        };
        executor.run(&self.notifier, || {
            let links = LinkOptions {
                nodes: env.cluster.nodes.clone(),
                hello: env.hello(cluster_id, Service::Recovery, ShardId::new(0)),
                credentials: env.keyring.as_peer.clone(),
                levels: env.levels.clone(),
                queue_bytes: QUEUE_BYTES,
                silence: SILENCE,
            };
            let links = Links::new(env.me, links);
            let io = FileTransferIo::new(env, links, self.reports, self.snapshot_worker);
            let mut event_loop = RecoveryLoop {
                notifier: self.notifier.clone(),
                transfers: Transfers::new(TransferSettings::new(&env.cluster.settings), io.now()),
                io,
                new_connections: self.new_connections,
                jobs: self.jobs,
                events: Vec::new(),
                pinged: Instant::now(),
            };
            Ok(move |cx: &mut Context<'_>, now| {
                if env.shutdown.is_halted() {
                    return Ok(Pass::Done(()));
                }
                event_loop.pass(cx, now).map(Pass::Continue)
            })
        })
    }
}

struct RecoveryLoop {
    notifier: Arc<Notifier>,
    transfers: Transfers,
    io: FileTransferIo,
    new_connections: crossbeam::channel::Receiver<RecoveryConnection>,
    jobs: Vec<Receiver<Job>>,
    events: Vec<(NodeId, PeerEvent<TransferMessage>)>,
    pinged: Instant,
}

impl RecoveryLoop {
    fn pass(&mut self, cx: &mut Context<'_>, now: Instant) -> Result<Backlog, Failure> {
        let Self { transfers, io, .. } = self;
        while let Ok(connection) = self.new_connections.try_recv() {
            match connection {
                RecoveryConnection::Peer(connection) => io.links.attach(connection),
                RecoveryConnection::Backup(stream, permit) => {
                    io.backup = Some(BackupConnection::new(stream, permit, now))
                }
            }
        }
        for (shard, jobs) in (0..).map(ShardId::new).zip(&mut self.jobs) {
            while let Some(job) = jobs.recv() {
                transfers.on_job(io, shard, job);
            }
        }
        while let Some((shard, finished)) = io.snapshot_worker.finished() {
            match finished {
                Finished::Written(id) => transfers.on_written(io, shard, id),
                Finished::Restored(restored) => transfers.on_restored(io, shard, restored),
            }
        }
        let mut backlog = Backlog::Cleared;
        if io.flush_reports() {
            backlog = io.links.receive(cx, now, &mut self.events);
            let event = |message| (BackupConnection::ID, PeerEvent::Message(message));
            let pass = |message| self.events.push(event(message));
            io.backup.take_if(|backup| !backup.receive(cx, now, pass));
        }
        for (peer, event) in self.events.drain(..) {
            let is_known = |shard: ShardId| usize::from(shard.get()) < self.jobs.len();
            match event {
                PeerEvent::Up(_) => transfers.on_connect(peer),
                PeerEvent::Message(message) if message.shard().is_none_or(is_known) => {
                    transfers.on_message(io, peer, message);
                }
                PeerEvent::Message(_) | PeerEvent::Receiving | PeerEvent::Down => {}
            }
        }
        transfers.poll(io);
        if now - self.pinged >= PING_EVERY {
            self.pinged = now;
            io.links.broadcast(&TransferMessage::Ping);
            io.send(BackupConnection::ID, &TransferMessage::Ping);
        }
        io.links.flush(cx);
        io.backup.take_if(|backup| !backup.flush(cx));
        // Held-back reports and broken links wait for a tick too.
        let is_idle = transfers.is_idle(io.now()) && io.flush_reports() && io.links.are_all_up();
        self.notifier.set_idle(is_idle);
        io.failure.take().map_or(Ok(backlog), Err)
    }
}
