//! The faults, one after another under one load.

use std::ops::Range;
use std::time::Duration;

use anyhow::{Context, Result, bail};
use baton_engine::{NodeId, ShardId};
use fastrand::Rng;

use super::Options;
use super::repair::{Baseline, Repair};
use crate::audit;
use crate::disk::{Damage, DiskCopy, Harm, ShardDir, TIME_TO_REMEMBER, Target};
use crate::experiment::traffic::{self, FIRST, Growth};
use crate::interrupt::{Probe, wait_for};
use crate::load::{Keys, Pace};
use crate::recorder::{Recorder, Trace};
use crate::testbed::{PATIENCE, Testbed};

/// The one node that suffers no fault.
const WITNESS: NodeId = NodeId::new(2);
const FOLLOWER: NodeId = NodeId::new(3);
/// How often a running node is damaged, if it replaces the file each time before it has noticed.
const ATTEMPTS: u64 = 20;

pub(super) const STEPS: [(&str, NodeId, Fault); 7] = [
    (
        "coordinator's log",
        FIRST,
        Fault::Running(Target::LogMiddle),
    ),
    (
        "follower's log",
        FOLLOWER,
        Fault::Running(Target::LogMiddle),
    ),
    (
        "coordinator's snapshot",
        FIRST,
        Fault::Running(Target::Snapshot),
    ),
    (
        "follower's snapshot",
        FOLLOWER,
        Fault::Running(Target::Snapshot),
    ),
    ("damage at a restart", FOLLOWER, Fault::AtRestart),
    ("rolled-back directory", FOLLOWER, Fault::RolledBack),
    ("empty directory", FOLLOWER, Fault::Emptied),
];

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Fault {
    Running(Target),
    AtRestart,
    RolledBack,
    Emptied,
}

pub(super) struct Step {
    pub name: &'static str,
    pub node: NodeId,
    /// How often the fault was done. The node replaced the files of all but the last unread.
    pub attempts: u64,
    pub repair: Repair,
    pub before: Range<Duration>,
    /// From the damage or the kill, with the aftermath.
    pub during: Range<Duration>,
}

pub(super) struct Run {
    pub trace: Trace,
    pub steps: Vec<Step>,
}

impl Run {
    pub fn play(testbed: &mut Testbed, options: &Options) -> Result<Self> {
        testbed.allow_rejoining()?;
        traffic::settle(testbed)?;
        fill(testbed, options.table.as_u64())?;
        let client = traffic::client(testbed, &[]).build()?;
        let plan = traffic::writes(Keys::Unique, Pace::per_second(options.rate));
        let mut player = Player {
            recorder: Recorder::start(testbed, client, plan, WITNESS)?,
            quiet: options.quiet,
            rng: Rng::with_seed(0),
        };
        let steps = STEPS.into_iter().map(|(name, node, fault)| {
            let step = player.step(name, node, fault);
            step.with_context(|| format!("in the step `{name}`"))
        });
        let steps = steps.collect::<Result<_>>()?;
        let trace = player.recorder.finish()?;
        audit::check_replicas(testbed)?;
        audit::check_writes(&traffic::client(testbed, &[]).build()?, &trace.outcome)?;
        Ok(Self { trace, steps })
    }
}

/// Fills the table, and writes on until every node has a snapshot to damage.
fn fill(testbed: &mut Testbed, table_bytes: u64) -> Result<()> {
    let client = traffic::client(testbed, &[]).build()?;
    traffic::fill(&client, table_bytes, Growth::LogAndTable)?;
    // Nodes take their snapshots at different times, and may be writing one already.
    let portion = testbed.cluster().settings.log.snapshot_bytes.div_ceil(16);
    for node in testbed.nodes() {
        wait_for(&format!("node {node} to take a snapshot"), PATIENCE, || {
            let status = testbed.await_status(node)?;
            if status.snapshot.get() > 0 {
                return Ok(Probe::Ready(()));
            }
            traffic::fill(&client, portion, Growth::Log)?;
            Ok(Probe::Pending(format!("it reports {status:?}")))
        })?;
    }
    Ok(())
}

