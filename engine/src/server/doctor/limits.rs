//! What the kernel lets this process have: io_uring, locked memory and open files.

use std::io;
use std::sync::{Mutex, mpsc};

use baton_tuning::Cluster;
use bytesize::ByteSize;
use rustix::process::Resource;

use super::finding::{Finding, Severity};
use crate::runtime::{DescriptorNeeds, Executor};
use crate::server::serve::raise_limit;

const LOCKED_BYTES_PER_EXECUTOR: u64 = 512 << 10;
const LOCKED_BYTES_PER_LOG: u64 = 1 << 10;

pub(super) fn check(cluster: &Cluster, executors: usize) -> Vec<Finding> {
    let [locked, files] = [Resource::Memlock, Resource::Nofile].map(raise_limit);
    let ring = match baton_wal::probe() {
        Err(error) => Finding::fatal("io_uring", error),
        Ok(()) => match try_executors(executors) {
            Ok(()) => Finding::fine("io_uring", format!("{executors} executors start")),
            Err(error) => {
                let seen = format!("{executors} executors do not start: {error}");
                let fix = "raise the limits below; locked memory is counted over all of this \
                           user's processes";
                Finding::fine("io_uring", seen).but(Severity::Fatal, fix)
            }
        },
    };
    let needs = Needs::of(cluster, executors as u64);
    vec![ring, needs.locked_memory(locked), needs.open_files(files)]
}

/// A limit alone does not tell: root is exempt from it, and other processes may have used it up.
fn try_executors(count: usize) -> io::Result<()> {
    let gate = Mutex::new(());
    std::thread::scope(|scope| {
        let _all_at_once = gate.lock();
        (0..count).try_for_each(|_| {
            let ((report, made), gate) = (mpsc::sync_channel(1), &gate);
            let start = || Executor::new(None);
            let hold = move || match std::panic::catch_unwind(start) {
                Ok(Ok(_executor)) => {
                    _ = report.send(Ok(()));
                    drop(gate.lock());
                }
                Ok(Err(error)) => _ = report.send(Err(error)),
                Err(_) => {}
            };
            std::thread::Builder::new().spawn_scoped(scope, hold)?;
            made.recv().unwrap_or(Err(io::ErrorKind::Other.into()))
        })
    })
}

pub(super) struct Needs {
    locked_bytes: u64,
    /// With fewer, the node cannot open its rings, logs and links.
    fewest_files: u64,
    /// With this many, it has room for every connection that it allows.
    files: u64,
}

impl Needs {
    pub fn of(cluster: &Cluster, executors: u64) -> Self {
        let shards = u64::from(cluster.shards);
        let files = DescriptorNeeds::of(cluster, executors as usize);
        Self {
            locked_bytes: executors * LOCKED_BYTES_PER_EXECUTOR + shards * LOCKED_BYTES_PER_LOG,
            fewest_files: files.fewest as u64,
            files: files.total() as u64,
        }
    }

    pub fn locked_memory(&self, limit: Option<u64>) -> Finding {
        let shown = limit.map_or("unlimited".to_owned(), |it| ByteSize(it).to_string());
        let taken = ByteSize(self.locked_bytes);
        let seen = format!("{shown}; the node takes about {taken}");
        let finding = Finding::fine("locked memory", seen);
        if limit.is_none_or(|limit| limit >= self.locked_bytes) {
            return finding;
        }
        let kib = (2 * self.locked_bytes / 1024).next_power_of_two().max(8192);
        let fix = format!("`ulimit -l {kib}`, or LimitMEMLOCK={kib}K under systemd");
        finding.warn(fix)
    }

    pub fn open_files(&self, limit: Option<u64>) -> Finding {
        let shown = limit.map_or("unlimited".to_owned(), |it| it.to_string());
        let seen = format!("{shown}; the node takes up to {}", self.files);
        let (finding, enough) = (Finding::fine("open files", seen), self.files.max(65_536));
        let fix = format!("`ulimit -n {enough}`, or LimitNOFILE={enough} under systemd");
        match limit {
            Some(limit) if limit < self.fewest_files => finding.but(Severity::Fatal, fix),
            Some(limit) if limit < self.files => {
                finding.warn(fix + "; or lower `limits.connections`")
            }
            _ => finding,
        }
    }
}
