//! `baton backup`.

use std::io::{self, Write};
use std::path::Path;
use std::time::{Duration, Instant};

use baton_tuning::Cluster;
use bytesize::ByteSize;

use super::output::print;
use crate::tools::{BackupProgress, Tools};

const REPORT_EVERY: Duration = Duration::from_secs(1);

pub(super) fn run(cluster: &Cluster, path: &Path) -> anyhow::Result<()> {
    let mut reported = None::<Instant>;
    let report = Tools::new(cluster).backup_with_progress(path, |progress| {
        let BackupProgress { shard, node, .. } = progress;
        let (received, total) = (ByteSize(progress.received), ByteSize(progress.total));
        if received == total || reported.is_none_or(|at| at.elapsed() >= REPORT_EVERY) {
            reported = (received < total).then(Instant::now);
            _ = writeln!(
                io::stderr(),
                "shard {shard}: {received} of {total} from node {node}"
            );
        }
    })?;
    print(format_args!(
        "backed up cluster {:?} to {}: {}, source {}\n",
        cluster.name,
        path.display(),
        ByteSize(report.bytes),
        report.source
    ))
}
