//! Reads the data directory as a start would, and changes nothing.

use baton_core::State;
use baton_tuning::{Cluster, Node, ShardId};
use baton_wal::Replayed;

use super::finding::Finding;
use super::ports::NodeState;
use crate::application::Application;
use crate::error::Failure;
use crate::machines::Machines;
use crate::observe::Metrics;
use crate::storage::{Damage, DataDir, Loading, StorageError, machine_file};

const TOPIC: &str = "data";

pub(super) fn check(
    application: &Application,
    cluster: &Cluster,
    node: &Node,
) -> (NodeState, Vec<Finding>) {
    let (path, opened) = (&node.data, DataDir::open_read_only(&node.data));
    let state = match opened {
        Err(StorageError::InUse { .. }) => NodeState::Running,
        _ => NodeState::Stopped,
    };
    let is_own = DataDir::check_identity(cluster, node.id)
        .and_then(|()| machine_file::check_build(path, application.name(), application.commands));
    let findings = match is_own.and(opened) {
        Ok(dir) => check_contents(application, cluster, &dir),
        Err(StorageError::InUse { .. }) => {
            let seen = format!("{path:?} is this node's, and the node is running");
            vec![Finding::fine(TOPIC, seen)]
        }
        Err(StorageError::Unformatted { .. })
            if cluster.settings.healing.rejoin_cluster.is_some() =>
        {
            let seen = format!("{path:?} is empty, so the node will rejoin the cluster with it");
            vec![Finding::warning(TOPIC, seen)]
        }
        // A host is checked before it is formatted, too.
        Err(error @ StorageError::Unformatted { .. }) => vec![Finding::warning(TOPIC, error)],
        Err(error) => vec![Finding::fatal(TOPIC, error)],
    };
    (state, findings)
}

fn check_contents(application: &Application, cluster: &Cluster, dir: &DataDir) -> Vec<Finding> {
    if let Err(error) = dir.check_permissions() {
        return vec![Finding::fatal(TOPIC, error)];
    }
    // Only its factory knows whether a `Machine` has a store, and opening one may change it.
    let may_have_store = application.tag.is_named();
    let read = |shard| match may_have_store {
        true => verify(application, dir, shard),
        false => load(application, cluster, dir, shard),
    };
    let fault = |shard| match read(shard) {
        Ok(damage) => {
            damage.map(|it| Finding::warning(TOPIC, format!("the node will heal this: {it}")))
        }
        Err(failure) => Some(Finding::fatal(TOPIC, failure)),
    };
    let mut findings = Vec::from_iter(cluster.shard_ids().filter_map(fault));
    findings.extend(dir.identity_damage().map(|it| Finding::warning(TOPIC, it)));
    if findings.is_empty() {
        let checked = match may_have_store {
            true => "its logs and snapshots are intact",
            false => "every shard loads",
        };
        let seen = format!("{:?} is this node's, and {checked}", dir.path());
        findings.push(Finding::fine(TOPIC, seen));
    }
    if may_have_store {
        let seen =
            "not checked: the state machine's own store, and whether the log replays into it";
        findings.push(Finding::fine(TOPIC, seen));
    }
    findings
}

/// Returns the first damage in Baton's own files. The state machine is not made.
fn verify(
    application: &Application,
    dir: &DataDir,
    shard: ShardId,
) -> Result<Option<Damage>, Failure> {
    let (name, version, mut damaged) = (application.name(), application.version, Vec::new());
    dir.snapshots(shard).read_intact(&mut damaged, |file| {
        file.restore(|input| State::check_snapshot(input, name, version))
    })?;
    let mut first = damaged.into_iter().next().map(Damage::Snapshot);
    baton_wal::survey(&dir.wal_dir(shard), dir.log_id(shard), |found| {
        if let Replayed::Damage(damage) = found {
            first.get_or_insert_with(|| Damage::Log(damage.clone()));
        }
    })?;
    Ok(first)
}

/// Returns the first damage that the node would start with.
fn load(
    application: &Application,
    cluster: &Cluster,
    dir: &DataDir,
    shard: ShardId,
) -> Result<Option<Damage>, Failure> {
    let machines = Machines::new(application.clone(), dir, &Metrics::default());
    let (options, state) = (
        machines.options(dir, cluster, shard, 0),
        machines.open(shard)?,
    );
    let mut loading = Loading::begin(options, &dir.snapshots(shard), state, |end, input| {
        machines.load(shard, end, input)
    })?;
    baton_wal::survey(&dir.wal_dir(shard), dir.log_id(shard), |it| {
        loading.visit(it)
    })?;
    match loading.into_replica() {
        (Ok(_), damage) => Ok(damage.into_iter().next()),
        (Err(reason), damage) => Err(Failure::not_started(shard, reason, damage)),
    }
}
