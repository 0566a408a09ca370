//! The faults that make a node forget, and leave its files looking whole. Only its peers can tell.

use std::path::PathBuf;
use std::time::{Duration, Instant};

use anyhow::Result;
use baton_engine::NodeId;
use fastrand::Rng;

use super::{Injector, Undo};
use crate::disk::{DiskCopy, ShardDir, TIME_TO_REMEMBER};
use crate::verify::faults::Fault;
use crate::verify::repairs::Expected;

/// Long enough for writes that the nodes which are away never see.
const TIME_APART: Duration = Duration::from_millis(300);

impl Injector {
    pub(super) fn roll_back(&mut self, node: NodeId, fault: &mut Fault) -> Result<Undo> {
        let copy = self.copy(node, &mut fault.rng)?;
        self.await_remembered()?;
        self.stop_to_forget(node, fault)?;
        self.note(format_args!("roll back the directory of node {node}"))?;
        copy.roll_back_all()?;
        self.expect_readmission(node, fault, "directory")
    }

    /// Each shard has another part rolled back, or none.
    pub(super) fn roll_back_parts(&mut self, node: NodeId, fault: &mut Fault) -> Result<Undo> {
        let copy = self.copy(node, &mut fault.rng)?;
        self.await_remembered()?;
        self.stop_to_forget(node, fault)?;
        for (shard, dir) in self.shard_dirs(node)? {
            if let Some((name, part, expected)) = choose_part(&copy, &dir, &mut fault.rng)? {
                self.note(format_args!("roll back {}", part.display()))?;
                copy.roll_back(&part)?;
                self.expect(fault.kind, (node, shard), name, expected)?;
            }
        }
        Ok(Undo::Start)
    }

    /// Erases the last second or so of each log, as a disk that only claims to sync would.
    pub(super) fn lose_tail(&mut self, node: NodeId, fault: &mut Fault) -> Result<Undo> {
        let dirs = self.shard_dirs(node)?;
        let ends = dirs.iter().map(|(_, dir)| dir.last_write());
        let ends = ends.collect::<Result<Vec<_>>>()?;
        self.await_remembered()?;
        self.stop_to_forget(node, fault)?;
        for ((shard, dir), end) in dirs.into_iter().zip(ends) {
            self.note(format_args!("erase the log of shard {shard} after {end:?}"))?;
            dir.erase_after(end)?;
        }
        self.expect_readmission(node, fault, "log-tail")
    }

    pub(super) fn wipe(&mut self, node: NodeId, fault: &mut Fault) -> Result<Undo> {
        self.stop_to_forget(node, fault)?;
        self.testbed.empty(node)?;
        self.expect_readmission(node, fault, "directory")
    }

    fn copy(&mut self, node: NodeId, rng: &mut Rng) -> Result<DiskCopy> {
        let undo = match rng.bool() {
            true => self.testbed.pause(node).map(|()| Undo::Resume)?,
            false => self.stop(node, rng).map(|()| Undo::Start)?,
        };
        self.note(format_args!("copy the directory of node {node}"))?;
        let copy = DiskCopy::take(&self.testbed, node)?;
        self.remember(node, Duration::ZERO, undo);
        Ok(copy)
    }

    /// Waits until every node remembers a later state of every other than the present one.
    fn await_remembered(&mut self) -> Result<()> {
        self.await_all_settled()?;
        // A node may have voted on a window of slots already, so only those beyond are surely later.
        self.await_new_slots(self.window())?;
        self.wait(Instant::now() + TIME_TO_REMEMBER)
    }

    /// In one case out of three, `node` will return to a quorum in which it alone had the last
    /// writes. They are lost if it votes before the others are back.
    fn stop_to_forget(&mut self, node: NodeId, fault: &mut Fault) -> Result<()> {
        if fault.rng.u8(..3) > 0 {
            return self.stop(node, &mut fault.rng);
        }
        self.await_all_settled()?;
        let mut peers = self.testbed.nodes_but(node);
        fault.rng.shuffle(&mut peers);
        let (behind, ahead) = peers.split_at(peers.len() / 2);
        self.note(format_args!("kill nodes {behind:?}, to have them lag"))?;
        behind.iter().try_for_each(|&it| self.testbed.kill(it))?;
        self.wait(Instant::now() + TIME_APART)?;
        self.note(format_args!("kill the other nodes"))?;
        self.testbed.kill_all()?;
        fault.length = fault.length.min(TIME_APART);
        for &peer in behind {
            self.remember(peer, fault.length, Undo::Start);
        }
        for &peer in ahead {
            self.remember(peer, fault.length + 4 * TIME_APART, Undo::Start);
        }
        Ok(())
    }

    fn expect_readmission(&mut self, node: NodeId, fault: &Fault, part: &str) -> Result<Undo> {
        for shard in Vec::from_iter(self.testbed.cluster().shard_ids()) {
            self.expect(fault.kind, (node, shard), part, Expected::Readmission)?;
        }
        Ok(Undo::Start)
    }
}

/// A part of a replica's files, with its name in the summary.
fn choose_part(
    copy: &DiskCopy,
    dir: &ShardDir,
    rng: &mut Rng,
) -> Result<Option<(&'static str, PathBuf, Expected)>> {
    Ok(match rng.u8(..5) {
        0 => Some(("shard", dir.path().into(), Expected::Readmission)),
        1 => Some(("wal", dir.wal(), Expected::Readmission)),
        2 => Some(("snapshots", dir.snapshots(), Expected::Perhaps)),
        _ => {
            let mut files = copy.changed_files(&dir.wal())?;
            files.extend(copy.changed_files(dir.path())?);
            files.retain(|file| file.extension().is_none_or(|it| it != "spare"));
            rng.choice(files).map(|it| ("file", it, Expected::Perhaps))
        }
    })
}
