//! Crashes a state on disk at every step, and checks what is left.

use std::io::{self, Read};
use std::iter::successors;
use std::ops::RangeInclusive;

use baton_core::Durability;
use tempfile::TempDir;

use super::instance::{Image, Instance};
use super::script::{LEAD_SLOTS, Script};
use super::{ConformanceError, ConformanceFault, Difference, Queries};
use crate::conformance::freezes;

/// What follows each slot, in turn. Each of them begins one run, so every slot meets all.
const COMMITS: [Option<Durability>; 3] = [None, Some(Durability::Lazy), Some(Durability::Synced)];

/// How far past a crash most replays go. Taking all to the end would be quadratic.
const FURTHER_SLOTS: usize = 4;

pub(super) fn check(script: &Script<'_>) -> Result<(), ConformanceError> {
    for shift in 0..COMMITS.len() {
        let commit = |slot: usize| COMMITS[(slot + shift) % COMMITS.len()];
        check_kills(script, commit)?;
        check_stops(script, commit)?;
    }
    let middle = LEAD_SLOTS.midpoint(script.len());
    for (old, new) in [(LEAD_SLOTS - 1, middle), (middle, script.len())] {
        check_installation(script, old, new)?;
    }
    Ok(())
}

/// What a directory must hold after a crash.
struct Crash<'a> {
    script: &'a Script<'a>,
    /// From the last synced commit to the last slot applied.
    slots: RangeInclusive<usize>,
    /// What had just happened.
    moment: &'static str,
    /// What it means if the data is not that of its slot.
    fault: ConformanceFault,
}

impl Crash<'_> {
    /// `instance` itself lives on.
    fn kill(&self, instance: &Instance) -> Result<(), ConformanceError> {
        let (script, at) = (self.script, *self.slots.end());
        let dir = (instance.copy_dir()).map_err(|error| script.failure_before(at, error))?;
        let mut reopened = self.reopen(dir, "kill")?;
        let end = match freezes(0..script.len()).any(|slot| slot == at) {
            true => script.len(),
            false => script.len().min(at + FURTHER_SLOTS),
        };
        (script.follow(&mut reopened, end)).map_err(|it| self.blame("kill", it, self.fault))
    }

    /// A store that is dropped may write out what a kill would have lost.
    fn stop(&self, instance: Instance) -> Result<Instance, ConformanceError> {
        let mut reopened = self.reopen(instance.stop(), "stop")?;
        let compared = self.script.compare_state(&mut reopened, Queries::Asked);
        compared.map_err(|difference| self.blame("stop", difference, self.fault))?;
        Ok(reopened)
    }

    fn reopen(&self, dir: TempDir, how: &str) -> Result<Instance, ConformanceError> {
        let (synced, at) = (*self.slots.start(), *self.slots.end());
        let blame =
            |detail, fault| self.blame(how, self.script.difference_before(at, detail), fault);
        let instance = Instance::open(self.script.application, dir)
            .map_err(|error| blame(error.to_string(), ConformanceFault::WrongProgress))?;
        let held = instance.applied;
        if held < synced {
            let detail = format!("it held {held} slots, although {synced} were synced");
            return Err(blame(detail, ConformanceFault::LostCommit));
        }
        if held > at {
            let detail = format!("it held {held} slots, although only {at} were applied");
            return Err(blame(detail, ConformanceFault::WrongProgress));
        }
        Ok(instance)
    }

    fn blame(&self, how: &str, found: Difference, fault: ConformanceFault) -> ConformanceError {
        (found.after(format_args!("a {how} {}", self.moment))).blame(fault)
    }
}

