//! Directories that are put back from a copy, whole or in part.

use std::fs;
use std::time::Duration;

use baton_engine::Condition;
use rustix::process::Signal;

use crate::harness::{
    TableClient, Testbed, assert_mentions, compacting, contents, local, put_contents,
};

#[test]
fn a_node_that_has_gone_back_forms_no_quorum_with_one_that_knows() {
    let mut bed = Testbed::running(local(3).admin(true));
    bed.client().set("k", "old");
    bed.stop(2);
    let copy = contents(&bed.data(2));
    bed.start(2);
    bed.await_log(2, "peer in reach shard=0 peer=3");
    bed.client_of(2).set("seen", "by all");
    bed.await_current();
    bed.stop(3);
    bed.client().set("k", "new");
    bed.kill_all();

    fs::remove_dir_all(bed.data(2)).unwrap();
    put_contents(&bed.data(2), copy);
    bed.start(2);
    bed.start(3);
    bed.await_log(2, "rolled back: node 3 remembers");
    let impatient = bed.client_builder().timeout(Duration::from_secs(1));
    assert!(
        impatient
            .build()
            .unwrap()
            .submit_set("k", b"lost")
            .wait()
            .is_err()
    );
    assert_mentions(&bed.get(2, "/readyz"), &["503", "abstains"]);

    // It does not forget that in a restart, when nobody is there to tell it.
    bed.stop(3);
    bed.stop(2);
    bed.start(2);
    assert_eq!(bed.status(2).condition, Condition::Abstaining);

    bed.start(3);
    bed.start(1);
    bed.await_healed();
    (bed.ids().into_iter()).for_each(|id| bed.client_of(id).assert_holds("k", "new"));
}

#[test]
fn a_copy_of_any_part_of_a_running_node_is_healed_as_often_as_it_is_put_back() {
    let mut bed = Testbed::running(compacting(3));
    bed.client().fill(0..40, 1000);
    bed.await_status(3, "a snapshot", |it| it.snapshot.get() > 0);
    bed.process(3).pause();
    let copy = contents(&bed.data(3));
    bed.process(3).signal(Signal::CONT);
    let parts = ["", "shard-000/wal", "shard-000/snapshots", "shard-000"];
    for (round, part) in (1..).zip(parts) {
        bed.client().fill(40 * round..40 * (round + 1), 1000);
        // A restart has its peers see all that it has got to.
        bed.stop(3);
        bed.start(3);
        bed.client_of(3).set("seen", "by a peer");
        bed.await_healed();
        bed.stop(3);

        fs::remove_dir_all(bed.data(3).join(part)).unwrap();
        let mut files = copy.clone();
        files.retain(|name, _| name.starts_with(part));
        put_contents(&bed.data(3), files);
        bed.start(3);
        bed.await_status(3, "the rollback", |it| it.damage_found > 0);
        bed.await_healed();
        bed.client_of(3).assert_filled(0..40 * (round + 1), 1000);
    }
}
