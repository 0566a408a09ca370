//! The kinds of fault, and their schedule, which depends on nothing but the seed.

use std::time::Duration;

use baton_engine::ShardId;
use clap::ValueEnum;
use fastrand::Rng;

use crate::testbed::Network;

/// A new kind needs an arm in `Injector::inject`. Their order here is part of what a seed means.
#[derive(Clone, Copy, Debug, PartialEq, Eq, ValueEnum)]
pub(super) enum Kind {
    Kill,
    Terminate,
    Restart,
    Pause,
    KillAll,
    PauseAll,
    Transfer,
    TransferToLagging,
    Replace,
    ReplaceInterrupted,
    RemoveAndAdd,
    RemoveAndAddInterrupted,
    Isolate,
    CutFromPeers,
    CutLink,
    CutOneWay,
    DamageStopped,
    DamageRunning,
    DamageIdle,
    DamageTwo,
    LoseTail,
    RollBack,
    RollBackParts,
    Wipe,
}

impl Kind {
    pub fn changes_members(self) -> bool {
        matches!(self, Self::Replace | Self::ReplaceInterrupted)
            || matches!(self, Self::RemoveAndAdd | Self::RemoveAndAddInterrupted)
    }

    /// Whether it does so under load, as soon as it is due.
    pub fn touches_files(self) -> bool {
        matches!(
            self,
            Self::DamageStopped | Self::DamageRunning | Self::DamageTwo
        ) || matches!(
            self,
            Self::LoseTail | Self::RollBack | Self::RollBackParts | Self::Wipe
        )
    }

    pub fn cuts_links(self) -> bool {
        matches!(
            self,
            Self::Isolate | Self::CutFromPeers | Self::CutLink | Self::CutOneWay
        )
    }
}

/// A fault as planned. Its target is chosen when it is due, among the nodes that are healthy then.
#[derive(Clone, Debug, PartialEq, Eq)]
pub(super) struct Fault {
    pub kind: Kind,
    pub shard: ShardId,
    /// Whether the target is the coordinator of `shard`, if that is healthy.
    pub aims_at_coordinator: bool,
    /// If not, earlier faults end early to leave a quorum.
    pub may_break_quorum: bool,
    /// The wait before it.
    pub delay: Duration,
    pub length: Duration,
    /// For all other choices.
    pub rng: Rng,
}

/// Goes through the kinds in shuffled order, so that even a short run has them all.
#[derive(Debug)]
pub(super) struct Schedule {
    rng: Rng,
    shards: u16,
    possible: Vec<Kind>,
    /// Those still to come before any is repeated.
    kinds: Vec<Kind>,
}

impl Schedule {
    /// It has the kinds in `only`, or all if that is empty.
    pub fn new(rng: Rng, network: Network, shards: u16, only: &[Kind]) -> Self {
        let mut possible = Kind::value_variants().to_vec();
        possible.retain(|kind| only.is_empty() || only.contains(kind));
        possible.retain(|kind| network == Network::Namespaces || !kind.cuts_links());
        Self {
            rng,
            shards,
            possible,
            kinds: Vec::new(),
        }
    }

    pub fn next_fault(&mut self) -> Fault {
        let rng = &mut self.rng;
        if self.kinds.is_empty() {
            self.kinds.extend(&self.possible);
            rng.shuffle(&mut self.kinds);
        }
        let kind = self.kinds.pop().expect("the list was just filled");
        // Short faults end near the election timeout, and long ones outlast the retained log.
        let length = match (kind, rng.bool()) {
            (Kind::TransferToLagging, _) => 1000..3000,
            (Kind::KillAll | Kind::PauseAll, _) | (_, true) => 50..600,
            (_, false) => 600..4000,
        };
        // Some come while the cluster still deals with the one before.
        let delay = if rng.u8(..4) == 0 { 0..200 } else { 500..2500 };
        Fault {
            kind,
            shard: ShardId::new(rng.u16(..self.shards)),
            aims_at_coordinator: rng.bool() && kind != Kind::Transfer,
            may_break_quorum: rng.u8(..4) == 0 && !kind.changes_members(),
            delay: Duration::from_millis(rng.u64(delay)),
            length: Duration::from_millis(rng.u64(length)),
            rng: rng.fork(),
        }
    }
}
