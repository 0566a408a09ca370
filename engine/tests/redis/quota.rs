//! The table's quota, and the figures of its size.

use baton_core::protocol::{Request, Response, Sequence};
use baton_engine::LocalCluster;
use baton_engine::table::{Command, Reply, TableError};
use baton_netio::{BlockingConnection, Limits};

use crate::harness::{DEADLINE, TableClient, Testbed, assert_mentions, compacting, wait_until};
use crate::resp::{Redis, cluster};

const QUOTA: u64 = 256 << 10;

/// With a key of up to 8 bytes, this counts for 1,344.
const VALUE_BYTES: usize = 1000;
const ENTRY_BYTES: u64 = 1344;

fn limited(plan: LocalCluster) -> LocalCluster {
    plan.redis(true).set("limits", "table_bytes", "256KiB")
}

fn set(redis: &mut Redis, key: &str) -> String {
    redis.call_with(&["SET", key, &"v".repeat(VALUE_BYTES)])
}

/// Offers twice what the quota holds, and returns how many were taken.
fn fill(redis: &mut Redis, prefix: &str) -> u64 {
    let replies = (0..2 * QUOTA / ENTRY_BYTES).map(|n| set(redis, &format!("{prefix}{n}")));
    let replies = replies.inspect(|it| assert!(it == "+OK" || it.starts_with("-OOM "), "{it}"));
    replies.filter(|it| it == "+OK").count() as u64
}

fn figure(redis: &mut Redis, name: &str) -> u64 {
    let (info, name) = (redis.call("INFO memory"), format!("{name}:"));
    let value = info.lines().find_map(|line| line.strip_prefix(&name));
    value.unwrap().parse().unwrap()
}

#[track_caller]
fn assert_agreement(bed: &Testbed, keys: u64) {
    bed.await_current();
    for id in bed.ids() {
        assert_eq!(bed.client_of(id).digests(), bed.client().digests());
        let used = figure(&mut Redis::connect(bed, id), "used_memory");
        assert_eq!(used, keys * ENTRY_BYTES, "node {id}");
    }
}

#[test]
fn a_full_table_refuses_only_what_would_grow_it() {
    let bed = Testbed::running(limited(cluster(3).shards(1)));
    let mut redis = Redis::connect(&bed, 2);
    let keys = fill(&mut redis, "k");
    assert_eq!(keys, QUOTA / ENTRY_BYTES);
    let large = "v".repeat(2 * VALUE_BYTES);
    redis.check(&[
        (&format!("APPEND k0 {large}"), "-OOM …"),
        (&format!("MSET k0 short new {large}"), "-OOM …"),
        ("MULTI", "+OK"),
        ("DEL k0", "+QUEUED"),
        (&format!("SET new {large}"), "+QUEUED"),
        ("EXEC", "-OOM …"),
        ("STRLEN k0", ":1000"),
        ("EXISTS new", ":0"),
    ]);
    assert_eq!(set(&mut redis, "k1"), "+OK");
    let reply = bed.client().submit_set("new", large.as_bytes()).wait();
    let refusal = Reply::Error(TableError::OverQuota);
    assert_eq!(Reply::decode(&reply.unwrap()), Ok(refusal));

    redis.check(&[("DEL k0", ":1"), ("PEXPIRE k1 1", ":1")]);
    assert_eq!(set(&mut redis, "a"), "+OK");
    wait_until("room from the expiry", || set(&mut redis, "b") == "+OK");
    assert_agreement(&bed, keys);
}

#[test]
fn shards_share_the_quota_and_the_figures_add_up() {
    let bed = Testbed::running(limited(cluster(1).shards(4).admin(true)));
    let mut redis = Redis::connect(&bed, 1);
    redis.check(&[
        ("INFO keyspace", "# Keyspace\r\n"),
        ("SET a 1", "+OK"),
        ("SET b 1 EX 90000", "+OK"),
        (
            "INFO keyspace",
            "# Keyspace\r\ndb0:keys=2,expires=1,avg_ttl=…",
        ),
        ("INFO memory", "# Memory\r\nused_memory:192\r\n…"),
        ("CONFIG GET maxmemory", "[maxmemory, 262144]"),
    ]);
    redis.check(&[
        ("FLUSHALL", "+OK"),
        ("MULTI", "+OK"),
        ("PING", "+QUEUED"),
        ("INFO keyspace", "+QUEUED"),
        ("EXEC", "[+PONG, # Keyspace\r\n]"),
    ]);
    let each = QUOTA / 4 / ENTRY_BYTES;
    assert_eq!(fill(&mut redis, "k"), 4 * each);
    assert_eq!(figure(&mut redis, "used_memory"), 4 * each * ENTRY_BYTES);
    assert_eq!(figure(&mut redis, "maxmemory"), QUOTA);
    assert!(figure(&mut redis, "used_memory_rss") > 0);
    let gauges = [
        format!("baton_table_bytes{{shard=\"3\"}} {}\n", each * ENTRY_BYTES),
        format!("baton_table_keys{{shard=\"3\"}} {each}\n"),
        format!("baton_table_quota_bytes{{shard=\"3\"}} {}\n", QUOTA / 4),
    ];
    assert_mentions(&bed.get(1, "/metrics"), &gauges.each_ref().map(|it| &**it));
}

