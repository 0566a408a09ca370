//! Opening through damage, one kind at a time.

use std::ops::Range;
use std::task::Waker;

use super::volume::*;
use super::*;
use crate::simulation::{Fault, Volume};
use crate::{Ring, Scanned, survey};

/// The scan loses just `lost` and reports just `holes`, through crashes at every step of opening
/// and through appends, until a release clears the damage.
#[track_caller]
fn assert_heals(volume: &Volume, mut records: Vec<Record>, lost: Range<usize>, holes: &[usize]) {
    records.drain(lost);
    assert!(!scan(volume).0.damage.is_empty());
    for (at, bytes) in &records {
        assert!(volume.reader(ID).read(*at).unwrap().as_ref() == Some(bytes));
    }
    let check = |volume: &Volume, records: &[Record]| {
        let (visited, scanned) = scan(volume);
        assert_eq!(visited.holes(), holes, "{:?}", visited.damage);
        assert!(visited.records == records, "{:?}", visited.damage);
        scanned
    };
    for changes in 0.. {
        let copy = volume.copy();
        copy.crash_after(changes);
        let opened = check(&copy, &records).open().is_ok();
        copy.restart();
        check(&copy, &records).open().unwrap();
        check(&copy, &records);
        if opened {
            break;
        }
    }
    let added = write(&mut check(volume, &records).open().unwrap(), &[10]);
    records.extend(added);
    let mut log = check(volume, &records).open().unwrap();
    let last = write(&mut log, &[20]);
    log.release(last[0].0).unwrap();
    let (visited, _) = scan(volume);
    assert_eq!((visited.records, visited.damage), (last, vec![]));
}

#[track_caller]
fn assert_costs(faults: &[(&str, Fault)], lost: Range<usize>, holes: &[usize]) {
    let (volume, records) = three_segments();
    for (file, fault) in faults {
        volume.inject(file, fault.clone());
    }
    assert_heals(&volume, records, lost, holes);
}

#[test]
fn a_damaged_record_costs_only_itself() {
    let (_, records) = three_segments();
    for index in [0, 7, 11, 17] {
        let at = records[index].0;
        // Its length, its checksum, and its payload.
        for offset in [1, 5, 100] {
            let fault = (&*segment(at.segment().0), flip_at(at.offset() + offset));
            assert_costs(&[fault], index..index + 1, &[index]);
        }
    }
}

#[test]
fn records_behind_a_lost_group_header_are_saved() {
    let faults = [
        Fault::Zero { sector: 4 },
        Fault::Garble { sector: 4 },
        Fault::Unreadable { sector: 4 },
        Fault::Misdirect {
            sector: 4,
            from_file: segment(3),
            from_sector: 4,
        },
    ];
    for fault in faults {
        // Without the header, nothing shows that the padding held no record.
        assert_costs(&[(&segment(2), fault)], 9..10, &[9, 11]);
    }
    assert_costs(&[(&segment(2), Fault::Zero { sector: 1 })], 6..7, &[6, 8]);
}

#[test]
fn a_flipped_bit_in_any_header_costs_nothing() {
    for offset in 0..52 {
        assert_costs(&[(&segment(2), flip_at(offset))], 0..0, &[]);
        assert_costs(&[(&segment(4), flip_at(offset))], 0..0, &[]);
    }
    for offset in 0..32 {
        assert_costs(&[(&segment(1), flip_at(BLOCK + offset))], 0..0, &[]);
        assert_costs(&[(&segment(2), flip_at(BLOCK + offset))], 0..0, &[]);
    }
}

#[test]
fn the_first_group_stands_in_for_a_lost_segment_header() {
    let faults = [
        Fault::Garble { sector: 0 },
        Fault::Unreadable { sector: 0 },
        Fault::Misdirect {
            sector: 0,
            from_file: segment(1),
            from_sector: 0,
        },
    ];
    for fault in faults {
        assert_costs(&[(&segment(2), fault)], 0..0, &[]);
    }
    let both = [0, 1].map(|sector| ("0000000002.seg", Fault::Zero { sector }));
    assert_costs(&both, 6..12, &[6]);
}

