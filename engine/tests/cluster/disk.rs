//! Damaged files and failing disks, as the node and `baton inspect` see them.

use std::fs;
use std::path::{Path, PathBuf};
use std::process::Command;
use std::time::Duration;

use rustix::process::{Resource, Rlimit, Signal, prlimit};
use serde_json::Value;

use crate::harness::damage::find_in_log;
use crate::harness::{
    Outcome, Process, TableClient, Testbed, assert_mentions, baton, compacting, contents, local,
    put_contents, run, scratch, wait_until,
};

const BLOCK: u64 = 4096;

fn inspect(bed: &Testbed, id: u16, flags: &[&str]) -> Outcome {
    let mut command = baton(["inspect"]);
    command.arg(bed.data(id)).args(flags);
    let before = contents(&bed.data(id));
    let outcome = run(command);
    assert!(contents(&bed.data(id)) == before, "inspect has written");
    outcome
}

#[track_caller]
fn survey(bed: &Testbed, id: u16, exit_code: i32) -> Value {
    let outcome = inspect(bed, id, &["--json"]);
    assert_eq!(outcome.status.code(), Some(exit_code), "{outcome:#?}");
    serde_json::from_str(&outcome.stdout).unwrap()
}

fn edit(file: &Path, change: impl FnOnce(&mut [u8])) {
    let mut bytes = fs::read(file).unwrap();
    change(&mut bytes);
    fs::write(file, bytes).unwrap();
}

/// Returns when each node has a snapshot, and has forgotten log that it covers.
fn compacted(nodes: u16) -> Testbed {
    let bed = Testbed::running(compacting(nodes));
    bed.client().fill(0..60, 1000);
    for id in bed.ids() {
        bed.await_status(id, "compaction", |shard| shard.compacted.get() > 30);
    }
    bed
}

#[test]
fn a_torn_tail_is_dropped_and_the_node_starts() {
    // A power cut leaves the last group's later blocks unwritten, or one between others.
    for lost_blocks in [1..4, 1..2] {
        let mut bed = Testbed::running(local(1));
        let client = bed.client();
        client.fill(0..5, 16);
        client.set("last", "torn".repeat(3500));
        bed.kill(1);
        let (file, at) = find_in_log(&bed, 1, "torntorn");
        let block = |number| ((at / BLOCK + number) * BLOCK) as usize;
        edit(&file, |bytes| {
            bytes[block(lost_blocks.start)..block(lost_blocks.end)].fill(0);
            bytes[block(4)..].fill(0);
        });
        assert_eq!(survey(&bed, 1, 0)["shards"][0]["log"]["tail"], "torn");
        bed.start(1);
        bed.client().assert_filled(0..5, 16);
        assert_eq!(bed.client().get("last"), None);
    }
}

#[test]
fn inspect_names_the_file_and_offset_of_a_flipped_bit() {
    let mut bed = Testbed::running(local(1));
    bed.client().set("key", "precious");
    bed.stop(1);
    let (file, at) = find_in_log(&bed, 1, "precious");
    edit(&file, |bytes| bytes[at as usize] ^= 1);

    let problem = survey(&bed, 1, 1)["problems"][0].take();
    let offset = problem["offset"].as_u64().unwrap();
    assert_eq!(problem["file"].as_str(), file.to_str());
    assert!(offset <= at && at - offset < BLOCK);

    // With no peer and no other shard, the node leaves all as it is.
    let before = contents(&bed.data(1));
    let words = [
        file.to_str().unwrap(),
        &format!("offset {offset}"),
        "no other node",
    ];
    run(bed.node_command("serve", 1)).assert_fails(1, &words);
    assert!(contents(&bed.data(1)) == before);
}

