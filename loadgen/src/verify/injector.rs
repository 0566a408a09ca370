//! Does the scheduled faults to a testbed, and undoes them.

use std::fmt::Arguments;
use std::fs::File;
use std::io::Write;
use std::thread;
use std::time::{Duration, Instant};

use anyhow::{Context, Result, ensure};
use baton_engine::{Admin, NodeId, ShardId};
use fastrand::Rng;

use super::counters::Counters;
use super::faults::{Fault, Kind, Schedule};
use super::summary::Summary;
use crate::interrupt;
use crate::testbed::{PATIENCE, Testbed};

const POLL: Duration = Duration::from_millis(20);
const TRANSFER_TIMEOUT: Duration = Duration::from_secs(2);
/// Long enough for a node to fall more than two windows behind.
const ABSENCE: Duration = Duration::from_millis(1200);

/// How a node that has lost its place gets one again.
#[derive(Debug)]
enum Readmission {
    Replace,
    Add,
    /// The removal was interrupted, and so will the addition be.
    RemoveAndAdd(Rng),
}

/// What ends a fault on a node.
#[derive(Debug)]
enum Undo {
    Start,
    StartAsCoordinator,
    Readmit(Readmission),
    Resume,
    Rejoin,
    HealLinksTo(Vec<NodeId>),
}

#[derive(Debug)]
struct ActiveFault {
    node: NodeId,
    until: Instant,
    undo: Undo,
}

impl ActiveFault {
    fn is_of_membership(&self) -> bool {
        matches!(self.undo, Undo::Readmit(_))
    }
}

pub(super) struct Injector {
    schedule: Schedule,
    /// Ordered by their ends.
    active: Vec<ActiveFault>,
    counters: Counters,
    log: File,
    origin: Instant,
}

impl Injector {
    pub fn new(testbed: &Testbed, schedule: Schedule, origin: Instant) -> Result<Self> {
        let path = testbed.dir().join("faults.log");
        let log = File::create(&path);
        Ok(Self {
            schedule,
            active: Vec::new(),
            counters: Counters::default(),
            log: log.with_context(|| format!("cannot create {}", path.display()))?,
            origin,
        })
    }

    /// Does at least one fault, and goes on until `end`. Then it heals them all.
    pub fn run(&mut self, bed: &mut Testbed, summary: &mut Summary, end: Instant) -> Result<()> {
        loop {
            let mut fault = self.schedule.next_fault();
            self.wait(bed, summary, end.min(Instant::now() + fault.delay))?;
            *summary.faults.entry(fault.kind.name()).or_default() += 1;
            self.make_room(bed, summary, &fault)?;
            if fault.kind.changes_members() {
                self.prepare_change(bed, summary, &mut fault)?;
            }
            self.read_counters(bed, summary);
            self.inject(bed, summary, fault)?;
            if Instant::now() >= end {
                break;
            }
        }
        let last_end = self.active.last().map_or(end, |fault| fault.until);
        self.wait(bed, summary, last_end)?;
        self.await_voters(bed, summary)?;
        self.note(format_args!("all faults have ended"))
    }

    /// Adds to `summary` what the nodes that are healthy have done since they were last asked.
    pub fn read_counters(&mut self, bed: &Testbed, summary: &mut Summary) {
        for node in self.healthy(bed) {
            self.counters.ask(bed, node, &mut summary.cluster);
        }
    }

    fn wait(&mut self, bed: &mut Testbed, summary: &mut Summary, until: Instant) -> Result<()> {
        loop {
            bed.ensure_alive()?;
            let now = Instant::now();
            while self.active.first().is_some_and(|fault| fault.until <= now) {
                self.heal_next(bed, summary)?;
            }
            if now >= until {
                return Ok(());
            }
            interrupt::sleep(POLL.min(until - now))?;
        }
    }

    /// Ends earlier faults until there are enough nodes for this one.
    fn make_room(&mut self, bed: &mut Testbed, summary: &mut Summary, fault: &Fault) -> Result<()> {
        let quorum = bed.nodes().len() / 2 + 1;
        let needed = match fault.kind {
            Kind::KillAll | Kind::PauseAll | Kind::Transfer => 1,
            _ if fault.may_break_quorum => 1,
            _ => quorum + 1,
        };
        while self.healthy(bed).len() < needed && !self.active.is_empty() {
            self.heal_next(bed, summary)?;
        }
        Ok(())
    }