#[test]
fn a_missing_or_truncated_segment_is_a_hole() {
    assert_costs(&[(&segment(1), Fault::Delete)], 0..6, &[0]);
    assert_costs(&[(&segment(2), Fault::Delete)], 6..12, &[6]);
    assert_costs(&[(&segment(3), Fault::Delete)], 12..18, &[12]);
    assert_costs(&[(&segment(4), Fault::Delete)], 0..0, &[18]);
    let cut = |sectors| Fault::Truncate {
        len: sectors * BLOCK,
    };
    assert_costs(&[(&segment(2), cut(6))], 10..12, &[10]);
    assert_costs(&[(&segment(3), cut(4))], 15..18, &[15]);
    assert_costs(&[(&segment(2), cut(7))], 0..0, &[]);
}

#[test]
fn a_lost_manifest_is_rebuilt_from_the_segments() {
    for fault in [Fault::Delete, flip_at(40), Fault::Unreadable { sector: 0 }] {
        assert_costs(&[("manifest", fault)], 0..0, &[]);
    }
    for (number, lost) in [(1, 0..6), (2, 6..12), (3, 12..18), (4, 18..18)] {
        let faults = [
            ("manifest", Fault::Delete),
            (&segment(number), Fault::Delete),
        ];
        assert_costs(&faults, lost.clone(), &[lost.start]);
    }
}

#[test]
fn older_copies_of_files_are_noticed() {
    for (file, lost, holes) in [("manifest", 0..0, &[][..]), (&segment(5), 19..20, &[19])] {
        let (volume, mut records) = three_segments();
        let mut log = scan(&volume).1.open().unwrap();
        records.extend(write(&mut log, &[10]));
        let old = volume.copy();
        records.extend(write(&mut log, &[20]));
        log.start_segment().unwrap();
        flush(&mut log);
        log.start_segment().unwrap();
        records.extend(write(&mut log, &[30]));
        volume.roll_back_file(&old, file);
        assert_heals(&volume, records, lost, holes);
    }
}

#[test]
fn a_wiped_directory_is_a_hole() {
    let (volume, records) = three_segments();
    volume.wipe();
    assert_heals(&volume, records, 0..18, &[0]);
}

#[test]
fn a_torn_group_is_no_damage_but_an_unreadable_one_is() {
    let (volume, mut records) = three_segments();
    let mut log = scan(&volume).1.open().unwrap();
    let last = write(&mut log, &[100, 5000]);
    let torn = volume.copy();
    torn.inject(&segment(5), Fault::Zero { sector: 3 });
    let (visited, _) = scan(&torn);
    assert!(visited.records == records && visited.damage.is_empty());

    volume.inject(&segment(5), Fault::Unreadable { sector: 3 });
    records.extend(last);
    assert_heals(&volume, records, 19..20, &[19]);
}

#[test]
fn a_long_record_is_found_behind_a_payload_full_of_lengths() {
    let volume = Volume::new(1);
    volume.create(ID).unwrap();
    let options = Options::default();
    let mut log = volume.scan(ID, options, |_| {}).unwrap().open().unwrap();
    let lengths = (1_u32 << 20).to_le_bytes().repeat(1 << 16);
    let broken = log.append(&[&lengths]);
    let kept = write(&mut log, &[2 << 20]);
    log.close().unwrap();
    volume.inject(&segment(1), flip_at(broken.offset()));
    assert!(scan(&volume).0.records == kept);
}

fn survey_all(dir: &Path) -> Visited {
    let mut visited = Visited::default();
    survey(dir, ID, |it| visited.visit(it)).unwrap();
    visited
}

#[test]
fn a_missing_directory_is_made_only_by_opening() {
    let parent = scratch();
    let dir = parent.path().join("shard/wal");
    let scanned = Scanned::new(&dir, ID, options(), |_| {}).unwrap();
    assert_eq!(survey_all(&dir).holes(), [0]);
    assert!(!dir.exists());
    assert!(matches!(
        inspect(&dir, ID, |_, _| {}),
        Err(Error::NotFound { .. })
    ));

    drop(scanned.open(0, Waker::noop().clone()).unwrap());
    assert_eq!(survey_all(&dir).holes(), [0]);
    assert!(matches!(
        inspect(&dir, ID, |_, _| {}),
        Err(Error::Damaged { .. })
    ));
    let foreign = Scanned::new(&dir, LogId(1), options(), |_| {});
    assert!(matches!(foreign, Err(Error::WrongLog { .. })));
}

