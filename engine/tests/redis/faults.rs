//! What a connected client sees when nodes fail, lag or hand over.

use std::io::Write;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::Relaxed};

use crate::harness::{Testbed, assert_mentions, eventually, wait_until};
use crate::resp::{Redis, cluster};

/// Counts in pipelines until `disturb` ends. It gets a way to wait for more counting.
fn count_while(mut redis: Redis, disturb: impl FnOnce(&dyn Fn())) {
    struct Stop<'a>(&'a AtomicBool);
    impl Drop for Stop<'_> {
        fn drop(&mut self) {
            self.0.store(true, Relaxed);
        }
    }
    let (count, is_over) = (AtomicU64::new(0), AtomicBool::new(false));
    std::thread::scope(|scope| {
        scope.spawn(|| {
            while !is_over.load(Relaxed) {
                redis.send("MULTI\nINCR a\nGET a\nEXEC\n".repeat(10));
                for _ in 0..10 {
                    let n = count.fetch_add(1, Relaxed) + 1;
                    assert_eq!([(); 4].map(|()| redis.reply())[3], format!("[:{n}, {n}]"));
                }
                assert_eq!(redis.call("GET a"), count.load(Relaxed).to_string());
            }
        });
        let _stop = Stop(&is_over);
        disturb(&|| {
            let before = count.load(Relaxed);
            wait_until("more counting", || count.load(Relaxed) > before + 50);
        });
    });
}

#[test]
fn coordinator_changes_are_invisible() {
    let mut bed = Testbed::running(cluster(3).shards(1));
    count_while(Redis::connect(&bed, 1), |await_progress| {
        for node in [2, 1, 3, 1, 2] {
            bed.transfer(node);
            await_progress();
        }
        bed.kill(2);
        await_progress();
    });
}

#[test]
fn a_lagging_node_relays() {
    let plan = cluster(3).shards(1).set("recovery", "budget", "0B/s");
    let mut bed = Testbed::running(plan.set("batching", "window", 2));
    bed.transfer(1);
    bed.stop(3);
    let mut redis = Redis::connect(&bed, 1);
    (1..=300).for_each(|n| assert_eq!(redis.call("INCR missed"), format!(":{n}")));
    bed.start(3);
    bed.await_status(3, "a lag", |shard| shard.recovering);

    let mut redis = Redis::connect(&bed, 3);
    redis.check(&[("GET missed", "300"), ("INCR missed", ":301")]);
    assert_mentions(&redis.call("INFO replication"), &["baton_relays:1"]);
    count_while(redis, |await_progress| {
        for node in [3, 2] {
            bed.transfer(node);
            await_progress();
        }
        assert!(bed.status(3).recovering);
    });
}

#[test]
fn without_a_quorum_errors_tell_the_truth_and_service_returns() {
    let mut bed = Testbed::running(cluster(3).shards(1));
    let (mut early, mut late) = (Redis::connect(&bed, 1), Redis::connect(&bed, 1));
    early.check(&[("SET a 1", "+OK")]);
    bed.kill(2);
    bed.kill(3);
    early.send("SET early 1\n");
    late.send("GET a\n");
    let first = early.reply();
    assert!(first.starts_with("-ERR outcome unknown") || first.starts_with("-ERR not applied"));
    assert_mentions(&late.reply(), &["-ERR not applied"]);
    late.check(&[
        ("SET late 1", "-ERR not applied: no quorum…"),
        ("PING", "+PONG"),
    ]);

    bed.start(2);
    bed.await_current();
    late.check(&[("INCR a", ":2"), ("GET late", "$-1")]);
    if first.starts_with("-ERR not applied") {
        early.check(&[("GET early", "$-1")]);
    }
    wait_until("the node serve its own clients", || {
        late.call("INFO replication").contains("baton_relays:0")
    });
}

#[test]
fn without_a_quorum_a_long_pipeline_fails_by_one_deadline() {
    const COMMANDS: usize = 10_000;
    let mut bed = Testbed::running(cluster(3).shards(1));
    let [mut waiting, mut leaving] = [(); 2].map(|()| Redis::connect(&bed, 1));
    waiting.check(&[("SET a 1", "+OK")]);
    bed.kill(2);
    bed.kill(3);
    leaving.send("SET b 1\n".repeat(COMMANDS));
    drop(leaving);
    waiting.send("INCR a\n".repeat(COMMANDS));

    let replies = Vec::from_iter((0..COMMANDS).map(|_| waiting.reply()));
    assert!(replies.iter().all(|it| it.starts_with("-ERR ")));
    let sent = replies.partition_point(|it| !it.contains("waited behind"));
    assert!(
        (1..=4096).contains(&sent),
        "{sent} have waited for a timeout"
    );
    assert!(
        replies[sent..]
            .iter()
            .all(|it| it.starts_with("-ERR not applied"))
    );
    wait_until("the other's place free", || {
        waiting.call("INFO clients").contains("clients:1\r")
    });

    bed.start(2);
    bed.await_current();
    let unknown = replies.iter().filter(|it| it.contains("outcome unknown"));
    let count = eventually("service", || waiting.call("GET a").parse::<usize>());
    assert!(count <= 1 + unknown.count());
}

#[test]
fn a_stopping_node_answers_all_that_it_applies() {
    let mut bed = Testbed::running(cluster(3).shards(1));
    let mut redis = Redis::connect(&bed, 1);
    redis.send("INCR a\n".repeat(10_000));
    assert_eq!(redis.reply(), ":1");
    let reader = std::thread::spawn(move || redis.rest().lines().count());
    bed.stop(1);
    let answered = 1 + reader.join().unwrap();
    assert_eq!(Redis::connect(&bed, 2).call("GET a"), answered.to_string());
}

#[test]
fn a_stream_of_commands_keeps_its_order_while_batches_overlap_and_coordinators_move() {
    const ROUNDS: usize = 400;
    let bed = Testbed::running(cluster(3));
    let mut redis = Redis::connect(&bed, 1);
    let mut writer = redis.writer();
    // Runs of writes overlap. A read, and a value that outgrows its room, must still come in turn.
    let (large, count) = ("x".repeat(20_000), |round: usize| 6 * (round + 1));
    std::thread::scope(|scope| {
        scope.spawn(|| {
            for round in 0..ROUNDS {
                let getset = format!("GETSET {{a}}v {round}{large}\nINCR {{a}}\n");
                let parts = ["INCR {a}\nINCR {b}\n"; 5].into_iter();
                for part in parts.chain([&getset, "INCR {b}\n", "GET {b}\n"]) {
                    writer.write_all(part.as_bytes()).unwrap();
                }
            }
        });
        scope.spawn(|| [2, 3, 1].map(|node| bed.transfer(node)));
        for round in 0..ROUNDS {
            for n in (count(round) - 5..count(round)).flat_map(|n| [n, n]) {
                assert_eq!(redis.reply(), format!(":{n}"));
            }
            let old = round
                .checked_sub(1)
                .map(|before| format!("{before}{large}"));
            assert!(
                redis.reply() == old.unwrap_or("$-1".into()),
                "round {round}"
            );
            let n = count(round);
            let rest = [format!(":{n}"), format!(":{n}"), n.to_string()];
            assert_eq!([(); 3].map(|()| redis.reply()), rest);
        }
    });
}
