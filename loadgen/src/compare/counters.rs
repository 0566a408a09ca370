//! What the kernel counts about running nodes.

use std::fs;
use std::path::Path;
use std::process::Command;

use anyhow::{Context, Result, bail};
use rustix::fs::{major, minor};
use tempfile::NamedTempFile;

use crate::interrupt::{Probe, wait_for};
use crate::testbed::{PATIENCE, Process};

const CALL: &str = "raw_syscalls:sys_enter";
const SYNC_CALLS: [&str; 2] = ["syscalls:sys_enter_fsync", "syscalls:sys_enter_fdatasync"];
/// The log's syncs are no system calls, but direct writes with `IOCB_DSYNC`. The ring's own
/// tracepoint cannot tell them from the executor's other writes.
const DIRECT_IO: &str = "iomap:iomap_dio_rw_begin";
const IS_SYNCED: &str = "ki_flags & 2";
const INTERVAL_MS: &str = "50";
/// Where a block device's `stat` has its completed flushes.
const FLUSHES_FIELD: usize = 15;

/// The bytes that these processes have sent to storage.
pub(super) fn disk_bytes(pids: &[u32]) -> Option<f64> {
    let written = |pid| {
        let io = fs::read_to_string(format!("/proc/{pid}/io")).ok()?;
        let bytes = io.lines().find_map(|it| it.strip_prefix("write_bytes: "))?;
        bytes.parse::<f64>().ok()
    };
    pids.iter().map(written).sum()
}

/// How often the cache of the disk under `dir` has been flushed, for anyone.
pub(super) fn flushes(dir: &Path) -> Option<f64> {
    let device = rustix::fs::stat(dir).ok()?.st_dev;
    let mut folder = format!("/sys/dev/block/{}:{}", major(device), minor(device));
    // Only a whole disk counts flushes.
    if Path::new(&folder).join("partition").exists() {
        folder += "/..";
    }
    let stat = fs::read_to_string(folder + "/stat").ok()?;
    stat.split_whitespace().nth(FLUSHES_FIELD)?.parse().ok()
}

/// `perf stat`, attached to some processes.
pub(super) struct Perf {
    process: Process,
    log: NamedTempFile,
}

/// What `perf` has counted since it was attached.
#[derive(Debug, Default, PartialEq, Eq)]
pub(super) struct PerfCounts {
    pub calls: u64,
    pub syncs: u64,
    intervals: u64,
}

impl Perf {
    /// Returns once it counts.
    pub fn attach(program: &Path, pids: &[u32], dir: &Path) -> Result<Self> {
        let pids = Vec::from_iter(pids.iter().map(u32::to_string)).join(",");
        let mut command = Command::new(program);
        command.env("LC_ALL", "C");
        command.args(["stat", "-x,", "-I", INTERVAL_MS, "-p", &pids]);
        command.args(["-e", DIRECT_IO, "--filter", IS_SYNCED]);
        command.args(["-e", &SYNC_CALLS.join(","), "-e", CALL]);
        let log = NamedTempFile::new_in(dir)?;
        let process = Process::spawn(command, log.path())?;
        let mut perf = Self { process, log };
        perf.read()?;
        Ok(perf)
    }

    /// Waits for the end of the present interval, so that all that has happened is counted.
    pub fn read(&mut self) -> Result<PerfCounts> {
        let counted = || PerfCounts::parse(&fs::read_to_string(self.log.path())?);
        let seen = counted()?.intervals;
        wait_for("perf to count", PATIENCE, || {
            (self.process.ensure_running()).context("perf cannot count tracepoints")?;
            Ok(match counted()? {
                counted if counted.intervals > seen => Probe::Ready(counted),
                _ => Probe::Pending("it prints nothing".into()),
            })
        })
    }
}

impl PerfCounts {
    fn parse(log: &str) -> Result<Self> {
        let mut counted = Self::default();
        for line in log.lines() {
            let [_time, count, _unit, event, _, ..] = Vec::from_iter(line.split(','))[..] else {
                continue;
            };
            let total = match event {
                CALL => &mut counted.calls,
                _ if event == DIRECT_IO || SYNC_CALLS.contains(&event) => &mut counted.syncs,
                _ => continue,
            };
            *total += match count.parse() {
                Ok(count) => count,
                // No thread ran in this interval.
                Err(_) if count == "<not counted>" => 0,
                Err(_) => bail!("perf gives {count:?} for {event}"),
            };
            counted.intervals += u64::from(event == CALL);
        }
        Ok(counted)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn intervals_add_up_and_an_unsupported_event_is_no_zero() {
        let log = "0.05,3,,iomap:iomap_dio_rw_begin,1,100.00,,\n\
                   0.05,1,,syscalls:sys_enter_fsync,1,100.00,,\n\
                   0.05,40,,raw_syscalls:sys_enter,1,100.00,,\n\
                   0.10,<not counted>,,raw_syscalls:sys_enter,0,100.00,,\n\
                   0.15,2,,raw_sys";
        let counted = PerfCounts::parse(log).unwrap();
        assert_eq!((counted.calls, counted.syncs), (40, 4));
        assert_eq!(counted.intervals, 2);
        assert!(PerfCounts::parse("0.05,<not supported>,,raw_syscalls:sys_enter,0,").is_err());
    }
}
