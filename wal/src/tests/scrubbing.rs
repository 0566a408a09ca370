//! A `Scrubber` beside a live writer, and the repair that follows it.

use std::sync::mpsc;
use std::task::Waker;

use super::volume::*;
use super::*;
use crate::manifest::Manifest;
use crate::simulation::Fault;
use crate::{Damage, Ring, Scanned, Scrubbed, Scrubber, Writer};

pub fn pass(mut scrubber: Scrubber) -> Vec<Damage> {
    let mut found = Vec::new();
    loop {
        match scrubber.step(2 * BLOCK).unwrap() {
            Scrubbed::Read(bytes) => assert!((2 * BLOCK..=SEGMENT).contains(&bytes)),
            Scrubbed::Damaged(damage) => found.push(damage),
            Scrubbed::Finished(_) => return found,
        }
    }
}

#[test]
fn a_pass_names_the_file_of_any_damaged_sector() {
    let (volume, records) = three_segments();
    let durable = records[0].0..=records[17].0;
    assert_eq!(pass(volume.scrubber(ID, durable.clone())), []);
    for (file, sectors) in [
        ("manifest", 1),
        (&segment(1), 8),
        (&segment(2), 7),
        (&segment(3), 7),
    ] {
        let faults = (0..sectors).flat_map(|sector| {
            let len = sector * BLOCK;
            [
                flip_at(len + 9),
                Fault::Unreadable { sector },
                Fault::Truncate { len },
            ]
        });
        for fault in faults.chain([Fault::Delete]) {
            let copy = volume.copy();
            copy.inject(file, fault.clone());
            let found = pass(copy.scrubber(ID, durable.clone()));
            assert!(
                found.len() == 1 && found[0].file.ends_with(file),
                "{fault:?}: {found:?}"
            );
        }
    }
}

#[test]
fn a_pass_racing_with_recycling_raises_no_alarm() {
    let log = Log::new();
    let mut wal = log.open();
    let (sender, receiver) = mpsc::sync_channel(4);
    let dir = log.dir().to_owned();
    let scrubbing = std::thread::spawn(move || {
        for last in receiver {
            assert_eq!(pass(Scrubber::new(&dir, ID, Position::ORIGIN..=last)), []);
        }
    });
    for seed in 0..150 {
        let (at, _) = commit(&mut wal, seed, 20_000);
        sender.send(at).unwrap();
        wal.release(at);
    }
    drop(sender);
    scrubbing.join().unwrap();
}

/// Moves to a new segment, and releases all before it.
fn repair(log: &Log, writer: &mut Writer, ring: &mut Ring) -> Position {
    writer.start_segment();
    let at = writer.append(&[b"checkpoint"]);
    wait_until(|| {
        writer.start_write(ring).unwrap();
        ring.submit().unwrap();
        let completion = ring.reap().unwrap();
        completion.is_some_and(|it| writer.complete(it).unwrap() == Some(at))
    });
    writer.release(at);
    let expected = [at.segment(), at.segment().next()];
    wait_until(|| {
        Manifest::load(&log.disk(), ID).is_ok_and(|it| it.segments == expected)
            && log
                .disk()
                .list(Kind::Segment)
                .unwrap()
                .iter()
                .all(|it| expected.contains(it))
    });
    at
}

#[test]
fn one_repair_clears_damage_to_every_file_of_a_running_log() {
    let harms: [fn(&Path); 2] = [|path| flip(path, 20), |path| fs::remove_file(path).unwrap()];
    for harm in harms {
        let log = Log::new();
        let mut ring = Ring::new(1).unwrap();
        let scanned = Scanned::new(log.dir(), ID, options(), |_| {}).unwrap();
        let mut writer = scanned.open(0, Waker::noop().clone()).unwrap();
        let scrub = |at| pass(Scrubber::new(log.dir(), ID, at..=at));
        let at = repair(&log, &mut writer, &mut ring);
        fs::read_dir(log.dir())
            .unwrap()
            .for_each(|it| harm(&it.unwrap().path()));
        assert_eq!(scrub(at)[0].file, Manifest::path(&log.disk()));

        let at = repair(&log, &mut writer, &mut ring);
        assert_eq!(scrub(at), []);
        assert_eq!(log.count(Kind::Spare), 0);
        writer.close(&mut ring).unwrap();
        drop(writer);
        assert_eq!(log.replay().unwrap(), [(at, b"checkpoint".to_vec())]);
    }
}

#[test]
fn a_repair_skips_the_segment_prepared_ahead_and_survives_a_crash_at_any_step() {
    for is_deleted in [false, true] {
        for changes in 0.. {
            let (volume, mut records) = three_segments();
            let mut log = scan(&volume).1.open().unwrap();
            if is_deleted {
                volume.inject(&segment(6), Fault::Delete);
            }
            volume.crash_after(changes);
            let started = log.start_segment();
            let at = log.append(&[b"checkpoint"]);
            let written = started
                .and_then(|()| log.begin_write())
                .and_then(|_| log.finish_write());
            volume.restart();
            if written.is_ok() {
                records.push((at, b"checkpoint".to_vec()));
                assert_eq!(pass(volume.scrubber(ID, records[0].0..=at)), []);
            }
            let (visited, _) = scan(&volume);
            assert!(visited.records == records);
            assert!(visited.damage.is_empty() || is_deleted && written.is_err());
            if written.is_ok() {
                break;
            }
        }
    }
}

#[test]
fn a_bad_sector_where_the_segment_ahead_would_begin_is_found() {
    let (volume, mut records) = three_segments();
    let mut log = scan(&volume).1.open().unwrap();
    records.push((log.append(&[b"last"]), Vec::new()));
    log.begin_write().and_then(|_| log.finish_write()).unwrap();
    let durable = records[0].0..=records[records.len() - 1].0;
    assert_eq!(pass(volume.scrubber(ID, durable.clone())), []);
    let sector = crate::format::BLOCK / crate::simulation::SECTOR;
    volume.inject(&segment(6), Fault::Unreadable { sector });
    assert_eq!(pass(volume.scrubber(ID, durable)).len(), 1);
}
