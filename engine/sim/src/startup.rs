//! Opens a shard's replica from what its disk holds.

use std::num::NonZeroU16;

use baton_core::protocol::{self, Record, StopReason};
use baton_core::{
    Level, Loss, MachineError, NodeSet, Options, Position, Replay, Replica, Slot, State, Version,
};
use baton_wal::Replayed;

use super::application::{LATEST_VERSION, NAME, check_is_too_new};
use super::coverage::{Coverage, Seen};
use super::host::Io;
use super::shape::{Build, Shape};
use super::snapshot_file::SnapshotFile;
use super::store::Store;

pub enum Failure {
    Stopped(StopReason),
    Crashed,
}

impl From<StopReason> for Failure {
    fn from(reason: StopReason) -> Self {
        Self::Stopped(reason)
    }
}

pub fn open(io: &mut Io<'_>) -> Result<Replica, Failure> {
    let replica = replay(io);
    io.note_store();
    replica
}

fn open_state(
    shape: &Shape,
    version: Version,
    store: &Store,
    coverage: &mut Coverage,
) -> Result<State, MachineError> {
    let mut state = (shape.kind).open(version, &store.files.state, shape.sessions)?;
    let has_state = state.applied() > Slot::default();
    coverage.add(Seen::StartsFromStores, has_state.into());
    let is_ahead = |file: &&SnapshotFile| !state.is_on_disk() || file.id.slot > state.applied();
    if let Some(file) = store.snapshot().filter(is_ahead) {
        coverage.count(Seen::SnapshotsRestored);
        coverage.add(Seen::InstallationsResumed, state.is_on_disk().into());
        file.load(&mut state)?;
    }
    Ok(state)
}

fn replay(io: &mut Io<'_>) -> Result<Replica, Failure> {
    let shard = io.shard;
    let (now, world, machine) = (io.clocks(), &mut *io.world, &mut *io.machine);
    let version = *world.shape.version(machine.id);
    let (build, shape) = (*world.shape.build(machine.id), &world.shape);
    let disk = machine.disk.id.identity();
    let mut options = Options {
        me: machine.id,
        disk,
        founders: match disk {
            protocol::Disk::Founder => shape.founders(),
            protocol::Disk::Joined(_) => NodeSet::default(),
        },
        shard,
        shards: shape.shards.count(),
        may_idle: shape.may_idle(machine.id, shard),
        settings: shape.settings.clone(),
        supported: Level::LATEST,
        machine: NAME,
        version,
        has_role: shape.kind.is_named(),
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
    let (id, store) = (machine.disk.id, &mut machine.disk.stores[shard]);
    let is_snapshot_damaged = store.set_aside_damage();
    let state = open_state(shape, version, store, &mut world.coverage).map_err(|error| {
        check_is_too_new(&error);
        let (needed, supported) = (LATEST_VERSION, version);
        StopReason::VersionTooHigh { needed, supported }
    })?;
    let mut replay = Replay::new(options, state, store.snapshot().map(|file| file.id))?;
    if is_snapshot_damaged {
        replay.damage(Loss::Snapshot);
    }
    let (checks, mut replayed) = (&mut world.checks[shard], Ok(()));
    let (mut last, mut is_tail_a_hole) = (Position::default(), false);
    let mut is_hole_summarized = true;
    let scanned = store
        .files
        .scan(shape.settings.log.segment_bytes, |found| match found {
            Replayed::Record(at, bytes) => {
                (last, is_tail_a_hole) = (Position(at.to_bits()), false);
                let record = || Record::decode(bytes).expect("a record reads back");
                is_hole_summarized = is_hole_summarized || matches!(record(), Record::Summary(_));
                if last > store.synced {
                    // A crash has let it through.
                    checks.on_durable(id, &record());
                }
                replayed = replayed.and_then(|()| replay.record(last, bytes));
            }
            Replayed::Damage(damage) => {
                checks.losses.on_found(id, damage);
                let loses_records = damage.loss == baton_wal::Loss::Records;
                is_tail_a_hole |= loses_records;
                is_hole_summarized &= !loses_records;
                world
                    .coverage
                    .add(Seen::HolesReplayed, loses_records.into());
                replay.damage(if loses_records {
                    Loss::Records
                } else {
                    Loss::Framing
                });
            }
        });
    if last < store.synced && !is_tail_a_hole {
        checks.losses.on_silent_loss(id);
    }
    checks.losses.on_replayed(id, is_hole_summarized);
    store.synced = last;
    replayed?;
    (world.coverage).add(Seen::StartsWithoutState, replay.needs_snapshot().into());
    let replica = Replica::new(replay, now)?;
    if let Some(failure) = replica.failure() {
        panic!("{}", failure.fault.message);
    }
    let crashes = !world.shape.steady && world.percent(3);
    let changes = if crashes {
        world.random.usize(..24)
    } else {
        usize::MAX
    };
    store
        .open(scanned, changes)
        .then_some(replica)
        .ok_or(Failure::Crashed)
}
