//! Restarts, and nodes that have been away.

use crate::harness::{Counter, TableClient, Testbed, compacting, eventually, local};

#[test]
fn acknowledged_writes_survive_kill_9_of_all_nodes() {
    let mut bed = Testbed::running(compacting(3).shards(2));
    let counter = Counter::start(bed.client(), "counter");
    for keys in [0..40, 40..80] {
        bed.client().fill(keys.clone(), 1000);
        bed.kill_all();
        bed.start_all();
        bed.client().assert_filled(0..keys.end, 1000);
        counter.await_progress();
    }
    counter.finish();
}

#[test]
fn a_node_that_was_away_catches_up_by_log() {
    let mut bed = Testbed::running(local(3).set("batching", "window", 4));
    bed.kill(3);
    bed.client().fill(0..100, 1000);
    bed.start(3);
    bed.await_current();
    let status = bed.status(3);
    assert!(status.recovered_bytes >= 90_000, "{status:?}");
    assert_eq!(status.snapshots_installed, 0);
    bed.client_of(3).assert_filled(0..100, 1000);
}

#[test]
fn a_node_whose_peers_have_compacted_catches_up_by_snapshot() {
    let mut bed = Testbed::running(compacting(3));
    bed.kill(3);
    bed.client().fill(0..60, 1000);
    for id in [1, 2] {
        bed.await_status(id, "compaction", |shard| shard.compacted.get() > 5);
    }
    bed.start(3);
    bed.await_current();
    assert!(bed.status(3).snapshots_installed > 0);

    // What it installed is on its disk.
    bed.kill(3);
    bed.start(3);
    bed.await_current();
    assert_eq!(bed.status(3).snapshots_installed, 0);
    bed.client_of(3).assert_filled(0..60, 1000);
    assert_eq!(bed.client_of(3).digests(), bed.client_of(1).digests());
}

#[test]
fn endless_writes_leave_a_bounded_number_of_files() {
    const MOST_FILES: usize = 12;
    let bed = Testbed::running(compacting(3));
    let client = bed.client();
    let number = |file: &std::path::Path| file.file_stem()?.to_str()?.parse::<usize>().ok();
    let files = |id| ["seg", "spare"].map(|kind| bed.files(id, "wal", kind).len());
    // How many segments the writes fill depends on how they fall into batches.
    let segments_used = || number(bed.files(1, "wal", "seg").last().unwrap()).unwrap();
    for round in 0.. {
        if segments_used() > 4 * MOST_FILES {
            break;
        }
        assert!(round < MOST_FILES, "only {} segments", segments_used());
        (0..5).for_each(|_| client.fill(0..4, 30_000));
        for id in bed.ids() {
            eventually("old files go", || {
                let (log, snapshots) = (files(id), bed.files(id, "snapshots", "snap").len());
                let is_bounded = log[0] + log[1] <= MOST_FILES && snapshots == 1;
                is_bounded.then_some(()).ok_or((id, log, snapshots))
            });
        }
    }
}
