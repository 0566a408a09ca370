//! Starting a node's threads, and joining them by queues.

use std::iter::zip;
use std::net::SocketAddr;
use std::sync::Arc;
use std::task::Waker;
use std::time::{Duration, Instant};

use baton_netio::Listener;
use baton_tuning::ShardId;

use super::binding::check_reach;
use super::listener::ListenerThread;
use super::supervisor::Supervisor;
use super::supervisor::ThreadKind::{Shards, Support};
use crate::env::NodeEnv;
use crate::error::Failure;
use crate::founding::Founding;
use crate::observe::{AdminPort, LoadProgress};
use crate::recovery::{self, RecoveryThread, SnapshotWorker};
use crate::runtime::{ConnectionQueue, Notifier, spsc};
use crate::shard::{MachineThread, MakeFrontEnd, ShardConnection, ShardQueues, ShardThread};

/// Connections that may wait for their thread to take them.
const MOST_WAITING: usize = 1024;

/// When a node that is loading first logs its progress, and how often after that.
const FIRST_PROGRESS: Duration = Duration::from_secs(1);
const PROGRESS_EVERY: Duration = Duration::from_secs(5);

/// The server of another protocol, if there is one.
#[derive(Default)]
pub(crate) struct FrontEnds {
    /// One for each shard thread.
    pub makers: Vec<MakeFrontEnd>,
    /// Accepts its connections, on a thread of its own, until the node stops.
    pub listener: Option<Listen>,
}

type Listen = Box<dyn FnOnce(&NodeEnv) -> Result<(), Failure> + Send>;

/// It is given the queue to each shard, and the waker of each shard thread's front end.
pub(crate) type MakeFrontEnds<'a> = &'a mut dyn FnMut(
    &Arc<NodeEnv>,
    &Arc<[ConnectionQueue<ShardConnection>]>,
    &[Waker],
) -> Result<FrontEnds, Failure>;

/// Returns the address that the node has bound.
pub(super) fn start_threads(
    supervisor: &mut Supervisor,
    env: &Arc<NodeEnv>,
    front_ends: MakeFrontEnds<'_>,
) -> Result<SocketAddr, Failure> {
    let node = env.cluster.node(env.me)?;
    if let Some(address) = &node.admin {
        let port = AdminPort::bind(address.as_str(), env.descriptors.callers.probes)?;
        supervisor.spawn("admin", Support, |env, ready| {
            ready();
            port.run(&env.metrics, &env.shutdown);
            Ok(())
        })?;
    }
    let executors = &env.placement.executors;
    let notifier = Arc::<Notifier>::default();
    let (worker, handle) = SnapshotWorker::new(env.cluster.shards, &notifier);
    let (recovery_queue, new_connections) =
        ConnectionQueue::new(MOST_WAITING, &notifier.clone().into());
    let mut recovery = RecoveryThread {
        notifier: notifier.clone(),
        new_connections,
        jobs: Vec::new(),
        reports: Vec::new(),
        snapshot_worker: handle,
    };
    let mut threads = Vec::from_iter(executors.iter().map(ShardThread::new));
    let queues = env.cluster.shard_ids().map(|shard| {
        let home = executors.iter().position(|it| it.shards.contains(&shard));
        let thread = &mut threads[home.expect("every shard is placed")];
        connect(shard, thread, &mut recovery)
    });
    let shards = queues.collect();
    let wakers = Vec::from_iter(threads.iter().map(ShardThread::front_end_waker));
    let front_ends = front_ends(env, &shards, &wakers)?;
    for (front_end, thread) in zip(front_ends.makers, &mut threads) {
        thread.front_end = Some(front_end);
    }
    env.shutdown.sleepers.get_or_init(|| wakers);

    // The ports answer before the shards load, so that callers learn why they are not served.
    let listener = Listener::bind(node.listen_address().as_str())?
        .with_auth(env.keyring.auth.clone())
        .with_handshake_limit(env.descriptors.callers.handshakes)
        .with_levels(env.levels.own);
    let bound = listener.local_addr();
    if let Err(warning) = check_reach(node, bound) {
        tracing::warn!("{warning}");
    }
    let credentials = env.keyring.as_peer.clone();
    let founding = Arc::new(Founding::new(
        &env.cluster,
        env.data.clone(),
        credentials,
        env.levels.own,
    ));
    let listener = ListenerThread {
        listener,
        founding: founding.clone(),
        shards,
        recovery: recovery_queue,
    };
    supervisor.spawn("listener", Support, |env, ready| listener.run(env, ready))?;
    if let Some(listen) = front_ends.listener {
        supervisor.spawn("front-end", Support, |env, ready| {
            ready();
            listen(env)
        })?;
    }

    supervisor.spawn("ticker", Support, move |env, ready| {
        ready();
        recovery::tick(env, &notifier);
        Ok(())
    })?;
    supervisor.spawn("snapshot", Support, |env, ready| worker.run(env, ready))?;
    supervisor.spawn("recovery", Support, |env, ready| recovery.run(env, ready))?;
    for (index, mut thread) in threads.into_iter().enumerate() {
        // They are opened here, so that no thread that they start is born on a shard's core.
        let states = thread.shards.iter().map(|it| env.machines.open(it.shard));
        let states = states.collect::<Result<_, _>>()?;
        if !env.machines.application.is_table() {
            start_machine_threads(supervisor, &mut thread)?;
        }
        let name = format!("shard-{index}");
        supervisor.spawn(&name, Shards, |env, ready| thread.run(env, states, ready))?;
    }
    await_loading(supervisor, &env.metrics.loading)?;
    supervisor.spawn("founding", Support, move |env, ready| {
        ready();
        _ = env.founded.set(founding.run(&env.shutdown.stopping)?);
        Ok(())
    })?;
    supervisor.await_ready()?;
    Ok(bound)
}

fn start_machine_threads(
    supervisor: &mut Supervisor,
    thread: &mut ShardThread,
) -> Result<(), Failure> {
    let core = thread.core();
    for queues in &mut thread.shards {
        let (machine, link) = MachineThread::new(queues.waker.clone());
        queues.machine = Some(link);
        supervisor.spawn(
            &format!("apply-{}", queues.shard),
            Support,
            move |env, ready| {
                ready();
                machine.run(env, core);
                Ok(())
            },
        )?;
    }
    Ok(())
}

fn await_loading(supervisor: &mut Supervisor, progress: &LoadProgress) -> Result<(), Failure> {
    let (stored_bytes, mut pause) = (progress.stored_bytes(), FIRST_PROGRESS);
    tracing::info!(stored_bytes, "loading the snapshots and logs");
    while !supervisor.await_ready_until(Instant::now() + pause)? {
        tracing::info!(percent = progress.percent(), "still loading");
        pause = PROGRESS_EVERY;
    }
    progress.finish();
    Ok(())
}

fn connect(
    shard: ShardId,
    thread: &mut ShardThread,
    recovery: &mut RecoveryThread,
) -> ConnectionQueue<ShardConnection> {
    let waker = thread.ready.waker(thread.shards.len());
    let (queue, new_connections) = ConnectionQueue::new(MOST_WAITING, &waker);
    let (jobs, taken_jobs) = spsc::channel(&recovery.notifier.clone().into());
    let (given_reports, reports) = spsc::channel(&waker);
    recovery.jobs.push(taken_jobs);
    recovery.reports.push(given_reports);
    thread.shards.push(ShardQueues {
        shard,
        waker,
        new_connections,
        jobs,
        reports,
        machine: None,
    });
    queue
}
