//! Starting a node's threads, and joining them by queues.

use std::iter::zip;
use std::sync::Arc;

use baton_netio::Listener;
use baton_tuning::{Placement, ShardId};

use super::listener::ListenerThread;
use super::supervisor::Supervisor;
use super::supervisor::ThreadKind::{Shards, Support};
use crate::env::NodeEnv;
use crate::error::Failure;
use crate::founding::Founding;
use crate::observe::AdminPort;
use crate::recovery::{RecoveryThread, SnapshotWorker};
use crate::runtime::{self, ConnectionQueue, Notifier, spsc};
use crate::shard::{MakeFrontEnd, ShardConnection, ShardQueues, ShardThread};

/// Connections that may wait for their thread to take them.
const MOST_WAITING: usize = 1024;

/// An idle thread gets one tick in this many.
const IDLE_TICKS: u32 = 5;

/// Given the queue to each shard and the notifier of each shard thread, makes a
/// front end for each of those threads, or for none.
pub(crate) type MakeFrontEnds<'a> = &'a mut dyn FnMut(
    &Arc<NodeEnv>,
    &Arc<[ConnectionQueue<ShardConnection>]>,
    &[Arc<Notifier>],
) -> Result<Vec<MakeFrontEnd>, Failure>;

pub(super) fn start_threads(
    supervisor: &mut Supervisor,
    env: &Arc<NodeEnv>,
    placement: &Placement,
    front_ends: MakeFrontEnds<'_>,
) -> Result<(), Failure> {
    let (executors, core) = (&placement.executors, placement.recovery_core);
    let notifiers: Vec<Arc<Notifier>> = executors.iter().map(|_| Arc::default()).collect();
    let recovery_notifier = Arc::<Notifier>::default();
    let (worker, handle) = SnapshotWorker::new(core, env.cluster.shards, &recovery_notifier);
    let (recovery_queue, new_connections) = ConnectionQueue::new(MOST_WAITING, &recovery_notifier);
    let mut recovery = RecoveryThread {
        core,
        notifier: recovery_notifier.clone(),
        new_connections,
        jobs: Vec::new(),
        reports: Vec::new(),
        snapshot_worker: handle,
    };
    let threads = zip(executors, &notifiers).map(|(executor, notifier)| ShardThread {
        core: executor.core,
        spin: placement.spin,
        notifier: notifier.clone(),
        shards: Vec::new(),
        front_end: None,
    });
    let mut threads: Vec<_> = threads.collect();
    let queues = env.cluster.shard_ids().map(|shard| {
        let home = executors.iter().position(|it| it.shards.contains(&shard));
        let thread = &mut threads[home.expect("every shard is placed")];
        connect(shard, thread, &mut recovery)
    });
    let shards = queues.collect();
    for (front_end, thread) in zip(front_ends(env, &shards, &notifiers)?, &mut threads) {
        thread.front_end = Some(front_end);
    }

    let all = notifiers.into_iter().chain([recovery_notifier]).collect();
    supervisor.spawn("ticker", Support, |env, ready| tick(env, ready, all))?;
    supervisor.spawn("snapshot", Support, |env, ready| worker.run(env, ready))?;
    supervisor.spawn("recovery", Support, |env, ready| recovery.run(env, ready))?;
    for (index, thread) in threads.into_iter().enumerate() {
        let name = format!("shard-{index}");
        supervisor.spawn(&name, Shards, |env, ready| thread.run(env, ready))?;
    }
    supervisor.await_ready()?;

    // Only now, so that callers are refused, and not kept waiting, during a long replay.
    let listener = Listener::bind(env.cluster.node(env.me)?.address.as_str())?
        .with_auth(env.keyring.auth.clone())
        .with_levels(env.levels.own);
    if let Some(address) = &env.cluster.node(env.me)?.admin {
        let port = AdminPort::bind(address.as_str())?;
        supervisor.spawn("admin", Support, |env, ready| {
            ready();
            port.run(&env.metrics, &env.shutdown);
            Ok(())
        })?;
    }
    let credentials = env.keyring.as_peer.clone();
    let founding = Arc::new(Founding::new(&env.cluster, env.data.clone(), credentials));
    let listener = ListenerThread {
        listener,
        founding: founding.clone(),
        shards,
        recovery: recovery_queue,
    };
    supervisor.spawn("listener", Support, |env, ready| listener.run(env, ready))?;
    supervisor.spawn("founding", Support, move |env, ready| {
        ready();
        _ = env.founded.set(founding.run(&env.shutdown.stopping)?);
        Ok(())
    })?;
    supervisor.await_ready()
}

fn connect(
    shard: ShardId,
    thread: &mut ShardThread,
    recovery: &mut RecoveryThread,
) -> ConnectionQueue<ShardConnection> {
    let (queue, new_connections) = ConnectionQueue::new(MOST_WAITING, &thread.notifier);
    let (jobs, taken_jobs) = spsc::channel(&recovery.notifier);
    let (given_reports, reports) = spsc::channel(&thread.notifier);
    recovery.jobs.push(taken_jobs);
    recovery.reports.push(given_reports);
    thread.shards.push(ShardQueues {
        shard,
        new_connections,
        jobs,
        reports,
    });
    queue
}

fn tick(env: &NodeEnv, ready: &dyn Fn(), notifiers: Vec<Arc<Notifier>>) -> Result<(), Failure> {
    ready();
    let period = runtime::tick(&env.cluster.settings);
    let mut ticks = (0..IDLE_TICKS).cycle();
    // An executor needs one more tick to see that the node has halted.
    while !env.shutdown.is_halted() || notifiers.iter().any(|notifier| notifier.is_registered()) {
        std::thread::sleep(period);
        let wakes_all = ticks.next() == Some(0) || env.shutdown.is_halted();
        let due = notifiers.iter().filter(|it| wakes_all || !it.is_idle());
        due.for_each(|notifier| notifier.wake_executor());
    }
    Ok(())
}
