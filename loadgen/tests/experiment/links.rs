//! The experiments that fill a slow link.

use super::{judged, list, number, report_on_defaults, rows};

#[test]
#[ignore = "needs root"]
fn a_sweep_states_and_judges_the_link_that_it_was_given() {
    let arguments =
        "sweep --link 10Mbit --rates 1200 --value-sizes 1KiB --nodes 3 --duration 500ms";
    let report = report_on_defaults(arguments, "namespaces");
    let cell = &rows(&report, 0)[0];
    assert_eq!(number(&cell["link_allows_per_s"]).round(), 579.0);
    let values = number(&cell["achieved_per_s"]) * 1024.0 * 8.0 / 10e6;
    assert!((number(&cell["values_of_link_percent"]) - 100.0 * values).abs() < 0.01);
    assert!(cell["relayed_slots"].is_number());
    assert_eq!(judged(&report), 2);
    assert!(report["machine"].to_string().contains("10 Mbit/s"));
    assert!(
        report["tables"][0]["caption"]
            .to_string()
            .contains("10 Mbit/s")
    );
}

#[test]
#[ignore = "needs root"]
fn a_relay_suffers_every_fault_and_nothing_is_lost() {
    let arguments = "relay --link 50Mbit --nodes 3 --duration 200ms --lag 1MB";
    let report = report_on_defaults(arguments, "namespaces");
    let faults = rows(&report, 0).iter().map(|it| &it["fault"]);
    assert_eq!(
        Vec::from_iter(faults),
        ["crash", "freeze", "unplug", "slow", "cut", "lag"]
    );
    assert!(rows(&report, 0).iter().all(|it| it["errors"] == 0));
    assert!(rows(&report, 1)[0]["rate_over_budget_percent"].is_number());
    assert_eq!(rows(&report, 2)[0]["errors"], 0);
    assert_eq!(list(&report["targets"]).len(), 9);
}
