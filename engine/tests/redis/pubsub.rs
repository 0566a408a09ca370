//! Publishing, subscribing and keyspace notifications.

use std::io::Write;

use crate::harness::{Testbed, wait_until};
use crate::resp::{Redis, cluster};

fn subscriber(bed: &Testbed, node: u16, command: &str) -> Redis {
    let mut redis = Redis::connect(bed, node);
    assert!(redis.call(command).ends_with(":1]"));
    redis
}

#[test]
fn messages_cross_nodes_and_shards_in_both_protocols() {
    let bed = Testbed::running(cluster(3));
    let mut publisher = Redis::connect(&bed, 1);
    publisher.check(&[("PUBLISH {a} early", ":0")]);
    let (mut old, mut new) = (
        subscriber(&bed, 1, "SUBSCRIBE {a}"),
        Redis::connect(&bed, 2),
    );
    new.check(&[
        ("HELLO 3", "{…"),
        ("PSUBSCRIBE {?}", ">[psubscribe, {?}, :1]"),
        ("GET a", "_"),
    ]);

    publisher.check(&[
        ("PUBLISH {a} 1", ":1"),
        ("PUBSUB NUMSUB {a} {b}", "[{a}, :1, {b}, :0]"),
    ]);
    assert_eq!(old.reply(), "[message, {a}, 1]");
    assert_eq!(new.reply(), ">[pmessage, {?}, {a}, 1]");
    publisher.check(&[
        ("SPUBLISH {b} apart", ":0"),
        ("EVAL \"redis.call('publish', '{b}', 2)\" 1 {b}", "$-1"),
    ]);
    assert_eq!(new.reply(), ">[pmessage, {?}, {b}, 2]");

    old.check(&[
        ("GET a", "-ERR Can't execute 'get'…"),
        ("PING", "[pong, ]"),
        ("UNSUBSCRIBE", "[unsubscribe, {a}, :0]"),
        ("PUBLISH {a} 3", ":0"),
    ]);
    assert_eq!(new.reply(), ">[pmessage, {?}, {a}, 3]");
    new.check(&[
        ("RESET", "+RESET"),
        ("PUBSUB NUMPAT", ":0"),
        ("GET a", "$-1"),
    ]);
}

#[test]
fn a_subscriber_misses_nothing_while_coordinators_change_and_its_node_stalls() {
    let mut bed = Testbed::running(cluster(3).shards(1));
    let (mut listener, mut publisher) =
        (subscriber(&bed, 3, "SUBSCRIBE c"), Redis::connect(&bed, 2));
    let mut sent = 0;
    let mut publish = |count| {
        for _ in 0..count {
            sent += 1;
            publisher.check(&[(&format!("PUBLISH c {sent}"), ":0")]);
        }
        sent
    };
    for node in [2, 3, 1] {
        std::thread::scope(|scope| {
            scope.spawn(|| bed.transfer(node));
            publish(50);
        });
    }
    bed.process(3).pause();
    publish(500);
    bed.process(3).signal(rustix::process::Signal::CONT);
    bed.kill(1);
    for number in 1..=publish(50) {
        assert_eq!(listener.reply(), format!("[message, c, {number}]"));
    }
}

#[test]
fn a_subscriber_whose_messages_are_gone_everywhere_is_closed() {
    let mut bed = Testbed::running(cluster(3).shards(1).set("limits", "event_bytes", "1KiB"));
    bed.transfer(1);
    let (mut listener, mut publisher) =
        (subscriber(&bed, 3, "SUBSCRIBE c"), Redis::connect(&bed, 1));
    bed.process(3).pause();
    (0..500).for_each(|number| publisher.check(&[(&format!("PUBLISH c {number}"), ":0")]));
    bed.process(3).signal(rustix::process::Signal::CONT);
    let received = listener.rest();
    let numbers = received.lines().filter_map(|it| it.parse::<usize>().ok());
    assert!(
        numbers
            .enumerate()
            .all(|(place, number)| place == number && number < 499)
    );

    let mut listener = subscriber(&bed, 3, "SUBSCRIBE c");
    publisher.check(&[("PUBLISH c again", ":0")]);
    assert_eq!(listener.reply(), "[message, c, again]");
}

