//! The change stream.

use std::time::Duration;

use baton_engine::*;

use crate::bed::*;
use crate::ledger::{Command, Ledger, Place, Query};

fn take(watch: &mut Watch<Ledger<2>>, count: usize) -> Vec<String> {
    (0..count)
        .map(|_| watch.wait_for(DEADLINE).unwrap().unwrap().1)
        .collect()
}

#[test]
fn a_watch_misses_and_repeats_nothing_while_each_node_stops() {
    let bed = Bed::new(forgetful(3), Place::Disk);
    let (mut nodes, client) = (Vec::from(bed.start_three()), bed.client());
    let mut watch = client.watch(SHARD, StreamPosition::START).unwrap();
    for (id, first) in [(1, 0), (2, 20), (3, 40)] {
        add(&client, first..first + 10);
        assert_eq!(take(&mut watch, 5), texts(first..first + 5));
        nodes.remove(0).stop().unwrap();
        add(&client, first + 10..first + 20);
        assert_eq!(take(&mut watch, 15), texts(first + 5..first + 20));
        nodes.push(bed.start(id));
    }
    assert!(watch.wait_for(Duration::ZERO).is_none());
}

#[test]
fn a_position_means_the_same_on_every_replica_and_in_the_midst_of_a_slot() {
    let bed = Bed::new(LocalCluster::new(3), Place::Memory);
    let (nodes, client) = (bed.start_three(), bed.client());
    let mut batch = TypedBatch::new();
    texts(0..9)
        .into_iter()
        .for_each(|it| batch.push(&Command::Add(it)).unwrap());
    let end = client
        .write_batch(SHARD, &mut batch)
        .wait()
        .unwrap()
        .position()
        .unwrap();
    let mut position = StreamPosition::START;
    for (node, first) in nodes.iter().zip([0, 3, 6]) {
        let mut watch = node.client().unwrap().watch(SHARD, position).unwrap();
        assert_eq!(take(&mut watch, 3), texts(first..first + 3));
        position = StreamPosition::from_bytes(watch.position().to_bytes());
    }
    assert_eq!(position, end);
}

#[test]
fn a_watcher_that_is_overtaken_starts_again_from_a_read() {
    let bed = Bed::new(
        LocalCluster::new(1).set("limits", "event_bytes", "1KiB"),
        Place::Memory,
    );
    let (_node, client) = (bed.start(1), bed.client());
    add(&client, 0..20);
    let error = client
        .watch(SHARD, StreamPosition::START)
        .unwrap()
        .wait()
        .unwrap_err();
    assert_eq!(error.cause(), Cause::Overtaken);
    let (seen, position) = client
        .read(SHARD, &Query::All)
        .with_position()
        .wait()
        .unwrap();
    let mut watch = client.watch(SHARD, position).unwrap();
    add(&client, 20..22);
    assert_eq!([seen, take(&mut watch, 2)].concat(), texts(0..22));
}

#[test]
fn watches_share_a_connection_and_a_slow_one_holds_up_no_other() {
    let bed = Bed::new(LocalCluster::new(1), Place::Memory);
    let (_node, client) = (bed.start(1), bed.client());
    let start = client.position(SHARD).wait().unwrap();
    let [mut fast, mut slow] = [(); 2].map(|()| client.watch(SHARD, start).unwrap());
    let runtime = tokio::runtime::Runtime::new().unwrap();
    let large = |index: u8| char::from(b'a' + index).to_string().repeat(200_000);
    for index in 0..25 {
        client
            .write(SHARD, &Command::Add(large(index)))
            .wait()
            .unwrap();
        assert!(runtime.block_on(fast.recv()).unwrap().1 == large(index));
    }
    assert_eq!(bed.status(1).watchers, 1);
    assert!(take(&mut slow, 25).into_iter().eq((0..25).map(large)));
    assert!(slow.wait_for(Duration::ZERO).is_none());
    eventually(|| bed.status(1).watchers == 1);
    drop((fast, slow));
    eventually(|| bed.status(1).watchers == 0);
}

#[test]
fn a_watch_from_the_end_of_an_unread_backlog_goes_on() {
    let bed = Bed::new(LocalCluster::new(1), Place::Memory);
    let (_node, client) = (bed.start(1), bed.client());
    let mut first = client.watch(SHARD, StreamPosition::START).unwrap();
    let large = Command::Add("x".repeat(1_500_000));
    let (_, end) = client.write(SHARD, &large).with_position().wait().unwrap();
    // Whenever it is asked after the large event has come, it moves to the first one's connection.
    let mut second = client.watch(SHARD, end).unwrap();
    eventually(|| {
        assert!(second.wait_for(Duration::ZERO).is_none());
        bed.status(1).watchers == 1
    });
    add(&client, 0..2);
    assert_eq!(take(&mut second, 2), texts(0..2));
    assert_eq!(take(&mut first, 3)[1..], texts(0..2));
}
