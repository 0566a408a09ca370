//! Torn tails are dropped; everything else is damage.

use super::*;
use crate::format::{Checksummer, GroupHeader};
use crate::manifest::Manifest;

/// A log that crashed after `count` groups of one record each.
fn crashed(count: u64, len: usize) -> (Log, Vec<Record>) {
    let log = Log::new();
    let written = commit_many(&mut log.open(), count, len);
    (log, written)
}

#[track_caller]
fn assert_damaged(log: &Log, path: &Path, at: usize) {
    for error in [log.inspect().err(), log.replay().err(), log.replay().err()] {
        let error = error.expect("the damage went unnoticed");
        assert!(
            matches!(&error, Error::Damaged { file, offset, .. } if file == path && *offset == at as u64),
            "{error}"
        );
    }
}

#[test]
fn a_last_group_missing_any_block_is_dropped_whole() {
    for lost in 0..3 {
        let log = Log::new();
        let mut wal = log.open();
        let kept = commit_many(&mut wal, 2, 100);
        let torn: Vec<_> = (0..10).map(|seed| append(&mut wal, seed, 1000)).collect();
        make_durable(&mut wal, torn[9].0).unwrap();
        drop(wal);
        log.overwrite(block_of(torn[0].0).plus(lost * BLOCK), &[0; BLOCK]);
        assert_eq!(log.inspect().unwrap().0.tail == Tail::Torn, lost > 0);
        assert_eq!(log.replay().unwrap(), kept);
        assert!(log.open().append(&[]) > torn[9].0);
    }
}

#[test]
fn a_dropped_tail_does_not_come_back() {
    // The tail is in the middle of a segment, and then the first group of one.
    for len in [100, 40_000] {
        let (log, mut written) = crashed(2, len);
        let (torn, _) = written.pop().unwrap();
        let whole = fs::read(log.path(torn)).unwrap();
        log.flip(torn.plus(50));
        assert!(log.replay().unwrap() == written);
        fs::write(log.path(torn), &whole).unwrap();
        assert!(log.replay().unwrap() == written);
    }
}

#[test]
fn a_later_group_proves_damage() {
    let (log, written) = crashed(3, 100);
    let at = written[1].0;
    log.flip(at.plus(50));
    assert_damaged(&log, &log.path(at), at.offset());
    log.overwrite(block_of(written[0].0), &[0; 2 * BLOCK]);
    assert_damaged(&log, &log.path(at), block_of(written[0].0).offset());
}

#[test]
fn a_later_segment_proves_damage() {
    let (log, written) = crashed(2, 40_000);
    let at = written[0].0;
    log.flip(at.plus(50));
    assert_damaged(&log, &log.path(at), at.offset());
}

#[test]
fn a_seal_proves_damage() {
    let log = Log::new();
    let mut wal = log.open();
    let (at, _) = commit(&mut wal, 0, 100);
    wal.seal();
    wal.submit().unwrap();
    drop(wal);
    log.flip(at.plus(50));
    assert_damaged(&log, &log.path(at), at.offset());
}

#[test]
fn a_clean_close_proves_damage_that_wipes_the_seal_too() {
    let log = Log::new();
    let mut wal = log.open();
    let (at, _) = append(&mut wal, 0, 100);
    wal.close().unwrap();
    log.overwrite(block_of(at), &[0; 2 * BLOCK]);
    assert_damaged(&log, &log.path(at), at.offset());
}

#[test]
fn a_bad_first_group_does_not_hide_its_segment() {
    let (log, written) = crashed(3, 100);
    let first = Position::new(written[0].0.segment(), BLOCK);
    log.flip(first);
    assert_damaged(&log, &log.path(first), BLOCK);
}

#[test]
fn any_flipped_byte_in_a_file_header_is_damage() {
    let (log, written) = crashed(1, 100);
    let manifest = Manifest::path(&log.disk());
    let manifest_len = fs::read(&manifest).unwrap().len();
    for (path, len) in [(log.path(written[0].0), 52), (manifest, manifest_len)] {
        for offset in 0..len {
            flip(&path, offset);
            assert_damaged(&log, &path, 0);
            flip(&path, offset);
        }
    }
    assert_eq!(log.replay().unwrap(), written);
}

#[test]
fn any_missing_or_truncated_file_is_damage() {
    let (log, written) = crashed(3, 40_000);
    for (at, _) in &written {
        let path = log.path(*at);
        let whole = fs::read(&path).unwrap();
        writable(&path).set_len(BLOCK as u64).unwrap();
        assert_damaged(&log, &path, BLOCK);
        fs::remove_file(&path).unwrap();
        assert_damaged(&log, &path, 0);
        fs::write(&path, whole).unwrap();
    }
    let manifest = Manifest::path(&log.disk());
    fs::remove_file(&manifest).unwrap();
    assert_damaged(&log, &manifest, 0);
    assert!(matches!(
        Wal::create(log.dir(), ID),
        Err(Error::AlreadyExists { .. })
    ));
}

#[test]
fn an_older_manifest_is_damage() {
    let (log, _) = crashed(1, 100);
    let manifest = Manifest::path(&log.disk());
    let old = fs::read(&manifest).unwrap();
    commit(&mut log.open(), 0, 100);
    fs::write(&manifest, old).unwrap();
    let error = log.replay().unwrap_err();
    assert!(matches!(error, Error::Damaged { .. }), "{error}");
    assert!(log.inspect().unwrap_err().to_string().contains("older"));
}

#[test]
fn a_segment_from_elsewhere_is_refused() {
    let (log, written) = crashed(2, 40_000);
    let path = log.path(written[0].0);
    fs::copy(log.path(written[1].0), &path).unwrap();
    assert_damaged(&log, &path, 0);

    let other = scratch();
    Wal::create(other.path(), LogId(1)).unwrap();
    Wal::open(other.path(), LogId(1), options(), |_, _| {}).unwrap();
    fs::copy(other.path().join(path.file_name().unwrap()), &path).unwrap();
    assert!(matches!(
        log.replay(),
        Err(Error::WrongLog {
            found: LogId(1),
            ..
        })
    ));
}

#[test]
fn an_unknown_version_is_named() {
    let log = Log::new();
    let path = Manifest::path(&log.disk());
    let mut bytes = fs::read(&path).unwrap();
    bytes[8] = 2;
    bytes.truncate(bytes.len() - 4);
    bytes.extend(crc32fast::hash(&bytes).to_le_bytes());
    fs::write(&path, bytes).unwrap();
    assert!(matches!(
        log.replay(),
        Err(Error::UnknownVersion { found: 2, .. })
    ));
}

#[test]
fn a_payload_that_imitates_headers_does_not_turn_a_torn_tail_into_damage() {
    let log = Log::new();
    let mut wal = log.open();
    let kept = commit(&mut wal, 0, 100);
    let at = kept.0.plus(BLOCK);
    let group = block_of(at);

    // A copy of a real header, and one that is right in everything but the salt.
    let mut bytes = vec![0; BLOCK - (at.offset() % BLOCK + RECORD_HEADER)];
    bytes.extend(&fs::read(log.path(at)).unwrap()[BLOCK..2 * BLOCK]);
    let forged = group.plus(2 * BLOCK);
    bytes.extend(Checksummer::new(ID, 0).group_header(
        forged,
        GroupHeader {
            previous_end: forged,
            len: 32,
        },
    ));
    assert_eq!(wal.append(&[&bytes]), at);
    make_durable(&mut wal, at).unwrap();
    drop(wal);

    log.overwrite(group, &[0; BLOCK]);
    assert_eq!(log.replay().unwrap(), [kept]);
}
