//! The password and TLS on the Redis port.

use std::fs;

use baton_engine::LocalCluster;

use crate::certificates;
use crate::harness::{TableClient, Testbed, assert_mentions, run};
use crate::resp::{Redis, cluster, encode};

pub const SECRET: &str = "the-clusters-own-secret";
pub const PASSWORD: &str = "the-password";

pub fn encrypted(nodes: u16) -> LocalCluster {
    cluster(nodes)
        .set("security", "tls_clients", true)
        .set("security", "authority_file", "ca.pem")
        .set("security", "certificate_file", "node.pem")
        .set("security", "key_file", "node.key")
}

pub fn locked(plan: LocalCluster) -> Testbed {
    let plan = plan.set("security", "secret_file", "secret");
    let mut bed = Testbed::unformatted(plan.set("security", "password_file", "password"));
    fs::write(bed.dir().join("secret"), SECRET).unwrap();
    fs::write(bed.dir().join("password"), PASSWORD).unwrap();
    certificates::write(bed.dir(), "127.0.0.1");
    for id in bed.ids() {
        run(bed.node_command("init", id)).success();
    }
    bed.start_all();
    bed
}

pub fn logged_in(bed: &Testbed, node: u16) -> Redis {
    let mut redis = Redis::connect_tls(bed, node);
    redis.check(&[("GET a", "-NOAUTH…"), (&format!("AUTH {PASSWORD}"), "+OK")]);
    redis
}

#[test]
fn the_password_lets_a_client_in_and_the_secret_does_not() {
    let bed = locked(cluster(1));
    Redis::connect(&bed, 1).check(&[
        ("SET a 0", "-NOAUTH…"),
        ("HELLO 3", "-NOAUTH…"),
        ("AUTH mistyped", "-WRONGPASS…"),
        (&format!("AUTH {SECRET}"), "-WRONGPASS…"),
        (&format!("HELLO 3 AUTH default {SECRET}"), "-WRONGPASS…"),
        ("GET a", "-NOAUTH…"),
        (&format!("AUTH {PASSWORD}"), "+OK"),
        ("SET a 1 NX", "+OK"),
    ]);
    Redis::connect(&bed, 1).check(&[
        (
            &format!("HELLO 3 AUTH default {PASSWORD}"),
            "{server, redis…",
        ),
        ("GET a", "1"),
    ]);
}

#[test]
fn large_values_and_long_pipelines_pass_over_tls() {
    let bed = locked(encrypted(1));
    let (mut redis, value) = (logged_in(&bed, 1), "0123456789abcdef".repeat(1 << 16));
    assert_eq!(redis.call_with(&["SET", "large", &value]), "+OK");
    redis.send(encode(&["INCR", "n"]).repeat(5000));
    (1..=5000).for_each(|n| assert_eq!(redis.reply(), format!(":{n}")));

    // More than the sockets hold, so that the node must wait to send, and to close.
    redis.send("GET large\n".repeat(12) + "QUIT\n");
    (0..12).for_each(|_| assert!(redis.reply() == value));
    assert_eq!(redis.reply(), "+OK");

    let mut plain = Redis::connect(&bed, 1);
    plain.send("PING\r\n");
    assert!(!plain.rest().contains("NOAUTH"));
}

#[test]
fn a_lagging_node_relays_with_its_own_credentials() {
    let plan = encrypted(3).shards(1).set("recovery", "budget", "0B/s");
    let mut bed = locked(plan.set("batching", "window", 2));
    bed.transfer(1);
    bed.stop(3);
    let mut redis = logged_in(&bed, 1);
    (1..=300).for_each(|n| assert_eq!(redis.call("INCR missed"), format!(":{n}")));
    bed.start(3);
    bed.await_status(3, "a lag", |shard| shard.recovering);

    let mut redis = logged_in(&bed, 3);
    redis.check(&[("GET missed", "300"), ("INCR missed", ":301")]);
    assert_mentions(&redis.call("INFO replication"), &["baton_relays:1"]);
}

#[test]
fn a_handshake_that_stalls_holds_up_no_other() {
    let bed = locked(encrypted(1));
    let mut stalled = Redis::connect(&bed, 1);
    stalled.send([0x16, 3, 1, 2]);
    logged_in(&bed, 1).check(&[("SET a 1", "+OK")]);
}

#[test]
fn a_password_in_utf_16_or_with_a_trailing_space_is_taken_as_it_is_typed() {
    let mut bed = locked(cluster(1));
    let marked = format!("\u{feff}{PASSWORD}\r\n");
    let utf16 = Vec::from_iter(marked.encode_utf16().flat_map(u16::to_le_bytes));
    let padded = format!("{PASSWORD} ").into_bytes();
    for (bytes, cause) in [(utf16, "is saved as UTF-16"), (padded, "white space")] {
        bed.stop(1);
        fs::write(bed.dir().join("password"), &bytes).unwrap();
        bed.start(1);
        Redis::connect(&bed, 1).check(&[(&format!("AUTH {PASSWORD}"), "+OK"), ("SET a 1", "+OK")]);
        // The first release's clients prove the file's bytes.
        for password in [&bytes[..], PASSWORD.as_bytes()] {
            let client = bed.client_builder().password(password).build().unwrap();
            client.set("key", "value");
        }
        let report = run(bed.node_command("doctor", 1)).success();
        for text in [bed.log(1), report] {
            assert_mentions(&text, &["`password_file`", cause]);
            assert!(!text.contains(PASSWORD));
        }
    }
}
