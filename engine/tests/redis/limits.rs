//! Large values, bad input, and clients that misbehave.

use std::net::TcpListener;

use rustix::net::{SendFlags, send};
use rustix::process::{Resource, getrlimit, setrlimit};

use crate::harness::{Testbed, run, wait_until};
use crate::resp::{Redis, address, cluster, encode};

const MIB: usize = 1 << 20;

#[test]
fn hundreds_of_large_reads_among_writes_all_get_their_replies() {
    let bed = Testbed::running(cluster(1));
    let mut redis = Redis::connect(&bed, 1);
    let mut value = "v".repeat(MIB - 200);
    assert_eq!(redis.call_with(&["SET", "a", &value]), "+OK");
    redis.send("GET a\nAPPEND a x\nSET b 1\n".repeat(200));
    for _ in 0..200 {
        assert!(redis.reply() == value);
        value.push('x');
        assert_eq!(
            [redis.reply(), redis.reply()],
            [&format!(":{}", value.len()), "+OK"]
        );
    }
    let many = |count| format!("[{}]", vec![&*value; count].join(", "));
    assert!(redis.call("MGET a a a a a a a a") == many(8));
    redis.check(&[
        ("MULTI", "+OK"),
        ("GET a", "+QUEUED"),
        ("GETDEL a", "+QUEUED"),
    ]);
    assert!(redis.call("EXEC") == many(2));
}

#[test]
fn what_is_too_large_is_refused_and_the_connection_stays() {
    let bed = Testbed::running(cluster(1));
    let mut redis = Redis::connect(&bed, 1);
    let large = "v".repeat(3 * MIB);
    assert_eq!(redis.call_with(&["SET", "a", &large[..MIB]]), "+OK");
    let refused: [(&[&str], _); 5] = [
        (&["SET", "a", &large[..MIB + 1]], "value"),
        (&["APPEND", "a", "x"], "value"),
        (&["SET", "a", &large], "command or transaction"),
        (&["DEL", "a", "b", &large[..MIB]], "key"),
        (&[&["MGET"], &["a"; 17][..]].concat(), "reply"),
    ];
    for (command, what) in refused {
        let reply = redis.call_with(command);
        assert!(
            reply.starts_with(&format!("-ERR {what} is longer than")),
            "{reply:.99}"
        );
    }
    redis.check(&[("STRLEN a", ":1048576")]);
}

#[test]
fn garbage_costs_only_its_connection() {
    let bed = Testbed::running(cluster(1));
    let mut stalled = Redis::connect(&bed, 1);
    stalled.send("*3\r\n$3\r\nSET\r\n$1\r\na\r\n$2\r\nh");
    for (garbage, complaint) in [
        ("*x\r\n", "invalid multibulk length"),
        ("*1\r\n$-2\r\n", "invalid bulk length"),
        ("*1\r\n+PING\r\n", "expected '$', got '+'"),
        (
            "*1\r\n$9000000\r\n",
            "request is longer than the limit of 4194304 bytes",
        ),
        ("GET \"a\r\n", "unbalanced quotes in request"),
        (&"x".repeat(200_000), "too big inline request"),
    ] {
        let mut redis = Redis::connect(&bed, 1);
        redis.send(format!("SET b 1\r\n{garbage}"));
        assert_eq!(
            redis.rest(),
            format!("+OK\r\n-ERR Protocol error: {complaint}\r\n")
        );
    }
    for start in ["POST / HTTP/1.1", "GET / HTTP/1.1\r\nHost: localhost"] {
        let mut browser = Redis::connect(&bed, 1);
        browser.send(format!("{start}\r\n\r\nSET posted 1\r\n"));
        assert!(!browser.rest().contains("+OK"));
    }
    stalled.check(&[("i", "+OK")]);
    stalled.check(&[("MGET a posted", "[hi, $-1]"), ("QUIT", "+OK")]);
    assert_eq!(stalled.rest(), "");
}

#[test]
fn clients_that_hoard_memory_give_way() {
    let bed = Testbed::running(cluster(1).shards(1));
    let mut redis = Redis::connect(&bed, 1);
    let value = "v".repeat(MIB);
    assert_eq!(redis.call_with(&["SET", "a", &value]), "+OK");
    let hoard = |n| {
        let mut hoarder = Redis::connect(&bed, 1);
        hoarder.send(match n % 2 {
            0 => encode(&["GET", "a"]).repeat(100),
            _ => format!("*2\r\n$4\r\nECHO\r\n$4000000\r\n{}", &value[..20_000]),
        });
        hoarder
    };
    let _hoarders = Vec::from_iter((0..40).map(hoard));
    wait_until("a hoarder closed", || {
        redis.check(&[("SET b 1", "+OK")]);
        bed.log(1).contains("closed a stalled Redis client")
    });
    assert!(redis.call("GET a") == value);
}