/// The crashes that can follow `slot`, each with the commit that comes before it.
fn crashes_behind<'a>(
    script: &'a Script<'a>,
    slot: usize,
    commit: impl Fn(usize) -> Option<Durability>,
) -> impl Iterator<Item = (Option<Durability>, Crash<'a>)> {
    let is_synced = |slot: &usize| commit(*slot) == Some(Durability::Synced);
    let earlier = (0..slot).rfind(is_synced).map_or(0, |synced| synced + 1);
    let commits = [None].into_iter().chain(commit(slot).map(Some));
    commits.map(move |commit| {
        let (synced, moment) = match commit {
            None => (earlier, "between two commits"),
            Some(Durability::Lazy) => (earlier, "behind a lazy commit"),
            Some(Durability::Synced) => (slot + 1, "behind a synced commit"),
        };
        let crash = Crash {
            script,
            slots: synced..=slot + 1,
            moment,
            fault: ConformanceFault::TornCommit,
        };
        (commit, crash)
    })
}

fn check_kills(
    script: &Script<'_>,
    commit: impl Fn(usize) -> Option<Durability> + Copy,
) -> Result<(), ConformanceError> {
    let mut instance = script.start()?;
    for slot in 0..script.len() {
        let replayed = script.replay(&mut instance, slot + 1, |_| None, Queries::Asked);
        replayed.map_err(|difference| difference.blame(ConformanceFault::CommitDependence))?;
        for (commit, crash) in crashes_behind(script, slot, commit) {
            let committed = commit.map_or(Ok(()), |it| instance.commit(it));
            committed.map_err(|error| script.failure_before(slot + 1, error))?;
            crash.kill(&instance)?;
        }
    }
    Ok(())
}

/// One directory goes through all the stops, so a reopened store's commits are checked too.
fn check_stops(
    script: &Script<'_>,
    commit: impl Fn(usize) -> Option<Durability> + Copy,
) -> Result<(), ConformanceError> {
    let mut instance = script.start()?;
    for slot in 0..script.len() {
        for (last, crash) in crashes_behind(script, slot, commit) {
            let commit = |at| if at == slot { last } else { commit(at) };
            let replayed = script.replay(&mut instance, slot + 1, commit, Queries::Asked);
            replayed.map_err(|it| it.after("a restart").blame(ConformanceFault::TornCommit))?;
            instance = crash.stop(instance)?;
        }
    }
    Ok(())
}

/// Crashes a state of `old` slots while it takes a snapshot of `new`.
fn check_installation(script: &Script<'_>, old: usize, new: usize) -> Result<(), ConformanceError> {
    let failed = |error| script.failure_before(new, error);
    let synced_at = |end: usize| {
        let mut instance = script.start()?;
        let commit = |slot| (slot + 1 == end).then_some(Durability::Synced);
        let replayed = script.replay(&mut instance, end, commit, Queries::Asked);
        replayed.map_err(|difference| difference.blame(ConformanceFault::CommitDependence))?;
        Ok(instance)
    };
    let crash = |instance: Instance, moment| {
        let crash = Crash {
            script,
            slots: instance.applied..=instance.applied,
            moment,
            fault: ConformanceFault::TornRestore,
        };
        crash.kill(&instance)?;
        crash.stop(instance).map(drop)
    };
    let image = synced_at(new)?.image().map_err(failed)?;

    // The machine's own bytes come last.
    let missing = successors(Some(1), |bytes| Some(bytes * 8));
    for missing in missing.take_while(|&bytes| bytes < image.bytes.len()) {
        let mut instance = synced_at(old)?;
        // If it succeeds without those bytes, it must have the whole new state.
        let moment = match instance.install(new, cut_short(&image, missing)) {
            Ok(()) => "behind a `restore` that hid its reader's failure",
            Err(_) => "behind a `restore` whose reader failed",
        };
        crash(instance, moment)?;
    }
    let mut instance = synced_at(old)?;
    instance.install_uncommitted(&image).map_err(failed)?;
    crash(instance, "between `restore` and its commit")?;
    let mut instance = synced_at(old)?;
    instance.install(new, image.reader()).map_err(failed)?;
    crash(instance, "behind an installation")
}

fn cut_short(image: &Image, missing: usize) -> impl Read + Send + 'static {
    struct Failing;

    impl Read for Failing {
        fn read(&mut self, _: &mut [u8]) -> io::Result<usize> {
            Err(io::Error::other("the check has cut the snapshot short"))
        }
    }

    (image.reader().take((image.bytes.len() - missing) as u64)).chain(Failing)
}
