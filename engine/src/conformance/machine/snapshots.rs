//! Checks that snapshots are whole and frozen, and replace whatever was there.

use baton_core::protocol::entry::Action;
use baton_core::{Durability, MachineError};

use super::instance::{Image, Instance};
use super::log::{self, Writer};
use super::script::{LEAD_SLOTS, Script};
use super::{ConformanceError, ConformanceFault, Queries, failure, on_another_thread};
use crate::conformance::freezes;
use crate::conformance::script::START;

pub(super) fn check(script: &Script<'_>) -> Result<(), ConformanceError> {
    let (mut instance, mut unwritten) = (script.start()?, Vec::new());
    for slot in freezes(LEAD_SLOTS..script.len()) {
        let replayed = script.replay(&mut instance, slot, |_| None, Queries::Asked);
        replayed.map_err(|difference| difference.blame(ConformanceFault::SideEffect))?;
        let failed = |error| script.failure_before(slot, error);
        // One written at once tells a missing field from a snapshot that moves.
        let image = instance.image().map_err(failed)?;
        check_restored(
            script,
            &image,
            script.start()?,
            ConformanceFault::IncompleteSnapshot,
        )?;
        // An earlier state has what was removed since, and a later one what was not there yet.
        for count in [
            script.commands_before(slot).div_ceil(2),
            script.commands.len(),
        ] {
            let other = other_state(script, count).map_err(|error| failure(count, error))?;
            check_restored(script, &image, other, ConformanceFault::MergingRestore)?;
        }
        unwritten.push((slot, instance.freeze().map_err(failed)?));
    }
    unwritten.into_iter().try_for_each(|(slot, frozen)| {
        let image = on_another_thread(|| Image::of(slot, frozen));
        let image = image.map_err(|error| script.failure_before(slot, error))?;
        check_restored(
            script,
            &image,
            script.start()?,
            ConformanceFault::UnfrozenSnapshot,
        )
    })
}

/// One that has applied `count` commands in fewer than [`LEAD_SLOTS`], and committed half of them.
fn other_state(script: &Script<'_>, count: usize) -> Result<Instance, MachineError> {
    let mut instance = Instance::new(script.application)?;
    instance.apply(log::barrier(0, script.application.version))?;
    let mut writer = Writer::new(instance.apply(log::batch(START, [Action::Open]))?.opened[0]);
    let (committed, uncommitted) = script.commands[..count].split_at(count / 2);
    instance.apply(log::batch(START, [writer.write(committed)]))?;
    instance.commit(Durability::Lazy)?;
    instance.apply(log::batch(START, [writer.write(uncommitted)]))?;
    Ok(instance)
}

fn check_restored(
    script: &Script<'_>,
    image: &Image,
    mut instance: Instance,
    fault: ConformanceFault,
) -> Result<(), ConformanceError> {
    let commands = script.commands_before(image.end);
    (instance.install(image.end, image.reader()))
        .map_err(|error| script.difference_before(image.end, error))
        .and_then(|()| script.follow(&mut instance, script.len()))
        .map_err(|difference| difference.restored_after(commands).blame(fault))
}
