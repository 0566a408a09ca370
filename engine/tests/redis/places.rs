//! Connections that would keep others out, or take the descriptors that the node needs.

use std::io::{Read, Write};
use std::net::TcpStream;

use baton_engine::Cause;
use rustix::process::Resource;
use socket2::{SockFilter, SockRef};

use crate::harness::{TableClient, Testbed, assert_mentions, confine, wait_until};
use crate::resp::{Redis, address, cluster, encode};
use crate::security::{PASSWORD, encrypted, locked};

const FULL: &str = "-ERR max number of clients reached";

fn clients(redis: &mut Redis) -> usize {
    let info = redis.call("INFO clients");
    let mut lines = info.lines();
    let count = lines.find_map(|line| line.strip_prefix("connected_clients:"));
    count.unwrap().parse().unwrap()
}

/// From now on nothing reaches `stream`, so its kernel acknowledges nothing.
fn vanish(stream: &TcpStream) {
    let drop_all = SockFilter::new((libc::BPF_RET | libc::BPF_K) as u16, 0, 0, 0);
    SockRef::from(stream).attach_filter(&[drop_all]).unwrap();
}

#[test]
fn callers_that_do_not_log_in_lose_their_places() {
    let plain = locked(cluster(1).set("limits", "connections", 3));
    let with_tls = locked(encrypted(1));
    let login = format!("AUTH {PASSWORD}");
    let mut idle = Redis::connect(&plain, 1);
    idle.check(&[(&login, "+OK")]);
    let [silent, mut guessing] = [(); 2].map(|()| Redis::connect(&plain, 1));
    let without_handshake = Redis::connect(&with_tls, 1);
    guessing.check(&[("AUTH mistyped", "-WRONGPASS…")]);
    assert_eq!(Redis::connect(&plain, 1).reply(), FULL);

    for mut caller in [silent, guessing, without_handshake] {
        assert_eq!(caller.rest(), "");
    }
    wait_until("their places free", || clients(&mut idle) == 1);
    Redis::connect(&plain, 1).check(&[(&login, "+OK"), ("SET a 1", "+OK")]);
}

#[test]
fn callers_never_take_the_descriptors_that_the_node_needs() {
    const LIMIT: usize = 200;
    let plan = cluster(1).admin(true).set("log", "snapshot_bytes", "1MiB");
    let mut bed = Testbed::formatted(plan);
    bed.start_with(1, |it| confine::limit(it, Resource::Nofile, LIMIT as u64));
    assert_mentions(&bed.log(1), &["the limit of 200 open files", "ulimit -n"]);
    let mut redis = Redis::connect(&bed, 1);
    redis.check(&[("SET a 1", "+OK")]);

    let mut idle = Vec::new();
    for (_, address) in bed.cluster.nodes[0].listeners() {
        idle.extend((0..LIMIT).map(|_| TcpStream::connect(address).unwrap()));
    }
    assert_eq!(Redis::connect(&bed, 1).reply(), FULL);
    let value = "v".repeat(100_000);
    for key in 0..200 {
        assert_eq!(redis.call_with(&["SET", &key.to_string(), &value]), "+OK");
    }
    bed.await_status(1, "a snapshot", |it| it.snapshot.get() > 0);
    assert_mentions(&bed.get(1, "/healthz"), &["200 OK"]);
    let native = bed
        .client_builder()
        .timeout(std::time::Duration::from_millis(200));
    let native = native.build().unwrap();
    wait_until("a native client refused", || {
        native
            .submit_set("key", b"value")
            .wait()
            .unwrap_err()
            .cause()
            == Cause::Refused
    });
    assert!(!bed.log(1).contains("Too many open files"));

    drop(idle);
    bed.client().set("key", "value");
}

/// It waits for the kernel's timer, which no setting shortens.
#[test]
fn a_client_whose_host_vanishes_loses_its_place_within_a_minute() {
    let bed = Testbed::running(cluster(1).shards(1).set("limits", "connections", 3));
    let mut watcher = Redis::connect(&bed, 1);
    let [idle, mut busy] = [(); 2].map(|()| TcpStream::connect(address(&bed, 1)).unwrap());
    wait_until("three clients", || clients(&mut watcher) == 3);
    vanish(&idle);
    vanish(&busy);
    busy.write_all(b"PING\r\n").unwrap();
    let _native = [(); 3].map(|()| {
        let mut stream = TcpStream::connect(bed.address(1)).unwrap();
        vanish(&stream);
        stream.write_all(&bed.hello(1).to_bytes()).unwrap();
        stream
    });

    // Each of these fails after a minute.
    let client = bed.client();
    let write = client.submit_set("key", b"value");
    bed.await_log(1, "at its limit of 3");
    wait_until("their places free", || clients(&mut watcher) == 1);
    write.wait().unwrap();
}

/// It waits for the kernel's timers too. The client that only pauses is the first to fall silent.
#[test]
fn a_host_that_vanishes_during_a_reply_loses_its_place_and_a_paused_reader_keeps_it() {
    const READS: usize = 16;
    let bed = Testbed::running(cluster(1).shards(1));
    let mut watcher = Redis::connect(&bed, 1);
    let value = "v".repeat(1 << 20);
    assert_eq!(watcher.call_with(&["SET", "a", &value]), "+OK");
    let start_reading = || {
        let mut stream = TcpStream::connect(address(&bed, 1)).unwrap();
        let reads = encode(&["GET", "a"]).repeat(READS);
        stream.write_all(reads.as_bytes()).unwrap();
        stream
    };
    let mut paused = Redis::connect(&bed, 1);
    paused.send(encode(&["GET", "a"]).repeat(READS));
    await_closed_window(&paused.writer());

    let full = start_reading();
    await_closed_window(&full);
    vanish(&full);
    let mut reading = start_reading();
    reading.read_exact(&mut vec![0; 1 << 20]).unwrap();
    vanish(&reading);
    reading.set_nonblocking(true).unwrap();
    // This opens its window, so the node sends data that is never acknowledged.
    _ = reading.read_to_end(&mut Vec::new());
    assert_eq!(clients(&mut watcher), 4);

    wait_until("their places free", || clients(&mut watcher) <= 2);
    (0..READS).for_each(|_| assert!(paused.reply() == value));
    paused.check(&[("PING", "+PONG")]);
}

/// Waits until the node's end of `stream` runs the timer that probes a closed window.
fn await_closed_window(stream: &TcpStream) {
    let remote = format!(":{:04X}", stream.local_addr().unwrap().port());
    wait_until("a closed window", || {
        let sockets = std::fs::read_to_string("/proc/net/tcp").unwrap();
        let mut sockets = (sockets.lines()).map(|it| Vec::from_iter(it.split_whitespace()));
        sockets.any(|fields| fields[2].ends_with(&remote) && fields[5].starts_with("04:"))
    });
}
