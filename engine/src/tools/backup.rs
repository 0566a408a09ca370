//! Making a backup of a running cluster.

use std::path::Path;
use std::time::SystemTime;

use baton_client::internal::BackupSource;
use baton_core::Timestamp;
use baton_core::founding::SourceId;
use baton_tuning::{NodeId, ShardId};

use super::Tools;
use super::error::{Cause, ToolError};
use crate::storage::{BackupDraft, Incoming, Manifest, SnapshotStore};

/// A backup that is whole, verified and durable.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct BackupReport {
    /// The size of its snapshots.
    pub bytes: u64,
    /// What a restore from it reports.
    pub source: SourceId,
    /// The name of its state machine. Nodes of the first release do not say.
    pub machine: Option<String>,
}

/// How far one shard's part of a backup has come. It starts again if its node fails.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct BackupProgress {
    /// Which shard.
    pub shard: ShardId,
    /// The node that it comes from.
    pub node: NodeId,
    /// The bytes so far.
    pub received: u64,
    /// All of its bytes.
    pub total: u64,
}

impl Tools {
    /// Makes the new directory `path` a backup with every write that was acknowledged before this call.
    pub fn backup(&self, path: impl AsRef<Path>) -> Result<BackupReport, ToolError> {
        self.backup_with_progress(path, |_| {})
    }

    /// The same, with a call of `on_progress` for each chunk that arrives.
    pub fn backup_with_progress(
        &self,
        path: impl AsRef<Path>,
        mut on_progress: impl FnMut(BackupProgress),
    ) -> Result<BackupReport, ToolError> {
        self.run(|| self.make_backup(path.as_ref(), &mut on_progress))
    }

    fn make_backup(
        &self,
        path: &Path,
        on_progress: &mut dyn FnMut(BackupProgress),
    ) -> Result<BackupReport, Cause> {
        let began = SystemTime::UNIX_EPOCH.elapsed().unwrap_or_default();
        let draft = BackupDraft::create(path)?;
        let mut source = BackupSource::new(&self.admin)?;
        let machine = self.cluster_status()?.machine;
        let mut files = Vec::new();
        for shard in self.cluster.shard_ids() {
            files.push(fetch(&mut source, shard, &draft.add(shard)?, on_progress)?);
        }
        let manifest = Manifest {
            name: self.cluster.name.clone(),
            cluster_id: source.cluster_id,
            began: Timestamp::from_millis(began.as_millis() as u64),
            snapshots: files.iter().map(Incoming::id).collect(),
        };
        // The node is free for other work while the files are verified.
        drop(source);
        for file in files {
            file.finish(|_| Ok(()))?;
        }
        draft.finish(&manifest, machine.as_deref())?;
        Ok(BackupReport {
            bytes: manifest.snapshots.iter().map(|id| id.bytes).sum(),
            source: manifest.source_id(),
            machine,
        })
    }
}

fn fetch(
    source: &mut BackupSource<'_>,
    shard: ShardId,
    store: &SnapshotStore,
    on_progress: &mut dyn FnMut(BackupProgress),
) -> Result<Incoming, Cause> {
    let mut incoming = None::<Incoming>;
    source.fetch(shard, &mut |node, chunk| {
        let mut file = match incoming.take().filter(|_| chunk.after.bytes > 0) {
            Some(file) => file,
            None => store.receive(chunk.after.id)?,
        };
        file.append(&chunk.data)?;
        let (received, total) = (file.received(), file.id().bytes);
        on_progress(BackupProgress {
            shard,
            node,
            received,
            total,
        });
        incoming = Some(file);
        Ok(())
    })?;
    Ok(incoming.expect("a snapshot has a first chunk"))
}
