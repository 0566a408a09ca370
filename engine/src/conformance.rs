//! Checks that a user's state machine is fit to be replicated.

mod error;
mod machine;
mod script;
#[cfg(test)]
mod tests;

use std::ops::Range;
use std::panic::resume_unwind;
use std::time::{Duration, UNIX_EPOCH};
use std::{io, thread};

use baton_core::{Snapshot, StateMachine};

pub use error::{ConformanceError, ConformanceFault};
pub use machine::{Harness, check_machine};
use script::{Queries, Script};

/// How many commands go into each slot, in turn, in each of two scripts. The
/// first lets a freeze fall after any command.
const BATCH_SIZES: [&[usize]; 2] = [&[1], &[3, 1, 0, 2, 8]];

/// How many more instances repeat a script. Two can agree by chance on the
/// order of a small `HashMap`.
const REPEATS: usize = 8;

/// About how many times each script is frozen, at most.
const FREEZES: usize = 32;

/// Checks that `S` is deterministic, and that its snapshots are whole and frozen.
///
/// It applies `commands` to several instances on several threads, in slots of
/// various sizes whose time goes on in steps from nothing to a minute, and then
/// lets the remaining deadlines pass. After each slot it compares replies, the
/// answers to all `queries`, and the next deadline. It also freezes the state at
/// many slots, writes each snapshot after the later commands have been applied,
/// restores it, and replays the rest.
///
/// It sees only what those answers reveal, so include a query that shows the
/// whole state, and a few malformed commands. To catch a state machine that
/// reads the clock, it waits for up to a second.
///
/// # Panics
///
/// If the state machine does.
///
/// # Example
///
/// ```
/// use std::io::{self, Read};
/// use baton_engine::{Context, StateMachine, check_state_machine};
///
/// #[derive(Default)]
/// struct Journal(Vec<u8>);
///
/// impl StateMachine for Journal {
///     type Snapshot = Vec<u8>;
///
///     fn apply(&mut self, _: &Context, command: &[u8], _: &mut Vec<u8>) {
///         self.0.extend_from_slice(command);
///     }
///
///     fn query(&self, _: &Context, _: &[u8], reply: &mut Vec<u8>) {
///         reply.extend_from_slice(&self.0);
///     }
///
///     fn snapshot(&self) -> Vec<u8> {
///         self.0.clone()
///     }
///
///     fn restore(input: &mut dyn Read) -> io::Result<Self> {
///         let mut text = Vec::new();
///         input.read_to_end(&mut text)?;
///         Ok(Self(text))
///     }
/// }
///
/// check_state_machine::<Journal>(["one", "two", "three"], ["everything"])?;
/// # Ok::<(), baton_engine::ConformanceError>(())
/// ```
pub fn check_state_machine<S: StateMachine>(
    commands: impl IntoIterator<Item: AsRef<[u8]>>,
    queries: impl IntoIterator<Item: AsRef<[u8]>>,
) -> Result<(), ConformanceError> {
    let (commands, queries) = (collect(commands), collect(queries));
    let scripts = BATCH_SIZES.map(|sizes| Script::record::<S>(&commands, &queries, sizes));
    wait_for_next_second();
    scripts.iter().try_for_each(check_determinism::<S>)?;
    scripts.iter().try_for_each(check_snapshots::<S>)
}

fn collect(items: impl IntoIterator<Item: AsRef<[u8]>>) -> Vec<Vec<u8>> {
    Vec::from_iter(items.into_iter().map(|item| item.as_ref().to_vec()))
}

/// Makes a clock read differently from now on, even one that counts seconds.
fn wait_for_next_second() {
    let now = UNIX_EPOCH.elapsed().unwrap_or_default();
    thread::sleep(Duration::from_secs(now.as_secs() + 1) - now);
}

fn check_determinism<S: StateMachine>(script: &Script<'_>) -> Result<(), ConformanceError> {
    let repeat = |queries| script.finish(S::default(), 0, queries);
    for _ in 0..REPEATS {
        on_another_thread(|| repeat(Queries::Asked))
            .map_err(|difference| difference.blame(ConformanceFault::Nondeterminism))?;
    }
    repeat(Queries::Skipped).map_err(|difference| difference.blame(ConformanceFault::SideEffect))
}

/// Evenly spread among `slots`, and their end.
fn freezes(slots: Range<usize>) -> impl Iterator<Item = usize> {
    let (stride, end) = (slots.len().div_ceil(FREEZES).max(1), slots.end);
    slots.step_by(stride).chain([end])
}

fn check_snapshots<S: StateMachine>(script: &Script<'_>) -> Result<(), ConformanceError> {
    let (mut machine, mut applied, mut unwritten) = (S::default(), 0, Vec::new());
    for slot in freezes(0..script.len()) {
        script
            .replay(&mut machine, applied..slot, Queries::Asked)
            .map_err(|difference| difference.blame(ConformanceFault::SideEffect))?;
        applied = slot;
        // One written at once tells a missing field from a snapshot that moves.
        let fault = ConformanceFault::IncompleteSnapshot;
        check_restored::<S>(script, machine.snapshot(), slot, fault)?;
        machine.tidy();
        unwritten.push((slot, machine.snapshot()));
    }
    unwritten.into_iter().try_for_each(|(slot, snapshot)| {
        check_restored::<S>(script, snapshot, slot, ConformanceFault::UnfrozenSnapshot)
    })
}

/// Checks that a snapshot taken before `slot` carries on as the script does.
fn check_restored<S: StateMachine>(
    script: &Script<'_>,
    snapshot: S::Snapshot,
    slot: usize,
    fault: ConformanceFault,
) -> Result<(), ConformanceError> {
    let blame = |difference: error::Difference| {
        let commands = script.commands_before(slot);
        difference.restored_after(commands).blame(fault)
    };
    let restored = on_another_thread(|| round_trip::<S>(snapshot))
        .map_err(|error| blame(script.difference_before(slot, error.to_string())))?;
    script.finish(restored, slot, Queries::Asked).map_err(blame)
}

fn round_trip<S: StateMachine>(snapshot: S::Snapshot) -> io::Result<S> {
    let failed = |method, error| io::Error::other(format!("`{method}` failed: {error}"));
    let mut bytes = Vec::new();
    let written = snapshot.write_to(&mut bytes);
    written.map_err(|error| failed("write_to", error))?;
    S::restore(&mut bytes.as_slice()).map_err(|error| failed("restore", error))
}

fn on_another_thread<T: Send>(work: impl FnOnce() -> T + Send) -> T {
    thread::scope(|scope| scope.spawn(work).join()).unwrap_or_else(|panic| resume_unwind(panic))
}
