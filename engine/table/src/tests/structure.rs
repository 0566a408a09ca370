//! Growth, shrinking, collisions, and work done in slices.

use std::collections::BTreeSet;

use super::*;
use crate::store::{EXPIRY_SLICE, FLUSH_SLICE, KeyHash};

pub(super) fn filled(keys: usize, key: fn(usize) -> Vec<u8>) -> Harness {
    let mut table = Harness::new();
    (0..keys).for_each(|number| table.set(&key(number), b"first"));
    table
}

#[test]
fn pages_split_and_merge_back_to_nothing() {
    const KEYS: usize = 60_000;
    let mut table = filled(KEYS, numbered);
    let full = table.table.store().footprint();
    let pages = table.table.store().pages();
    let frozen = table.table.snapshot();
    (0..KEYS).for_each(|number| table.set(&numbered(number), b"second"));
    assert_eq!(table.table.store().pages(), pages);
    for number in 0..KEYS {
        assert_eq!(
            table.run(Op::Take {
                key: &numbered(number)
            }),
            Reply::Value(Some(b"second"))
        );
        if number == KEYS - KEYS / 100 {
            assert!(table.table.store().footprint() < full / 20);
        }
    }
    assert_eq!(table.table.store().footprint(), 0);
    assert_eq!(
        table.restored_from(frozen).digest(),
        filled(KEYS, numbered).digest()
    );
}

#[test]
fn colliding_keys_take_no_more_room_than_others() {
    const KEYS: usize = 3_000;
    assert_eq!(KeyHash::of(&colliding(1)), KeyHash::of(&colliding(2)));
    let mut table = filled(KEYS, colliding);
    assert!(
        table.table.store().footprint() <= filled(KEYS, numbered).table.store().footprint() * 2
    );
    assert_eq!(table.restored().keys(b"*").len(), KEYS);
    for number in 0..KEYS {
        assert_eq!(
            table.run(Op::Delete {
                key: &colliding(number)
            }),
            Reply::Integer(1)
        );
    }
    assert_eq!(table.table.store().footprint(), 0);
}

#[test]
fn a_scan_survives_growth_shrinking_and_restores() {
    let mut table = filled(1_000, numbered);
    let (mut seen, mut cursor, mut extra) = (BTreeSet::new(), 0, 1_000..1_000);
    for step in 0.. {
        let (next, keys) = table.scan(cursor, 100, b"*");
        assert!(next < 1 << 48 && keys.len() <= 100);
        assert!(keys.into_iter().all(|key| seen.insert(key)));
        cursor = next;
        if cursor == 0 {
            break;
        }
        match step % 4 {
            0 | 1 => {
                (extra.end..extra.end + 3_000).for_each(|number| table.set(&numbered(number), b""));
                extra.end += 3_000;
            }
            2 => table = table.restored(),
            _ => {
                for number in extra.by_ref() {
                    table.run(Op::Delete {
                        key: &numbered(number),
                    });
                }
            }
        }
    }
    assert!((0..1_000).all(|number| seen.contains(&numbered(number))));
}

#[test]
fn an_idle_table_frees_expired_keys_in_slices() {
    let mut table = Harness::new();
    (0..3 * EXPIRY_SLICE).for_each(|number| table.set_for(&numbered(number), 5));
    table.wait(6);
    for slices_left in [2, 1, 0] {
        assert!(table.tick());
        assert_eq!(
            table.table.store().stored(),
            slices_left * EXPIRY_SLICE as u64
        );
        assert_eq!(table.run(Op::Len), Reply::Integer(0));
    }
    assert!(!table.tick());
    assert_eq!(table.table.store().footprint(), 0);
}

#[test]
fn expiry_keeps_up_with_slots_larger_than_a_slice() {
    const BATCH: usize = 4 * EXPIRY_SLICE;
    let mut table = Harness::new();
    for slot in 0..10 {
        table.wait(2);
        table.tick();
        (0..BATCH).for_each(|number| table.set_for(&numbered(slot * BATCH + number), 1));
        assert_eq!(table.table.store().stored(), BATCH as u64);
    }
}

#[test]
fn a_flush_is_freed_in_slices_that_a_restored_replica_also_asks_for() {
    let mut table = Harness::new();
    (0..3 * FLUSH_SLICE + 100).for_each(|number| table.set_for(&numbered(number), 5));
    table.run(Op::Flush);
    assert_eq!(table.run(Op::Len), Reply::Integer(0));
    let mut replica = table.restored();
    for _ in 0..3 {
        assert!(table.table.store().has_garbage());
        assert!(table.tick() && replica.tick());
    }
    assert!(!table.tick() && !replica.tick());
    assert!(!table.table.store().has_garbage());
}
