//! New secrets, passwords and certificates, on nodes that keep running.

use std::fs;
use std::time::{Duration, SystemTime, UNIX_EPOCH};

use baton_engine::{Cause, NodeId};

use crate::certificates::{Authority, in_a_year};
use crate::harness::{TableClient, Testbed, assert_mentions, run, wait_until};
use crate::resp::{Redis, cluster};
use crate::security::{PASSWORD, SECRET, encrypted, locked, logged_in};

const NEW_SECRET: &str = "the-clusters-next-secret";
const NEW_PASSWORD: &str = "the-next-password";
const HOST: &str = "127.0.0.1";
const DAY: Duration = Duration::from_secs(24 * 60 * 60);

fn write(bed: &Testbed, files: &[(&str, &str)]) {
    for (name, text) in files {
        fs::write(bed.dir().join(name), text).unwrap();
    }
}

#[track_caller]
fn reload(bed: &mut Testbed, id: u16) {
    assert_mentions(&bed.reload(id), &["reloaded"]);
}

fn log_in(bed: &Testbed, id: u16, password: &str) -> String {
    Redis::connect(bed, id).call(&format!("AUTH {password}"))
}

/// Has node `id` make all its connections anew, and waits until it has joined both the others.
fn restart(bed: &mut Testbed, id: u16) {
    bed.stop(id);
    bed.start(id);
    for peer in bed.ids().into_iter().filter(|&peer| peer != id) {
        bed.await_log(id, &format!("peer in reach shard=0 peer={peer}"));
    }
    bed.await_current();
}

#[test]
fn the_secret_and_the_password_change_node_by_node_and_no_client_sees_an_error() {
    let mut bed = locked(cluster(3).shards(1));
    let (client, admin, mut redis) = (bed.client_of(2), bed.admin(), Redis::connect(&bed, 1));
    redis.check(&[(&format!("AUTH {PASSWORD}"), "+OK")]);
    admin.node_status(NodeId::new(1)).unwrap();
    let mut writes = 0;
    let mut round = |bed: &mut Testbed, accepted: &[&str]| {
        for id in [1, 2, 3] {
            // Node 1 dials node 2, which dials node 3, when each is at another stage.
            match id {
                2 => restart(bed, id),
                _ => reload(bed, id),
            }
            for password in [PASSWORD, NEW_PASSWORD] {
                let is_accepted = accepted.contains(&password);
                assert_eq!(log_in(bed, id, password) == "+OK", is_accepted);
            }
            writes += 1;
            assert_eq!(redis.call("INCR n"), format!(":{writes}"));
            client.set("key", "value");
        }
    };

    let keys = "[security]\naccepted_secret_file = 'secret2'\naccepted_password_file = 'password2'";
    bed.edit_file("[security]", keys);
    write(
        &bed,
        &[("secret2", NEW_SECRET), ("password2", NEW_PASSWORD)],
    );
    round(&mut bed, &[PASSWORD, NEW_PASSWORD]);

    write(&bed, &[("secret", NEW_SECRET), ("password", NEW_PASSWORD)]);
    write(&bed, &[("secret2", SECRET), ("password2", PASSWORD)]);
    round(&mut bed, &[PASSWORD, NEW_PASSWORD]);
    let stale = bed.client_builder().password(PASSWORD);
    stale.build().unwrap().set("key", "value");

    bed.edit_file(keys, "[security]");
    round(&mut bed, &[NEW_PASSWORD]);
    assert!(admin.status().iter().all(|node| node.shards.is_ok()));
    let stale = bed.client_builder().password(PASSWORD);
    let stale = stale.timeout(Duration::from_millis(200)).build().unwrap();
    wait_until("the old password refused", || {
        stale
            .submit_set("key", b"value")
            .wait()
            .unwrap_err()
            .cause()
            == Cause::Refused
    });
    write(&bed, &[("secret", SECRET)]);
    for node in admin.status() {
        assert_mentions(
            &node.shards.unwrap_err().to_string(),
            &["secret is not the node's"],
        );
    }
}

