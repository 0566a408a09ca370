//! Errors and panics of the state machine.

use std::sync::atomic::Ordering::SeqCst;

use baton_engine::config::Skip;
use baton_engine::*;

use crate::bed::*;
use crate::ledger::{Command, Place, Query};

const OTHER: ShardId = ShardId::new(1);

#[test]
fn a_query_that_panics_fails_alone() {
    let bed = Bed::new(LocalCluster::new(3), Place::Memory);
    let (_nodes, client) = (bed.start_three(), bed.client());
    add(&client, 0..1);
    let [before, poisonous, after] =
        [Query::All, Query::Panic, Query::All].map(|it| client.read(SHARD, &it));
    assert_eq!(poisonous.wait().unwrap_err().cause(), Cause::QueryFailed);
    assert_eq!(
        [before, after].map(|it| it.wait().unwrap()),
        [texts(0..1), texts(0..1)]
    );
    assert_eq!(
        [1, 2, 3].map(|it| bed.status(it).condition),
        [Condition::Sound; 3]
    );
}

#[test]
fn an_io_error_stops_that_replica_alone() {
    let bed = Bed::new(LocalCluster::new(3).shards(2), Place::Disk);
    let ([first, _second, third], client) = (bed.start_three(), bed.client());
    add(&client, 0..1);
    bed.controls(1).is_broken.store(true, SeqCst);
    add(&client, 1..5);
    eventually(|| bed.status(1).condition == Condition::Failed);
    assert!(
        bed.status(1)
            .failure
            .unwrap()
            .contains("the disk is on fire")
    );
    let on_other_shard = bed.client_of(1).write(OTHER, &Command::Add("other".into()));
    assert_eq!(on_other_shard.wait().unwrap(), 1);

    // It still votes.
    third.stop().unwrap();
    add(&client, 5..6);
    first.stop().unwrap();
    bed.controls(1).is_broken.store(false, SeqCst);
    let _first = bed.start(1);
    assert_eq!(all(&bed.client_of(1)), texts(0..6));
}

#[test]
fn a_poisonous_command_is_named_and_can_be_skipped() {
    let mut bed = Bed::new(LocalCluster::new(1), Place::Disk);
    let (node, client) = (bed.start(1), bed.client());
    let mut batch = TypedBatch::new();
    let [before, after] = ["before", "after"].map(|it| Command::Add(it.into()));
    [before, Command::Panic, after]
        .iter()
        .for_each(|it| batch.push(it).unwrap());
    let replies = client.write_batch(SHARD, &mut batch);
    let error = node.wait().unwrap_err();
    assert_eq!(error.kind(), NodeErrorKind::Panicked);
    let message = error.to_string();
    assert_eq!(
        bed.try_start::<1>(1)
            .and_then(Node::wait)
            .unwrap_err()
            .to_string(),
        message
    );

    let number = |flag| {
        let rest = message.rsplit_once(flag).unwrap().1;
        rest.split([' ', '`'])
            .nth(1)
            .unwrap()
            .parse::<u32>()
            .unwrap()
    };
    assert_eq!(number("--command"), 1);
    let skip = |checksum| vec![Skip::new(SHARD, number("--slot").into(), 1, checksum)];
    bed.cluster.settings.skips = skip(!number("--checksum"));
    assert!(bed.try_start::<1>(1).and_then(Node::wait).is_err());
    bed.cluster.settings.skips = skip(number("--checksum"));
    let _node = bed.start(1);
    let replies = replies.wait().unwrap();
    let results = Vec::from_iter(replies.iter().map(|it| it.map_err(|error| error.cause())));
    assert_eq!(results, [Ok(1), Err(Cause::Skipped), Ok(2)]);
    assert_eq!(all(&client), ["before", "after"]);
}

#[test]
fn a_factorys_error_is_the_starts() {
    let bed = Bed::new(LocalCluster::new(1), Place::Memory);
    let builder = Node::builder(&bed.cluster, NodeId::new(1));
    assert_eq!(
        builder.clone().start().unwrap_err().kind(),
        NodeErrorKind::Config
    );
    let failing =
        builder.machine::<crate::ledger::Ledger>(|shard| Err(format!("no {}", shard.id()).into()));
    let error = failing.start().unwrap_err();
    assert!(
        error.kind() == NodeErrorKind::Machine && error.to_string().contains("no 0"),
        "{error}"
    );
}

#[test]
fn a_cluster_that_was_edited_is_validated() {
    let bed = Bed::new(LocalCluster::new(1), Place::Memory);
    let edits: [fn(&mut Cluster); 2] = [|it| it.settings.batching.window = 0, |it| it.shards = 0];
    for edit in edits {
        let mut cluster = bed.cluster.clone();
        edit(&mut cluster);
        let error = Node::start::<table::Table>(&cluster, NodeId::new(1)).unwrap_err();
        assert_eq!(error.kind(), NodeErrorKind::Config, "{error}");
    }
}
