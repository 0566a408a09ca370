//! What a snapshot costs the table while it lives, and afterwards.

use std::io::{self, Write};

use baton_core::Tidying;

use super::structure::filled;
use super::*;
use crate::store::FOLD_SLICE;

const KEYS: usize = 60_000;

impl Harness {
    fn footprint(&self) -> usize {
        self.table.store().footprint()
    }

    fn overwrite(&mut self, step: usize, value: &[u8]) {
        for number in (0..KEYS).step_by(step) {
            self.set(&numbered(number), value);
        }
    }

    /// Returns how many slices it took.
    fn tidy_up(&mut self) -> usize {
        (1..).find(|_| self.table.tidy() == Tidying::Done).unwrap()
    }
}

#[test]
fn writes_during_a_snapshot_leave_the_pages_where_they_are() {
    let mut table = filled(KEYS, numbered);
    let (digest, footprint) = (table.digest(), table.footprint());
    let pages = table.table.store().pages();
    let frozen = table.table.snapshot();
    table.overwrite(10, b"second");
    assert_eq!(table.tidy_up(), 1);
    assert_eq!(table.table.store().pages(), pages);
    let extra = table.footprint() - footprint;
    assert!((1..KEYS / 10 * 150).contains(&extra), "{extra} bytes");

    assert_eq!(table.restored_from(frozen).digest(), digest);
    assert!(table.tidy_up() >= pages.len() / FOLD_SLICE);
    assert_eq!(table.table.store().pages(), pages);
    assert!(table.footprint() <= footprint);
    assert_eq!(table.restored().digest(), table.digest());
}

#[test]
fn each_of_several_snapshots_keeps_its_own_moment() {
    let mut table = filled(KEYS, numbered);
    let (pages, mut frozen) = (table.table.store().pages(), Vec::new());
    for step in [7, 3, 1] {
        frozen.push((table.table.snapshot(), table.digest()));
        table.overwrite(step, &[step as u8; 40]);
    }
    for index in [1, 0, 0] {
        let (snapshot, digest) = frozen.remove(index);
        assert_eq!(table.restored_from(snapshot).digest(), digest);
        table.tidy_up();
        table.overwrite(5, &[index as u8]);
    }
    assert_eq!(table.table.store().pages(), pages);
    assert_eq!(table.restored().digest(), table.digest());
}

/// A file beside which the table tidies up, and notes its footprint.
struct Beside<'a>(&'a mut Harness, Vec<usize>);

impl Write for Beside<'_> {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        self.0.tidy_up();
        self.1.push(self.0.footprint());
        Ok(bytes.len())
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}

#[test]
fn memory_comes_back_as_the_snapshot_is_written() {
    let mut table = filled(KEYS, numbered);
    let (frozen, before) = (table.table.snapshot(), table.footprint());
    table.overwrite(1, b"second");
    let extra = table.footprint() - before;
    let mut file = Beside(&mut table, Vec::new());
    frozen.write_to(&mut file).unwrap();
    let halfway = file.1[file.1.len() / 2] - before;
    assert!((extra / 3..extra * 2 / 3).contains(&halfway));
}

/// A page that the snapshot lets go of in the middle of a group is shared for the group's first
/// sets, and not for its last.
#[test]
fn sets_keep_their_order_while_another_thread_drops_a_snapshot() {
    let (to_drop, snapshots) = std::sync::mpsc::channel();
    let dropping = std::thread::spawn(move || snapshots.into_iter().for_each(drop));
    let mut table = filled(1, numbered);
    for round in 0..20_000 {
        table.tidy_up();
        let sets = round % 63 + 1;
        to_drop.send(table.table.snapshot()).unwrap();
        (0..=sets).for_each(|value| table.set(&numbered(0), &[value as u8]));
        let store = table.table.store();
        let entry = store.get(&numbered(0), Timestamp::default()).unwrap();
        assert_eq!(entry.value(), [sets as u8], "round {round}");
    }
    drop(to_drop);
    dropping.join().unwrap();
}