#[test]
fn a_real_log_with_another_logs_segment_heals() {
    let log = Log::new();
    let written = commit_many(&mut log.open(), 3, 40_000);
    let (other, path) = (scratch(), log.path(written[0].0));
    Wal::create(other.path(), LogId(1)).unwrap();
    Wal::open(other.path(), LogId(1), options(), |_, _| {}).unwrap();
    fs::copy(other.path().join(path.file_name().unwrap()), &path).unwrap();
    let error = Reader::new(log.dir(), ID).read(written[0].0).unwrap_err();
    assert_eq!(error.damage().unwrap().file, path);

    let contents = || {
        let paths = fs::read_dir(log.dir())
            .unwrap()
            .map(|it| it.unwrap().path());
        std::collections::BTreeMap::from_iter(paths.map(|it| (it.clone(), fs::read(it).unwrap())))
    };
    let (before, mut visited) = (contents(), Visited::default());
    let scanned = Scanned::new(log.dir(), ID, options(), |it| visited.visit(it)).unwrap();
    assert!(visited.records == written[1..] && visited.holes() == [0] && contents() == before);

    let mut writer = scanned.open(0, Waker::noop().clone()).unwrap();
    let at = writer.append(&[b"healed"]);
    writer.release(at);
    writer.close(&mut Ring::new(1).unwrap()).unwrap();
    drop(writer);
    assert_eq!(log.replay().unwrap(), [(at, b"healed".to_vec())]);
}

#[test]
fn the_group_that_a_release_relies_on_cannot_pass_for_torn() {
    for fault in [Fault::Zero { sector: 1 }, flip_at(BLOCK + 100)] {
        let (volume, _) = three_segments();
        let mut log = scan(&volume).1.open().unwrap();
        log.start_segment().unwrap();
        let checkpoint = write(&mut log, &[200]);
        log.release(checkpoint[0].0).unwrap();
        volume.inject(&segment(checkpoint[0].0.segment().0), fault);
        assert_heals(&volume, checkpoint, 0..1, &[0]);
    }
}

#[test]
fn a_flipped_bit_in_the_last_groups_header_costs_nothing() {
    for offset in 0..32 {
        let (volume, mut records) = three_segments();
        records.extend(write(&mut scan(&volume).1.open().unwrap(), &[100, 5000]));
        volume.inject(&segment(5), flip_at(2 * BLOCK + offset));
        assert_heals(&volume, records, 0..0, &[]);
    }
}

#[test]
fn a_lost_segment_that_is_put_back_does_not_close_the_hole_at_the_tail() {
    let (volume, records) = three_segments();
    let old = volume.copy();
    volume.wipe();
    drop(scan(&volume).1.open().unwrap());
    volume.roll_back_file(&old, &segment(1));
    assert_heals(&volume, records, 6..18, &[6]);
}

#[test]
fn a_manifest_with_a_huge_length_is_not_read_whole() {
    let log = Log::new();
    let written = commit_many(&mut log.open(), 1, 10);
    writable(&log.dir().join("manifest"))
        .set_len(1 << 40)
        .unwrap();
    assert_eq!(log.replay().unwrap(), written);
}

#[test]
fn files_that_claim_the_last_segment_number_are_not_believed() {
    use crate::{manifest::Manifest, position::Sequence};
    let log = Log::new();
    let mut wal = log.open();
    commit(&mut wal, 1, 10);
    wal.close().unwrap();
    let (disk, last) = (log.disk(), Sequence(u32::MAX));
    fs::write(disk.path(Kind::Segment, last), b"").unwrap();
    log.open().close().unwrap();

    let mut manifest = Manifest::load(&disk, ID).unwrap();
    manifest.next = last;
    manifest.save(&disk, ID).unwrap();
    let refusal = Manifest::load(&disk, ID).err().unwrap();
    assert_eq!(refusal.damage().unwrap().file, Manifest::path(&disk));
}
