//! A cluster under load, and the record of what happened to it.

use std::fmt::Display;
use std::ops::Range;
use std::time::Duration;

use anyhow::{Result, ensure};
use baton_engine::{Client, NodeId, ShardStatus};

use crate::interrupt;
use crate::load::{Load, Outcome, Plan};
use crate::measure::{Gap, Sample};
use crate::terminal::Progress;
use crate::testbed::{PATIENCE, Testbed};

/// How often nodes are asked. Each question costs a connection.
const POLL: Duration = Duration::from_millis(100);
/// The same, while the time of an election is to be found.
const QUICK_POLL: Duration = Duration::from_millis(10);

/// Times are on the clock of the load. Only the first shard is watched.
pub(crate) struct Recorder<'a> {
    pub testbed: &'a mut Testbed,
    pub load: Load,
    /// A line on the terminal, and what it says.
    progress: Option<(Progress, &'static str)>,
    /// A node that stays up, and tells who coordinates.
    witness: NodeId,
    coordinator: Option<NodeId>,
    /// The node whose recovery is being read.
    tracked: Option<NodeId>,
    events: Vec<Event>,
    readings: Vec<Reading>,
}

/// A finished [`Recorder`].
#[derive(Debug)]
pub(crate) struct Trace {
    pub outcome: Outcome,
    pub events: Vec<Event>,
    pub readings: Vec<Reading>,
}

#[derive(Debug)]
pub(crate) struct Event {
    pub at: Duration,
    pub what: String,
    /// Whether the experiment caused it.
    pub injected: bool,
}

/// The returning node, at one time.
#[derive(Debug)]
pub(crate) struct Reading {
    pub at: Duration,
    pub status: ShardStatus,
    pub resident_bytes: u64,
}

/// A node's return to the coordinator's post, as closely as polling can place it.
#[derive(Debug)]
pub(crate) struct Reelection {
    /// It stood for election no earlier than this.
    pub stood: Duration,
    /// It served no later than this.
    pub serving: Duration,
    /// What it reported then.
    pub status: ShardStatus,
}

impl<'a> Recorder<'a> {
    pub fn start(
        testbed: &'a mut Testbed,
        client: Client,
        plan: Plan,
        witness: NodeId,
    ) -> Result<Self> {
        Ok(Self {
            coordinator: testbed.status(witness)?[0].coordinator,
            load: Load::start(client, plan)?,
            testbed,
            progress: None,
            witness,
            tracked: None,
            events: Vec::new(),
            readings: Vec::new(),
        })
    }

    /// Shows on standard error how the load goes, which is to last `duration`.
    pub fn show_progress(&mut self, duration: Duration) {
        self.progress = Some((Progress::new(duration), ""));
    }

    /// Changes the note that follows the progress.
    pub fn say(&mut self, note: &'static str) {
        self.progress.iter_mut().for_each(|it| it.1 = note);
    }

    pub fn now(&self) -> Duration {
        self.load.now()
    }

    /// Does something to the cluster, marks it, and returns when it began.
    pub fn inject(
        &mut self,
        what: impl Display,
        action: impl FnOnce(&mut Testbed) -> Result<()>,
    ) -> Result<Duration> {
        let at = self.now();
        self.record(at, what, true);
        action(self.testbed).map(|()| at)
    }

    /// Marks something that the cluster did.
    pub fn mark(&mut self, at: Duration, what: impl Display) {
        self.record(at, what, false);
    }

    pub fn play_until(&mut self, time: Duration) -> Result<()> {
        while let Some(left) = time.checked_sub(self.now()) {
            interrupt::sleep(left.min(POLL))?;
            self.look()?;
        }
        Ok(())
    }

    pub fn play_for(&mut self, time: Duration) -> Result<()> {
        self.play_until(self.now() + time)
    }

    /// Plays until `is_over`. `what` completes "waiting for".
    pub fn wait(
        &mut self,
        what: &str,
        limit: Duration,
        mut is_over: impl FnMut(&mut Self) -> Result<bool>,
    ) -> Result<()> {
        let end = self.now() + limit;
        while !is_over(self)? {
            let is_late = self.now() >= end;
            ensure!(!is_late, "gave up waiting for {what} after {limit:?}");
            interrupt::sleep(POLL)?;
            self.look()?;
        }
        Ok(())
    }

    /// Waits until a node other than `node` coordinates.
    pub fn await_successor(&mut self, node: NodeId) -> Result<()> {
        self.wait("another coordinator", PATIENCE, |recorder| {
            Ok(recorder.coordinator.is_some_and(|it| it != node))
        })
    }

