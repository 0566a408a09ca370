//! The same faults on etcd and openraft.

mod client;
mod cluster;
mod etcd;
mod openraft;
mod peer;

use std::path::{Path, PathBuf};
use std::time::Duration;

use anyhow::{Result, bail};

use super::fault::Fault;
use super::options::Options;
use super::{PeerResults, PeerRun, Trial};
use crate::arguments::name_of;
use crate::compare::{peers::version, programs};
use crate::experiment::runner::{self, Runner};
use crate::interrupt;
use crate::measure::ALWAYS;
use crate::report::Row;
use crate::testbed::{Bridge, scratch_dir};
use client::Client;
use cluster::Cluster;
use peer::{Peer, Timing};

const DEFAULT_FAULTS: u32 = 5;
/// A new cluster gets this much load before the stretch without a fault.
const WARM_UP: Duration = Duration::from_millis(300);
/// How often a trial is begun, if the leader keeps changing before the fault.
const MAX_ATTEMPTS: u32 = 5;

/// One system, and where it runs.
struct Subject<'a> {
    peer: &'a Peer,
    program: PathBuf,
    bridge: &'a Bridge,
    dir: &'a Path,
    options: &'a Options,
}

fn chosen(options: &Options) -> impl Iterator<Item = &'static Peer> {
    let all = [&etcd::PEER, &openraft::PEER].into_iter();
    all.filter(|it| options.systems.contains(&it.system))
}

fn locate(peer: &Peer, options: &Options) -> Option<PathBuf> {
    programs::locate(options.peers_dir.as_deref(), peer.program)
}

fn faults(options: &Options) -> u32 {
    (options.peer_faults).unwrap_or(DEFAULT_FAULTS.min(options.faults))
}

pub(super) fn expected(options: &Options) -> Duration {
    let trials = faults(options) * options.kinds().len() as u32;
    let each = |peer: &Peer| {
        let both_timings = 2 * (2 * WARM_UP + options.calm) + 3 * peer.default.election;
        both_timings * trials + (options.stable_for + 2 * WARM_UP) * peer.lower.len() as u32
    };
    let installed = chosen(options).filter(|it| locate(it, options).is_some());
    installed.map(each).sum()
}

pub(super) fn measure(
    runner: &Runner<'_>,
    common: &runner::Options,
    options: &Options,
) -> Result<PeerResults> {
    let mut results = PeerResults::default();
    for peer in chosen(options) {
        let name = name_of(peer.system);
        let Some(program) = locate(peer, options) else {
            runner.skip(
                &name,
                &format!("it is not installed; run `.ci/peers {name}`"),
            );
            continue;
        };
        let Some(link) = runner.link() else {
            runner.skip(&name, "it runs only with --network namespaces");
            continue;
        };
        let (bridge, dir) = (
            Bridge::with_link(options.nodes, link)?,
            scratch_dir(common.dir())?,
        );
        let _entered = bridge.enter(None)?;
        let subject = Subject {
            peer,
            program,
            bridge: &bridge,
            dir: dir.path(),
            options,
        };
        runner.conclude(&name, subject.measure(runner, &mut results))?;
    }
    Ok(results)
}

impl Subject<'_> {
    fn measure(&self, runner: &Runner<'_>, results: &mut PeerResults) -> Result<()> {
        let system = version(&self.program, self.dir)?.replace(" Version:", "");
        let best = self.search(&system, &mut results.search)?;
        if best.is_none() {
            runner.note(format!(
                "{system} kept its leader on no timing below its default."
            ));
        }
        for (kind, timing) in [("default", Some(self.peer.default)), ("best stable", best)] {
            let Some(timing) = timing else { continue };
            for fault in self.options.kinds() {
                let trials = (0..faults(self.options)).map(|_| self.trial(timing, fault));
                let label = format!("{system}, {timing}, {}", fault.name());
                if let Some(trials) = runner.conclude(&label, trials.collect())? {
                    let run = PeerRun {
                        system: system.clone(),
                        timing: format!("{kind}: {timing}"),
                        fault,
                        trials,
                    };
                    eprintln!("{}", run.row());
                    results.runs.push(run);
                }
            }
        }
        Ok(())
    }

    /// The lowest timing that is stable, as are all above it.
    fn search(&self, system: &str, tried: &mut Vec<Row>) -> Result<Option<Timing>> {
        let mut best = None;
        for &timing in self.peer.lower {
            let stretch = self.stretch_without_fault(timing);
            interrupt::check()?;
            let (outcome, pause) = match &stretch {
                Ok(pause) => ("stable".into(), Some(*pause)),
                Err(error) => (format!("{error:#}"), None),
            };
            let row = Row::default().text("system", system).text("timing", timing);
            let row = row
                .text("outcome", outcome)
                .time("pause without fault", pause);
            eprintln!("{row}");
            tried.push(row);
            if stretch.is_err() {
                break;
            }
            best = Some(timing);
        }
        Ok(best)
    }

    /// The longest pause. It fails unless the cluster keeps its leader.
    fn stretch_without_fault(&self, timing: Timing) -> Result<Duration> {
        let (mut cluster, client) = self.start(timing)?;
        let before = cluster.await_leader()?;
        interrupt::sleep(self.options.stable_for)?;
        client.await_service()?;
        let pause = client.finish().longest_gap(WARM_UP..ALWAYS.end);
        if cluster.await_leader()? != before {
            bail!("it changed its leader");
        }
        Ok(pause)
    }

    fn trial(&self, timing: Timing, fault: Fault) -> Result<Trial> {
        for _ in 0..MAX_ATTEMPTS {
            let (mut cluster, client) = self.start(timing)?;
            let before = cluster.await_leader()?;
            let calm = client.now();
            interrupt::sleep(self.options.calm + timing.heartbeat.mul_f64(fastrand::f64()))?;
            if cluster.status(before.node)?.leadership(before.node) != Some(before) {
                continue;
            }
            let down = client.now();
            cluster.inject(fault, before.node)?;
            let injection = client.now() - down;
            client.await_service()?;
            let (up, measurements) = (client.now(), client.finish());
            let quiet = measurements
                .gaps(0, calm..down)
                .filter(|gap| gap.end <= down);
            return Ok(Trial {
                quiet_pause: quiet.map(|gap| gap.length()).max().unwrap_or_default(),
                pause: measurements.longest_gap(down..up),
                injection,
            });
        }
        bail!("its leader changed before the fault, {MAX_ATTEMPTS} times in a row")
    }

    /// A new cluster that serves its load.
    fn start(&self, timing: Timing) -> Result<(Cluster<'_>, Client)> {
        let mut cluster = Cluster::start(self, timing)?;
        let leader = cluster.await_leader()?.node;
        let client = Client::start(self.peer, cluster.for_clients(), leader, self.options.rate)?;
        interrupt::sleep(WARM_UP)?;
        client.await_service()?;
        Ok((cluster, client))
    }
}
