//! A tiny version of each experiment. They check what a report holds, and never how fast it was.
//!
//! Those on the namespace testbed need root: `cargo test --workspace --test experiment -- --ignored`.

mod failover;
mod links;

use std::fs;
use std::path::Path;
use std::process::Command;
use std::sync::Mutex;

use baton_loadgen::testbed::scratch_dir;
use serde_json::Value;

/// Each test runs whole clusters, and a few of them are enough for any machine.
static TURN: Mutex<()> = Mutex::new(());

const LAG: &str = "lag --sizes 200kB,2MB --runs 2 --rate 2000 --nodes 3 --quiet 300ms";
const SWEEP: &str = "sweep --rates 500,2000 --value-sizes 8,1KiB --nodes 3 --duration 300ms";

/// Runs an experiment with its report in `out`, and returns its exit status and standard error.
fn run(arguments: &str, out: &Path) -> (Option<i32>, String) {
    let dir = scratch_dir(None).unwrap();
    let mut command = Command::new(env!("CARGO_BIN_EXE_baton-loadgen"));
    command.arg("experiment").args(arguments.split(' '));
    command.arg("--out").arg(out).arg("--dir").arg(dir.path());
    let output = command.output().unwrap();
    assert_eq!(dir.path().read_dir().unwrap().count(), 0);
    (
        output.status.code(),
        String::from_utf8(output.stderr).unwrap(),
    )
}

/// The same as [`report_on_defaults`], with a coordinator that stays put on a busy machine.
fn report(arguments: &str, network: &str) -> Value {
    report_on_defaults(
        &format!("{arguments} --set election.suspicion=fixed"),
        network,
    )
}

/// The JSON of an experiment that succeeds, checked for what every report holds.
fn report_on_defaults(arguments: &str, network: &str) -> Value {
    let _turn = TURN.lock();
    let out = tempfile::tempdir().unwrap();
    let (status, stderr) = run(&format!("{arguments} --network {network}"), out.path());
    assert_eq!(status, Some(0), "{stderr}");
    assert!(stderr.contains("expect about"), "{stderr}");
    let stem = out.path().join(arguments.split(' ').next().unwrap());
    let read = |extension| fs::read_to_string(stem.with_extension(extension)).unwrap();
    let (report, page): (Value, _) = (serde_json::from_str(&read("json")).unwrap(), read("html"));

    assert!(read("svg").starts_with("<svg"));
    assert_eq!(page.matches("<svg").count(), list(&report["figures"]).len());
    assert_eq!(
        page.matches("class=target").count(),
        list(&report["targets"]).len()
    );
    for fetches in ["<script", "<link", "src=", "href=", "url(", "@import"] {
        assert!(!page.contains(fetches), "{fetches}");
    }
    assert!(number(&report["machine"]["cores"]) > 0.0);
    assert!(list(&report["settings"]).len() >= 2);
    for row in rows(&report, 0) {
        let quiet = row.get("pause_without_fault_ms");
        assert!(quiet.unwrap_or(&row["longest_pause_ms"]).is_number());
    }
    report
}

#[track_caller]
fn list(value: &Value) -> &[Value] {
    value.as_array().unwrap()
}

#[track_caller]
fn number(value: &Value) -> f64 {
    value.as_f64().unwrap()
}

fn rows(report: &Value, table: usize) -> &[Value] {
    list(&report["tables"][table]["rows"])
}

fn judged(report: &Value) -> usize {
    let targets = list(&report["targets"]).iter();
    targets.filter(|it| it["verdict"] != "not_measured").count()
}

fn check_paper(report: &Value, means: &[f64]) {
    let cells = rows(report, 0).iter();
    assert_eq!(
        Vec::from_iter(cells.map(|it| number(&it["paper_mean_per_s"]))),
        means
    );
    assert_eq!(judged(report), means.len());
    for panel in list(&report["figures"][0]["panels"]) {
        assert!(!list(&panel["lines"][0]["points"]).is_empty());
    }
    for run in rows(report, 1) {
        assert!(number(&run["pause_at_re_election_ms"]) > 0.0, "{run}");
        assert_eq!(run["errors"], 0);
    }
}