    /// Waits until `node`, which was let back in at `returned`, has served more often than
    /// `activations`. From now on its recovery is read.
    pub fn await_reelection(
        &mut self,
        node: NodeId,
        returned: Duration,
        activations: u64,
        limit: Duration,
    ) -> Result<Reelection> {
        self.tracked = Some(node);
        // The last times at which it had yet to serve, and had yet to win any election.
        let (mut not_serving, mut not_elected, mut elected) = (returned, returned, false);
        loop {
            self.tend()?;
            let asked = self.now();
            match self.read(node) {
                Some(status) if status.activations > activations => {
                    let stood = not_serving.saturating_sub(status.last_activation);
                    // Under original validation it may have stood more than once.
                    let stood = stood.min(not_elected).max(returned);
                    self.coordinator = Some(node);
                    self.mark(stood, format_args!("node {node} is elected"));
                    return Ok(Reelection {
                        stood,
                        serving: self.now(),
                        status,
                    });
                }
                Some(status) => {
                    not_serving = asked;
                    elected |= status.coordinator == Some(node);
                    if !elected {
                        not_elected = asked;
                    }
                }
                // A node that is slow to answer may be serving already.
                None => {}
            }
            ensure!(
                asked < returned + limit,
                "gave up waiting for node {node} to coordinate again after {limit:?}"
            );
            interrupt::sleep(QUICK_POLL)?;
        }
    }

    /// Waits until the re-elected node is current, and returns when that was first seen.
    pub fn await_recovery(&mut self, reelection: &Reelection, limit: Duration) -> Result<Duration> {
        let mut caught_up = None;
        self.wait("the returning node to catch up", limit, |recorder| {
            let current = recorder.readings.iter().find(|Reading { at, status, .. }| {
                *at >= reelection.stood
                    && status.activations >= reelection.status.activations
                    && status.applied >= reelection.status.decided
                    && !status.recovering
            });
            caught_up = current.map(|it| it.at);
            Ok(caught_up.is_some())
        })?;
        let at = caught_up.expect("the wait is over");
        self.mark(at, "caught up");
        Ok(at)
    }

    /// Stops the load, and waits for its answers.
    pub fn finish(mut self) -> Result<Trace> {
        self.load.stop();
        let outcome = self.load.finish();
        interrupt::check()?;
        self.testbed.ensure_alive()?;
        let acknowledged = outcome.counts().acknowledged;
        ensure!(acknowledged > 0, "no write was acknowledged");
        self.events.sort_by_key(|event| event.at);
        Ok(Trace {
            outcome,
            events: self.events,
            readings: self.readings,
        })
    }

    fn tend(&mut self) -> Result<()> {
        if let Some((progress, note)) = &mut self.progress {
            progress.update(&self.load, note);
        }
        self.testbed.ensure_alive()
    }

    fn look(&mut self) -> Result<()> {
        self.tend()?;
        let status = self.testbed.status(self.witness).ok();
        if let Some(node) = status.and_then(|it| it[0].coordinator)
            && self.coordinator.replace(node) != Some(node)
        {
            self.mark(self.now(), format_args!("node {node} is elected"));
        }
        if let Some(node) = self.tracked {
            self.read(node);
        }
        Ok(())
    }

    fn read(&mut self, node: NodeId) -> Option<ShardStatus> {
        let status = self.testbed.status(node).ok()?.remove(0);
        let usage = self.testbed.usage(node).ok()?;
        self.readings.push(Reading {
            at: self.now(),
            status: status.clone(),
            resident_bytes: usage.resident_bytes,
        });
        Some(status)
    }

    fn record(&mut self, at: Duration, what: impl Display, injected: bool) {
        let what = what.to_string();
        self.events.push(Event { at, what, injected });
    }
}

impl Reelection {
    /// From the election until a second after service resumed.
    pub fn window(&self) -> Range<Duration> {
        self.stood..self.serving + Duration::from_secs(1)
    }
}

impl Trace {
    /// The longest pause that overlaps `window`.
    pub fn pause(&self, window: Range<Duration>) -> Duration {
        self.outcome.measurements.longest_gap(window)
    }

    /// The longest pause that was over within `window`. It leaves out the one that a fault at the
    /// end of the window begins.
    pub fn pause_within(&self, window: Range<Duration>) -> Duration {
        self.pause_among(window.clone(), |gap| gap.end <= window.end)
    }

    /// The longest of the pauses that overlap `window`, and that `counts` accepts.
    pub fn pause_among(&self, window: Range<Duration>, counts: impl Fn(&Gap) -> bool) -> Duration {
        let gaps = self.outcome.measurements.gaps(0, window).filter(counts);
        gaps.map(Gap::length).max().unwrap_or_default()
    }

    pub fn longest_pause(&self) -> Duration {
        self.pause(self.whole())
    }

    pub fn sample(&self, window: Range<Duration>) -> Sample {
        self.outcome.measurements.sample(window)
    }

    /// The time in which writes were offered.
    pub fn whole(&self) -> Range<Duration> {
        Duration::ZERO..self.outcome.sending_time
    }

    /// Writes that failed, or whose fate is unknown.
    pub fn errors(&self) -> u64 {
        self.outcome.counts().lost()
    }

    /// What the returning node fetched, and the time from its first byte to its last.
    pub fn transfer(&self) -> (u64, Duration) {
        let fetched = |reading: &Reading| reading.status.recovered_bytes;
        let (Some(first), Some(last)) = (self.readings.first(), self.readings.last()) else {
            return Default::default();
        };
        let idle = self.readings.iter().rfind(|it| fetched(it) == 0);
        let done = self.readings.iter().find(|it| fetched(it) == fetched(last));
        let (began, ended) = (idle.unwrap_or(first).at, done.unwrap_or(last).at);
        (fetched(last), ended.saturating_sub(began))
    }
}
