//! Checks a [`Machine`], through the runner that a node uses.

mod crashes;
mod harness;
mod instance;
mod log;
mod malformed;
mod script;
mod snapshots;
#[cfg(test)]
mod tests;

use std::borrow::Borrow;

use baton_core::{Durability, Machine, MachineError, envelope};

use super::error::{ConformanceError, ConformanceFault, Difference};
use super::script::Queries;
use super::{BATCH_SIZES, REPEATS, on_another_thread, wait_for_next_second};
use crate::application::{Application, ShardInfo};
pub use harness::Harness;
use script::Script;

/// Checks that the machines that `factory` makes are fit to be replicated.
///
/// It does what [`check_state_machine`](crate::check_state_machine) does, and also compares events,
/// restores snapshots over other states, sends malformed bytes, and checks each command's version.
///
/// A machine on disk must keep all its files under [`ShardInfo::dir`]. It is killed and stopped after
/// every command and commit, and in the midst of installing a snapshot. It must then open with the
/// state of a commit no earlier than the last synced one, and go on from there as before. A kill is
/// a copy of the open machine's directory, so it cannot show a missing `fsync`.
///
/// It sees only what replies, events and answers reveal, so include a query that shows the whole
/// state, and commands that remove things. A few dozen commands are enough.
pub fn check_machine<M: Machine>(
    factory: impl Fn(&ShardInfo) -> Result<M, MachineError> + Send + Sync + 'static,
    commands: impl IntoIterator<Item: Borrow<M::Command>>,
    queries: impl IntoIterator<Item: Borrow<M::Query>>,
) -> Result<(), ConformanceError> {
    let application = Application::new(factory);
    let commands = commands.into_iter().enumerate();
    let commands = commands.map(|(index, it)| encode_command::<M>(index, it.borrow()));
    let commands = commands.collect::<Result<Vec<_>, _>>()?;
    let queries = queries.into_iter().enumerate();
    let queries = queries.map(|(index, it)| encode_query::<M>(index, it.borrow()));
    let queries = queries.collect::<Result<Vec<_>, _>>()?;

    let record = |sizes| Script::record(&application, &commands, &queries, sizes);
    let [single, batched] = BATCH_SIZES.map(record);
    let scripts = [single?, batched?];
    wait_for_next_second();
    scripts.iter().try_for_each(check_determinism)?;
    malformed::check::<M>(&scripts[0])?;
    scripts.iter().try_for_each(snapshots::check)?;
    match scripts[0].is_on_disk {
        true => crashes::check(&scripts[0]),
        false => Ok(()),
    }
}

fn encode_command<M: Machine>(
    index: usize,
    command: &M::Command,
) -> Result<Vec<u8>, ConformanceError> {
    let (needed, mut item) = (M::version_of(command), Vec::new());
    if needed > M::VERSION {
        let detail = format!("it needs version {needed}, and `VERSION` is {}", M::VERSION);
        return Err(Difference::new(index + 1, detail).blame(ConformanceFault::FutureCommand));
    }
    let encoded = envelope::put_command::<M>(command, &mut item);
    encoded.map_err(|error| failure(index + 1, format!("it cannot be encoded: {error}")))?;
    Ok(item)
}

fn encode_query<M: Machine>(index: usize, query: &M::Query) -> Result<Vec<u8>, ConformanceError> {
    let mut item = Vec::new();
    let encoded = envelope::put_query::<M>(query, &mut item);
    encoded.map_err(|error| failure(0, format!("query {index} cannot be encoded: {error}")))?;
    Ok(item)
}

fn failure(commands: usize, cause: impl ToString) -> ConformanceError {
    Difference::new(commands, cause.to_string()).blame(ConformanceFault::Failure)
}

fn check_determinism(script: &Script<'_>) -> Result<(), ConformanceError> {
    let repeat = |commit, queries, fault| {
        let mut instance = script.start()?;
        let replayed = script.replay(&mut instance, script.len(), |_| commit, queries);
        replayed.map_err(|difference| difference.blame(fault))
    };
    let lazy = Some(Durability::Lazy);
    for _ in 0..REPEATS {
        on_another_thread(|| repeat(lazy, Queries::Asked, ConformanceFault::Nondeterminism))?;
    }
    repeat(lazy, Queries::Skipped, ConformanceFault::SideEffect)?;
    repeat(None, Queries::Asked, ConformanceFault::CommitDependence)
}
