//! Backups, and new clusters restored from them or from a survivor.

use std::fs;
use std::os::unix::fs::PermissionsExt;
use std::path::{Path, PathBuf};
use std::process::Command;

use crate::harness::{
    Counter, Outcome, Process, TableClient, Testbed, assert_mentions, baton, compacting, contents,
    local, put_contents, run, wait_until,
};

fn backup_command(bed: &Testbed, name: &str) -> (Command, PathBuf) {
    let path = bed.dir().join(name);
    (
        bed.command(["backup", "--to", path.to_str().unwrap()]),
        path,
    )
}

fn backup(bed: &Testbed, name: &str) -> PathBuf {
    let (command, path) = backup_command(bed, name);
    run(command).success();
    path
}

fn restore(bed: &Testbed, id: u16, from: &Path) -> Outcome {
    let mut command = bed.node_command("restore", id);
    command.arg("--from").arg(from);
    run(command)
}

fn restore_and_start(bed: &mut Testbed, from: &Path) {
    for id in bed.ids() {
        restore(bed, id, from).success();
    }
    bed.start_all();
}

fn inspect(path: &Path) -> Outcome {
    run(baton(["inspect", path.to_str().unwrap()]))
}

#[test]
fn a_backup_under_load_founds_a_cluster_of_another_shape() {
    let mut old = Testbed::running(compacting(3).shards(2));
    let client = old.client();
    // The backup then carries a membership, which the new cluster must not take for its own.
    run(old.command(["member", "remove", "--node", "3"])).success();
    old.kill(3);
    let counter = Counter::start(old.client(), "counter");
    client.fill(0..40, 3000);
    counter.await_progress();
    let count = |client: &baton_engine::Client| -> i64 {
        String::from_utf8(client.get("counter").unwrap())
            .unwrap()
            .parse()
            .unwrap()
    };
    let before = count(&client);
    let path = backup(&old, "backup");
    let after = counter.finish();
    assert_eq!(path.metadata().unwrap().permissions().mode() & 0o777, 0o700);
    let files = contents(&path);
    run(backup_command(&old, "backup").0).assert_fails(1, &["exists"]);
    assert!(contents(&path) == files);
    assert_mentions(&inspect(&path).success(), &["backup of", "no damage found"]);
    old.kill_all();

    restore(&Testbed::unformatted(local(1).shards(1)), 1, &path).assert_fails(1, &["shards = 2"]);
    let mut new = Testbed::unformatted(local(1).shards(2).name("another"));
    restore_and_start(&mut new, &path);
    let client = new.client();
    client.assert_filled(0..40, 3000);
    assert!((before..=after).contains(&count(&client)));
    client.set("new", "value");
    new.stop(1);
    restore(&new, 1, &path).assert_fails(1, &["already formatted"]);
    fs::remove_file(&new.files(1, "snapshots", "snap")[0]).unwrap();
    new.start(1);
    new.await_log(1, "the shard has stopped: slot 0 is decided");
}

#[test]
fn a_backup_outlives_its_donor_and_a_busy_node_refuses_a_second() {
    let mut bed = Testbed::running(local(3).shards(1).set("recovery", "budget", "10kB/s"));
    bed.client().fill(0..10, 100_000);
    bed.transfer(3);
    let start = |bed: &Testbed, name, progress| {
        let (command, path) = backup_command(bed, name);
        let process = Process::spawn(command, &path);
        wait_until(progress, || process.log().contains(progress));
        (process, path)
    };
    let (first, whole) = start(&bed, "first", "from node 1");
    let (second, partial) = start(&bed, "second", "from node 2");
    assert_mentions(&second.log(), &["serving another backup"]);
    drop(second);
    assert_mentions(&inspect(&partial).stdout, &["unfinished backup"]);

    bed.kill(1);
    for node in ["2", "3"] {
        run(bed.command(["budget", "unlimited", "--node", node])).success();
    }
    first.wait().success();
    bed.kill_all();
    run(backup_command(&bed, "third").0).assert_fails(1, &["no node"]);
    assert!(!bed.dir().join("third").exists());

    let mut new = Testbed::unformatted(local(1).shards(1));
    restore(&new, 1, &partial).assert_fails(1, &["unfinished backup"]);
    restore_and_start(&mut new, &whole);
    new.client().assert_filled(0..10, 100_000);
}

#[test]
fn a_damaged_backup_is_refused_and_the_restore_can_be_run_again() {
    let mut old = Testbed::running(local(1).shards(2));
    old.client().fill(0..10, 20_000);
    let path = backup(&old, "backup");
    old.kill_all();
    let mut new = Testbed::unformatted(local(1).shards(2));
    let whole = contents(&path);
    for (index, (name, bytes)) in whole.iter().enumerate() {
        let mut flipped = bytes.clone();
        flipped[bytes.len() / 2] ^= 1;
        let truncated = bytes[..bytes.len() - 1].to_vec();
        for (kind, fault) in [Some(flipped), Some(truncated), None]
            .into_iter()
            .enumerate()
        {
            // A backup without the state machine's name is one of the first release.
            if fault.is_none() && name.ends_with("machine") {
                continue;
            }
            let (mut files, copy) = (
                whole.clone(),
                old.dir().join(format!("copy-{index}-{kind}")),
            );
            files.remove(name);
            files.extend(fault.map(|bytes| (name.clone(), bytes)));
            put_contents(&copy, files);
            inspect(&copy).assert_fails(1, &["damaged"]);
            restore(&new, 1, &copy).assert_fails(1, &["backup", "Use another"]);
            assert!(!new.data(1).join("identity").exists());
        }
    }
    for verb in ["serve", "init"] {
        run(new.node_command(verb, 1)).assert_fails(1, &["unfinished restore"]);
    }
    restore_and_start(&mut new, &path);
    new.client().assert_filled(0..10, 20_000);
}