#[test]
fn a_slow_subscriber_is_closed_and_a_quick_one_is_not() {
    let bed = Testbed::running(cluster(1));
    let (mut slow, mut quick) = (
        subscriber(&bed, 1, "SUBSCRIBE c"),
        subscriber(&bed, 1, "SUBSCRIBE c"),
    );
    let (mut publisher, message) = (Redis::connect(&bed, 1), "x".repeat(1 << 20));
    let mut sent = 0;
    while publisher.call_with(&["PUBLISH", "c", &message]) == ":2" {
        assert!(quick.reply() == format!("[message, c, {message}]"));
        sent += 1;
        assert!(sent < 64, "it is still there");
    }
    assert!(sent > 32, "it was closed after {sent} MiB");
    assert!(slow.rest().len() < sent << 20);
    assert!(quick.reply() == format!("[message, c, {message}]"));
    quick.check(&[("PING", "[pong, ]")]);
}

#[test]
fn notifications_are_a_setting_of_the_cluster_and_tell_of_expiry() {
    let mut bed = Testbed::running(cluster(3));
    Redis::connect(&bed, 1).check(&[("CONFIG SET notify-keyspace-events KA", "+OK")]);
    bed.kill_all();
    bed.start_all();
    bed.await_current();
    let (mut listener, mut redis) = (
        subscriber(&bed, 3, "PSUBSCRIBE __keyspace@0__:*"),
        Redis::connect(&bed, 2),
    );
    redis.check(&[("CONFIG GET notify*", "[notify-keyspace-events, AK]")]);
    for key in ["{a}", "{b}"] {
        redis.check(&[
            (&format!("SET {key} 1"), "+OK"),
            (&format!("SET {key} 1 PX 20"), "+OK"),
        ]);
        for event in ["set", "set", "expire", "expired"] {
            let expected = format!("[pmessage, __keyspace@0__:*, __keyspace@0__:{key}, {event}]");
            assert_eq!(listener.reply(), expected);
        }
    }
    drop(listener);
    wait_until("the feeds stop", || bed.status(3).watchers == 0);
}

#[test]
fn a_pattern_that_takes_too_long_to_match_closes_its_subscriber_alone() {
    let bed = Testbed::running(cluster(1).shards(1));
    let (channel, mut publisher) = ("a".repeat(60_000), Redis::connect(&bed, 1));
    let mut costly = subscriber(&bed, 1, &format!("PSUBSCRIBE *{}b", "a".repeat(1000)));
    let mut plain = subscriber(&bed, 1, &format!("SUBSCRIBE {channel}"));
    assert_eq!(publisher.call_with(&["PUBLISH", &channel, "1"]), ":1");
    assert!(plain.reply().ends_with("aaa, 1]"));
    assert_eq!(costly.rest(), "");
}

#[test]
fn many_subscriptions_are_not_taken_for_stalled_buffers() {
    let bed = Testbed::running(cluster(1).shards(1));
    let (mut listener, names) = (
        Redis::connect(&bed, 1),
        Vec::from_iter((0..600).map(|it| it.to_string())),
    );
    listener.send(format!("SUBSCRIBE {}\n", names.join(" ")));
    names.iter().for_each(|_| _ = listener.reply());
    let stalled = Vec::from_iter((0..100).map(|_| Redis::connect(&bed, 1)));
    let half = format!(
        "*3\r\n$3\r\nSET\r\n$1\r\nk\r\n$1000000\r\n{}",
        "x".repeat(100_000)
    );
    stalled
        .iter()
        .for_each(|it| _ = it.writer().write_all(half.as_bytes()));
    bed.await_log(1, "closed a stalled Redis client");
    Redis::connect(&bed, 1).check(&[("PUBLISH 7 m", ":1")]);
    assert_eq!(listener.reply(), "[message, 7, m]");
}
