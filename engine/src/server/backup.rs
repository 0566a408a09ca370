//! `baton backup`.

use std::io::{self, Write};
use std::path::Path;
use std::time::{Duration, Instant, SystemTime};

use baton_client::Admin;
use baton_client::internal::BackupSource;
use baton_core::Timestamp;
use baton_tuning::{Cluster, ShardId};
use bytesize::ByteSize;

use super::output::print;
use crate::storage::{BackupDraft, Incoming, Manifest, SnapshotStore};

const REPORT_EVERY: Duration = Duration::from_secs(1);

/// Makes the directory `path` a backup with every write that was acknowledged before this call.
pub(super) fn run(cluster: &Cluster, path: &Path) -> anyhow::Result<()> {
    let began = SystemTime::UNIX_EPOCH.elapsed().unwrap_or_default();
    let (draft, admin) = (BackupDraft::create(path)?, Admin::new(cluster));
    let mut source = BackupSource::new(&admin)?;
    let mut files = Vec::new();
    for shard in cluster.shard_ids() {
        files.push(fetch(&mut source, shard, &draft.add(shard)?)?);
    }
    let manifest = Manifest {
        name: cluster.name.clone(),
        cluster_id: source.cluster_id,
        began: Timestamp::from_millis(began.as_millis() as u64),
        snapshots: files.iter().map(Incoming::id).collect(),
    };
    // The node is free for other work while the files are verified.
    drop(source);
    for file in files {
        file.finish(|_| Ok(()))?;
    }
    draft.finish(&manifest)?;
    let size = ByteSize(manifest.snapshots.iter().map(|id| id.bytes).sum());
    print(format_args!(
        "backed up cluster {:?} to {}: {size}, source {}\n",
        manifest.name,
        path.display(),
        manifest.source_id()
    ))
}

fn fetch(
    source: &mut BackupSource<'_>,
    shard: ShardId,
    store: &SnapshotStore,
) -> anyhow::Result<Incoming> {
    let (mut incoming, mut reported) = (None::<Incoming>, None::<Instant>);
    source.fetch(shard, &mut |donor, chunk| {
        let mut file = match incoming.take().filter(|_| chunk.after.bytes > 0) {
            Some(file) => file,
            None => store.receive(chunk.after.id)?,
        };
        file.append(&chunk.data)?;
        let (received, total) = (ByteSize(file.received()), ByteSize(file.id().bytes));
        if received == total || reported.is_none_or(|at| at.elapsed() >= REPORT_EVERY) {
            reported = Some(Instant::now());
            let progress = format!("{received} of {total} from node {donor}");
            _ = writeln!(io::stderr(), "shard {shard}: {progress}");
        }
        incoming = Some(file);
        Ok(())
    })?;
    Ok(incoming.expect("a snapshot has a first chunk"))
}
