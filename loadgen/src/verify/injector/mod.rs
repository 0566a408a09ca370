//! Does the scheduled faults to a testbed, and undoes them.

mod damage;
mod members;
mod rollback;
mod watch;

use std::fmt::Arguments;
use std::fs::File;
use std::io::Write;
use std::time::{Duration, Instant};

use anyhow::{Context, Result};
use baton_engine::{Admin, NodeId, ShardId};
use fastrand::Rng;

use super::counters::Counters;
use super::faults::{Fault, Kind, Schedule};
use super::repairs::Repairs;
use super::summary::Summary;
use crate::arguments::name_of;
use crate::disk::ShardDir;
use crate::interrupt;
use crate::testbed::Testbed;

const POLL: Duration = Duration::from_millis(20);
const TRANSFER_TIMEOUT: Duration = Duration::from_secs(2);

/// What ends a fault on a node.
#[derive(Debug)]
enum Undo {
    Start,
    StartAsCoordinator,
    Replace,
    Add,
    /// The removal was interrupted, and so will the addition be.
    RemoveAndAdd(Rng),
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
        matches!(self.undo, Undo::Replace | Undo::Add | Undo::RemoveAndAdd(_))
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
enum Members {
    /// Every node has been seen to count every node as a voter.
    Settled,
    /// They have changed since.
    Changed,
}

pub(super) struct Injector {
    pub testbed: Testbed,
    pub summary: Summary,
    schedule: Schedule,
    /// Ordered by their ends.
    active: Vec<ActiveFault>,
    repairs: Repairs,
    members: Members,
    /// A fault that waits for the end of the round's load.
    when_idle: Option<Fault>,
    counters: Counters,
    log: File,
    origin: Instant,
}

impl Injector {
    pub fn new(testbed: Testbed, schedule: Schedule, origin: Instant) -> Result<Self> {
        let path = testbed.dir().join("faults.log");
        let log = File::create(&path);
        Ok(Self {
            testbed,
            summary: Summary::default(),
            schedule,
            active: Vec::new(),
            repairs: Repairs::default(),
            members: Members::Changed,
            when_idle: None,
            counters: Counters::default(),
            log: log.with_context(|| format!("cannot create {}", path.display()))?,
            origin,
        })
    }

    /// Does at least one fault, and goes on until `end`. Then it heals them all.
    pub fn run(&mut self, end: Instant) -> Result<()> {
        loop {
            let mut fault = self.schedule.next_fault();
            self.wait(end.min(Instant::now() + fault.delay))?;
            if fault.kind == Kind::DamageIdle && self.when_idle.is_some() {
                fault.kind = Kind::DamageRunning;
            }
            *self.summary.faults.entry(name_of(fault.kind)).or_default() += 1;
            self.make_room(&fault)?;
            if fault.kind.changes_members() {
                self.prepare_change(&mut fault)?;
            } else if fault.kind.touches_files() {
                self.prepare_files(&fault)?;
            }
            self.read_counters()?;
            self.inject(fault)?;
            if Instant::now() >= end {
                break;
            }
        }
        let last_end = self.active.last().map_or(end, |fault| fault.until);
        self.wait(last_end)?;
        self.await_repairs()?;
        self.await_voters()?;
        self.note(format_args!("all faults have ended"))
    }

    fn wait(&mut self, until: Instant) -> Result<()> {
        loop {
            self.testbed.ensure_alive()?;
            let now = Instant::now();
            while self.active.first().is_some_and(|fault| fault.until <= now) {
                self.heal_next()?;
            }
            self.watch_repairs()?;
            if now >= until {
                return Ok(());
            }
            interrupt::sleep(POLL.min(until - now))?;
        }
    }

    /// Ends earlier faults until there are enough nodes for this one.
    fn make_room(&mut self, fault: &Fault) -> Result<()> {
        let quorum = self.testbed.nodes().len() / 2 + 1;
        let needed = match fault.kind {
            Kind::KillAll | Kind::PauseAll | Kind::Transfer => 1,
            _ if fault.may_break_quorum => 1,
            _ => quorum + 1,
        };
        while self.healthy().len() < needed && !self.active.is_empty() {
            self.heal_next()?;
        }
        Ok(())
    }

