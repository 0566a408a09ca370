//! A follower that falls behind, and catches up while the link stays full.

use std::time::Duration;

use anyhow::Result;
use baton_engine::NodeId;
use baton_tuning::Budget;

use super::loads::VALUE_BYTES;
use crate::experiment::traffic::FIRST;
use crate::measure::per_second;
use crate::recorder::Recorder;
use crate::testbed::PATIENCE;

/// It gets this many times what its lag takes at its budget, and [`GRACE`].
const SLOWNESS: f64 = 4.0;
const GRACE: Duration = Duration::from_secs(5);

pub(super) struct CatchUp {
    /// Whether it was current before its time was up.
    pub is_complete: bool,
    /// From the start of its process.
    pub time: Duration,
    pub fetched_bytes: u64,
    pub snapshots: u64,
    pub budget: Budget,
}

/// Plays until `lag` more bytes of values have been acknowledged.
pub(super) fn fall_behind(recorder: &mut Recorder<'_>, lag: u64) -> Result<()> {
    let goal = recorder.load.counts().acknowledged + lag / VALUE_BYTES as u64;
    // Without relaying, each peer's copy takes its turn on the link.
    let copies = recorder.testbed.nodes().len() as f64;
    let sending = lag as f64 * copies / recorder.testbed.bridge()?.link().bytes_per_second();
    let limit = PATIENCE + Duration::from_secs_f64(sending);
    recorder.wait("the follower to fall behind", limit, |recorder| {
        Ok(recorder.load.counts().acknowledged >= goal)
    })
}

impl CatchUp {
    /// Plays until `node`, which has just been started, is current or out of time.
    pub fn watch(recorder: &mut Recorder<'_>, node: NodeId, lag: u64) -> Result<Self> {
        let start = recorder.now();
        let missed = recorder.testbed.await_status(FIRST)?.decided;
        let mut status = recorder.testbed.await_status(node)?;
        let link = recorder.testbed.bridge()?.link().bytes_per_second();
        let fastest = limit_of(status.budget).map_or(link, |budget| budget.min(link));
        let end = start + GRACE + Duration::from_secs_f64(SLOWNESS * lag as f64 / fastest);
        loop {
            let is_complete = status.applied >= missed && !status.recovering;
            if is_complete || recorder.now() >= end {
                return Ok(Self {
                    is_complete,
                    time: recorder.now() - start,
                    fetched_bytes: status.recovered_bytes,
                    snapshots: status.snapshots_installed,
                    budget: status.budget,
                });
            }
            recorder.play_for(Duration::from_millis(50))?;
            status = recorder.testbed.await_status(node)?;
        }
    }

    pub fn bytes_per_second(&self) -> f64 {
        per_second(self.fetched_bytes, self.time)
    }

    pub fn share_of_budget(&self) -> Option<f64> {
        Some(self.bytes_per_second() / limit_of(self.budget)?)
    }
}

/// The bytes per second of a budget that allows some, and not any number.
fn limit_of(budget: Budget) -> Option<f64> {
    match budget {
        Budget::BytesPerSecond(rate @ 1..) => Some(rate as f64),
        Budget::BytesPerSecond(0) | Budget::Unlimited => None,
    }
}
