//! Watching one node notice a fault in its files, and heal.

use std::time::Duration;

use anyhow::{Result, ensure};
use baton_engine::{Condition, NodeId, ShardStatus};

use crate::disk::Damage;
use crate::interrupt::{Probe, wait_for};
use crate::recorder::Recorder;
use crate::testbed::PATIENCE;

/// A pass of the scrubber over a long log takes minutes.
const LIMIT: Duration = PATIENCE.saturating_mul(10);

/// Times are on the clock of the load, and late by up to one poll.
pub(super) struct Repair {
    /// When the node first ran with the fault.
    pub exposed: Duration,
    pub noticed: Duration,
    pub healed: Duration,
    /// The bytes that it had fetched from its peers, from when it noticed until it was healed.
    pub fetched: Vec<(Duration, u64)>,
}

/// What a process had reported before the fault. A new one counts from zero.
#[derive(Clone, Copy, Debug)]
pub(super) struct Baseline {
    damage_found: u64,
    recovered_bytes: u64,
    epoch: u32,
}

impl Baseline {
    pub fn of(status: &ShardStatus) -> Self {
        Self {
            damage_found: status.damage_found,
            recovered_bytes: status.recovered_bytes,
            epoch: status.epoch,
        }
    }

    pub fn after_restart(self) -> Self {
        Self {
            damage_found: 0,
            recovered_bytes: 0,
            ..self
        }
    }

    /// A node with an empty directory is no voter at first, and then changes the members.
    fn has_noticed(self, now: &ShardStatus) -> bool {
        now.damage_found > self.damage_found
            || !now.voter
            || now.epoch > self.epoch
            || now.condition != Condition::Sound
    }
}

impl Repair {
    /// Follows `node` from now on. It gives `None` if the node finishes with the files that hold
    /// `damage` before it has noticed.
    pub fn watch(
        recorder: &mut Recorder<'_>,
        node: NodeId,
        before: Baseline,
        damage: Option<&Damage>,
    ) -> Result<Option<Self>> {
        let exposed = recorder.now();
        let has_noticed = wait_for(&format!("node {node} to notice"), LIMIT, || {
            let is_gone = damage.is_some_and(|it| !it.remains());
            Ok(match read(recorder, node)? {
                Some(status) if before.has_noticed(&status) => Probe::Ready(true),
                Some(_) if is_gone => Probe::Ready(false),
                status => Probe::Pending(format!("it reports {status:?}")),
            })
        })?;
        if !has_noticed {
            return Ok(None);
        }
        let (noticed, mut fetched) = (recorder.now(), Vec::new());
        wait_for(&format!("node {node} to heal"), LIMIT, || {
            let status = read(recorder, node)?;
            let bytes = (status.as_ref()).map(|it| it.recovered_bytes - before.recovered_bytes);
            fetched.extend(bytes.map(|it| (recorder.now(), it)));
            Ok(match status {
                Some(status) if is_healed(&status) => Probe::Ready(()),
                status => Probe::Pending(format!("it reports {status:?}")),
            })
        })?;
        Ok(Some(Self {
            exposed,
            noticed,
            healed: recorder.now(),
            fetched,
        }))
    }

    pub fn fetched_bytes(&self) -> u64 {
        self.fetched.last().map_or(0, |it| it.1)
    }
}

fn is_healed(status: &ShardStatus) -> bool {
    status.condition == Condition::Sound
        && status.voter
        && status.coordinator.is_some()
        && !status.recovering
}

fn read(recorder: &mut Recorder<'_>, node: NodeId) -> Result<Option<ShardStatus>> {
    recorder.testbed.ensure_alive()?;
    let status = recorder
        .testbed
        .status(node)
        .ok()
        .map(|mut it| it.remove(0));
    let is_fenced = (status.as_ref()).is_some_and(|it| it.condition == Condition::Fenced);
    ensure!(!is_fenced, "node {node} is fenced: {status:?}");
    Ok(status)
}