#[test]
fn founders_of_different_sources_refuse_to_found() {
    let mut old = Testbed::running(local(1).shards(1));
    let (empty, ()) = (backup(&old, "empty"), old.client().set("key", "value"));
    let later = backup(&old, "later");
    old.kill_all();
    for other in [Some(empty), None] {
        let mut new = Testbed::unformatted(local(3).shards(1));
        restore(&new, 1, &later).success();
        match other {
            Some(path) => restore(&new, 2, &path).success(),
            None => run(new.node_command("init", 2)).success(),
        };
        new.start(1);
        new.spawn(2, new.node_command("serve", 2));
        let mut ended = None;
        wait_until("a founder refuse", || {
            ended = [1, 2].into_iter().find(|&id| new.process(id).has_ended());
            ended.is_some()
        });
        new.wait(ended.unwrap())
            .assert_fails(1, &["restored from source", "would differ"]);
    }
}

#[test]
fn a_survivor_founds_a_new_cluster_that_old_nodes_cannot_join() {
    let mut bed = Testbed::running(compacting(3).shards(1));
    bed.transfer(1);
    bed.stop(3);
    // With one node down, every acknowledged write has the survivor's vote.
    bed.client().fill(0..60, 1000);
    restore(&Testbed::unformatted(local(1).shards(1)), 1, &bed.data(2))
        .assert_fails(1, &["in use"]);
    bed.client().fill(60..70, 1000);
    bed.kill_all();
    restore(&bed, 2, &bed.data(2)).assert_fails(1, &["move it aside"]);
    let aside = |bed: &Testbed, id| bed.dir().join(format!("old-{id}"));
    for id in bed.ids() {
        fs::rename(bed.data(id), aside(&bed, id)).unwrap();
    }
    let (survivor, copy) = (aside(&bed, 2), bed.dir().join("copy"));
    let files = contents(&survivor);
    put_contents(&copy, files.clone());
    for (id, from) in [(1, &copy), (2, &survivor), (3, &survivor)] {
        let outcome = restore(&bed, id, from);
        assert_mentions(&outcome.stderr, &["are missing", "never acknowledged"]);
        outcome.success();
    }
    assert!(contents(&survivor) == files);
    bed.start_all();
    for id in bed.ids() {
        bed.client_of(id).assert_filled(0..70, 1000);
    }

    // A restored node that loses its snapshot fetches a peer's.
    bed.stop(3);
    fs::remove_file(&bed.files(3, "snapshots", "snap")[0]).unwrap();
    bed.start(3);
    bed.await_status(3, "a snapshot", |shard| shard.snapshots_installed == 1);
    bed.client_of(3).assert_filled(0..70, 1000);

    bed.stop(3);
    fs::remove_dir_all(bed.data(3)).unwrap();
    fs::rename(aside(&bed, 3), bed.data(3)).unwrap();
    bed.start(3);
    wait_until("the old node be refused", || {
        [1, 2, 3]
            .iter()
            .any(|&id| bed.log(id).contains("founded apart"))
    });
    bed.client_of(1).set("new", "value");
    assert_eq!(bed.status(3).coordinator, None);
}

#[test]
fn a_survivor_with_a_gap_is_restored_only_on_request() {
    let plan = local(3).shards(1).set("recovery", "budget", "0B/s");
    let mut bed = Testbed::running(plan.set("batching", "window", 2));
    bed.transfer(1);
    bed.client_of(3).fill(0..5, 10);
    bed.stop(3);
    bed.client().fill(5..50, 10);
    bed.start(3);
    bed.await_status(3, "a lag", |shard| shard.recovering);
    // From here on, every acknowledged write has the lagging node's vote.
    bed.stop(2);
    bed.client().fill(50..55, 10);
    bed.kill_all();
    let gap = |id| {
        let survey = run(baton(["inspect", bed.data(id).to_str().unwrap()])).success();
        survey
            .lines()
            .any(|line| line.contains("gap") && line.contains("from slot"))
    };
    assert_eq!([gap(1), gap(3)], [false, true]);

    let mut new = Testbed::unformatted(local(1).shards(1));
    restore(&new, 1, &bed.data(3)).assert_fails(1, &["would be lost", "--accept-gaps"]);
    let mut command = new.node_command("restore", 1);
    command.arg("--accept-gaps").arg("--from").arg(bed.data(3));
    run(command).success();
    new.start_all();
    new.client().assert_filled(0..5, 10);
}

#[test]
fn a_backup_takes_the_secret_and_not_the_password() {
    let plan = local(1).shards(1).set("security", "secret_file", "secret");
    let mut bed = Testbed::unformatted(plan.set("security", "password_file", "password"));
    let put = |bed: &Testbed, file, text| fs::write(bed.dir().join(file), text).unwrap();
    put(&bed, "secret", "the-clusters-own-secret");
    put(&bed, "password", "the-clients-own-password");
    run(bed.node_command("init", 1)).success();
    bed.start_all();
    bed.client().set("key", "value");
    let path = backup(&bed, "backup");
    put(&bed, "secret", "the-clients-own-password");
    run(backup_command(&bed, "refused").0).assert_fails(1, &["secret"]);

    let mut new = Testbed::unformatted(local(1).shards(1));
    restore_and_start(&mut new, &path);
    new.client().assert_holds("key", "value");
}
