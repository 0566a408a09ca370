//! The experiments on suspicion.

use serde_json::Value;

use super::{judged, number, report_on_defaults, rows};

const SHORT: &str = "--faults 1 --rate 500 --nodes 3 --calm 50ms";

fn check_pauses(report: &Value) {
    assert_eq!((rows(report, 0).len(), rows(report, 1).len()), (3, 12));
    assert_eq!(judged(report), 15);
    for run in rows(report, 0).iter().chain(rows(report, 1)) {
        assert_eq!((&run["faults"], &run["errors"]), (&1.into(), &0.into()));
        assert!(number(&run["median_pause_ms"]) > 0.0, "{run}");
    }
}

#[test]
fn every_fault_is_measured_for_every_client_and_missing_peers_are_named() {
    let empty = tempfile::tempdir().unwrap();
    let arguments = format!("failover {SHORT} --peers-dir {}", empty.path().display());
    let report = report_on_defaults(&arguments, "loopback");
    check_pauses(&report);
    for command in [".ci/peers etcd", ".ci/peers openraft"] {
        assert!(report["notes"].to_string().contains(command));
    }
}

#[test]
fn faults_and_measures_can_be_chosen() {
    let arguments = "failover --faults 2 --rate 500 --nodes 3 --calm 50ms --systems baton \
                     --kinds crash --measures other --set election.suspicion=fixed";
    let report = report_on_defaults(arguments, "loopback");
    let [run] = rows(&report, 0) else {
        panic!("{report}")
    };
    assert_eq!(
        (&run["fault"], &run["faults"]),
        (&"kill -9".into(), &2.into())
    );
    assert_eq!(judged(&report), 1);
}

#[test]
fn both_kinds_of_suspicion_run_beside_a_busy_core() {
    let arguments = "suspicion --rounds 1 --rate 2000 --duration 300ms";
    let report = report_on_defaults(arguments, "loopback");
    let settings = rows(&report, 0).iter().map(|it| &it["suspicion"]);
    assert_eq!(Vec::from_iter(settings), ["adaptive", "fixed"]);
    assert_eq!(judged(&report), 3);
    for run in rows(&report, 0) {
        assert!(number(&run["neighbour_cpu_percent"]) > 0.0, "{run}");
        assert!(run["idle_cpu_percent"].is_number());
        assert_eq!(run["errors"], 0);
    }
}

#[test]
#[ignore = "needs root"]
fn failover_cuts_links() {
    let arguments = format!("failover {SHORT} --systems baton");
    check_pauses(&report_on_defaults(&arguments, "namespaces"));
}
