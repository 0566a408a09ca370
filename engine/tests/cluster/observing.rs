//! Metrics, probes, status and the budget, as an operator sees them.

use std::io::{Read, Write};
use std::net::TcpStream;

use baton_engine::NodeId;

use crate::harness::{
    Process, TableClient, Testbed, assert_mentions, eventually, local, run, wait_until,
};

fn connect(bed: &Testbed, id: u16) -> TcpStream {
    let node = bed.cluster.node(NodeId::new(id)).unwrap();
    TcpStream::connect(node.admin.as_ref().unwrap().as_str()).unwrap()
}

fn exchange(bed: &Testbed, id: u16, request: &str) -> String {
    let (mut stream, mut response) = (connect(bed, id), String::new());
    stream.write_all(request.as_bytes()).unwrap();
    stream.read_to_string(&mut response).unwrap();
    response
}

fn await_page(bed: &Testbed, id: u16, path: &str, words: &[&str]) {
    eventually(&format!("{words:?} in {path}"), || {
        let page = bed.get(id, path);
        words
            .iter()
            .all(|word| page.contains(word))
            .then_some(())
            .ok_or(page)
    });
}

fn metric(bed: &Testbed, id: u16, name: &str) -> f64 {
    let (page, start) = (
        bed.get(id, "/metrics"),
        format!("baton_{name}{{shard=\"0\"}} "),
    );
    let value = page.lines().find_map(|line| line.strip_prefix(&start));
    value
        .unwrap_or_else(|| panic!("no {name} in:\n{page}"))
        .parse()
        .unwrap()
}

#[test]
fn metrics_follow_the_writes_and_the_coordinator() {
    let bed = Testbed::running(local(3).admin(true));
    bed.client().fill(0..20, 100);
    wait_until("the commands counted", || {
        metric(&bed, 1, "commands_total") == 20.0
    });
    for name in [
        "commit_seconds_count",
        "wal_sync_seconds_count",
        "batch_bytes_count",
    ] {
        assert!(metric(&bed, 1, name) > 0.0, "{name}");
    }
    let changes = metric(&bed, 1, "coordinator_changes_total");
    bed.transfer(3);
    wait_until("the change counted", || {
        metric(&bed, 1, "coordinator") == 3.0
            && metric(&bed, 1, "coordinator_changes_total") > changes
            && metric(&bed, 3, "last_activation_seconds") > 0.0
    });
}

#[test]
fn a_recovering_node_is_healthy_and_not_ready_until_its_budget_is_raised() {
    let plan = local(3).admin(true).set("recovery", "budget", "0B/s");
    let mut bed = Testbed::running(plan.set("batching", "window", 2));
    bed.kill(3);
    bed.client().fill(0..300, 1000);
    bed.start(3);
    await_page(&bed, 3, "/readyz", &["503", "shard 0 is recovering"]);
    assert_mentions(&bed.get(3, "/healthz"), &["200 OK"]);
    assert_mentions(
        &run(bed.command(["status"])).success(),
        &["recovering at 0", "no progress yet"],
    );

    run(bed.command(["budget", "10kB/s"])).success();
    wait_until("the time left", || {
        run(bed.command(["status"])).success().contains(" s left")
    });
    run(bed.command(["budget", "unlimited"])).success();
    await_page(&bed, 3, "/readyz", &["200 OK"]);
    assert!(metric(&bed, 3, "recovery_fetched_bytes_total") > 0.0);
    assert!(
        metric(&bed, 1, "recovery_served_bytes_total")
            + metric(&bed, 2, "recovery_served_bytes_total")
            > 0.0
    );

    bed.kill(1);
    bed.kill(2);
    await_page(&bed, 3, "/readyz", &["503", "reaches no coordinator"]);
    run(bed.command(["budget", "1MiB/s"])).assert_fails(1, &["node 1 is down"]);
}

#[test]
fn stalled_and_garbled_requests_cost_only_their_connections() {
    let bed = Testbed::running(local(1).admin(true));
    let _stalled = Vec::from_iter((0..100).map(|_| connect(&bed, 1)));
    assert_mentions(&exchange(&bed, 1, "\0\x01 nonsense\r\n\r\n"), &["400"]);
    assert_mentions(
        &exchange(&bed, 1, "POST /metrics HTTP/1.1\r\n\r\n"),
        &["405"],
    );
    assert_mentions(&bed.get(1, "/<script>"), &["HTTP/1.1 40"]);
    await_page(&bed, 1, "/readyz?verbose", &["200 OK"]);
}

#[test]
fn status_can_be_watched_and_the_log_can_be_json() {
    let mut bed = Testbed::formatted(local(1));
    let mut serve = bed.node_command("serve", 1);
    serve.args(["--log-format", "json"]);
    bed.spawn(1, serve);
    bed.await_log(1, "\"coordinating\"");
    let log = bed.log(1);
    let line = log.lines().find(|line| line.contains("standing")).unwrap();
    let line: serde_json::Value = serde_json::from_str(line).unwrap();
    assert_eq!(line["reason"], "no coordinator is in reach");

    let watch = Process::spawn(bed.command(["status", "--watch"]), &bed.dir().join("watch"));
    wait_until("two tables", || {
        watch.stdout().matches("coordinating").count() >= 2
    });
}
