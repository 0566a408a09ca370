//! The checker on made-up histories, and `verify` on real processes.

use std::fs;
use std::path::{Path, PathBuf};
use std::process::{Child, Command, Stdio};
use std::time::Duration;

use baton_engine::{Batch, Client, Cluster, ShardId, table};
use baton_loadgen::interrupt::{Probe, wait_for};
use baton_loadgen::testbed::{PATIENCE, scratch_dir};
use baton_loadgen::verify::checker::{Verdict, check};
use baton_loadgen::verify::history::Ending::{Acknowledged, Applied, NotApplied, Unknown};
use baton_loadgen::verify::history::Request::{Add, CompareAndSet, Read, Write};
use baton_loadgen::verify::history::{Answer, Ending, Record, Request};
use rustix::process::{Pid, Signal, kill_process};
use serde_json::Value;
use tempfile::TempDir;

type Times = std::ops::Range<i64>;

fn op(client: u32, times: Times, request: Request, ending: Ending) -> Record {
    Record {
        client,
        called: times.start,
        ended: times.end,
        request,
        ending,
        error: None,
    }
}

fn write(client: u32, times: Times, value: i64) -> Record {
    op(client, times, Write(value), Acknowledged(Answer::Done))
}

fn read(times: Times, value: impl Into<Option<i64>>) -> Record {
    op(9, times, Read, Acknowledged(Answer::Value(value.into())))
}

fn add(client: u32, times: Times, amount: i64, sum: i64) -> Record {
    op(client, times, Add(amount), Acknowledged(Answer::Sum(sum)))
}

fn swap(client: u32, times: Times, from: i64, to: i64, swapped: bool) -> Record {
    let ending = Acknowledged(Answer::Swapped(swapped));
    op(client, times, CompareAndSet(Some(from), to), ending)
}

#[track_caller]
fn rejects(history: &[Record]) {
    assert_eq!(check(history, PATIENCE), Verdict::Violation);
}

#[track_caller]
fn accepts(history: &[Record]) {
    assert_eq!(check(history, PATIENCE), Verdict::Linearizable);
}

#[test]
fn a_stale_read_is_rejected() {
    rejects(&[write(0, 0..1, 1), write(1, 2..3, 2), read(4..5, 1)]);
    accepts(&[write(0, 0..1, 1), write(1, 2..5, 2), read(4..6, 1)]);
    rejects(&[write(0, 0..9, 1), read(1..2, 1), read(3..4, None)]);
    accepts(&[write(0, 0..9, 1), read(1..4, 1), read(3..5, None)]);
}

#[test]
fn a_lost_write_is_rejected() {
    rejects(&[write(0, 0..1, 1), read(2..3, None)]);
    rejects(&[add(0, 0..1, 5, 5), add(1, 2..3, 7, 7)]);
    rejects(&[op(0, 0..1, Write(1), Applied), read(2..3, None)]);
    accepts(&[op(0, 0..1, Write(1), Applied), read(2..3, 1)]);
}

#[test]
fn an_add_that_is_applied_twice_is_rejected() {
    rejects(&[add(0, 0..1, 5, 5), read(2..3, 10)]);
    rejects(&[op(0, 0..1, Add(5), Unknown), read(2..3, 5), read(4..5, 10)]);
    accepts(&[add(0, 0..3, 5, 12), add(1, 1..4, 7, 7), read(5..6, 12)]);
}

#[test]
fn a_write_that_was_not_applied_must_not_show() {
    rejects(&[op(0, 0..1, Write(1), NotApplied), read(2..3, 1)]);
    rejects(&[op(0, 0..1, Add(5), NotApplied), add(1, 2..3, 7, 12)]);
    accepts(&[op(0, 0..1, Write(1), NotApplied), read(2..3, None)]);
}

#[test]
fn an_unknown_write_shows_late_or_never_but_not_early() {
    let unknown = || op(0, 2..3, Write(1), Unknown);
    accepts(&[unknown(), read(4..5, None)]);
    accepts(&[unknown(), write(1, 4..5, 2), read(6..7, 2), read(8..9, 1)]);
    accepts(&[write(1, 0..1, 2), unknown(), swap(1, 4..5, 2, 3, false)]);
    rejects(&[read(0..1, 1), unknown()]);
    rejects(&[unknown(), read(4..5, 1), read(6..7, None)]);
}

#[test]
fn exactly_one_of_two_swaps_wins() {
    let race = |first, second| {
        let swaps = [swap(1, 2..5, 1, 2, first), swap(2, 3..6, 1, 3, second)];
        [&[write(0, 0..1, 1)], &swaps[..]].concat()
    };
    rejects(&race(true, true));
    rejects(&race(false, false));
    accepts(&race(false, true));
}

