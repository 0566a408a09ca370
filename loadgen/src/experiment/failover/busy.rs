//! Trials under a steady load.

use std::time::Duration;

use anyhow::{Result, ensure};

use super::connections::{self, MAX_ATTEMPTS};
use super::fault::{self, Fault};
use super::options::{Measure, Options, Place};
use super::{Run, Trial};
use crate::audit;
use crate::experiment::traffic::{self, FIRST};
use crate::interrupt::{self, Probe, wait_for};
use crate::load::{Keys, Pace};
use crate::measure::Latencies;
use crate::recorder::{Recorder, Trace};
use crate::testbed::{PATIENCE, Testbed};

/// The times of one trial, on the clock of its load.
struct Times {
    calm: Duration,
    down: Duration,
    injected: Duration,
    up: Duration,
}

/// One client serves for as many trials as it can, since it learns from the delays that it sees.
pub(super) fn play(
    testbed: &mut Testbed,
    options: &Options,
    fault: Fault,
    place: Place,
) -> Result<Run> {
    let mut run = Run {
        fault,
        measure: Measure::Busy(place),
        timeout: testbed.cluster().settings.election.timeout,
        trials: Vec::new(),
        latencies: Latencies::new(3),
        traces: Vec::new(),
    };
    let mut attempts = 0;
    while let wanted @ 1.. = options.faults as usize - run.trials.len() {
        traffic::settle(testbed)?;
        let client = connections::client(testbed, options, place)?;
        let mut plan = traffic::writes(Keys::Unique, Pace::per_second(options.rate));
        // Each client writes the same keys, and must not pass its audit by the values of the last.
        plan.workload.seed = run.traces.len() as u64;
        let mut recorder = Recorder::start(testbed, client, plan, options.last_node())?;
        let mut times = Vec::new();
        while times.len() < wanted {
            let Some(calm) = prepare(&mut recorder, options)? else {
                break;
            };
            if place == Place::Coordinator && !is_at_coordinator(&recorder, &times)? {
                break;
            }
            times.push(inject(&mut recorder, fault, calm)?);
        }
        let trace = recorder.finish()?;
        audit::check_writes(&traffic::client(testbed, &[]).build()?, &trace.outcome)?;
        attempts = if times.is_empty() { attempts + 1 } else { 0 };
        ensure!(
            attempts < MAX_ATTEMPTS,
            "node 1 lost its post or its client before the fault, {attempts} times in a row"
        );
        run.trials.extend(times.iter().map(|it| it.trial(&trace)));
        run.latencies.merge(trace.outcome.latencies());
        run.traces.push(trace);
    }
    audit::check_replicas(testbed)?;
    Ok(run)
}

/// Plays the stretch without a fault, and returns when it began, unless node 1 lost its post in it.
fn prepare(recorder: &mut Recorder<'_>, options: &Options) -> Result<Option<Duration>> {
    // The backlog of the last return must not count as a pause without a fault.
    let calm = recorder.now() + options.calm / 4;
    interrupt::sleep(options.calm + fault::within_a_heartbeat(recorder.testbed))?;
    Ok(fault::is_aimed_at_coordinator(recorder.testbed)?.then_some(calm))
}

/// A new client starts at node 1. One that has been elsewhere counts only if it has no other node.
fn is_at_coordinator(recorder: &Recorder<'_>, earlier: &[Times]) -> Result<bool> {
    let nodes = connections::connected_nodes(recorder.testbed)?;
    Ok(nodes == [FIRST] || earlier.is_empty() && nodes.contains(&FIRST))
}

fn inject(recorder: &mut Recorder<'_>, fault: Fault, calm: Duration) -> Result<Times> {
    let down = recorder.inject(fault.name(), |testbed| fault.begin(testbed))?;
    let injected = recorder.now();
    recorder.play_for(fault::least_duration(recorder.testbed))?;
    recorder.await_successor(FIRST)?;
    let before = recorder.load.counts().acknowledged;
    wait_for("service to resume", PATIENCE, || {
        Ok(match recorder.load.counts().acknowledged > before {
            true => Probe::Ready(()),
            false => Probe::Pending("nothing is acknowledged".into()),
        })
    })?;
    let up = recorder.inject("returns", |testbed| fault.end(testbed))?;
    traffic::settle(recorder.testbed)?;
    // This has the recorder see that node 1 is back in its post.
    recorder.play_for(Duration::from_millis(1))?;
    Ok(Times {
        calm,
        down,
        injected,
        up,
    })
}

impl Times {
    fn trial(&self, trace: &Trace) -> Trial {
        Trial {
            pause: trace.pause(self.down..self.up),
            quiet_pause: trace.pause_within(self.calm..self.down),
            injection: self.injected - self.down,
        }
    }
}