#[test]
fn an_idle_log_is_sealed_so_that_damage_to_its_last_write_shows_after_a_crash() {
    let mut bed = Testbed::running(local(1));
    let client = bed.client();
    client.set("key", "precious");
    let (file, at) = find_in_log(&bed, 1, "precious");
    wait_until("the seal", || {
        // A running node's directory cannot be inspected, but a copy of it can.
        let copy = scratch();
        bed.process(1).pause();
        put_contents(copy.path(), contents(&bed.data(1)));
        bed.process(1).signal(Signal::CONT);
        let mut command = baton(["inspect", "--json"]);
        command.arg(copy.path());
        run(command).stdout.contains("\"sealed\"")
    });
    bed.kill(1);
    edit(&file, |bytes| bytes[at as usize] ^= 1);
    run(bed.node_command("serve", 1)).assert_fails(1, &["damaged at offset"]);
}

#[test]
fn a_damaged_snapshot_is_fetched_from_a_peer() {
    let mut bed = compacted(3);
    bed.stop(3);
    let file = bed.files(3, "snapshots", "snap").pop().unwrap();
    edit(&file, |bytes| bytes[1000] ^= 1);
    assert_eq!(
        survey(&bed, 3, 1)["problems"][0]["file"].as_str(),
        file.to_str()
    );

    bed.start(3);
    bed.await_current();
    assert_mentions(&bed.log(3), &["is damaged at offset"]);
    assert!(bed.status(3).snapshots_installed > 0);
    bed.client_of(3).assert_filled(0..60, 1000);
}

#[test]
fn a_lone_node_never_takes_a_damaged_or_missing_snapshot_for_an_empty_one() {
    let mut bed = compacted(1);
    bed.stop(1);
    let file = bed.files(1, "snapshots", "snap").pop().unwrap();
    let sound = fs::read(&file).unwrap();
    edit(&file, |bytes| bytes[1000] ^= 1);
    run(bed.node_command("serve", 1)).assert_fails(1, &["is damaged at offset"]);

    fs::remove_file(&file).unwrap();
    run(bed.node_command("serve", 1)).assert_fails(1, &["snapshot of shard 0 is missing"]);
    let outcome = inspect(&bed, 1, &[]);
    outcome.assert_fails(1, &["damaged"]);
    assert_mentions(
        &outcome.stdout,
        &["a snapshot is missing", "put the file back"],
    );

    fs::write(&file, sound).unwrap();
    bed.start(1);
    bed.client().assert_filled(0..60, 1000);
}

/// Writes until the node ends, and returns how many keys it acknowledged.
fn write_until_the_node_fails(bed: &mut Testbed) -> u32 {
    let client = bed.client_builder().timeout(Duration::from_millis(500));
    let (client, mut keys) = (client.build().unwrap(), 0);
    wait_until("the node fail", || {
        let reply = client.submit_set(&format!("written-{keys}"), &[7; 20_000]);
        keys += u32::from(reply.wait().is_ok());
        bed.process(1).has_ended()
    });
    keys
}

#[test]
fn the_first_failed_write_is_final_and_is_not_acknowledged() {
    let mut bed = Testbed::running(local(1));
    bed.client().fill(0..5, 16);
    // The log has passed this offset, and a new segment would start below it.
    let (current, maximum) = (Some(4 * BLOCK), Some(4 * BLOCK));
    let pid = Some(bed.process(1).pid());
    prlimit(pid, Resource::Fsize, Rlimit { current, maximum }).unwrap();
    assert_eq!(write_until_the_node_fails(&mut bed), 0);
    bed.wait(1)
        .assert_fails(1, &["shard-000/wal", "File too large"]);
    bed.start(1);
    bed.client().assert_filled(0..5, 16);
}

