//! What is done to the coordinator.

use std::time::Duration;

use anyhow::Result;

use crate::experiment::traffic::FIRST;
use crate::testbed::{PATIENCE, Testbed};

/// What a fault lasts beyond the election timeout.
const MARGIN: Duration = Duration::from_millis(30);

#[derive(Clone, Copy, Debug, PartialEq, Eq, clap::ValueEnum)]
pub(super) enum Fault {
    /// kill -9, which closes its sockets
    Crash,
    /// Its packets are dropped
    Partition,
    /// SIGSTOP
    Freeze,
}

impl Fault {
    pub fn name(self) -> &'static str {
        match self {
            Self::Crash => "kill -9",
            Self::Partition => "silent partition",
            Self::Freeze => "freeze",
        }
    }

    /// Returns once node 1 can answer no more.
    pub fn begin(self, testbed: &mut Testbed) -> Result<()> {
        match self {
            Self::Crash => testbed.kill(FIRST),
            Self::Partition if testbed.bridge().is_ok() => testbed.silence(FIRST),
            Self::Partition | Self::Freeze => {
                testbed.pause(FIRST)?;
                testbed.process(FIRST)?.wait_until_stopped(PATIENCE)
            }
        }
    }

    pub fn end(self, testbed: &mut Testbed) -> Result<()> {
        match self {
            Self::Crash => testbed.start(FIRST),
            Self::Partition => testbed.restore(FIRST),
            Self::Freeze => testbed.resume(FIRST),
        }
    }
}

/// The least that a fault lasts. A node that returned within the timeout would make the suspicion
/// of it a false one, and the detector more patient in the next trial.
pub(super) fn least_duration(testbed: &Testbed) -> Duration {
    testbed.cluster().settings.election.timeout + MARGIN
}

/// A random wait, since faults must fall anywhere between two heartbeats.
pub(super) fn within_a_heartbeat(testbed: &Testbed) -> Duration {
    (testbed.cluster().settings.election.heartbeat).mul_f64(fastrand::f64())
}

/// Whether node 1 still coordinates. A trial that hit another node would show no pause.
pub(super) fn is_aimed_at_coordinator(testbed: &mut Testbed) -> Result<bool> {
    Ok(testbed.await_status(FIRST)?.coordinator == Some(FIRST))
}