    /// Waits until every other disk holds what it should, so that this fault's is the only loss.
    fn prepare_files(&mut self, fault: &Fault) -> Result<()> {
        self.await_repairs()?;
        if self.members == Members::Changed || fault.kind == Kind::DamageTwo {
            self.await_all_settled()?;
            self.members = Members::Settled;
        }
        Ok(())
    }

    fn inject(&mut self, mut fault: Fault) -> Result<()> {
        let node = self.target(&mut fault)?;
        let mut peers = self.testbed.nodes_but(node);
        fault.rng.shuffle(&mut peers);
        let (name, peer) = (name_of(fault.kind), peers[0]);
        match fault.kind {
            Kind::KillAll | Kind::PauseAll => self.note(format_args!("{name}")),
            Kind::DamageIdle => Ok(()),
            Kind::CutLink | Kind::DamageTwo => {
                self.note(format_args!("{name} of nodes {node} and {peer}"))
            }
            Kind::CutOneWay => self.note(format_args!("{name} at node {node}, with node {peer}")),
            _ => self.note(format_args!("{name} node {node}")),
        }?;
        let testbed = &mut self.testbed;
        let undo = match fault.kind {
            Kind::Kill => testbed.kill(node).map(|()| Undo::Start)?,
            Kind::Terminate => self.terminate(node).map(|()| Undo::Start)?,
            Kind::Restart => return testbed.restart(node),
            Kind::Pause => testbed.pause(node).map(|()| Undo::Resume)?,
            Kind::KillAll => return self.kill_all(fault),
            Kind::PauseAll => return self.pause_all(fault),
            Kind::Transfer => {
                let shard = fault.rng.bool().then_some(fault.shard);
                return self.transfer(node, shard);
            }
            Kind::TransferToLagging => testbed.kill(node).map(|()| Undo::StartAsCoordinator)?,
            Kind::Replace | Kind::ReplaceInterrupted => self.replace(node, &mut fault)?,
            Kind::RemoveAndAdd | Kind::RemoveAndAddInterrupted => self.remove(node, &mut fault)?,
            Kind::Isolate => testbed.bridge()?.isolate(node).map(|()| Undo::Rejoin)?,
            Kind::CutFromPeers => {
                (peers.iter()).try_for_each(|&peer| testbed.bridge()?.cut(node, peer))?;
                Undo::HealLinksTo(peers)
            }
            Kind::CutLink => {
                testbed.bridge()?.cut(node, peer)?;
                Undo::HealLinksTo(vec![peer])
            }
            Kind::CutOneWay => {
                match fault.rng.bool() {
                    true => testbed.bridge()?.cut_one_way(node, peer)?,
                    false => testbed.bridge()?.cut_one_way(peer, node)?,
                }
                Undo::HealLinksTo(vec![peer])
            }
            Kind::DamageStopped => self.damage_stopped(node, &mut fault)?,
            Kind::DamageRunning => return self.damage_running(node, &mut fault),
            Kind::DamageIdle => {
                self.when_idle = Some(fault);
                return Ok(());
            }
            Kind::DamageTwo => return self.damage_two([node, peer, peers[1]], &mut fault),
            Kind::LoseTail => self.lose_tail(node, &mut fault)?,
            Kind::RollBack => self.roll_back(node, &mut fault)?,
            Kind::RollBackParts => self.roll_back_parts(node, &mut fault)?,
            Kind::Wipe => self.wipe(node, &mut fault)?,
        };
        self.remember(node, fault.length, undo);
        Ok(())
    }

    fn target(&self, fault: &mut Fault) -> Result<NodeId> {
        let healthy = self.healthy();
        let any = (fault.rng.choice(&healthy).copied()).context("no healthy node is left")?;
        let coordinator = self.counters.coordinators.get(&fault.shard).copied();
        let aimed = coordinator.filter(|node| fault.aims_at_coordinator && healthy.contains(node));
        Ok(aimed.unwrap_or(any))
    }

    fn terminate(&mut self, node: NodeId) -> Result<()> {
        // A process that has only just started does not catch signals yet.
        self.await_answer(node)?;
        self.testbed.terminate(node)
    }

