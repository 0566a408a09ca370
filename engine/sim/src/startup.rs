//! Opens a shard's replica from what its disk holds.

use std::num::NonZeroU16;

use baton_core::protocol::{self, StopReason};
use baton_core::{Level, NodeSet, Options, Replay, Replica, State};

use super::coverage::Seen;
use super::host::Io;
use super::machine::Chain;
use super::shape::Build;

pub fn open(io: &mut Io<'_>) -> Result<Replica, StopReason> {
    let shard = io.shard;
    let (now, world, machine) = (io.clocks(), &mut *io.world, &mut *io.machine);
    let (build, shape) = (*world.shape.build(machine.id), &world.shape);
    let disk = machine.disk.id.identity();
    let mut options = Options {
        me: machine.id,
        disk,
        founders: match disk {
            protocol::Disk::Founder => shape.founders(),
            protocol::Disk::Joined(_) => NodeSet::default(),
        },
        listed_nodes: shape.machines().into(),
        shard,
        shards: shape.shards.count(),
        may_idle: shape.may_idle(machine.id, shard),
        settings: shape.settings.clone(),
        supported: Level::LATEST,
        seed: world.random.u64(..),
    };
    let slowness = shape.slowness[usize::from(machine.id.get()) - 1];
    options.settings.election.heartbeat *= slowness;
    options.settings.election.timeout *= slowness;
    match build {
        Build::Older => options.supported = Level::FIRST,
        Build::HeldBack => options.settings.upgrade.max_level = Some(NonZeroU16::MIN),
        Build::Latest => {}
    }
    let store = &mut machine.disk.stores[shard];
    if options.may_set_snapshot_aside() {
        store.set_aside_damage();
    }
    let mut replay = match store.snapshot() {
        Some(file) if file.damaged => return Err(StopReason::SnapshotLost(shard)),
        Some(file) => {
            world.coverage.count(Seen::SnapshotsRestored);
            Replay::new(options, file.restore(), Some(file.id))?
        }
        None => Replay::new(options, State::new::<Chain>(shape.sessions), None)?,
    };
    for (position, bytes) in store.replay() {
        replay.record(position, bytes)?;
    }
    (world.coverage).add(Seen::StartsWithoutState, replay.needs_snapshot().into());
    Replica::new(replay, now)
}