/// A 2 MiB filesystem, which lasts as long as the process.
fn small_filesystem(dir: &Path) -> (Process, PathBuf) {
    let mount_it = r#"mount -t tmpfs -o size=2m none "$0" && echo ready && exec sleep 600"#;
    let (mut command, mount) = (Command::new("unshare"), dir.join("mount"));
    fs::create_dir(&mount).unwrap();
    command.args(["-Urm", "sh", "-c", mount_it]).arg(&mount);
    let mut holder = Process::spawn(command, &dir.join("holder"));
    wait_until("the mount", || {
        assert!(!holder.has_ended(), "cannot mount: {}", holder.log());
        holder.stdout().contains("ready")
    });
    let path = format!("/proc/{}/root{}", holder.pid(), mount.display());
    (holder, path.into())
}

#[test]
#[ignore = "needs `unshare` and user namespaces"]
fn a_full_disk_gets_a_clear_error_and_loses_nothing() {
    let mut bed = Testbed::formatted(local(1));
    let (_holder, small) = small_filesystem(bed.dir());
    put_contents(&small.join("data"), contents(&bed.data(1)));
    fs::create_dir(small.join("data/shard-000/snapshots")).unwrap();
    fs::remove_dir_all(bed.data(1)).unwrap();
    std::os::unix::fs::symlink(small.join("data"), bed.data(1)).unwrap();
    fs::write(small.join("ballast"), vec![1; 1 << 20]).unwrap();
    bed.start_all();
    let keys = write_until_the_node_fails(&mut bed);
    bed.wait(1)
        .assert_fails(1, &["the disk is full", "free some space"]);
    assert!(keys > 0);

    fs::remove_file(small.join("ballast")).unwrap();
    bed.start_all();
    let client = bed.client();
    (0..keys).for_each(|key| client.assert_holds(&format!("written-{key}"), [7; 20_000]));
    client.set("after", "space was freed");
}

#[test]
fn inspect_describes_a_stopped_node_and_refuses_a_running_one() {
    let mut bed = compacted(1);
    let mut running = baton(["inspect"]);
    running.arg(bed.data(1));
    run(running).assert_fails(1, &["in use"]);
    let status = bed.status(1);
    bed.stop(1);

    let survey = survey(&bed, 1, 0);
    let (log, snapshot) = (
        &survey["shards"][0]["log"],
        &survey["shards"][0]["snapshot"],
    );
    let file = bed.files(1, "snapshots", "snap").pop().unwrap();
    assert_eq!(survey["identity"]["cluster"], "local");
    assert_eq!(snapshot["bytes"], file.metadata().unwrap().len());
    assert!(snapshot["slot"].as_u64() >= Some(status.snapshot.get()));
    assert!(log["compacted"].as_u64() >= Some(status.compacted.get()));
    // The log holds no slot if the last snapshot has happened to cover them all.
    let end = log["last_slot"].as_u64().map(|last| last + 1);
    assert!(
        end.or(log["compacted"].as_u64()) >= Some(status.decided.get()),
        "{log}"
    );
    assert!(log["decided"].as_u64() >= Some(status.decided.get() - 1));
    assert_eq!(
        (&log["promise"], &log["tail"]),
        (&"1.1.1".into(), &"sealed".into())
    );
    let text = inspect(&bed, 1, &[]).success();
    assert_mentions(
        &text,
        &["node 1 of cluster \"local\"", "verified", "no damage found"],
    );
}

#[test]
fn inspect_reports_each_shards_problem_and_a_damaged_identity() {
    let bed = Testbed::formatted(local(1).shards(3));
    assert_eq!(survey(&bed, 1, 0)["identity"]["cluster_id"], Value::Null);
    for shard in ["shard-000", "shard-002"] {
        edit(&bed.data(1).join(shard).join("wal/manifest"), |bytes| {
            bytes[20] ^= 1
        });
    }
    assert_eq!(survey(&bed, 1, 1)["problems"].as_array().unwrap().len(), 2);
    edit(&bed.data(1).join("identity"), |bytes| bytes[20] ^= 1);
    assert_mentions(
        &survey(&bed, 1, 1)["problems"].to_string(),
        &["identity", "put back a copy"],
    );
}
