//! Reads the data directory as a start would, and changes nothing.

use baton_table::Table;
use baton_tuning::{Cluster, Node, ShardId};

use super::finding::Finding;
use super::ports::NodeState;
use crate::application::Application;
use crate::error::Failure;
use crate::machines::Machines;
use crate::observe::Metrics;
use crate::storage::{Damage, DataDir, Loading, StorageError};

const TOPIC: &str = "data";

pub(super) fn check(cluster: &Cluster, node: &Node) -> (NodeState, Vec<Finding>) {
    let (path, opened) = (&node.data, DataDir::open_read_only(&node.data));
    let state = match opened {
        Err(StorageError::InUse { .. }) => NodeState::Running,
        _ => NodeState::Stopped,
    };
    let findings = match DataDir::check_identity(cluster, node.id).and(opened) {
        Ok(dir) => check_contents(cluster, &dir),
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

fn check_contents(cluster: &Cluster, dir: &DataDir) -> Vec<Finding> {
    if let Err(error) = dir.check_permissions() {
        return vec![Finding::fatal(TOPIC, error)];
    }
    let fault = |shard| match load(cluster, dir, shard) {
        Ok(damage) => {
            damage.map(|it| Finding::warning(TOPIC, format!("the node will heal this: {it}")))
        }
        Err(failure) => Some(Finding::fatal(TOPIC, failure)),
    };
    let mut findings = Vec::from_iter(cluster.shard_ids().filter_map(fault));
    findings.extend(dir.identity_damage().map(|it| Finding::warning(TOPIC, it)));
    if findings.is_empty() {
        let seen = format!("{:?} is this node's, and every shard loads", dir.path());
        findings.push(Finding::fine(TOPIC, seen));
    }
    findings
}

/// Returns the first damage that the node would start with.
fn load(cluster: &Cluster, dir: &DataDir, shard: ShardId) -> Result<Option<Damage>, Failure> {
    let machines = Machines::new(Application::of::<Table>(), dir, &Metrics::default());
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