    fn inject(&mut self, bed: &mut Testbed, summary: &mut Summary, mut fault: Fault) -> Result<()> {
        let node = self.target(bed, &mut fault)?;
        let mut peers = Vec::from_iter(bed.nodes().into_iter().filter(|&it| it != node));
        fault.rng.shuffle(&mut peers);
        let (name, length, peer) = (fault.kind.name(), fault.length, peers[0]);
        match fault.kind {
            Kind::KillAll | Kind::PauseAll => self.note(format_args!("{name}")),
            Kind::CutLink => self.note(format_args!("{name} of nodes {node} and {peer}")),
            Kind::CutOneWay => self.note(format_args!("{name} at node {node}, with node {peer}")),
            _ => self.note(format_args!("{name} node {node}")),
        }?;
        let undo = match fault.kind {
            Kind::Kill => bed.kill(node).map(|()| Undo::Start)?,
            Kind::Terminate => {
                // A process that has only just started does not catch signals yet.
                bed.wait_until(node, "answer", |_| true)?;
                bed.terminate(node).map(|()| Undo::Start)?
            }
            Kind::Restart => return bed.restart(node),
            Kind::Pause => bed.pause(node).map(|()| Undo::Resume)?,
            Kind::KillAll => return self.kill_all(bed, fault),
            Kind::PauseAll => return self.pause_all(bed, fault),
            Kind::Transfer => {
                let shard = fault.rng.bool().then_some(fault.shard);
                return self.transfer(bed, summary, node, shard);
            }
            Kind::TransferToLagging => bed.kill(node).map(|()| Undo::StartAsCoordinator)?,
            Kind::Replace | Kind::ReplaceInterrupted | Kind::Remove | Kind::RemoveInterrupted => {
                self.expel(bed, summary, node, &mut fault)?
            }
            Kind::Isolate => bed.bridge()?.isolate(node).map(|()| Undo::Rejoin)?,
            Kind::CutFromPeers => {
                (peers.iter()).try_for_each(|&peer| bed.bridge()?.cut(node, peer))?;
                Undo::HealLinksTo(peers)
            }
            Kind::CutLink => {
                bed.bridge()?.cut(node, peer)?;
                Undo::HealLinksTo(vec![peer])
            }
            Kind::CutOneWay => {
                match fault.rng.bool() {
                    true => bed.bridge()?.cut_one_way(node, peer)?,
                    false => bed.bridge()?.cut_one_way(peer, node)?,
                }
                Undo::HealLinksTo(vec![peer])
            }
        };
        self.remember(node, length, undo);
        Ok(())
    }

    fn target(&self, bed: &Testbed, fault: &mut Fault) -> Result<NodeId> {
        let healthy = self.healthy(bed);
        let any = (fault.rng.choice(&healthy).copied()).context("no healthy node is left")?;
        let coordinator = self.counters.coordinator(fault.shard);
        let aimed = coordinator.filter(|node| fault.aims_at_coordinator && healthy.contains(node));
        Ok(aimed.unwrap_or(any))
    }

    /// They return one by one, so that the first quorum may be any.
    fn kill_all(&mut self, bed: &mut Testbed, mut fault: Fault) -> Result<()> {
        let mut running = Vec::from_iter(bed.nodes().into_iter().filter(|&it| bed.is_running(it)));
        // A node that is being removed starts when it is added again.
        let expelled = self.active.iter().find(|fault| fault.is_of_membership());
        running.retain(|&node| expelled.is_none_or(|fault| fault.node != node));
        bed.kill_all()?;
        (self.active).retain(|fault| !matches!(fault.undo, Undo::Resume));
        for node in running {
            self.remember(node, fault.length * fault.rng.u32(1..=3), Undo::Start);
        }
        Ok(())
    }

    fn pause_all(&mut self, bed: &mut Testbed, mut fault: Fault) -> Result<()> {
        for node in self.healthy(bed) {
            bed.pause(node)?;
            self.remember(node, fault.length * fault.rng.u32(1..=3), Undo::Resume);
        }
        Ok(())
    }

