//! Damage that the nodes heal by themselves, and damage that they cannot.

use std::fs;
use std::time::Duration;

use baton_engine::{Condition, LocalCluster, ShardId};

use crate::harness::damage::{damage_record, flip_a_bit};
use crate::harness::{
    Counter, TableClient, Testbed, assert_mentions, baton, compacting, local, run, wait_until,
};

/// A key of each of two shards.
const KEYS: [&str; 2] = ["b", "a"];

fn scrubbing(plan: LocalCluster) -> LocalCluster {
    plan.set("healing", "scrub_pause", "50ms")
}

fn stop_all(bed: &mut Testbed) {
    bed.ids().into_iter().for_each(|id| bed.stop(id));
}

/// Stops the node, and has its directory found free of damage.
#[track_caller]
fn assert_clean(bed: &mut Testbed, id: u16) {
    bed.stop(id);
    let mut inspect = baton(["inspect"]);
    inspect.arg(bed.data(id));
    run(inspect).success();
}

#[test]
fn damage_behind_the_snapshot_on_two_nodes_stops_nobody() {
    // At the first level only the window bounds a hole.
    for max_level in [1, 2] {
        let plan = local(3).shards(2).set("upgrade", "max_level", max_level);
        let mut bed = Testbed::running(plan.set("log", "snapshot_bytes", "1MiB"));
        bed.stop(3);
        let client = bed.client();
        client.set(KEYS[0], "precious");
        client.fill(0..900, 16);
        for id in [1, 2] {
            bed.await_status(id, "a snapshot", |it| it.snapshot.get() > 100);
        }
        for id in [1, 2] {
            bed.stop(id);
            damage_record(&bed, id, "precious");
        }
        bed.start_all();
        bed.await_healed();
        bed.client_of(3).assert_holds(KEYS[0], "precious");
        bed.client_of(3).assert_filled(0..900, 16);
        assert_clean(&mut bed, 1);
    }
}

#[test]
fn a_record_that_no_snapshot_covers_is_mended_while_the_other_shard_serves() {
    let mut bed = Testbed::running(local(3).shards(2).admin(true));
    assert_eq!(
        KEYS.map(|key| bed.client().shard_of(key.as_bytes()).get()),
        [0, 1]
    );
    bed.kill(3);
    bed.client().set(KEYS[0], "precious");
    bed.client().set(KEYS[1], "other");
    bed.kill(1);
    bed.stop(2);
    let file = damage_record(&bed, 2, "precious");

    // The only copy is on node 1.
    bed.start(2);
    bed.start(3);
    bed.client_of(2).assert_holds(KEYS[1], "other");
    bed.await_log(2, "Bring back nodes {1}");
    assert_mentions(
        &bed.log(2),
        &[file.to_str().unwrap(), "the shard has stopped"],
    );
    assert_mentions(&bed.get(2, "/readyz"), &["503", "shard 0"]);
    let impatient = bed.client_builder().timeout(Duration::from_millis(500));
    assert!(impatient.build().unwrap().ask(KEYS[0]).wait().is_err());
    assert!(file.exists());

    bed.start(1);
    bed.await_healed();
    bed.client_of(2).assert_holds(KEYS[0], "precious");
    wait_until("the damaged segment go", || !file.exists());
    assert_clean(&mut bed, 2);
}

#[test]
fn every_node_mends_from_the_others_what_each_has_lost() {
    let mut bed = Testbed::running(local(3));
    bed.client().fill(0..12, 16);
    bed.await_current();
    stop_all(&mut bed);
    for (id, keys) in [(1, [2, 5]), (2, [2, 11]), (3, [5, 11])] {
        for key in keys {
            damage_record(&bed, id, &format!("value-{key};"));
        }
        flip_a_bit(&bed.data(id).join("identity"), 20);
        flip_a_bit(&bed.data(id).join("shard-000/wal/manifest"), 20);
    }
    bed.start_all();
    bed.await_healed();
    for id in bed.ids() {
        bed.client_of(id).assert_filled(0..12, 16);
        assert!(bed.status(id).damage_found > 0);
    }
    bed.ids()
        .into_iter()
        .for_each(|id| assert_clean(&mut bed, id));
}

#[test]
fn a_slot_with_no_copy_left_stops_its_shard_and_is_named() {
    let mut bed = Testbed::running(local(3).shards(2));
    let client = bed.client();
    client.set(KEYS[0], "precious");
    let slot = bed
        .status(1)
        .decided
        .max(bed.status(2).decided)
        .max(bed.status(3).decided)
        .get()
        - 1;
    client.set(KEYS[0], "later");
    bed.await_current();
    stop_all(&mut bed);
    (bed.ids().into_iter()).for_each(|id| _ = damage_record(&bed, id, "precious"));
    bed.ids().into_iter().for_each(|id| bed.start(id));
    for id in bed.ids() {
        bed.await_log(
            id,
            &format!("slot {slot} is decided, and no replica in reach"),
        );
        let is_stopped = |it: &baton_engine::ShardStatus| it.condition == Condition::Incomplete;
        bed.await_status(id, "one stopped shard", |it| {
            is_stopped(it) == (it.shard == ShardId::new(0))
        });
    }
    bed.client().set(KEYS[1], "the other shard serves");
    assert_mentions(
        &run(bed.command(["status"])).success(),
        &[&format!("can give slot {slot}")],
    );
}

