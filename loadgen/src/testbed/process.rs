//! A child process that cannot outlive its owner.

use std::fs::{self, File};
use std::os::unix::process::CommandExt;
use std::path::{Path, PathBuf};
use std::process::{Child, Command, Stdio};
use std::sync::mpsc;
use std::thread;
use std::time::{Duration, Instant};

use anyhow::{Context, Result, ensure};
use rustix::process::{Pid, Signal, kill_process};

use super::sys;
use crate::interrupt::{Probe, wait_for};

/// The unit of the times in `/proc/PID/stat`.
const CLOCK_TICK: Duration = Duration::from_millis(10);
const TAIL_LINES: usize = 15;
/// Short, because what follows a freeze is timed.
const STOP_POLL: Duration = Duration::from_micros(50);

/// A running program, with its output in a log file.
///
/// It is killed when this is dropped, and by the kernel if this process dies first.
#[derive(Debug)]
pub struct Process {
    child: Child,
    log: PathBuf,
    /// The kernel ties a child to the thread that spawned it, so each has a thread of its own,
    /// which ends when this is dropped.
    _parent: mpsc::Sender<()>,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Usage {
    /// CPU time in user and kernel mode, over all threads, in steps of 10 ms.
    pub cpu: Duration,
    pub resident_bytes: u64,
    pub peak_resident_bytes: u64,
}

impl Process {
    /// Starts `command` in this thread's network namespace, appending its output to `log`.
    pub fn spawn(mut command: Command, log: &Path) -> Result<Self> {
        let output = File::options().create(true).append(true).open(log);
        let output = output.with_context(|| format!("cannot open {}", log.display()))?;
        command.stdin(Stdio::null());
        command.stdout(output.try_clone()?).stderr(output);
        // In a group of its own, Ctrl-C reaches it only through its owner.
        command.process_group(0);
        sys::die_with_spawning_thread(&mut command);

        let program = PathBuf::from(command.get_program());
        let (report, spawned) = mpsc::sync_channel(1);
        let (parent, dropped) = mpsc::channel();
        let thread = thread::Builder::new().name("parent".into());
        thread.spawn(move || {
            let _ = report.send(command.spawn());
            let _ = dropped.recv();
        })?;
        let child = spawned.recv()?;
        Ok(Self {
            child: child.with_context(|| format!("cannot start {}", program.display()))?,
            log: log.to_owned(),
            _parent: parent,
        })
    }

    pub fn id(&self) -> u32 {
        self.child.id()
    }

    /// Sends a signal, and fails if the process has ended.
    pub fn signal(&mut self, signal: Signal) -> Result<()> {
        // Once a child is reaped, its id may be someone else's.
        self.ensure_running()?;
        Ok(kill_process(Pid::from_child(&self.child), signal)?)
    }

    /// Fails, with the end of the log, if the process has ended.
    pub fn ensure_running(&mut self) -> Result<()> {
        match self.child.try_wait()? {
            None => Ok(()),
            Some(status) => anyhow::bail!("it ended by itself ({status}){}", self.log_tail()),
        }
    }

    /// Whether the process has ended. It fails, with the end of the log, if the process did.
    pub fn has_succeeded(&mut self) -> Result<bool> {
        let Some(status) = self.child.try_wait()? else {
            return Ok(false);
        };
        ensure!(status.success(), "it failed ({status}){}", self.log_tail());
        Ok(true)
    }

    /// Waits for the process to end, and fails unless it succeeded.
    pub fn wait_for_success(&mut self, limit: Duration) -> Result<()> {
        wait_for("a process to end", limit, || {
            Ok(match self.has_succeeded()? {
                true => Probe::Ready(()),
                false => Probe::Pending("it still runs".into()),
            })
        })
    }

    /// Waits until SIGSTOP has taken effect. Until then the process may still answer.
    pub fn wait_until_stopped(&self, limit: Duration) -> Result<()> {
        let (path, start) = (format!("/proc/{}/stat", self.id()), Instant::now());
        loop {
            let stat = fs::read_to_string(&path).with_context(|| format!("cannot read {path}"))?;
            if stat
                .rsplit_once(") ")
                .is_some_and(|it| it.1.starts_with('T'))
            {
                return Ok(());
            }
            ensure!(start.elapsed() < limit, "it did not stop in {limit:?}");
            thread::sleep(STOP_POLL);
        }
    }

    /// The CPU time of the threads that it has now. Unlike [`Usage::cpu`], it has no steps.
    pub fn thread_time(&self) -> Result<Duration> {
        let (threads, mut total) = (format!("/proc/{}/task", self.id()), Duration::ZERO);
        for thread in fs::read_dir(&threads).with_context(|| format!("cannot list {threads}"))? {
            // A thread may have ended since it was listed.
            let stat = fs::read_to_string(thread?.path().join("schedstat")).unwrap_or_default();
            let nanos = stat.split(' ').next().and_then(|it| it.parse().ok());
            total += Duration::from_nanos(nanos.unwrap_or(0));
        }
        ensure!(!total.is_zero(), "{threads} has no schedstat files");
        Ok(total)
    }

    /// What the process has used since it started.
    pub fn usage(&self) -> Result<Usage> {
        Usage::of(self.id())
    }

    fn log_tail(&self) -> String {
        let log = fs::read(&self.log).unwrap_or_default();
        let log = String::from_utf8_lossy(&log);
        let skipped = log.lines().count().saturating_sub(TAIL_LINES);
        let tail = log.lines().skip(skipped);
        tail.fold("; its log ends:".into(), |text, line| text + "\n  " + line)
    }
}

impl Drop for Process {
    fn drop(&mut self) {
        // Both fail only if the child is gone already.
        let _ = self.child.kill();
        let _ = self.child.wait();
    }
}

impl Usage {
    pub fn of(pid: u32) -> Result<Self> {
        let read = |name| {
            let path = format!("/proc/{pid}/{name}");
            fs::read_to_string(&path).with_context(|| format!("cannot read {path}"))
        };
        let usage = Self::parse(&read("stat")?, &read("status")?);
        usage.with_context(|| format!("process {pid} has ended"))
    }

    fn parse(stat: &str, status: &str) -> Option<Self> {
        // The second field is the program's name, which may hold spaces and brackets.
        let mut fields = stat.rsplit_once(')')?.1.split_whitespace().skip(11);
        let mut ticks = || fields.next()?.parse::<u32>().ok();
        let bytes = |name| {
            let line = status.lines().find_map(|line| line.strip_prefix(name))?;
            Some(line.split_whitespace().next()?.parse::<u64>().ok()? << 10)
        };
        Some(Self {
            cpu: CLOCK_TICK * ticks()? + CLOCK_TICK * ticks()?,
            resident_bytes: bytes("VmRSS:")?,
            peak_resident_bytes: bytes("VmHWM:")?,
        })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn usage_is_read_past_an_awkward_name() {
        let stat = "7 (a) b (c) S 1 7 7 0 -1 4194304 90 0 0 0 120 30 5 5 20 0 1";
        let usage = Usage::parse(stat, "VmHWM:\t    2048 kB\nVmRSS:\t    1024 kB\n").unwrap();
        assert_eq!(usage.cpu, Duration::from_millis(1500));
        assert_eq!(usage.resident_bytes, 1 << 20);
        assert_eq!(usage.peak_resident_bytes, 2 << 20);
    }
}