/// Has `count` clients each send `request` and then do nothing. Another client's large commands
/// must not wait until those have all been given memory and been closed in turn.
fn assert_served_ahead_of_hoarders(count: usize, request: &str) {
    let mut files = getrlimit(Resource::Nofile);
    files.current = files.maximum;
    setrlimit(Resource::Nofile, files).unwrap();
    let bed = Testbed::running(cluster(1).shards(1).set("limits", "connections", 2000));
    let mut redis = Redis::connect(&bed, 1);
    let value = "v".repeat(MIB);
    assert_eq!(redis.call_with(&["SET", "a", &value]), "+OK");
    let mut hoarders = Vec::from_iter((0..count).map(|_| Redis::connect(&bed, 1)));
    (hoarders.iter_mut()).for_each(|it| it.check(&[("PING", "+PONG")]));
    hoarders.iter_mut().for_each(|it| it.send(request));
    let closed = || bed.log(1).matches("closed a stalled Redis client").count();
    wait_until("memory run short", || closed() > 0);
    for (command, reply) in [(&["GET", "a"][..], &*value), (&["SET", "b", &value], "+OK")] {
        let before = closed();
        assert!(redis.call_with(command) == reply);
        let ahead = closed() - before;
        assert!(ahead < count / 2, "{} waited for {ahead}", command[0]);
    }
}

#[test]
fn half_sent_writes_do_not_all_go_ahead_of_a_later_client() {
    let request = encode(&["SET", "b", &"v".repeat(MIB)]);
    assert_served_ahead_of_hoarders(1000, &request[..20_000]);
}

#[test]
fn clients_that_never_read_do_not_all_go_ahead_of_a_later_client() {
    assert_served_ahead_of_hoarders(300, &encode(&["GET", "a"]).repeat(100));
}

/// They all go on sending after the read has come, and all run out of room in mid-request.
#[test]
fn clients_that_hold_memory_and_wait_for_more_give_way_to_a_read_in_their_midst() {
    const HOARDERS: usize = 300;
    let bed = Testbed::running(cluster(1).shards(1));
    let mut redis = Redis::connect(&bed, 1);
    let value = "v".repeat(MIB);
    assert_eq!(redis.call_with(&["SET", "a", &value]), "+OK");
    let request = encode(&[&["MSET"], &[&value[..20_000]; 50][..]].concat());
    let hoarder = |_| (Redis::connect(&bed, 1).writer(), &request[..900_000]);
    let mut hoarders = Vec::from_iter((0..HOARDERS).map(hoarder));
    let closed = || bed.log(1).matches("closed a stalled Redis client").count();
    let mut send_until = |what, is_done: &dyn Fn() -> bool| {
        wait_until(what, || {
            for (stream, rest) in &mut hoarders {
                let piece = &rest.as_bytes()[..rest.len().min(32 << 10)];
                let sent = send(&*stream, piece, SendFlags::DONTWAIT | SendFlags::NOSIGNAL);
                *rest = &rest[sent.unwrap_or(0)..];
            }
            is_done()
        });
    };
    send_until("memory run short", &|| closed() > 0);
    // A quarter of the memory is enough for the others to get on.
    assert!(closed() < HOARDERS / 2, "{} were closed at once", closed());
    std::thread::scope(|scope| {
        let read = scope.spawn(|| redis.call("GET a") == value);
        send_until("the read answered", &|| read.is_finished());
        assert!(read.join().unwrap());
    });
}

#[test]
fn connections_are_limited() {
    let bed = Testbed::running(cluster(1).set("limits", "connections", 2));
    let mut two = [(); 2].map(|()| Redis::connect(&bed, 1));
    two.iter_mut().for_each(|it| it.check(&[("PING", "+PONG")]));
    assert_eq!(
        Redis::connect(&bed, 1).rest(),
        "-ERR max number of clients reached\r\n"
    );
    let [mut stays, leaves] = two;
    drop(leaves);
    wait_until("a place free", || {
        stays.call("INFO clients").contains("clients:1\r")
    });
    Redis::connect(&bed, 1).check(&[("PING", "+PONG")]);
}

#[test]
fn a_port_that_is_taken_is_refused() {
    let bed = Testbed::formatted(cluster(1));
    let address = address(&bed, 1);
    // As if for a second node, which would share the port if both allowed it.
    let other = TcpListener::bind(&address).unwrap();
    rustix::net::sockopt::set_socket_reuseport(&other, true).unwrap();
    run(bed.node_command("serve", 1)).assert_fails(1, &[&address, "in use"]);
}
