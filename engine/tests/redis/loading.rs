//! What a node shows and answers while it loads its data.

use baton_netio::{BlockingConnection, Credentials, Error, Hello, Limits, Refusal, Service};

use crate::harness::{DEADLINE, Lease, TableClient, Testbed, assert_mentions, run, wait_until};
use crate::resp::{Redis, cluster, encode};
use crate::security::{PASSWORD, encrypted, locked, logged_in};

/// Kills the node and starts it. It loads shard 0, and shard 1 once the lease is dropped.
fn restart_slowly(bed: &mut Testbed, id: u16) -> Lease {
    bed.kill(id);
    let lease = Lease::take(&bed.data(id).join("shard-001/wal/manifest"));
    let serve = bed.node_command("serve", id);
    bed.spawn(id, serve);
    bed.await_log(id, "still loading percent=");
    lease
}

fn loading_percent(bed: &Testbed, id: u16) -> Option<u64> {
    let status = run(bed.command(["status", "--json"])).success();
    let status: serde_json::Value = serde_json::from_str(&status).unwrap();
    status["nodes"][usize::from(id) - 1]["loading_percent"].as_u64()
}

#[test]
fn a_node_that_loads_is_healthy_and_unready_and_says_how_far_it_is() {
    let mut bed = Testbed::running(cluster(3).admin(true));
    Redis::connect(&bed, 1).check(&[("SET a 1", "+OK")]);
    let lease = restart_slowly(&mut bed, 1);
    assert_mentions(&bed.get(1, "/healthz"), &["200 OK"]);
    assert_mentions(&bed.get(1, "/readyz"), &["503", "is loading"]);
    assert_mentions(
        &run(bed.command(["status"])).success(),
        &["node 1 is loading"],
    );
    wait_until("one shard loaded", || {
        matches!(loading_percent(&bed, 1), Some(1..100))
    });
    bed.client().set("key", "value");

    let hello = Hello {
        from: Some(2),
        service: Service::Peer,
        ..bed.hello(1)
    };
    let limits = Limits {
        frame_bytes: 4096,
        queue_bytes: 4096,
    };
    let first_release = BlockingConnection::dial(
        &bed.address(1),
        &hello,
        &Credentials::default(),
        limits,
        DEADLINE,
    );
    assert!(matches!(
        first_release.err(),
        Some(Error::Refused(Refusal::NotFounded))
    ));

    let [mut polling, mut transacting, mut halfway] = [(); 3].map(|()| Redis::connect(&bed, 1));
    polling.check(&[("SET a 2", "-LOADING…"); 2000]);
    transacting.check(&[("MULTI", "-LOADING…")]);
    halfway.send("PING\r\nSET a");
    assert!(halfway.reply().starts_with("-LOADING"));
    let mut large = Redis::connect(&bed, 1);
    large.send(&encode(&["SET", "a", &"v".repeat(1 << 20)])[..(128 << 10) + 1]);
    assert!(large.rest().starts_with("-LOADING"));
    let mut browser = Redis::connect(&bed, 1);
    browser.send("POST / HTTP/1.1\r\nHost: x\r\n\r\n");
    assert_eq!(browser.rest().lines().count(), 1);

    drop(lease);
    assert_eq!([transacting.rest(), halfway.rest()], ["", ""]);
    polling.check(&[("GET a", "1")]);
    wait_until("it ready", || bed.get(1, "/readyz").contains("200 OK"));
    assert_eq!(loading_percent(&bed, 1), None);
    for id in bed.ids() {
        assert!(
            !bed.log(id).contains("the node is loading"),
            "{}",
            bed.log(id)
        );
    }
}

#[test]
fn a_client_with_tls_gets_loading_too_and_sighup_waits_for_the_start() {
    let mut bed = locked(encrypted(1));
    let lease = restart_slowly(&mut bed, 1);
    let mut redis = Redis::connect_tls(&bed, 1);
    redis.check(&[(&format!("AUTH {PASSWORD}"), "-LOADING…")]);
    bed.process(1).signal(rustix::process::Signal::HUP);
    drop(lease);
    bed.await_log(1, "reloaded");
    logged_in(&bed, 1).check(&[("SET a 1", "+OK")]);
}