#[test]
fn a_reload_that_fails_changes_nothing_and_says_why() {
    let mut bed = locked(cluster(1));
    let file = fs::read_to_string(&bed.file).unwrap();
    let without = file.replace("password_file", "# password_file");
    let overlapping = file.replace(
        "[security]",
        "[security]\naccepted_password_file = 'secret'",
    );
    for (name, text, cause) in [
        ("secret", "short", "fewer than 16 bytes"),
        ("cluster.toml", "name =", "cluster.toml"),
        (
            "cluster.toml",
            &without,
            "`password_file` has been turned on or off",
        ),
        ("cluster.toml", &overlapping, "could act as a node"),
    ] {
        write(&bed, &[("cluster.toml", &file), ("secret", SECRET)]);
        write(&bed, &[("password", NEW_PASSWORD), (name, text)]);
        assert_mentions(&bed.reload(1), &["cannot reload", cause]);
        assert_eq!(log_in(&bed, 1, PASSWORD), "+OK");
    }
}

#[test]
fn sighup_leaves_a_node_with_nothing_to_reload_running() {
    let mut bed = Testbed::running(cluster(1));
    reload(&mut bed, 1);
    Redis::connect(&bed, 1).check(&[("SET a 1", "+OK")]);
    bed.stop(1);
}

#[test]
fn the_authority_changes_for_peers_and_clients() {
    let mut bed = locked(encrypted(3).shards(1).set("security", "tls_peers", true));
    let (client, next) = (bed.client_of(2), Authority::new("next", in_a_year()));
    client.set("key", "value");
    write(&bed, &[("ca.pem", &next.pem())]);
    next.sign(bed.dir(), HOST, in_a_year());
    reload(&mut bed, 1);
    reload(&mut bed, 3);
    restart(&mut bed, 2);
    client.set("key", "value");
    logged_in(&bed, 1).check(&[("SET a 1", "+OK")]);

    next.sign(bed.dir(), "127.0.0.2", in_a_year());
    reload(&mut bed, 1);
    assert_mentions(
        &bed.log(1),
        &["will refuse `certificate_file`", "not valid for name"],
    );
}

#[test]
fn the_end_of_a_certificate_is_warned_of_until_a_renewed_one_is_loaded() {
    let mut bed = locked(encrypted(1).admin(true));
    let install = |bed: &mut Testbed, authority_end, end: SystemTime| {
        let authority = Authority::new("ours", authority_end);
        let unrelated = Authority::new("another", UNIX_EPOCH + 10_000 * DAY);
        write(bed, &[("ca.pem", &(unrelated.pem() + &authority.pem()))]);
        authority.sign(bed.dir(), HOST, end);
        let before = bed.log(1).len();
        reload(bed, 1);
        let seconds = end
            .min(authority_end)
            .duration_since(UNIX_EPOCH)
            .unwrap()
            .as_secs();
        let metric = format!("baton_certificate_expiry_timestamp_seconds {seconds}\n");
        assert_mentions(&bed.get(1, "/metrics"), &[&metric]);
        bed.log(1).split_off(before)
    };
    let doctor = |bed: &Testbed| run(bed.node_command("doctor", 1));
    let soon = SystemTime::now() + 20 * DAY;
    for (authority_end, end, warning) in [
        (in_a_year(), soon, "`certificate_file` expires soon"),
        (soon, in_a_year(), "`authority_file` expires soon"),
    ] {
        assert_mentions(&install(&mut bed, authority_end, end), &[warning]);
        assert_mentions(&doctor(&bed).success(), &["warn  certificates", warning]);
    }

    install(
        &mut bed,
        in_a_year(),
        SystemTime::now() + Duration::from_secs(2),
    );
    bed.await_log(1, "`certificate_file` has expired");
    doctor(&bed).assert_fails(1, &["see certificates"]);

    assert!(!install(&mut bed, in_a_year(), in_a_year()).contains("expire"));
    assert_mentions(&doctor(&bed).success(), &["ok    certificates"]);
    logged_in(&bed, 1).check(&[("SET a 1", "+OK")]);
}
