//! Tries the data's filesystem with writes like the log's, in a scratch file.

use std::fs::File;
use std::io;
use std::os::unix::fs::{FileExt, OpenOptionsExt};
use std::path::{Path, PathBuf};
use std::time::{Duration, Instant};

use baton_tuning::Cluster;
use rustix::fs::OFlags;
use rustix::io::Errno;

use super::finding::{Finding, Severity};
use super::space;

const BLOCK: usize = 4096;
const SAMPLES: u64 = 64;
/// A slow disk gets fewer samples.
const TRIAL: Duration = Duration::from_secs(1);
const SLOW_SYNC: Duration = Duration::from_millis(2);

/// The magic numbers of tmpfs and ramfs.
const IN_MEMORY: [u32; 2] = [0x0102_1994, 0x8584_58f6];

#[repr(align(4096))]
struct Block([u8; BLOCK]);

pub(super) fn check(data: &Path, cluster: &Cluster) -> Vec<Finding> {
    let data = PathBuf::from_iter(data.components());
    // Before `baton init`, the data directory may not exist.
    let dir = data.ancestors().find(|dir| dir.exists());
    let dir = dir.unwrap_or(Path::new("."));
    let mut findings = try_out(dir, cluster.settings.election.disk_stall).unwrap_or_else(|error| {
        let seen = format!("cannot write in {dir:?}: {error}");
        let fix = "name a `data` directory that this user can write to, on a disk with free space";
        // Without a cluster file, the directory was only a guess.
        let severity = (cluster.file.as_ref()).map_or(Severity::Warning, |_| Severity::Fatal);
        vec![Finding::fine("disk", seen).but(severity, fix)]
    });
    findings.extend(space::check(dir, &data, cluster));
    findings
}

fn try_out(dir: &Path, disk_stall: Duration) -> io::Result<Vec<Finding>> {
    let scratch = tempfile::NamedTempFile::with_prefix_in(".baton-doctor-", dir)?;
    let open = |flags: OFlags| {
        let mut options = File::options();
        options.custom_flags((flags | OFlags::DSYNC).bits() as i32);
        options.write(true).open(&scratch)
    };
    let works = Finding::fine("direct I/O", format!("works in {dir:?}"));
    let (file, direct) = match open(OFlags::DIRECT) {
        Err(error) if Errno::from_io_error(&error) == Some(Errno::INVAL) => {
            let seen = format!("none in {dir:?}: the log falls back to buffered, synced writes");
            let finding = Finding::fine("direct I/O", seen).warn("put `data` on ext4 or XFS");
            (open(OFlags::empty())?, finding)
        }
        file => (file?, works),
    };
    // Unlinked before the slow part, so that Ctrl-C leaves nothing behind.
    scratch.close()?;
    let mut findings = vec![direct];
    if IN_MEMORY.contains(&(rustix::fs::fstatfs(&file)?.f_type as u32)) {
        let seen = format!("{dir:?} is in memory: a reboot loses acknowledged writes");
        findings.push(Finding::fine("disk", seen).warn("put `data` on a disk"));
    }
    findings.push(sync_latency(time_writes(&file)?, disk_stall));
    Ok(findings)
}

/// Each block is written twice, and the second is timed: the log writes over zeroed segments.
fn time_writes(file: &File) -> io::Result<Vec<Duration>> {
    let (began, mut times) = (Instant::now(), Vec::new());
    for offset in (0..SAMPLES).map(|block| block * BLOCK as u64) {
        file.write_all_at(&Box::new(Block([0; BLOCK])).0, offset)?;
        let (block, start) = (Box::new(Block([0xa5; BLOCK])), Instant::now());
        file.write_all_at(&block.0, offset)?;
        times.push(start.elapsed());
        if began.elapsed() >= TRIAL {
            break;
        }
    }
    Ok(times)
}

pub(super) fn sync_latency(mut times: Vec<Duration>, disk_stall: Duration) -> Finding {
    times.sort();
    let (count, median, worst) = (times.len(), times[times.len() / 2], times[times.len() - 1]);
    let seen = format!("median {median:.1?}, worst {worst:.1?}, of {count} synced 4 KiB writes");
    let finding = Finding::fine("sync latency", seen);
    if worst >= disk_stall {
        let fix = "the node would give up its shards: use a faster disk, or raise \
                   `election.disk_stall`";
        finding.warn(fix)
    } else if median >= SLOW_SYNC {
        finding.warn("every write waits for a sync: use an SSD with power-loss protection")
    } else {
        finding
    }
}
