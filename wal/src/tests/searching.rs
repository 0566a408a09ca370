//! Bytes past the end of a segment that happen to pass for a record.

use super::*;
use crate::format::{MAX_GROUP, SegmentHeader};
use crate::{Replayed, survey};

/// Whether a record that lies `distance` past the last group, before `next`, is visited once the
/// segment's end is unknown.
fn is_visited(distance: usize, next: u8) -> bool {
    let log = Log::new();
    let mut wal = log.open();
    let (last, _) = commit(&mut wal, 1, 10);
    let ahead = log.disk().path(Kind::Segment, last.segment().next());
    wait_until(|| ahead.exists());
    wal.close().unwrap();
    fs::remove_file(ahead).unwrap();
    let path = log.path(last);
    let header = SegmentHeader::decode(ID, &path, &fs::read(&path).unwrap()).unwrap();
    let at = block_of(last).plus(2 * BLOCK + distance);
    let record = header.checksummer.record_header(at, b"stale");
    log.overwrite(at, &[&record[..], b"stale", &[next; 100]].concat());
    let mut found = false;
    survey(log.dir(), ID, |it| {
        found |= matches!(it, Replayed::Record(_, b"stale"))
    })
    .unwrap();
    found
}

#[test]
fn a_match_counts_only_if_it_is_near_and_followed_as_a_record_is() {
    assert!(is_visited(100, 0));
    assert!(!is_visited(100, 0xff));
    assert!(!is_visited(MAX_GROUP + 100, 0));
}