fn check_lag(report: &Value) {
    let repeats = rows(report, 0).iter().filter(|it| it["run"] == 2);
    assert_eq!(
        Vec::from_iter(repeats.map(|it| &it["validation"])),
        ["seamless"; 4]
    );
    assert_eq!(rows(report, 0).len(), 12);
    for run in rows(report, 0) {
        assert!(number(&run["start_to_election_ms"]) >= 0.0);
        assert!(number(&run["pause_at_re_election_ms"]) > 0.0);
        if run["by"] == "snapshot" {
            let [transferred, lag] = ["transferred_bytes", "lag_bytes"].map(|it| number(&run[it]));
            assert!(transferred >= lag, "{run}");
        }
        assert_eq!(run["errors"], 0);
    }
    let targets = list(&report["targets"]).iter();
    let at_1_gb = Vec::from_iter(targets.filter(|it| it["claim"].to_string().contains("1 GB")));
    assert_eq!(at_1_gb.len(), 4);
    assert!(at_1_gb.iter().all(|it| it["verdict"] == "not_measured"));
    let marks = report["figures"][0]["panels"][1]["marks"].to_string();
    assert!(marks.contains("node 1 starts") && marks.contains("node 1 is elected"));
}

#[test]
fn nfd_is_set_beside_the_paper() {
    let report = report("nfd --runs 2 --shorten 100", "loopback");
    check_paper(&report, &[917.5, 993.4]);
    assert_eq!(rows(&report, 1).len(), 4);
    for cell in rows(&report, 0) {
        assert_eq!(
            (&cell["runs"], &cell["paper_runs"]),
            (&2.into(), &20.into())
        );
    }
}

#[test]
fn sfd_says_that_loopback_has_no_partitions() {
    let report = report("sfd --runs 1 --shorten 100", "loopback");
    check_paper(&report, &[912.39, 992.97]);
    assert!(report["notes"].to_string().contains("SIGSTOP"));
}

#[test]
fn members_grow_to_five_and_shrink_to_three_without_an_error() {
    let report = report("members --rate 1000 --quiet 100ms", "loopback");
    let voters = rows(&report, 0).iter().map(|it| number(&it["voters"]));
    assert_eq!(Vec::from_iter(voters), [4., 5., 4., 3., 3., 3., 3., 3.]);
    assert_eq!(judged(&report), 2);
    assert_eq!(rows(&report, 1)[0]["errors"], 0);
    let marks = report["figures"][0]["panels"][0]["marks"].to_string();
    for step in ["add 5", "remove 1", "replace 4", "restart 3"] {
        assert!(marks.contains(step), "{marks}");
    }
}

#[test]
fn every_fault_in_a_file_is_noticed_and_healed_without_an_error() {
    let arguments = "heal --rate 500 --table 1MB --quiet 100ms --set log.snapshot_bytes=4MB \
                     --set healing.scrub_pause=100ms --set healing.scrub_rate=16MiB/s";
    let report = report(arguments, "loopback");
    assert_eq!((rows(&report, 0).len(), judged(&report)), (7, 2));
    let panel = &report["figures"][0]["panels"][0];
    for (step, mark) in rows(&report, 0).iter().zip(list(&panel["marks"])) {
        assert!(number(&step["time_to_notice_ms"]) > 0.0, "{step}");
        assert!(number(&step["time_to_heal_ms"]) > 0.0, "{step}");
        assert_eq!(
            (&step["errors"], &step["step"]),
            (&0.into(), &mark["label"])
        );
    }
    assert!(number(&rows(&report, 0)[6]["fetched_bytes"]) >= 1e6);
    let repair = list(&panel["lines"][1]["points"]).iter();
    assert_eq!(repair.filter(|point| point[1].is_null()).count(), 7);
}

#[test]
fn lag_goes_by_log_and_by_snapshot() {
    check_lag(&report(LAG, "loopback"));
}

#[test]
fn the_storm_reaches_a_node_that_stays_behind() {
    let arguments = "storm --rate 2000 --duration 1s --quiet 300ms --lag 20MB";
    let report = report(arguments, "loopback");
    assert_eq!((rows(&report, 0).len(), judged(&report)), (2, 3));
    let moves = rows(&report, 1).iter();
    let moves = moves.filter(|it| it["validation"] == "seamless" && it["to_node"] == 5);
    let lags = Vec::from_iter(moves.map(|it| number(&it["slots_behind"])));
    assert!(
        !lags.is_empty() && lags.iter().all(|&it| it > 128.0),
        "{lags:?}"
    );
    assert!(rows(&report, 0).iter().all(|it| it["errors"] == 0));
}

#[test]
fn a_sweep_on_loopback_claims_nothing_of_links() {
    let report = report(SWEEP, "loopback");
    assert_eq!((rows(&report, 0).len(), judged(&report)), (4, 0));
    assert!(
        rows(&report, 0)
            .iter()
            .all(|it| it["link_allows_per_s"].is_null())
    );
}