#[test]
fn replicas_agree_through_other_settings_restarts_and_snapshots() {
    let mut bed = Testbed::running(limited(compacting(3)));
    bed.stop(3);
    let keys = fill(&mut Redis::connect(&bed, 1), "k");
    assert_eq!(keys, QUOTA / ENTRY_BYTES);

    // Node 3 installs a snapshot, and follows a coordinator whose quota is not its own.
    bed.edit_file("256KiB", "512KiB");
    bed.start(3);
    bed.await_status(3, "a snapshot", |it| it.snapshots_installed > 0);
    bed.await_current();
    bed.transfer(1);
    assert_eq!(fill(&mut Redis::connect(&bed, 3), "a"), 0);
    assert_agreement(&bed, keys);
    bed.transfer(3);
    let keys = keys + fill(&mut Redis::connect(&bed, 1), "b");
    assert_eq!(keys, 2 * QUOTA / ENTRY_BYTES);

    // A replay under a lower quota keeps what was taken.
    bed.edit_file("512KiB", "1KiB");
    bed.kill_all();
    bed.start_all();
    let mut redis = Redis::connect(&bed, 2);
    assert_eq!(set(&mut redis, "k0"), "+OK");
    redis.check(&[("SET new 1", "-OOM …"), ("DEL k0", ":1")]);
    assert_agreement(&bed, keys - 1);

    bed.edit_file("\"1KiB\"", "\"unlimited\"");
    for id in bed.ids() {
        bed.stop(id);
        bed.start(id);
        bed.await_current();
    }
    assert_eq!(set(&mut Redis::connect(&bed, 1), "k0"), "+OK");
    assert_agreement(&bed, keys);
}

#[test]
fn a_new_cluster_enforces_the_quota_from_its_first_write() {
    let plan = limited(cluster(3).shards(4)).set("election", "timeout", "3s");
    let mut bed = Testbed::formatted(plan);
    bed.start(1);
    bed.start(2);
    let (client, value) = (bed.client(), vec![0; QUOTA as usize]);
    let writes = ["a", "b", "c", "d"].map(|key| client.submit_set(key, &value));
    bed.start(3);
    for reply in writes.map(|write| write.wait().unwrap()) {
        let refusal = Reply::Error(TableError::OverQuota);
        assert_eq!(Reply::decode(&reply), Ok(refusal));
    }
}

#[test]
fn the_quota_waits_for_level_2() {
    let mut bed = Testbed::running(limited(cluster(1).shards(1)).set("upgrade", "max_level", 1));
    assert_mentions(&bed.log(1), &["`limits.table_bytes` is not enforced"]);
    let mut redis = Redis::connect(&bed, 1);
    assert_eq!(fill(&mut redis, "k"), 2 * QUOTA / ENTRY_BYTES);
    assert_eq!(figure(&mut redis, "baton_quota_enforced"), 0);

    bed.stop(1);
    bed.edit_file("max_level = 1", "max_level = 2");
    bed.start_all();
    let mut redis = Redis::connect(&bed, 1);
    redis.check(&[("SET new 1", "-OOM …")]);
    assert_eq!(figure(&mut redis, "baton_quota_enforced"), 1);
}

#[test]
fn a_client_of_the_first_release_gets_an_error_that_it_knows() {
    let bed = Testbed::running(limited(cluster(1).shards(1)));
    let (address, hello) = (bed.address(1), bed.hello(1));
    let limits = Limits {
        frame_bytes: 1 << 20,
        queue_bytes: 1 << 20,
    };
    let dialled = BlockingConnection::dial(&address, &hello, &Default::default(), limits, DEADLINE);
    let (mut connection, _) = dialled.unwrap();
    let mut call = |request: Request| {
        connection.send(&request).unwrap();
        let responses = std::iter::repeat_with(|| connection.recv::<Response>(DEADLINE).unwrap());
        let is_answer = |it: &_| matches!(it, Response::Opened { .. } | Response::Written { .. });
        { responses }.find(is_answer).unwrap()
    };
    let Response::Opened { session } = call(Request::Open) else {
        panic!("no session");
    };
    let values = [&[0; 1][..], &vec![0; QUOTA as usize]];
    let commands = values.map(|value| Command::Set { key: b"a", value }.to_vec());
    let Response::Written { replies, .. } = call(Request::Write {
        session,
        sequence: Sequence(0),
        oldest: Sequence(0),
        commands: commands.into_iter().collect(),
    }) else {
        panic!("no replies");
    };
    let expected = [Reply::Done, Reply::Error(TableError::ValueTooLarge)];
    assert_eq!(
        Vec::from_iter(replies.iter().map(Reply::decode)),
        expected.map(Ok)
    );
}