    /// Stops a node either way, since only a clean stop seals its logs.
    fn stop(&mut self, node: NodeId, rng: &mut Rng) -> Result<()> {
        match rng.bool() {
            true => self.terminate(node),
            false => self.testbed.kill(node),
        }
    }

    /// They return one by one, so that the first quorum may be any.
    fn kill_all(&mut self, mut fault: Fault) -> Result<()> {
        let mut running = self.testbed.nodes();
        running.retain(|&node| self.testbed.is_running(node));
        // A node that is being removed starts when it is added again.
        let expelled = self.active.iter().find(|fault| fault.is_of_membership());
        running.retain(|&node| expelled.is_none_or(|fault| fault.node != node));
        self.testbed.kill_all()?;
        (self.active).retain(|fault| !matches!(fault.undo, Undo::Resume));
        for node in running {
            self.remember(node, fault.length * fault.rng.u32(1..=3), Undo::Start);
        }
        Ok(())
    }

    fn pause_all(&mut self, mut fault: Fault) -> Result<()> {
        for node in self.healthy() {
            self.testbed.pause(node)?;
            self.remember(node, fault.length * fault.rng.u32(1..=3), Undo::Resume);
        }
        Ok(())
    }

    /// Among other faults a transfer may well fail, and that is no violation.
    fn transfer(&mut self, to: NodeId, shard: Option<ShardId>) -> Result<()> {
        let admin = Admin::new(self.testbed.cluster()).timeout(TRANSFER_TIMEOUT);
        let result = admin.transfer(to, shard);
        self.summary.cluster.transfers_completed += u64::from(result.is_ok());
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

    fn heal_next(&mut self) -> Result<()> {
        let ActiveFault { node, undo, .. } = self.active.remove(0);
        let verb = match undo {
            Undo::Start | Undo::StartAsCoordinator => "start",
            Undo::Replace | Undo::Add | Undo::RemoveAndAdd(_) => "readmit",
            Undo::Resume => "resume",
            Undo::Rejoin | Undo::HealLinksTo(_) => "reconnect",
        };
        self.note(format_args!("{verb} node {node}"))?;
        match undo {
            Undo::Start => self.testbed.start(node),
            Undo::StartAsCoordinator => {
                self.testbed.start(node)?;
                self.transfer(node, None)
            }
            Undo::Replace => self.readmit("replace", node),
            Undo::Add => {
                self.retire_disk(node)?;
                self.readmit("add", node)
            }
            Undo::RemoveAndAdd(mut rng) => {
                self.change("remove", node)?;
                self.retire_disk(node)?;
                self.interrupt("add", node, &mut rng)?;
                self.readmit("add", node)
            }
            Undo::Resume => self.testbed.resume(node),
            Undo::Rejoin => self.testbed.bridge()?.rejoin(node),
            Undo::HealLinksTo(peers) => {
                (peers.into_iter()).try_for_each(|peer| self.testbed.bridge()?.heal(node, peer))
            }
        }
    }

    fn healthy(&self) -> Vec<NodeId> {
        let is_healthy = |node: &NodeId| self.active.iter().all(|fault| fault.node != *node);
        Vec::from_iter(self.testbed.nodes().into_iter().filter(is_healthy))
    }

    fn window(&self) -> u64 {
        self.testbed.cluster().settings.batching.window.into()
    }

    fn shard_dirs(&self, node: NodeId) -> Result<Vec<(ShardId, ShardDir)>> {
        let dir = |shard| Ok((shard, ShardDir::of(&self.testbed, node, shard)?));
        self.testbed.cluster().shard_ids().map(dir).collect()
    }

    /// Each line has the clock of the nodes' logs, and that of the history.
    fn note(&mut self, event: Arguments<'_>) -> Result<()> {
        let wall = humantime::format_rfc3339_micros(std::time::SystemTime::now());
        let seconds = self.origin.elapsed().as_secs_f64();
        let line = format!("{wall} {seconds:9.3} {event}\n");
        (self.log.write_all(line.as_bytes())).context("cannot write faults.log")
    }
}