#[test]
fn snapshots_are_taken_and_the_log_is_measured() {
    let arguments = "snapshots --keys 5000 --rate 10000 --quiet 300ms --set log.snapshot_bytes=1MB";
    let report = report(arguments, "loopback");
    let [_, growth, snapshot, flood] = rows(&report, 0) else {
        panic!("{report}")
    };
    assert!(number(&growth["writes"]) >= 5000.0 && number(&flood["writes"]) >= 50_000.0);
    assert!(number(&flood["largest_log_bytes"]) > 0.0);
    assert!(number(&snapshot["longest_turn_so_far_ms"]) > 0.0);
    for figure in ["memory_bytes", "disk_bytes", "restart_ms"] {
        assert!((0..2).all(|when| number(&rows(&report, 1)[when][figure]) > 0.0));
    }
    assert!(report["settings"].to_string().contains("1MB"));
}

#[test]
fn overload_is_set_against_the_peak_of_its_round() {
    let arguments = "overload --value-sizes 16KiB --clients 2 --rounds 2 --duration 600ms";
    let report = report(arguments, "loopback");
    assert_eq!(rows(&report, 0).len(), 2);
    for round in rows(&report, 0) {
        let [peak, overload] = ["peak_per_s", "under_overload_per_s"].map(|it| number(&round[it]));
        let kept = (peak > 0.0).then(|| (100.0 * overload / peak).round());
        assert_eq!(round["kept_percent"].as_f64().map(f64::round), kept);
        assert_eq!(round["errors"], 0);
    }
    assert!(number(&rows(&report, 1)[0]["memory_bytes"]) > 0.0);
}

#[test]
fn bad_options_are_refused() {
    let out = tempfile::tempdir().unwrap();
    for (arguments, words) in [
        ("lag --budget 0B/s", "--budget must be above zero"),
        ("lag --sizes 1", "from 100kB"),
        ("sweep --nodes 4", "3, 5 or 7"),
        ("sweep --link 250MB", "such as 500kbit"),
        ("sweep --link 0Mbit", "from 100kbit"),
        (
            "lag --link 1Gbit --network loopback",
            "--link needs --network namespaces",
        ),
        ("relay --network loopback", "needs --network namespaces"),
        ("failover --measures idle", "idle-connected"),
        ("suspicion --set election.suspicion=fixed", "itself"),
        ("nfd --runs 0", "--runs"),
        ("storm --set timeout", "TABLE.KEY=VALUE"),
        (
            "failover --network loopback --set election.timout=1s",
            "did you mean `timeout`",
        ),
    ] {
        let (status, stderr) = run(arguments, out.path());
        assert!(status == Some(2) && stderr.contains(words), "{stderr}");
    }
    let file = tempfile::NamedTempFile::new().unwrap();
    let (status, stderr) = run("failover --network loopback", file.path());
    assert!(
        status == Some(1) && stderr.contains("see --out"),
        "{stderr}"
    );
}

#[test]
fn a_run_that_fails_is_reported_with_its_logs() {
    let _turn = TURN.lock();
    let out = tempfile::tempdir().unwrap();
    // With no log retained, the node cannot catch up in the way that it is meant to.
    let arguments = "lag --sizes 30MB --modes log --validations seamless --rate 500 --nodes 3 \
                     --runs 1 --quiet 300ms --network loopback --set log.snapshot_bytes=1MB \
                     --set log.retain_bytes=0 --set election.suspicion=fixed";
    let (status, stderr) = run(arguments, out.path());
    assert_eq!(status, Some(1), "{stderr}");
    let page = fs::read_to_string(out.path().join("lag.html")).unwrap();
    assert!(page.contains("was to catch up by log") && !page.contains("verdict met"));
    assert_eq!(out.path().join("lag-logs").read_dir().unwrap().count(), 1);
}

#[test]
#[ignore = "needs root"]
fn both_faultloads_run_side_by_side_in_namespaces() {
    let report = report("paper --runs 1 --shorten 50", "namespaces");
    check_paper(&report, &[917.5, 993.4, 912.39, 992.97]);
    assert!(!report["notes"].to_string().contains("loopback"));
}

#[test]
#[ignore = "needs root"]
fn lag_runs_in_namespaces() {
    check_lag(&report(LAG, "namespaces"));
}

#[test]
#[ignore = "needs root"]
fn a_sweep_in_namespaces_knows_its_link() {
    let report = report(SWEEP, "namespaces");
    let cell = &rows(&report, 0)[3];
    assert_eq!(number(&cell["link_allows_per_s"]).round(), 57_922.0);
    assert!(number(&cell["link_use_percent"]) > 0.0);
}
