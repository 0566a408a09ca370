//! The recovery core: drives the courier with real files and connections of
//! its own, so that bulk bytes never queue ahead of a vote.
//!
//! It is two threads at low priority on one core. A state machine writes and
//! reads its snapshot in one blocking call, which would hold up every transfer,
//! so those calls are made on the second.

mod depot;
mod scribe;
mod visitor;

use std::sync::Arc;
use std::task::Context;
use std::time::{Duration, Instant};

use baton_netio::{Service, Stream};
use baton_tuning::{NodeId, ShardId};

use self::depot::FileDepot;
use self::scribe::Finished;
pub(crate) use self::scribe::{Scribe, ScribeHandle};
pub(crate) use self::visitor::BACKUP_CHUNK_BYTES;
use self::visitor::Visitor;
use crate::node::Failure;
use crate::node::{Phase, Ready, Site};
use crate::runtime::{
    Began, Bell, Executor, LinkPlan, Links, Pass, PeerCall, PeerEvent, Receiver, Sender,
};
use crate::shard::Permit;
use baton_core::replica::{
    Backlog, Depot, Job, Report, TransferMessage, TransferSettings, Transfers,
};

const PING_EVERY: Duration = Duration::from_millis(500);

/// Long, because a thread of low priority may be kept waiting.
const SILENCE: Duration = Duration::from_secs(5);

/// Each shard has one answer on its way to a peer at a time.
const QUEUE_BYTES: usize = 16 << 20;

/// A connection for the recovery core, past its handshake.
pub(crate) enum Caller {
    Peer(PeerCall),
    Backup(Stream, Permit),
}

pub(crate) struct RecoveryThread {
    pub core: usize,
    pub bell: Arc<Bell>,
    pub arrivals: crossbeam::channel::Receiver<Caller>,
    /// By shard.
    pub jobs: Vec<Receiver<Job>>,
    pub reports: Vec<Sender<Report>>,
    pub scribe: ScribeHandle,
}

/// Moves the calling thread to the recovery core.
fn step_back(site: &Site, core: usize) -> Result<(), Failure> {
    baton_tuning::pin_to_core(core)?;
    Ok(baton_tuning::lower_priority(
        site.cluster.settings.recovery.nice,
    )?)
}

impl RecoveryThread {
    pub fn run(self, site: &Site, ready: Ready) -> Result<(), Failure> {
        step_back(site, self.core)?;
        let executor = Executor::new(None, Duration::ZERO).map_err(Failure::Executor)?;
        ready.confirm();
        let Some(cluster_id) = site.await_founding() else {
            return Ok(());
        };
        executor.run(&self.bell, || {
            let links = LinkPlan {
                nodes: site.cluster.nodes.clone(),
                hello: site.hello(cluster_id, Service::Recovery, ShardId::new(0)),
                credentials: site.keyring.as_peer.clone(),
                queue_bytes: QUEUE_BYTES,
                silence: SILENCE,
            };
            let depot = FileDepot::new(site, Links::new(site.me, links), self.reports, self.scribe);
            let mut core = Core {
                bell: self.bell.clone(),
                courier: Transfers::new(TransferSettings::new(&site.cluster.settings), depot.now()),
                depot,
                arrivals: self.arrivals,
                jobs: self.jobs,
                events: Vec::new(),
                pinged: Instant::now(),
            };
            Ok(
                move |cx: &mut Context<'_>, began: Began| match site.phase() {
                    Phase::Halted => Ok(Pass::Done(())),
                    Phase::Running | Phase::Stopping => {
                        core.pass(cx, began.pass).map(Pass::Continue)
                    }
                },
            )
        })
    }
}

struct Core {
    bell: Arc<Bell>,
    courier: Transfers,
    depot: FileDepot,
    arrivals: crossbeam::channel::Receiver<Caller>,
    jobs: Vec<Receiver<Job>>,
    events: Vec<(NodeId, PeerEvent<TransferMessage>)>,
    pinged: Instant,
}

impl Core {
    fn pass(&mut self, cx: &mut Context<'_>, now: Instant) -> Result<Backlog, Failure> {
        let Self { courier, depot, .. } = self;
        while let Ok(call) = self.arrivals.try_recv() {
            match call {
                Caller::Peer(call) => depot.links.attach(call),
                Caller::Backup(stream, permit) => {
                    depot.visitor = Some(Visitor::new(stream, permit, now))
                }
            }
        }
        for (shard, jobs) in (0..).map(ShardId::new).zip(&mut self.jobs) {
            while let Some(job) = jobs.recv() {
                courier.on_job(depot, shard, job);
            }
        }
        while let Some((shard, finished)) = depot.scribe.finished() {
            match finished {
                Finished::Written(id) => depot.report(shard, Report::SnapshotWritten(id)),
                Finished::Restored(restored) => courier.on_restored(depot, shard, restored),
            }
        }
        let mut backlog = Backlog::Cleared;
        if depot.flush_reports() {
            backlog = depot.links.receive(cx, now, &mut self.events);
            let mut pass = |parcel| self.events.push((Visitor::ID, PeerEvent::Message(parcel)));
            depot
                .visitor
                .take_if(|visitor| !visitor.receive(cx, now, &mut pass));
        }
        for (peer, event) in self.events.drain(..) {
            let is_known = |shard: ShardId| usize::from(shard.get()) < self.jobs.len();
            match event {
                PeerEvent::Up => courier.on_connect(peer),
                PeerEvent::Message(parcel) if parcel.shard().is_none_or(is_known) => {
                    courier.on_parcel(depot, peer, parcel);
                }
                PeerEvent::Message(_) | PeerEvent::Down => {}
            }
        }
        courier.poll(depot);
        if now - self.pinged >= PING_EVERY {
            self.pinged = now;
            depot.links.broadcast(&TransferMessage::Ping);
            depot.send(Visitor::ID, &TransferMessage::Ping);
        }
        depot.links.flush(cx);
        depot.visitor.take_if(|visitor| !visitor.flush(cx));
        // Held-back reports and broken links wait for a tick too.
        let is_idle = courier.is_idle() && depot.flush_reports() && depot.links.are_all_up();
        self.bell.set_dozing(is_idle);
        depot.failure.take().map_or(Ok(backlog), Err)
    }
}
