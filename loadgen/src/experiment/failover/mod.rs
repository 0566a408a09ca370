//! The pause that clients see when the coordinator dies or falls silent.

mod busy;
mod connections;
mod fault;
mod findings;
mod idle;
mod options;
#[cfg(feature = "peers")]
mod peers;

use std::convert::identity;
use std::time::Duration;

use anyhow::Result;

use super::runner::{self, Links, Runner};
use crate::arguments::name_of;
use crate::measure::Latencies;
use crate::recorder::Trace;
use crate::report::Row;
use crate::terminal::grouped;
use fault::Fault;
use options::Measure;
pub(super) use options::Options;

/// About what a fault and the node's return take.
const FAULT_TIME: Duration = Duration::from_millis(500);

/// One fault, as one client saw it.
#[derive(Clone, Copy, Debug)]
struct Trial {
    pause: Duration,
    /// The longest in the stretch before the fault.
    quiet_pause: Duration,
    /// How long the testbed took to cause the fault, which began somewhere in that time.
    injection: Duration,
}

/// The trials of one fault and one measure on Baton. There is at least one.
struct Run {
    fault: Fault,
    measure: Measure,
    /// The cluster's election timeout.
    timeout: Duration,
    trials: Vec<Trial>,
    latencies: Latencies,
    /// One for each busy client.
    traces: Vec<Trace>,
}

/// The trials of one fault on another system. There is at least one.
struct PeerRun {
    system: String,
    timing: String,
    fault: Fault,
    trials: Vec<Trial>,
}

#[derive(Default)]
struct PeerResults {
    runs: Vec<PeerRun>,
    /// Each timing that was tried without a fault.
    search: Vec<Row>,
}

pub(super) fn main(common: &runner::Options, options: &Options) -> Result<()> {
    let (faults, measures) = (options.kinds(), options.measures());
    let trials = (options.calm + FAULT_TIME) * options.faults + Duration::from_secs(1);
    let expected = trials * (faults.len() * measures.len()) as u32;
    #[cfg(feature = "peers")]
    let expected = expected + peers::expected(options);
    let runner = Runner::open(common, "failover", Links::Cut, expected)?;
    let mut runs = Vec::new();
    for &measure in &measures {
        for &fault in &faults {
            let label = format!("{}, {}", fault.name(), name_of(measure));
            runs.extend(
                runner.run_on_defaults(&label, options.nodes, identity, |testbed| {
                    let run = match measure {
                        Measure::Busy(place) => busy::play(testbed, options, fault, place),
                        Measure::Idle(_) | Measure::New => {
                            idle::play(testbed, options, fault, measure)
                        }
                    }?;
                    (run.traces.iter()).for_each(|it| runner.note_warnings(&label, it));
                    eprintln!("{}", run.row());
                    Ok(run)
                })?,
            );
        }
    }
    let peers = measure_peers(&runner, common, options)?;
    let (nodes, rate, count) = (options.nodes, grouped(options.rate), options.faults);
    let method = format!(
        "Node 1 coordinates {nodes} nodes, and suffers each fault {count} times for each measure. \
         After each it returns and is elected again. A busy client sends {rate} writes a second, \
         either to node {nodes} or to node 1, and never both in one trial. On an idle cluster, one \
         write follows the fault at once. Every write that Baton acknowledged was read back, and \
         its replicas were compared."
    );
    runner.publish("Failover", method, |report| {
        findings::describe(report, &runs, peers)
    })
}

#[cfg(feature = "peers")]
use peers::measure as measure_peers;

#[cfg(not(feature = "peers"))]
fn measure_peers(
    runner: &Runner<'_>,
    _: &runner::Options,
    options: &Options,
) -> Result<PeerResults> {
    for system in [options::System::Etcd, options::System::Openraft] {
        if options.systems.contains(&system) {
            let name = name_of(system);
            runner.skip(
                &name,
                &format!("build with `--features peers`, and run `.ci/peers {name}`"),
            );
        }
    }
    Ok(PeerResults::default())
}
