//! Lua scripts, across nodes, shards, restarts and feature levels.

use crate::harness::{TableClient, Testbed, assert_mentions, compacting, eventually};
use crate::resp::{Redis, cluster, encode};

const COUNT: &str = "return redis.call('incr', KEYS[1])";

#[test]
fn a_script_is_known_on_every_node_and_shard_and_after_a_restart() {
    let mut bed = Testbed::running(compacting(3).shards(2).redis(true));
    let mut first = Redis::connect(&bed, 1);
    let loaded = first.call_with(&["SCRIPT", "LOAD", COUNT]);
    assert_eq!(
        first.call_with(&["EVAL", "return KEYS[1]", "1", "{a}"]),
        "{a}"
    );
    let evaluated = first.call_with(&[
        "EVAL",
        "return redis.sha1hex(ARGV[1])",
        "0",
        "return KEYS[1]",
    ]);
    let check = |bed: &Testbed, count: u32| {
        Redis::connect(bed, 2).check(&[
            (&format!("EVALSHA {loaded} 1 {{a}}"), &format!(":{count}")),
            (&format!("EVALSHA {loaded} 1 {{b}}"), &format!(":{count}")),
            (&format!("EVALSHA_RO {evaluated} 1 {{b}}"), "{b}"),
            (
                &format!("SCRIPT EXISTS {loaded} {evaluated} 00"),
                "[:1, :1, :0]",
            ),
        ]);
    };
    check(&bed, 1);
    // So that it comes back from a snapshot.
    bed.client().fill(0..100, 100_000);
    for node in bed.ids() {
        bed.await_status(node, "a snapshot", |shard| shard.snapshot.get() > 0);
    }
    bed.kill_all();
    bed.start_all();
    bed.await_current();
    check(&bed, 2);
    Redis::connect(&bed, 3).check(&[
        ("SCRIPT FLUSH", "+OK"),
        (&format!("EVALSHA {loaded} 1 {{b}}"), "-NOSCRIPT…"),
    ]);
}

#[test]
fn an_eval_after_a_flush_by_another_client_reaches_every_shard_again() {
    let bed = Testbed::running(cluster(1));
    let (mut redis, mut other) = (Redis::connect(&bed, 1), Redis::connect(&bed, 1));
    let digest = other.call_with(&["SCRIPT", "LOAD", COUNT]);
    for round in [":1", ":2"] {
        other.check(&[("SCRIPT FLUSH", "+OK")]);
        redis.check(&[
            (&format!("EVAL \"{COUNT}\" 1 {{a}}"), round),
            (&format!("EVALSHA {digest} 1 {{b}}"), round),
        ]);
    }
}

#[test]
fn a_script_stays_on_its_shard() {
    let bed = Testbed::running(cluster(1));
    Redis::connect(&bed, 1).check(&[
        ("EVAL 'return 1' 2 {a} {b}", "-CROSSSLOT…"),
        (
            "EVAL \"return redis.call('get', '{b}')\" 1 {a}",
            "-ERR Script attempted to access a non local key…",
        ),
        (
            "EVAL \"return redis.call('dbsize')\" 0",
            "-ERR This Redis command is not allowed…",
        ),
        ("EVAL \"return redis.call('set', '{a}2', 1)\" 1 {a}", "+OK"),
        ("MULTI", "+OK"),
        ("EVAL 'return 7' 0", "+QUEUED"),
        ("INCR {b}", "+QUEUED"),
        ("PUBLISH {a} x", "+QUEUED"),
        ("EXEC", "[:7, :1, :0]"),
    ]);
}

#[test]
fn endless_scripts_change_nothing_and_stop_no_node() {
    let bed = Testbed::running(cluster(3).shards(1));
    let (mut looping, mut other) = (Redis::connect(&bed, 1), Redis::connect(&bed, 2));
    let endless =
        "redis.call('set', 'a', 1) while true do pcall(function() while true do end end) end";
    looping.send(encode(&["EVAL", endless, "0"]).repeat(4));
    for count in 1..=4 {
        assert_eq!(
            other.call_with(&["EVAL", COUNT, "1", "b"]),
            format!(":{count}")
        );
        assert_mentions(
            &looping.reply(),
            &["-ERR script stopped at the limit of", "work"],
        );
    }
    looping.check(&[("GET a", "$-1")]);
    bed.await_current();
    assert!(
        bed.ids()
            .into_iter()
            .all(|node| bed.status(node).diverged.is_empty())
    );
}

#[test]
fn replicas_agree_on_what_a_script_could_see_differently() {
    let mut bed = Testbed::running(cluster(3).shards(1));
    let script = "local t, seen = {}, '' for i = 1, 50 do t[{}] = i end \
        for k, v in pairs(t) do seen = seen .. v .. tostring(k) end \
        return redis.call('append', 'seen', seen .. math.random(1e9) .. redis.call('time')[2] \
        .. collectgarbage('count'))";
    let mut redis = Redis::connect(&bed, 1);
    assert!(redis.call_with(&["EVAL", script, "0"]).starts_with(':'));
    // It replays the first run in a new process, where the others' interpreters are warm.
    bed.kill(3);
    assert!(redis.call_with(&["EVAL", script, "0"]).starts_with(':'));
    bed.start(3);
    bed.await_current();
    let digests = bed
        .ids()
        .into_iter()
        .map(|node| bed.client_of(node).digests());
    assert!(Vec::from_iter(digests).windows(2).all(|it| it[0] == it[1]));
}

#[test]
fn new_commands_wait_for_the_feature_level_and_scripts_for_the_version() {
    let mut bed = Testbed::running(cluster(1).set("upgrade", "max_level", 1));
    let not_yet = "-ERR not applied: this command needs feature level 2…";
    let (eval, rename) = ("EVAL 'return 1' 0", "RENAME {a} {a}2");
    let commands = [
        eval,
        rename,
        "PUBLISH a b",
        "CONFIG SET notify-keyspace-events KA",
    ];
    let mut redis = Redis::connect(&bed, 1);
    redis.check(&[("SET {a} 1", "+OK")]);
    redis.check(&commands.map(|it| (it, not_yet)));

    bed.stop(1);
    bed.edit_file("max_level = 1", "max_version = 1");
    bed.start(1);
    bed.await_status(1, "the level", |shard| shard.level.0 == 2);
    let mut redis = Redis::connect(&bed, 1);
    // The refused one is refused again in the replay.
    eventually("the rename", || {
        Some(redis.call(rename))
            .filter(|it| it == "+OK")
            .ok_or("refused")
    });
    redis.check(&[(eval, not_yet)]);

    bed.stop(1);
    bed.edit_file("max_version = 1", "");
    bed.start(1);
    bed.await_status(1, "the version", |shard| shard.version.0 == 2);
    let mut redis = Redis::connect(&bed, 1);
    eventually("the script", || {
        Some(redis.call(eval))
            .filter(|it| it == ":1")
            .ok_or("refused")
    });
}
