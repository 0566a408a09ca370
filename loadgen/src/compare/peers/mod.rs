//! The systems that Baton is compared with.

mod drive;
pub(crate) mod etcd;
mod nats;
mod peer;
mod redis;

use std::path::Path;
use std::process::Command;

use anyhow::{Context, Result};

use super::figures::{Metric, PeerSetup, Shape};
use super::options::{Part, System};
use super::round::{CpuTimes, Round};
use super::{benchmark, programs};
use crate::interrupt::{self, Probe, wait_for};
use crate::testbed::{PATIENCE, Process};
pub(crate) use drive::{Message, Protocol};
use drive::{ONE_AT_A_TIME, Target, shape};
use peer::{Layout, Peer};

/// The writes per second at which etcd's p99 is taken.
const PACED_RATE: u64 = 1000;

pub(super) fn measure(round: &mut Round<'_>, system: System) -> Result<()> {
    let peer = match system {
        System::Etcd => etcd::PEER,
        System::Nats => nats::PEER,
        System::Redis => redis::PEER,
        System::Baton => unreachable!("Baton is not its own peer"),
    };
    let Some(program) = programs::find(round, peer.program) else {
        return Ok(());
    };
    round.announce(system.name());
    if !round.figures.peers.contains_key(system.name()) {
        let (version, best) = (version(&program, round.dir)?, None);
        (round.figures.peers).insert(system.name(), PeerSetup { version, best });
    }
    if round.options.has(Part::Peak) && round.figures.peers[system.name()].best.is_none() {
        // On a cluster of its own, so that every round measures an equally fresh one.
        let best = Running::start(&peer, &program, round.dir)?.search(round, &peer)?;
        (round.figures.peers.entry(system.name())).and_modify(|it| it.best = Some(best));
    }
    Running::start(&peer, &program, round.dir)?.measure(round, system)
}

pub(crate) fn version(program: &Path, dir: &Path) -> Result<String> {
    let mut command = Command::new(program);
    command.arg("--version");
    let output = programs::output(command, dir, PATIENCE)?;
    let words = output.lines().next().unwrap_or_default().split(' ');
    Ok(Vec::from_iter(words.take(3)).join(" "))
}

struct Running {
    // Fields drop in order: the nodes must be gone before their directory is removed.
    nodes: Vec<Process>,
    _layout: Layout,
    target: Target,
}

impl Running {
    /// Returns once a write has been acknowledged.
    fn start(peer: &Peer, program: &Path, dir: &Path) -> Result<Self> {
        let layout = Layout::new(dir)?;
        let mut nodes = Vec::new();
        for (index, mut command) in (peer.commands)(program, &layout)?.into_iter().enumerate() {
            // A peer takes settings, such as where to listen, from its environment too.
            command.env_clear().current_dir(layout.dir.path());
            let log = layout.dir.path().join(format!("{index}.log"));
            nodes.push(Process::spawn(command, &log)?);
        }
        let target = wait_for(&format!("{} to serve", peer.program), PATIENCE, || {
            nodes.iter_mut().try_for_each(Process::ensure_running)?;
            let target = (peer.leader)(&layout).and_then(|address| {
                let protocol = peer.protocol;
                let target = Target { address, protocol };
                target.write_once().map(|()| target)
            });
            Ok(target.map_or_else(|error| Probe::Pending(format!("{error:#}")), Probe::Ready))
        })?;
        Ok(Self {
            nodes,
            _layout: layout,
            target,
        })
    }

    /// Tries each shape briefly. One that the peer refuses is passed over.
    fn search(&self, round: &mut Round<'_>, peer: &Peer) -> Result<Shape> {
        let time = round.options.duration / 3;
        let shapes = peer.shapes.map(|it| shape(it.0, it.1));
        self.target.flood(shapes[0], round.options.warm_up())?;
        let mut rates = Vec::new();
        for shape @ Shape { connections, depth } in shapes {
            let tried = self.target.flood(shape, time);
            interrupt::check()?;
            let what = format!("{} with {connections} x {depth}", peer.program);
            match tried {
                Ok(run) => {
                    eprintln!("  {what}: {:.0} writes/s", run.per_second);
                    rates.push((run.per_second, shape));
                }
                Err(error) => round.figures.note(format!("{what} failed: {error:#}")),
            }
        }
        let best = rates.into_iter().max_by(|a, b| a.0.total_cmp(&b.0));
        Ok(best.context("it failed under every load")?.1)
    }

    fn measure(&mut self, round: &mut Round<'_>, system: System) -> Result<()> {
        let (target, time) = (&self.target, round.options.duration);
        let shape = (round.figures.peers[system.name()].best).unwrap_or(ONE_AT_A_TIME);
        target.flood(ONE_AT_A_TIME, round.options.warm_up() / 2)?;
        // The light loads come first, so that they do not pay for what a flood left to be done.
        round.part(system, Part::Single, |round| {
            let run = target.flood(ONE_AT_A_TIME, time)?;
            round.record_latencies(system, Part::Single, &run.latencies);
            Ok(())
        });
        round.part(system, Part::Paced, |round| {
            let run = target.pace(PACED_RATE, time)?;
            round.record_latencies(system, Part::Paced, &run.latencies);
            Ok(())
        });
        round.part(system, Part::Peak, |round| {
            target.flood(shape, round.options.warm_up())?;
            let pids = Vec::from_iter(self.nodes.iter().map(Process::id));
            let (run, used) = CpuTimes::during(&pids, || target.flood(shape, time))?;
            round.record(system.name(), Metric::PeakPerS, run.per_second);
            round.record_latencies(system, Part::Peak, &run.latencies);
            round.record_cpu(system, &used, run.acknowledged);
            Ok(())
        });
        round.part(system, Part::RedisBenchmark, |round| {
            benchmark::measure(round, system, target.address.port())
        });
        self.nodes.iter_mut().try_for_each(Process::ensure_running)
    }
}