#[test]
fn a_lost_log_or_shard_is_readmitted_under_load() {
    let mut bed = Testbed::running(compacting(3).shards(2));
    let counters = KEYS.map(|key| Counter::start(bed.client(), key));
    for (id, lost) in [(1, "shard-000/wal"), (2, "shard-001"), (3, "shard-000")] {
        counters.iter().for_each(Counter::await_progress);
        bed.kill(id);
        fs::remove_dir_all(bed.data(id).join(lost)).unwrap();
        bed.start(id);
        bed.await_log(id, "has been readmitted");
        bed.await_healed();
    }
    counters.into_iter().for_each(|it| _ = it.finish());
    assert_eq!(bed.status(1).epoch, 0, "no member has changed");
}

#[test]
fn two_nodes_that_have_lost_their_logs_form_no_quorum_and_say_so() {
    let mut bed = Testbed::running(local(3));
    bed.client().set("key", "precious");
    stop_all(&mut bed);
    let shard = |id| bed.data(id).join("shard-000");
    let (lost, kept) = (shard(2), bed.dir().join("kept"));
    fs::rename(&lost, &kept).unwrap();
    fs::remove_dir_all(shard(3)).unwrap();
    bed.ids().into_iter().for_each(|id| bed.start(id));
    bed.await_log(1, "nodes {2, 3} may have lost votes");
    assert_eq!(bed.status(1).coordinator, None);

    bed.stop(2);
    fs::remove_dir_all(&lost).unwrap();
    fs::rename(kept, lost).unwrap();
    bed.start(2);
    bed.await_healed();
    bed.client_of(3).assert_holds("key", "precious");
}

#[test]
fn a_node_at_the_first_level_is_readmitted_once_the_level_can_rise() {
    let mut bed = Testbed::running(local(3).set("upgrade", "max_level", 1));
    bed.client().set("key", "precious");
    stop_all(&mut bed);
    fs::remove_dir_all(bed.data(3).join("shard-000")).unwrap();
    bed.edit_file("max_level = 1", "max_level = 2");
    bed.start_all();
    bed.await_healed();
    bed.client_of(3).assert_holds("key", "precious");
}

#[test]
fn scrubbing_finds_and_mends_damage_while_a_lone_node_runs() {
    let plan = local(1).set("log", "snapshot_bytes", "64KiB").admin(true);
    let mut bed = Testbed::running(scrubbing(plan));
    bed.client().fill(0..40, 16);
    bed.await_status(1, "a snapshot", |it| it.snapshot.get() > 0);
    let snapshot = |bed: &Testbed| bed.files(1, "snapshots", "snap").pop().unwrap();
    let faults: [&dyn Fn(&Testbed); 4] = [
        &|bed| _ = damage_record(bed, 1, "value-39;"),
        &|bed| flip_a_bit(&snapshot(bed), 100),
        &|bed| fs::remove_file(snapshot(bed)).unwrap(),
        &|bed| flip_a_bit(&bed.data(1).join("shard-000/wal/manifest"), 20),
    ];
    for (found, fault) in (1..).zip(faults) {
        fault(&bed);
        bed.await_status(1, "the damage", |it| it.damage_found == found);
        bed.await_healed();
    }
    let identity = bed.data(1).join("identity");
    let sound = fs::read(&identity).unwrap();
    flip_a_bit(&identity, 20);
    wait_until("the identity be mended", || {
        fs::read(&identity).unwrap() == sound
    });
    wait_until("the metric", || {
        bed.get(1, "/metrics")
            .contains("baton_damage_found_total{shard=\"0\"} 4")
    });
    assert_clean(&mut bed, 1);
    bed.start(1);
    bed.client().assert_filled(0..40, 16);
}

#[test]
fn scrubbing_takes_no_recycled_file_for_damage() {
    let bed = Testbed::running(
        scrubbing(compacting(3))
            .set("healing", "scrub_pause", "1ms")
            .admin(true),
    );
    bed.client().fill(0..600, 1000);
    for id in bed.ids() {
        assert_eq!(bed.status(id).damage_found, 0, "{}", bed.log(id));
        assert!(
            !bed.get(id, "/metrics")
                .contains("baton_scrubbed_bytes_total{shard=\"0\"} 0")
        );
    }
}

#[test]
fn a_survivor_with_a_damaged_log_is_restored_only_with_its_gaps_accepted() {
    let mut old = Testbed::running(local(1));
    old.client().fill(0..10, 16);
    old.stop(1);
    damage_record(&old, 1, "value-6;");
    let survivor = crate::harness::scratch();
    fs::rename(old.data(1), survivor.path().join("data")).unwrap();
    let restore = |flags: &[&str]| {
        let mut command = old.node_command("restore", 1);
        command
            .arg("--from")
            .arg(survivor.path().join("data"))
            .args(flags);
        run(command)
    };
    restore(&[]).assert_fails(1, &["--accept-gaps"]);
    restore(&["--accept-gaps"]).success();
    old.start_all();
    old.client().assert_filled(0..6, 16);
    assert_eq!(old.client().get("key-7"), None);
}
