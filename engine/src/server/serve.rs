//! `baton serve`, and running nodes until a signal.

use std::ops::ControlFlow;

use baton_tuning::{Cluster, NodeId};
use rustix::process::{Resource, Rlimit, getrlimit, setrlimit};
use rustix::thread::{disable_transparent_huge_pages, sched_setaffinity};
use signal_hook::consts::{SIGHUP, SIGINT, SIGTERM};
use signal_hook::iterator::Signals;

use super::commands::OnStart;
use super::program::Program;
use super::{logging, redis};
use crate::error::NodeError;
use crate::node::{Node, Reloader};

pub(super) fn run(
    program: &Program,
    on_start: &mut OnStart,
    cluster: &Cluster,
    id: NodeId,
) -> anyhow::Result<()> {
    let signals = prepare_process()?;
    let node = start(program, cluster, id)?;
    logging::move_to(&node.spare_cores);
    _ = sched_setaffinity(None, &node.spare_cores);
    let (address, bound) = (&cluster.node(id)?.address, node.local_addr());
    tracing::info!(node = %id, %address, %bound, shards = cluster.shards, profile = cluster.profile.name(), "listening");
    announce(&node, on_start)?;
    let reloader = node.reloader();
    run_until_signalled(vec![node], signals, || {
        if let Err(error) = reload(cluster, &reloader) {
            tracing::error!("cannot reload, so the node goes on as it was: {error}");
        }
        ControlFlow::Continue(())
    })?;
    tracing::info!(node = %id, "stopped");
    Ok(())
}

fn reload(cluster: &Cluster, reloader: &Reloader) -> anyhow::Result<()> {
    let reread = cluster.file.as_ref().map(Cluster::load).transpose()?;
    Ok(reloader.reload(reread.as_ref().unwrap_or(cluster))?)
}

pub(super) fn start(program: &Program, cluster: &Cluster, id: NodeId) -> anyhow::Result<Node> {
    program.check_front_end(cluster.node(id)?)?;
    let (application, front_ends) = (program.application.clone(), &mut redis::front_ends);
    Ok(Node::start_with_front_ends(
        cluster,
        id,
        application,
        front_ends,
    )?)
}

/// Tells the application that `node` runs.
pub(super) fn announce(node: &Node, on_start: &mut OnStart) -> anyhow::Result<()> {
    let id = node.id();
    on_start(node)
        .map_err(|error| anyhow::anyhow!("the application cannot start on node {id}: {error}"))
}

/// Takes the limits that the process may have, and starts catching signals, so
/// that one sent during the start is a clean stop too.
pub(super) fn prepare_process() -> std::io::Result<Signals> {
    // If it fails, whatever runs short names the limit.
    _ = [Resource::Nofile, Resource::Memlock].map(raise_limit);
    // mimalloc gives each size of buffer a region of its own. With huge pages, a shard
    // would clear 2 MiB for the first byte of each, several times in one turn.
    if std::env::var_os("MIMALLOC_ALLOW_THP").is_none()
        && let Err(error) = disable_transparent_huge_pages(true)
    {
        tracing::debug!("cannot turn huge pages off: {error}");
    }
    Signals::new([SIGTERM, SIGINT, SIGHUP])
}

/// Takes the hard limit, and returns the limit in effect. `None` is no limit.
pub(super) fn raise_limit(resource: Resource) -> Option<u64> {
    let maximum = getrlimit(resource).maximum;
    let current = maximum;
    _ = setrlimit(resource, Rlimit { current, maximum });
    getrlimit(resource).current
}

/// Stops all of `nodes` on a signal, or when one of them fails. `on_hangup` decides on SIGHUP.
pub(super) fn run_until_signalled(
    nodes: Vec<Node>,
    mut signals: Signals,
    on_hangup: impl Fn() -> ControlFlow<()>,
) -> Result<(), NodeError> {
    let stoppers: Vec<_> = nodes.iter().map(Node::stopper).collect();
    let handle = signals.handle();
    std::thread::scope(|scope| {
        let wait = |node: Node| {
            scope.spawn(|| {
                let result = node.wait();
                handle.close();
                result
            })
        };
        let waiters: Vec<_> = nodes.into_iter().map(wait).collect();
        if (signals.forever()).any(|signal| signal != SIGHUP || on_hangup().is_break()) {
            tracing::info!("handing over, and stopping");
        }
        stoppers.iter().for_each(|stopper| stopper.stop());
        waiters
            .into_iter()
            .try_for_each(|waiter| waiter.join().expect("waiting does not panic"))
    })
}
