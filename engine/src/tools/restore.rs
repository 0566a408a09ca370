//! Formatting a founder of a new cluster with the state of an old one.

use std::path::{Path, PathBuf};

use baton_core::founding::SourceId;
use baton_core::protocol::Record;
use baton_core::{Round, Slot, State};
use baton_tuning::{NodeId, ShardId};

use super::error::{Cause, ToolError};
use super::survivor::{Gaps, Survivor};
use super::{Tools, provenance};
use crate::error::Failure;
use crate::storage::{Backup, DataDir, Mismatch, Restoration, StorageError};

/// What [`Tools::restore`] reads, and never changes.
#[derive(Clone, Debug)]
#[must_use]
pub struct RestoreFrom {
    path: PathBuf,
    gaps: Gaps,
}

impl RestoreFrom {
    /// A backup or, if a quorum is gone for good, a stopped survivor's data directory.
    ///
    /// A survivor lacks the writes that had not reached it. Its state machine must keep all its files
    /// in [`ShardInfo::dir`](crate::ShardInfo::dir), of which the factory is given a copy.
    pub fn new(path: impl Into<PathBuf>) -> Self {
        let (path, gaps) = (path.into(), Gaps::Refuse);
        Self { path, gaps }
    }

    /// Takes a survivor that lacks decided writes, and loses all from its first gap on.
    pub fn accept_gaps(mut self) -> Self {
        self.gaps = Gaps::Accept;
        self
    }
}

impl Tools {
    /// In place of [`Node::format`](crate::Node::format): makes the empty data directory of `node` that
    /// of a founder of a new cluster, with an old one's state. After a failure it can be called again.
    ///
    /// Every founder needs the same source, and then returns the same id.
    pub fn restore(&self, node: NodeId, from: &RestoreFrom) -> Result<SourceId, ToolError> {
        self.run(|| {
            let (data, nodes) = (&self.cluster.node(node)?.data, self.cluster.nodes.len());
            if nodes.is_multiple_of(2) {
                return Err(Failure::EvenFounders { nodes }.into());
            }
            let path = from.path.clone();
            match from.path.canonicalize() {
                Err(cause) => Err(Cause::NoSource { path, cause }),
                Ok(source) if data.canonicalize().is_ok_and(|data| data == source) => {
                    Err(Cause::SourceIsTarget(path))
                }
                Ok(_) if Backup::is_at(&path) => self.restore_backup(node, &path),
                Ok(_) => self.restore_survivor(node, from),
            }
        })
    }

    fn restore_backup(&self, node: NodeId, path: &Path) -> Result<SourceId, Cause> {
        let backup = Backup::open(path)?;
        self.check_shards(path, backup.manifest.snapshots.len() as u16)?;
        let machine = provenance::check_backup(&self.application, &backup)?;
        let target = Restoration::begin(&self.cluster, node)?;
        for (shard, id) in self.cluster.shard_ids().zip(&backup.manifest.snapshots) {
            let store = target.snapshots(shard);
            backup.load(shard, |input| {
                Ok(store.write(id.slot, |output| State::copy_for_new_cluster(input, output)))
            })??;
            start_log(&target, shard, id.slot)?;
        }
        let source = backup.manifest.source_id();
        target.finish(source, machine)?;
        Ok(source)
    }

    fn restore_survivor(&self, node: NodeId, from: &RestoreFrom) -> Result<SourceId, Cause> {
        let dir = DataDir::open_read_only(&from.path).map_err(|error| match error {
            StorageError::Unformatted { path } => Cause::NotASource(path),
            error => error.into(),
        })?;
        self.check_shards(&from.path, dir.identity().shards)?;
        provenance::check_survivor(&self.application, &dir)?;
        let mut survivor = Survivor::new(dir, from.gaps, &self.cluster, &self.application)?;
        let target = Restoration::begin(&self.cluster, node)?;
        for shard in self.cluster.shard_ids() {
            let slot = survivor.salvage(shard, &target)?;
            start_log(&target, shard, slot)?;
        }
        let source = survivor.source_id();
        target.finish(source, Some(self.application.name()))?;
        Ok(source)
    }

    fn check_shards(&self, from: &Path, found: u16) -> Result<(), StorageError> {
        Mismatch::check(from, found, self.cluster.shards).map_err(StorageError::WrongShards)
    }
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
