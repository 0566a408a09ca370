//! Opens a shard's replica from what its disk holds.

use std::num::NonZeroU16;

use baton_core::protocol::{self, Record, StopReason};
use baton_core::{Level, Loss, NodeSet, Options, Position, Replay, Replica, State};
use baton_wal::Replayed;

use super::coverage::Seen;
use super::host::Io;
use super::machine::Chain;
use super::shape::Build;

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
        shard,
        shards: shape.shards.count(),
        may_idle: shape.may_idle(machine.id, shard),
        settings: shape.settings.clone(),
        supported: Level::LATEST,
        machine: "test",
        version: baton_core::Version::FIRST,
        has_role: false,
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
    let mut replay = match store.snapshot() {
        Some(file) => {
            world.coverage.count(Seen::SnapshotsRestored);
            Replay::new(options, file.restore(), Some(file.id))?
        }
        None => Replay::new(options, State::new::<Chain>(shape.sessions), None)?,
    };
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