    /// Among other faults a transfer may well fail, and that is no violation.
    fn transfer(
        &mut self,
        bed: &Testbed,
        summary: &mut Summary,
        to: NodeId,
        shard: Option<ShardId>,
    ) -> Result<()> {
        let admin = Admin::new(bed.cluster()).timeout(TRANSFER_TIMEOUT);
        let result = admin.transfer(to, shard);
        summary.cluster.transfers_completed += u64::from(result.is_ok());
        let shards = shard.map_or_else(|| "all shards".into(), |it| format!("shard {it}"));
        match result {
            Ok(()) => self.note(format_args!("node {to} has taken {shards}")),
            Err(error) => self.note(format_args!("node {to} has not taken {shards}: {error}")),
        }
    }

    fn remember(&mut self, node: NodeId, length: Duration, undo: Undo) {
        let until = Instant::now() + length;
        self.active.push(ActiveFault { node, until, undo });
        self.active.sort_by_key(|fault| fault.until);
    }

    fn heal_next(&mut self, bed: &mut Testbed, summary: &mut Summary) -> Result<()> {
        let ActiveFault { node, undo, .. } = self.active.remove(0);
        let verb = match undo {
            Undo::Start | Undo::StartAsCoordinator => "start",
            Undo::Readmit(_) => "readmit",
            Undo::Resume => "resume",
            Undo::Rejoin | Undo::HealLinksTo(_) => "reconnect",
        };
        self.note(format_args!("{verb} node {node}"))?;
        match undo {
            Undo::Start => bed.start(node),
            Undo::StartAsCoordinator => {
                bed.start(node)?;
                self.transfer(bed, summary, node, None)
            }
            Undo::Readmit(way) => self.readmit(bed, summary, node, way),
            Undo::Resume => bed.resume(node),
            Undo::Rejoin => bed.bridge()?.rejoin(node),
            Undo::HealLinksTo(peers) => {
                (peers.into_iter()).try_for_each(|peer| bed.bridge()?.heal(node, peer))
            }
        }
    }

    fn healthy(&self, bed: &Testbed) -> Vec<NodeId> {
        let is_healthy = |node: &NodeId| self.active.iter().all(|fault| fault.node != *node);
        bed.nodes().into_iter().filter(is_healthy).collect()
    }

    /// Each line has the clock of the nodes' logs, and that of the history.
    fn note(&mut self, event: Arguments<'_>) -> Result<()> {
        let wall = humantime::format_rfc3339_micros(std::time::SystemTime::now());
        let line = format!(
            "{wall} {:9.3} {event}\n",
            self.origin.elapsed().as_secs_f64()
        );
        (self.log.write_all(line.as_bytes())).context("cannot write faults.log")
    }
}

/// The faults that change the membership. A node returns under its old id and address, so the
/// client that is pinned to it follows.
impl Injector {
    /// Waits until a disk can be lost without the quorum going with it for good.
    fn prepare_change(
        &mut self,
        bed: &mut Testbed,
        summary: &mut Summary,
        fault: &mut Fault,
    ) -> Result<()> {
        while self.active.iter().any(ActiveFault::is_of_membership) {
            self.heal_next(bed, summary)?;
        }
        self.await_voters(bed, summary)?;
        if fault.rng.u8(..3) == 0 {
            let node = fault.rng.choice(self.healthy(bed));
            let node = node.context("no healthy node is left")?;
            self.note(format_args!("kill node {node}, to have it lag"))?;
            bed.kill(node)?;
            self.remember(node, ABSENCE, Undo::StartAsCoordinator);
            self.wait(bed, summary, Instant::now() + ABSENCE)?;
        }
        Ok(())
    }

    /// Waits until each node that is healthy counts every node as a voter.
    fn await_voters(&mut self, bed: &mut Testbed, summary: &mut Summary) -> Result<()> {
        let deadline = Instant::now() + PATIENCE;
        loop {
            let mut healthy = self.healthy(bed).into_iter();
            let Some(node) = healthy.find(|&node| !Counters::sees_all_vote(bed, node)) else {
                return Ok(());
            };
            ensure!(
                Instant::now() < deadline,
                "gave up waiting for node {node} to count every node as a voter after {PATIENCE:?}"
            );
            self.wait(bed, summary, Instant::now() + POLL)?;
        }
    }

