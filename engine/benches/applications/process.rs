//! A child process, as its parent sees it.

use std::fs;
use std::io::{BufRead, BufReader, Write};
use std::process::{Child, Command, Stdio};
use std::sync::mpsc::{self, Receiver, RecvTimeoutError};

use anyhow::{Context, Result, bail, ensure};
use serde::de::DeserializeOwned;

use crate::DEADLINE;
use crate::child::{self, Job};

/// This program, running a [`Job`]. Dropping it kills it.
pub struct Process {
    child: Child,
    lines: Receiver<String>,
}

impl Process {
    pub fn spawn(job: &Job) -> Result<Self> {
        let mut child = Command::new(std::env::current_exe()?)
            .args([child::FLAG, &serde_json::to_string(job)?])
            .stdin(Stdio::piped())
            .stdout(Stdio::piped())
            .spawn()
            .context("cannot start a child process")?;
        let output = BufReader::new(child.stdout.take().expect("it is piped"));
        let (sender, lines) = mpsc::channel();
        std::thread::spawn(move || {
            (output.lines().map_while(Result::ok)).try_for_each(|line| sender.send(line))
        });
        Ok(Self { child, lines })
    }

    /// Has it take its next step.
    pub fn prompt(&mut self) -> Result<()> {
        let input = self.child.stdin.as_mut().expect("only `stop` closes it");
        writeln!(input).context("a child process has ended")
    }

    /// The next thing that it says.
    pub fn receive<T: DeserializeOwned>(&self) -> Result<T> {
        match self.lines.recv_timeout(DEADLINE) {
            Ok(line) => Ok(serde_json::from_str(&line)?),
            Err(RecvTimeoutError::Timeout) => bail!("a child process is silent for {DEADLINE:?}"),
            Err(RecvTimeoutError::Disconnected) => bail!("a child process has ended"),
        }
    }

    /// Has it end cleanly, and waits for that.
    pub fn stop(mut self) -> Result<()> {
        drop(self.child.stdin.take());
        let end = self.lines.recv_timeout(DEADLINE);
        ensure!(
            end == Err(RecvTimeoutError::Disconnected),
            "a child process does not stop"
        );
        let status = self.child.wait()?;
        ensure!(status.success(), "a child process has ended with {status}");
        Ok(())
    }

    /// Its `VmHWM` in MiB, since it started or since [`reset_peak_memory`](Self::reset_peak_memory).
    pub fn peak_memory(&self) -> Result<f64> {
        let status = fs::read_to_string(format!("/proc/{}/status", self.child.id()))?;
        let field = (status.lines()).find_map(|it| it.strip_prefix("VmHWM:")?.strip_suffix("kB"));
        let kibibytes: f64 = field.context("a child process has ended")?.trim().parse()?;
        Ok(kibibytes / 1024.0)
    }

    /// Lowers the peak to what is resident now.
    pub fn reset_peak_memory(&self) -> Result<()> {
        fs::write(format!("/proc/{}/clear_refs", self.child.id()), "5")
            .context("cannot reset the peak memory of a child process")
    }
}

impl Drop for Process {
    fn drop(&mut self) {
        // It may have ended already.
        let _ = self.child.kill();
        let _ = self.child.wait();
    }
}
