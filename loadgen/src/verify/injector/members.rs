//! The faults that change the membership. A node returns under its old id and address, so the
//! client that is pinned to it follows.

use std::thread;
use std::time::{Duration, Instant};

use anyhow::{Context, Result, ensure};
use baton_engine::{Admin, NodeId};
use fastrand::Rng;

use super::{ActiveFault, Injector, Members, POLL, Undo};
use crate::testbed::PATIENCE;
use crate::verify::faults::{Fault, Kind};

/// Long enough for a node to fall more than two windows behind.
const ABSENCE: Duration = Duration::from_millis(1200);

impl Injector {
    /// Waits until a disk can be lost without the quorum going with it for good.
    pub(super) fn prepare_change(&mut self, fault: &mut Fault) -> Result<()> {
        while self.active.iter().any(ActiveFault::is_of_membership) {
            self.heal_next()?;
        }
        self.await_repairs()?;
        self.await_voters()?;
        self.members = Members::Changed;
        if fault.rng.u8(..3) == 0 {
            let node = fault.rng.choice(self.healthy());
            let node = node.context("no healthy node is left")?;
            self.note(format_args!("kill node {node}, to have it lag"))?;
            self.testbed.kill(node)?;
            self.remember(node, ABSENCE, Undo::StartAsCoordinator);
            self.wait(Instant::now() + ABSENCE)?;
        }
        Ok(())
    }

    /// Waits until each node that is healthy counts every node as a voter.
    pub(super) fn await_voters(&mut self) -> Result<()> {
        let deadline = Instant::now() + PATIENCE;
        loop {
            let (admin, all) = (Admin::new(self.testbed.cluster()), self.testbed.nodes());
            let sees_all_vote = |node| {
                let shards = admin.node_status(node);
                shards.is_ok_and(|shards| shards.iter().all(|it| it.voters == all))
            };
            let Some(node) = self.healthy().into_iter().find(|&it| !sees_all_vote(it)) else {
                return Ok(());
            };
            ensure!(
                Instant::now() < deadline,
                "gave up waiting for node {node} to count every node as a voter after {PATIENCE:?}"
            );
            self.wait(Instant::now() + POLL)?;
        }
    }

    /// Takes `node`'s disk away. Other faults come before it is started again.
    pub(super) fn replace(&mut self, node: NodeId, fault: &mut Fault) -> Result<Undo> {
        self.testbed.kill(node)?;
        self.testbed.wipe(node)?;
        if fault.kind == Kind::Replace {
            return self.change("replace", node).map(|()| Undo::Start);
        }
        self.interrupt("replace", node, &mut fault.rng)?;
        Ok(Undo::Replace)
    }

    /// Takes `node`'s place away. Other faults come before it is given back.
    pub(super) fn remove(&mut self, node: NodeId, fault: &mut Fault) -> Result<Undo> {
        if fault.kind == Kind::RemoveAndAdd {
            return self.change("remove", node).map(|()| Undo::Add);
        }
        self.interrupt("remove", node, &mut fault.rng)?;
        Ok(Undo::RemoveAndAdd(fault.rng.fork()))
    }

    pub(super) fn readmit(&mut self, verb: &str, node: NodeId) -> Result<()> {
        self.change(verb, node)?;
        self.testbed.start(node)
    }

    /// Runs the command until it succeeds. Other faults may hold it up, so they end meanwhile.
    pub(super) fn change(&mut self, verb: &str, node: NodeId) -> Result<()> {
        self.read_counters()?;
        let (healthy, counts) = (self.healthy(), &mut self.summary.membership);
        counts.with_another_fault += u64::from(!self.active.is_empty());
        counts.with_lagging_coordinator +=
            u64::from(self.counters.has_lagging_coordinator(&healthy));
        self.note(format_args!("member {verb} node {node}"))?;
        let deadline = Instant::now() + PATIENCE;
        let mut command = self.testbed.member(verb, node)?;
        loop {
            self.wait(Instant::now() + POLL)?;
            let is_late = Instant::now() >= deadline;
            match command.has_succeeded() {
                Ok(true) => break,
                Ok(false) => ensure!(!is_late, "`member {verb}` of node {node} does not end"),
                Err(error) if is_late => {
                    return Err(error.context(format!("`member {verb}` of node {node}")));
                }
                Err(_) => command = self.testbed.member(verb, node)?,
            }
        }
        self.summary.membership.changes += 1;
        self.note(format_args!("member {verb} node {node} is done"))
    }

    /// Starts the command, and kills it after 1 to 128 ms.
    pub(super) fn interrupt(&mut self, verb: &str, node: NodeId, rng: &mut Rng) -> Result<()> {
        let mut command = self.testbed.member(verb, node)?;
        // How long it takes depends on the machine, so every order of magnitude gets its turn.
        thread::sleep(Duration::from_secs_f64((7.0 * rng.f64()).exp2() / 1e3));
        if command.ensure_running().is_err() {
            return self.note(format_args!("member {verb} node {node} ended too soon"));
        }
        drop(command);
        self.summary.membership.interrupted += 1;
        self.note(format_args!("member {verb} node {node} is killed"))
    }

    /// A removed node runs on until now, unless another fault has killed it.
    pub(super) fn retire_disk(&mut self, node: NodeId) -> Result<()> {
        if self.testbed.is_running(node) {
            self.testbed.kill(node)?;
        }
        self.testbed.wipe(node)
    }
}
