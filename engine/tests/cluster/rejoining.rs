//! Nodes that start with an empty directory, where the cluster file pins the cluster.

use std::fs;

use baton_engine::ShardStatus;

use crate::harness::{
    Counter, Process, TableClient, Testbed, baton, compacting, local, run, wait_until,
};

fn pin(bed: &Testbed) {
    let status = run(bed.command(["status", "--json"])).success();
    let status: serde_json::Value = serde_json::from_str(&status).unwrap();
    let text = fs::read_to_string(&bed.file).unwrap();
    let pinned = format!(
        "{text}\n[healing]\nrejoin_cluster = {}\n",
        status["cluster_id"]
    );
    fs::write(&bed.file, pinned).unwrap();
}

fn wipe(bed: &mut Testbed, id: u16) {
    bed.kill(id);
    fs::remove_dir_all(bed.data(id)).unwrap();
}

#[test]
fn each_node_in_turn_rejoins_under_load() {
    let mut bed = Testbed::running(compacting(3).shards(2));
    pin(&bed);
    bed.client().fill(0..60, 1000);
    let counter = Counter::start(bed.client(), "counter");
    for id in bed.ids() {
        wipe(&mut bed, id);
        bed.start(id);
        bed.await_healed();
        counter.await_progress();
    }
    counter.finish();
    bed.client_of(1).assert_filled(0..60, 1000);
    assert_eq!(bed.status(1).epoch, 3);
}

#[test]
fn empty_directories_found_no_cluster() {
    let mut bed = Testbed::running(local(3));
    pin(&bed);
    bed.ids().into_iter().for_each(|id| wipe(&mut bed, id));
    run(bed.node_command("init", 1)).assert_fails(2, &["rejoin_cluster", "exists already"]);
    bed.ids().into_iter().for_each(|id| bed.start(id));
    let impatient = bed
        .client_builder()
        .timeout(std::time::Duration::from_secs(3));
    assert!(
        impatient
            .build()
            .unwrap()
            .submit_set("key", b"value")
            .wait()
            .is_err()
    );
    assert!(bed.ids().into_iter().all(|id| !bed.status(id).member));
}

#[test]
fn a_disk_that_has_lost_its_place_does_not_take_it_back() {
    let mut bed = Testbed::running(local(3));
    pin(&bed);
    wipe(&mut bed, 3);
    bed.start(3);
    bed.await_healed();
    bed.kill(3);
    let first = bed.dir().join("first");
    fs::rename(bed.data(3), &first).unwrap();
    bed.start(3);
    bed.await_healed();

    // The first claimant runs at another address, and calls while the second is away.
    let free = std::net::TcpListener::bind("127.0.0.1:0")
        .unwrap()
        .local_addr()
        .unwrap();
    let text = fs::read_to_string(&bed.file)
        .unwrap()
        .replace(&bed.address(3), &free.to_string());
    let name = bed
        .data(3)
        .strip_prefix(bed.dir())
        .unwrap()
        .display()
        .to_string();
    let file = bed.dir().join("first.toml");
    fs::write(&file, text.replace(&format!("{name}\""), "first\"")).unwrap();
    bed.stop(3);
    let mut serve = baton(["serve", "--node", "3", "--config"]);
    serve.arg(file);
    let claimant = Process::spawn(serve, &bed.dir().join("claimant"));
    wait_until("it learn of its successor", || {
        claimant
            .log()
            .contains("not a member, and takes no part shard=0 epoch=2")
    });
    assert!(!claimant.log().contains("asking to take"));
    bed.start(3);
    bed.await_healed();
    bed.client_of(3).set("key", "value");
    assert!(
        bed.ids()
            .into_iter()
            .all(|id| matches!(bed.status(id), ShardStatus { epoch: 2, .. }))
    );
}
