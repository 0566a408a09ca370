//! Reads the data directory as a start would, and changes nothing.

use std::time::SystemTime;

use baton_core::{Moment, Now, Position, Replay, Replica};
use baton_table::Table;
use baton_tuning::{Cluster, Node, ShardId};

use super::finding::Finding;
use super::ports::NodeState;
use crate::env::MachineKind;
use crate::error::Failure;
use crate::storage::{DataDir, StorageError};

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
        Ok(damage) => damage.map(|it| Finding::warning(TOPIC, it)),
        Err(failure) => Some(Finding::fatal(TOPIC, failure)),
    };
    let mut findings = Vec::from_iter(cluster.shard_ids().filter_map(fault));
    if findings.is_empty() {
        let seen = format!("{:?} is this node's, and every shard loads", dir.path());
        findings.push(Finding::fine(TOPIC, seen));
    }
    findings
}

/// Returns any damage that the node would mend with a peer's help.
fn load(cluster: &Cluster, dir: &DataDir, shard: ShardId) -> Result<Option<StorageError>, Failure> {
    let stopped = |reason| Failure::Replica { shard, reason };
    let (machine, options) = (
        MachineKind::of::<Table>(),
        dir.identity().options(cluster, shard, 0),
    );
    let (loaded, damage) = match dir.snapshots(shard).load(machine.restore) {
        Err(error @ StorageError::DamagedSnapshot { .. }) if options.may_set_snapshot_aside() => {
            (None, Some(error))
        }
        loaded => (loaded?, None),
    };
    let (snapshot, state) = loaded.unzip();
    let state = state.unwrap_or_else(machine.initial);
    let mut replay = Replay::new(options, state, snapshot).map_err(stopped)?;
    let mut replayed = Ok(());
    baton_wal::inspect(&dir.wal_dir(shard), dir.log_id(shard), |at, bytes| {
        replayed = replayed.and_then(|()| replay.record(Position(at.to_bits()), bytes));
    })?;
    let now = Now {
        moment: Moment::default(),
        wall_clock: SystemTime::now().into(),
    };
    (replayed.and_then(|()| Replica::new(replay, now))).map_err(stopped)?;
    Ok(damage)
}