#[test]
fn the_writes_of_one_client_keep_their_order() {
    rejects(&[write(0, 0..3, 1), write(0, 1..4, 2), read(5..6, 1)]);
    accepts(&[write(0, 0..3, 1), write(1, 1..4, 2), read(5..6, 1)]);
    let unknown = |times, amount| op(0, times, Add(amount), Unknown);
    rejects(&[unknown(0..1, 5), add(0, 2..3, 7, 7), read(4..5, 12)]);
    accepts(&[unknown(0..1, 5), unknown(2..3, 7), read(4..5, 7)]);
    // A read is not ordered with its client's pending writes.
    accepts(&[write(9, 0..3, 1), read(1..4, None)]);
}

#[test]
fn a_strange_answer_is_rejected() {
    let strange = Acknowledged(Answer::Strange("[07, 00]".into()));
    rejects(&[op(0, 0..1, Write(1), strange)]);
}

#[test]
fn a_search_that_runs_out_of_time_is_undecided() {
    // No subset of even amounts has an odd sum, and there are 2^60 to try.
    let open = (0..60).map(|client| op(client, 0..1, Add(2), Unknown));
    let history = Vec::from_iter(open.chain([read(2..3, 1)]));
    let verdict = check(&history, Duration::from_millis(20));
    assert_eq!(verdict, Verdict::Undecided);
}

/// A `verify` under way, in a directory of its own.
struct Verify {
    child: Child,
    parent: TempDir,
}

impl Verify {
    fn start(arguments: &str) -> Self {
        let parent = scratch_dir(None).unwrap();
        let mut command = Command::new(env!("CARGO_BIN_EXE_baton-loadgen"));
        command.args(["verify", "--json", "--dir"]);
        command.arg(parent.path()).args(arguments.split(' '));
        let child = command.stdout(Stdio::piped()).spawn().unwrap();
        Self { child, parent }
    }

    fn dirs(&self) -> Vec<PathBuf> {
        let entries = fs::read_dir(self.parent.path()).unwrap();
        entries.map(|entry| entry.unwrap().path()).collect()
    }

    /// Waits for the first fault, and returns the run's directory.
    fn under_way(&self) -> PathBuf {
        let has_faults = |dir: &PathBuf| is_filled(&dir.join("faults.log"));
        let probe = || {
            let dir = self.dirs().into_iter().find(has_faults);
            Ok(dir.map_or_else(|| Probe::Pending("none yet".into()), Probe::Ready))
        };
        wait_for("a fault", 3 * PATIENCE, probe).unwrap()
    }

    /// Repeats `meanwhile` until the run ends, and returns its summary.
    fn expect_exit(&mut self, code: i32, mut meanwhile: impl FnMut()) -> Value {
        let probe = || {
            meanwhile();
            let status = self.child.try_wait()?;
            Ok(status.map_or_else(|| Probe::Pending("it runs".into()), Probe::Ready))
        };
        let status = wait_for("the end", 5 * PATIENCE, probe).unwrap();
        let summary = serde_json::from_reader(self.child.stdout.take().unwrap());
        let summary: Value = summary.unwrap_or_default();
        // The evidence of a failure that no test caused is worth keeping.
        (self.parent).disable_cleanup(status.code() != Some(code));
        assert_eq!(status.code(), Some(code), "{summary:#}");
        assert_eq!(nodes_under(self.parent.path()), []);
        summary
    }
}

impl Drop for Verify {
    fn drop(&mut self) {
        let _ = self.child.kill();
        let _ = self.child.wait();
    }
}

fn is_filled(file: &Path) -> bool {
    fs::metadata(file).is_ok_and(|it| it.len() > 0)
}

/// The live nodes whose cluster file lies under `dir`.
fn nodes_under(dir: &Path) -> Vec<Pid> {
    let node = |entry: fs::DirEntry| {
        let line = fs::read_to_string(entry.path().join("cmdline")).ok()?;
        let is_ours = line.contains("\0serve\0") && line.contains(dir.to_str()?);
        Pid::from_raw(entry.file_name().to_str()?.parse().ok()?).filter(|_| is_ours)
    };
    let entries = fs::read_dir("/proc").unwrap().flatten();
    entries.filter_map(node).collect()
}

fn passes(arguments: &str) -> Value {
    let mut verify = Verify::start(arguments);
    let summary = verify.expect_exit(0, || ());
    assert_eq!(summary["passed"], true);
    assert!(summary["operations"]["acknowledged"].as_u64() > Some(0));
    assert!(summary["redis_operations"]["acknowledged"].as_u64() > Some(0));
    assert!(!summary["faults"].as_object().unwrap().is_empty());
    assert!(verify.dirs().is_empty());
    summary
}