    /// Takes `node`'s place away. Other faults come before it is given back.
    fn expel(
        &mut self,
        bed: &mut Testbed,
        summary: &mut Summary,
        node: NodeId,
        fault: &mut Fault,
    ) -> Result<Undo> {
        if matches!(fault.kind, Kind::Replace | Kind::ReplaceInterrupted) {
            bed.kill(node)?;
            bed.wipe(node)?;
        }
        match fault.kind {
            Kind::Replace => self.change(bed, summary, "replace", node)?,
            Kind::Remove => self.change(bed, summary, "remove", node)?,
            Kind::ReplaceInterrupted => {
                self.interrupt(bed, summary, "replace", node, &mut fault.rng)?;
            }
            _ => self.interrupt(bed, summary, "remove", node, &mut fault.rng)?,
        }
        Ok(match fault.kind {
            Kind::Replace => Undo::Start,
            Kind::Remove => Undo::Readmit(Readmission::Add),
            Kind::ReplaceInterrupted => Undo::Readmit(Readmission::Replace),
            _ => Undo::Readmit(Readmission::RemoveAndAdd(fault.rng.fork())),
        })
    }

    fn readmit(
        &mut self,
        bed: &mut Testbed,
        summary: &mut Summary,
        node: NodeId,
        way: Readmission,
    ) -> Result<()> {
        match way {
            Readmission::Replace => self.change(bed, summary, "replace", node)?,
            Readmission::Add => {
                retire_disk(bed, node)?;
                self.change(bed, summary, "add", node)?;
            }
            Readmission::RemoveAndAdd(mut rng) => {
                self.change(bed, summary, "remove", node)?;
                retire_disk(bed, node)?;
                self.interrupt(bed, summary, "add", node, &mut rng)?;
                self.change(bed, summary, "add", node)?;
            }
        }
        bed.start(node)
    }

    /// Runs the command until it succeeds. Other faults may hold it up, so they end meanwhile.
    fn change(
        &mut self,
        bed: &mut Testbed,
        summary: &mut Summary,
        verb: &str,
        node: NodeId,
    ) -> Result<()> {
        self.read_counters(bed, summary);
        let (healthy, counts) = (self.healthy(bed), &mut summary.membership);
        counts.with_another_fault += u64::from(!self.active.is_empty());
        counts.with_lagging_coordinator +=
            u64::from(self.counters.has_lagging_coordinator(&healthy));
        self.note(format_args!("member {verb} node {node}"))?;
        let deadline = Instant::now() + PATIENCE;
        let mut command = bed.member(verb, node)?;
        loop {
            self.wait(bed, summary, Instant::now() + POLL)?;
            let is_late = Instant::now() >= deadline;
            match command.has_succeeded() {
                Ok(true) => break,
                Ok(false) => ensure!(!is_late, "`member {verb}` of node {node} does not end"),
                Err(error) if is_late => {
                    return Err(error.context(format!("`member {verb}` of node {node}")));
                }
                Err(_) => command = bed.member(verb, node)?,
            }
        }
        summary.membership.changes += 1;
        self.note(format_args!("member {verb} node {node} is done"))
    }

    /// Starts the command, and kills it after 1 to 128 ms.
    fn interrupt(
        &mut self,
        bed: &Testbed,
        summary: &mut Summary,
        verb: &str,
        node: NodeId,
        rng: &mut Rng,
    ) -> Result<()> {
        let mut command = bed.member(verb, node)?;
        // How long it takes depends on the machine, so every order of magnitude gets its turn.
        thread::sleep(Duration::from_secs_f64((7.0 * rng.f64()).exp2() / 1e3));
        if command.ensure_running().is_err() {
            return self.note(format_args!("member {verb} node {node} ended too soon"));
        }
        drop(command);
        summary.membership.interrupted += 1;
        self.note(format_args!("member {verb} node {node} is killed"))
    }
}

/// A removed node runs on until now, unless another fault has killed it.
fn retire_disk(bed: &mut Testbed, node: NodeId) -> Result<()> {
    if bed.is_running(node) {
        bed.kill(node)?;
    }
    bed.wipe(node)
}