struct Player<'a> {
    recorder: Recorder<'a>,
    quiet: Duration,
    rng: Rng,
}

impl Player<'_> {
    fn step(&mut self, name: &'static str, node: NodeId, fault: Fault) -> Result<Step> {
        // Making and deleting a copy load the disk, and are no part of the step.
        let copy = (fault == Fault::RolledBack).then(|| self.copy(node));
        let copy = copy.transpose()?;
        traffic::settle(self.recorder.testbed)?;
        let calm = self.recorder.now();
        self.recorder.play_for(self.quiet)?;
        let baseline = Baseline::of(&self.recorder.testbed.await_status(node)?);
        let began = self.recorder.inject(name, |_| Ok(()))?;
        let (attempts, repair) = match fault {
            Fault::Running(target) => self.damage_running(node, target, baseline)?,
            _ => (1, self.restart(node, fault, copy.as_ref(), baseline)?),
        };
        self.recorder.mark(repair.noticed, "noticed");
        self.recorder.mark(repair.healed, "healed");
        self.recorder.play_for(self.quiet)?;
        Ok(Step {
            name,
            node,
            attempts,
            repair,
            before: calm..began,
            during: began..self.recorder.now(),
        })
    }

    fn damage_running(
        &mut self,
        node: NodeId,
        target: Target,
        before: Baseline,
    ) -> Result<(u64, Repair)> {
        for attempt in 1..=ATTEMPTS {
            if attempt > 1 {
                self.recorder.inject("again", |_| Ok(()))?;
            }
            let damage = self.damage(node, target)?;
            if let Some(repair) = Repair::watch(&mut self.recorder, node, before, Some(&damage))? {
                return Ok((attempt, repair));
            }
        }
        bail!(
            "node {node} replaced the damaged file {ATTEMPTS} times before its scrubber came to \
             it; lower --rate, or raise healing.scrub_rate or log.snapshot_bytes with --set"
        )
    }

    fn restart(
        &mut self,
        node: NodeId,
        fault: Fault,
        copy: Option<&DiskCopy>,
        before: Baseline,
    ) -> Result<Repair> {
        self.recorder.testbed.kill(node)?;
        match (fault, copy) {
            (_, Some(copy)) => copy.roll_back_all()?,
            (Fault::Emptied, _) => self.recorder.testbed.empty(node)?,
            _ => {
                self.damage(node, Target::LogMiddle)?;
                self.damage(node, Target::Snapshot)?;
            }
        }
        self.recorder.testbed.start(node)?;
        let repair = Repair::watch(&mut self.recorder, node, before.after_restart(), None)?;
        repair.with_context(|| format!("node {node} has not noticed"))
    }

    /// A log that has just been compacted may have to grow first.
    fn damage(&mut self, node: NodeId, target: Target) -> Result<Damage> {
        let dir = ShardDir::of(self.recorder.testbed, node, ShardId::new(0))?;
        let mut damage = None;
        self.recorder.wait("something to damage", PATIENCE, |_| {
            damage = dir.damage(target, Harm::GarbledSector, &mut self.rng)?;
            Ok(damage.is_some())
        })?;
        Ok(damage.expect("the wait is over"))
    }

    /// Copies the directory of `node`, and plays until its peers remember a later state of it.
    fn copy(&mut self, node: NodeId) -> Result<DiskCopy> {
        let testbed = &mut *self.recorder.testbed;
        testbed.terminate(node)?;
        let copy = DiskCopy::take(testbed, node)?;
        testbed.start(node)?;
        let decided = testbed.await_status(WITNESS)?.decided;
        testbed.wait_until(node, "take new writes", |it| {
            it.applied > decided && !it.recovering
        })?;
        self.recorder.play_for(TIME_TO_REMEMBER)?;
        Ok(copy)
    }
}
