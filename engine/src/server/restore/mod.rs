//! `baton restore`: formats a founder of a new cluster with the state of an old one.

mod survivor;

use std::path::Path;

use anyhow::ensure;
use baton_core::founding::SourceId;
use baton_core::protocol::Record;
use baton_core::{Round, Slot, State};
use baton_tuning::{Cluster, NodeId, ShardId};

use self::survivor::Survivor;
use super::arguments::RestoreArguments;
use super::output::print;
use crate::error::Failure;
use crate::storage::{Backup, DataDir, Mismatch, Restoration, StorageError};

pub(super) fn run(arguments: &RestoreArguments) -> anyhow::Result<()> {
    let (cluster, node) = (&arguments.target.file.load()?, arguments.target.node);
    let from = &arguments.from;
    let (data, nodes) = (&cluster.node(node)?.data, cluster.nodes.len());
    ensure!(!nodes.is_multiple_of(2), Failure::EvenFounders { nodes });
    let source = from.canonicalize();
    let source = source.map_err(|cause| anyhow::anyhow!("cannot open {from:?}: {cause}"))?;
    ensure!(
        !data.canonicalize().is_ok_and(|data| data == source),
        "{from:?} is the directory to be formatted; move it aside, and restore from there"
    );
    let source = if Backup::is_at(from) {
        from_backup(cluster, node, from)?
    } else {
        from_survivor(cluster, node, from, arguments.accept_gaps)?
    };
    print(format_args!(
        "restored {} for node {node} from source {source}\n\
         restore every other node of the cluster file from the same source, then start them all\n",
        data.display()
    ))
}

fn from_backup(cluster: &Cluster, node: NodeId, from: &Path) -> anyhow::Result<SourceId> {
    let backup = Backup::open(from)?;
    check_shards(cluster, from, backup.manifest.snapshots.len() as u16)?;
    let target = Restoration::begin(cluster, node)?;
    for (shard, id) in cluster.shard_ids().zip(&backup.manifest.snapshots) {
        let store = target.snapshots(shard);
        backup.load(shard, |input| {
            Ok(store.write(id.slot, |output| State::copy_for_new_cluster(input, output)))
        })??;
        start_log(&target, shard, id.slot)?;
    }
    let source = backup.manifest.source_id();
    target.finish(source)?;
    Ok(source)
}

fn from_survivor(
    cluster: &Cluster,
    node: NodeId,
    from: &Path,
    accept_gaps: bool,
) -> anyhow::Result<SourceId> {
    let dir = DataDir::open_read_only(from).map_err(|error| match error {
        StorageError::Unformatted { .. } => {
            anyhow::anyhow!("{from:?} is neither a backup nor a node's data directory")
        }
        error => error.into(),
    })?;
    check_shards(cluster, from, dir.identity().shards)?;
    let mut survivor = Survivor::new(dir, accept_gaps, cluster)?;
    let target = Restoration::begin(cluster, node)?;
    for shard in cluster.shard_ids() {
        let (slot, state) = survivor.salvage(shard)?;
        let (image, store) = (state.for_new_cluster(), target.snapshots(shard));
        store.write(slot, |output| image.write_to(output))?;
        start_log(&target, shard, slot)?;
    }
    let source = survivor.source_id();
    target.finish(source)?;
    Ok(source)
}

fn check_shards(cluster: &Cluster, from: &Path, found: u16) -> Result<(), StorageError> {
    Mismatch::check(from, found, cluster.shards).map_err(StorageError::WrongShards)
}

/// Without this record, a node that lost its snapshot would take the state for empty.
fn start_log(target: &Restoration, shard: ShardId, compacted: Slot) -> Result<(), StorageError> {
    let record = Record::Checkpoint {
        promised: Round::NONE,
        compacted,
        barrier: None,
    };
    let (head, batch) = record.encode();
    target.append(shard, &[&head, &batch])
}