/// A round has at least one fault, however short it is.
fn one_fault(kind: &str) -> Value {
    passes(&format!(
        "--seed 4 --nodes 3 --shards 2 --rate 100 --duration 2s --faults {kind}"
    ))
}

#[test]
fn a_short_run_passes_and_leaves_nothing() {
    let summary = passes("--seed 1 --nodes 3 --duration 10s --round 4s");
    assert!(summary["activations"].as_u64() > Some(0));
}

#[test]
fn membership_faults_are_done_and_counted() {
    assert!(one_fault("replace")["membership"]["changes"].as_u64() > Some(0));
}

#[test]
fn faults_in_files_are_noticed_and_healed() {
    let kinds = "damage-stopped damage-idle damage-two lose-tail roll-back wipe";
    for kind in kinds.split(' ') {
        let summary = one_fault(kind);
        let parts = summary["healing"]["faults"][kind].as_object();
        let healed = parts.into_iter().flatten().map(|(_, it)| &it["healed"]);
        assert!(
            healed.filter_map(Value::as_u64).sum::<u64>() > 0,
            "{summary:#}"
        );
    }
}

#[test]
#[ignore = "needs root"]
fn a_run_with_cut_links_passes() {
    let summary = passes("--seed 2 --network namespaces --duration 60s");
    let mut kinds = summary["faults"].as_object().unwrap().keys();
    assert!(kinds.any(|kind| kind.starts_with("cut")), "{summary:#}");
}

const ENDLESS: &str = "--seed 3 --nodes 3 --shards 1 --rate 50 --duration 1h --round 1s";

/// Writes to a run's keys behind its back, and waits for it to fail.
fn spoilt_run() -> (Verify, Value) {
    let mut verify = Verify::start(ENDLESS);
    let dir = verify.under_way();
    let cluster = Cluster::load(dir.join("cluster.toml")).unwrap();
    let client = Client::builder(&cluster).timeout(PATIENCE).build().unwrap();
    // One batch spoils the keys of this round, and of many to come.
    let mut batch = Batch::new();
    for number in 1..1000 {
        let key = format!("verify-{number}").into_bytes();
        let (key, value) = (&key[..], b"-1");
        batch.push(&table::Command::Set { key, value }.to_vec());
    }
    let _reply = client.write_batch(ShardId::new(0), &mut batch);
    let summary = verify.expect_exit(1, || ());
    (verify, summary)
}

#[test]
fn a_write_from_outside_the_history_fails_the_run_and_keeps_the_evidence() {
    // A write that lands between two replicas' digests fails the run for that reason instead.
    let hit_digests = |summary: &Value| summary["failure"].to_string().contains("differ");
    let mut runs = (0..3).map(|_| spoilt_run());
    let (verify, summary) = runs.find(|(_, summary)| !hit_digests(summary)).unwrap();
    let dir = verify.dirs().remove(0);
    let failure = summary["failure"].as_str().unwrap();
    assert!(failure.contains("is not linearizable"), "{failure}");
    assert_eq!(summary["evidence"], dir.to_str().unwrap());
    assert!(summary["repeat"].as_str().unwrap().contains("--seed 3"));
    for file in ["history.jsonl", "history.html", "faults.log", "node-1.log"] {
        assert!(is_filled(&dir.join(file)), "{file}");
    }
}

#[test]
fn a_node_that_ends_by_itself_fails_the_run() {
    let mut verify = Verify::start(ENDLESS);
    let dir = verify.under_way();
    let summary = verify.expect_exit(1, || {
        for node in nodes_under(&dir) {
            let _ = kill_process(node, Signal::KILL);
        }
    });
    let failure = summary["failure"].as_str().unwrap();
    assert!(failure.contains("SIGKILL"), "{failure}");
    assert!(is_filled(&dir.join("summary.json")));
}

#[test]
fn ctrl_c_leaves_nothing() {
    let mut verify = Verify::start(ENDLESS);
    verify.under_way();
    kill_process(Pid::from_child(&verify.child), Signal::INT).unwrap();
    verify.expect_exit(1, || ());
    assert!(verify.dirs().is_empty());
}

#[test]
fn wrong_options_are_refused() {
    for arguments in [
        "--nodes 4",
        "--round 1h",
        "--rate 0",
        "--detector best",
        "--faults fire",
        "--faults isolate",
    ] {
        let mut verify = Verify::start(arguments);
        verify.expect_exit(2, || ());
        assert!(verify.dirs().is_empty());
    }
}
