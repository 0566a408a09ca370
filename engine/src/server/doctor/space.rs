//! Room for the logs and snapshots.

use std::fs;
use std::path::Path;

use baton_tuning::Cluster;
use bytesize::ByteSize;
use rustix::process::{Resource, getrlimit};

use super::finding::{Finding, Severity};
use crate::shard::first_segment_bytes;

const TOPIC: &str = "free space";

/// `dir` is `data`, or else the nearest directory above it that exists.
pub(super) fn check(dir: &Path, data: &Path, cluster: &Cluster) -> Vec<Finding> {
    let space = match rustix::fs::statvfs(dir) {
        Ok(stat) => {
            let free = stat.f_bavail.saturating_mul(stat.f_frsize);
            let used = cluster.file.as_ref().map_or(0, |_| bytes_under(data));
            weigh(cluster, free, used)
        }
        Err(error) => {
            Finding::fine(TOPIC, format!("unknown in {dir:?}: {error}")).warn("check it with `df`")
        }
    };
    let file_size = file_size(cluster, getrlimit(Resource::Fsize).current);
    [space].into_iter().chain(file_size).collect()
}

/// `used` is what the node holds already.
pub(super) fn weigh(cluster: &Cluster, free: u64, used: u64) -> Finding {
    let (log, shards) = (&cluster.settings.log, u64::from(cluster.shards));
    // The manual's bound, for a state no larger than `snapshot_bytes`.
    let segments = 3 + (log.snapshot_bytes / log.segment_bytes + 3).min(32);
    let shard = log.retain_bytes + log.snapshot_bytes / 4 * 13 + segments * log.segment_bytes;
    let growth = (shards * shard).saturating_sub(used);
    let seen = format!(
        "{}; the logs and snapshots may take {} more, or more still as the state grows",
        ByteSize(free),
        ByteSize(growth)
    );
    let finding = Finding::fine(TOPIC, seen);
    let fix = "a node whose disk is full stops: free some space, or give `data` a larger disk";
    // Each start gives every log a new segment, and prepares the next.
    let first_segment = log.segment_bytes.min(first_segment_bytes(cluster));
    let to_start = (2 * shards * first_segment).saturating_sub(used);
    if free < to_start.max(first_segment) {
        finding.but(Severity::Fatal, fix)
    } else if free < growth {
        finding.warn(fix)
    } else {
        finding
    }
}

fn file_size(cluster: &Cluster, limit: Option<u64>) -> Option<Finding> {
    let limit = ByteSize(limit?);
    let segment = ByteSize(cluster.settings.log.segment_bytes);
    let seen = format!(
        "a write past {limit} fails with \"File too large\"; a segment of the log takes {segment}"
    );
    let fix = "`ulimit -f unlimited`, or LimitFSIZE=infinity under systemd";
    let severity = if limit < segment {
        Severity::Fatal
    } else {
        // A snapshot is as large as the state.
        Severity::Warning
    };
    Some(Finding::fine("file size", seen).but(severity, fix))
}

fn bytes_under(dir: &Path) -> u64 {
    let entries = fs::read_dir(dir).into_iter().flatten().flatten();
    let size = |entry: fs::DirEntry| match entry.metadata() {
        Ok(it) if it.is_dir() => bytes_under(&entry.path()),
        metadata => metadata.map_or(0, |it| it.len()),
    };
    entries.map(size).sum()
}
