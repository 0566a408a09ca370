mod leases;
mod sum;

use std::time::Duration;

use crate::ConformanceFault::*;
use crate::{ConformanceError, ConformanceFault, Harness, Serde, check_machine};
use leases::{Command, Flaw, Leases};
use sum::{Lenient, Sum};

fn take(name: &str, seconds: u64) -> Command {
    Command::Take(name.into(), seconds)
}

fn check(flaw: Flaw) -> Result<(), ConformanceError> {
    let release = Command::Release("a".into());
    let commands = [take("a", 9), take("b", 5), release, take("b", 7)];
    check_machine(move |shard| Leases::open(shard, flaw), commands, [()])
}

#[track_caller]
fn assert_found(flaw: Flaw, fault: ConformanceFault, words: &str) {
    let error = check(flaw).unwrap_err();
    let is_right = error.fault() == fault && error.to_string().contains(words);
    assert!(is_right, "{flaw:?}: {error:?}");
}

fn check_sum<C: sum::Plain>(flaw: sum::Flaw) -> Result<(), ConformanceFault> {
    check_machine(move |_| Ok(Sum::<C>::new(flaw)), [3, 400, 5], [0]).map_err(|it| it.fault())
}

#[test]
fn sound_machines_pass() {
    check(Flaw::None).unwrap();
    check_sum::<Serde>(sum::Flaw::None).unwrap();
    check_machine(|_| Ok(Sum::<Serde>::new(sum::Flaw::None)), [0; 0], [0; 0]).unwrap();
}

#[test]
fn data_committed_apart_from_the_progress_is_found() {
    assert_found(Flaw::CommitsInApply, TornCommit, "after a kill");
    assert_found(Flaw::CommitsLazilyInApply, TornCommit, "after a stop");
}

#[test]
fn wrong_progress_records_are_found() {
    assert_found(Flaw::DropsRecords, WrongProgress, "sessions");
    assert_found(Flaw::KeepsRemovedRecords, WrongProgress, "cannot be used");
}

#[test]
fn a_commit_that_does_not_sync_is_found() {
    assert_found(Flaw::NeverSyncs, LostCommit, "behind a synced commit");
}

#[test]
fn a_restore_that_merges_is_found() {
    assert_found(Flaw::RestoreMerges, MergingRestore, "from a snapshot");
}

#[test]
fn a_restore_that_takes_effect_early_is_found() {
    assert_found(Flaw::RestoreCommits, TornRestore, "between `restore` and");
    assert_found(
        Flaw::RestoreCommitsItsClearing,
        TornRestore,
        "reader failed",
    );
}

#[test]
fn a_query_that_misses_uncommitted_writes_is_found() {
    assert_found(Flaw::QueriesOnlyCommitted, CommitDependence, "query 0");
}

#[test]
fn nondeterministic_events_are_found() {
    assert_found(
        Flaw::NumbersEventsGlobally,
        Nondeterminism,
        "command 0: it emitted",
    );
}

#[test]
fn wrong_snapshots_are_found() {
    assert_found(
        Flaw::SnapshotOmitsOne,
        IncompleteSnapshot,
        "from a snapshot",
    );
    assert_eq!(
        check_sum::<Serde>(sum::Flaw::SharesItsSnapshot),
        Err(UnfrozenSnapshot)
    );
}

#[test]
fn failures_are_reported() {
    assert_found(Flaw::FailsOnRelease, Failure, "failed at command 2");
    assert_eq!(check_sum::<Serde>(sum::Flaw::QueryFails), Err(Failure));
}

#[test]
fn malformed_bytes_that_apply_are_found() {
    assert_eq!(check_sum::<Lenient>(sum::Flaw::None), Err(MalformedCommand));
}

#[test]
fn a_command_above_the_version_is_found() {
    let commands = [take("a", 1), Command::Steal];
    let error = check_machine(|it| Leases::open(it, Flaw::None), commands, [()]).unwrap_err();
    assert_eq!((error.fault(), error.command()), (FutureCommand, Some(1)));
}

#[test]
fn a_harness_shows_replies_events_and_deadlines() {
    let mut leases = Harness::new(|shard| Leases::open(shard, Flaw::None)).unwrap();
    assert!(!leases.apply(&take("b", 5)).unwrap());
    assert!(!leases.apply(&take("a", 9)).unwrap());
    assert_eq!(leases.take_events(), ["b taken", "a taken"]);
    let mut leases = leases.restart().unwrap();
    leases.advance(Duration::from_secs(4)).unwrap();
    assert_eq!(leases.query(&()).unwrap().len(), 2);
    leases.advance(Duration::from_secs(60)).unwrap();
    assert_eq!(leases.take_events(), ["b expired", "a expired"]);
    assert_eq!(leases.query(&()).unwrap(), []);
}

#[test]
fn a_harness_refuses_a_new_command_until_its_upgrade() {
    let mut leases = Harness::at_version(1, |shard| Leases::open(shard, Flaw::None)).unwrap();
    leases.apply(&take("a", 9)).unwrap();
    let release = Command::Release("a".into());
    let error = leases.apply(&release).unwrap_err();
    assert!(error.to_string().contains("too new"), "{error}");
    leases.upgrade().unwrap();
    assert!(leases.apply(&release).unwrap());
}

#[test]
fn a_harness_restarts_a_state_in_memory_from_a_snapshot() {
    let mut sum = Harness::new(|_| Ok(Sum::<Serde>::new(sum::Flaw::None))).unwrap();
    sum.apply(&7).unwrap();
    assert_eq!(sum.restart().unwrap().apply(&1).unwrap(), 7);
}
