//! Seeded random histories, and random harm done to them.

use fastrand::Rng;

use super::*;
use crate::manifest::Manifest;

struct History {
    log: Log,
    /// Every record that was not released.
    records: Vec<Record>,
    /// How many of them come before the last group.
    proven: usize,
}

/// Several openings with recycling, ending in a crash right after a group.
fn history(rng: &mut Rng) -> History {
    let log = Log::new();
    let mut records: Vec<Record> = Vec::new();
    let mut last_group = 0;
    for _ in 0..rng.usize(1..4) {
        let mut wal = log.open();
        for _ in 0..rng.usize(1..12) {
            // Never after the last group: a release shows that the groups before it are whole.
            if !records.is_empty() && rng.u8(..6) == 0 {
                let before = records[rng.usize(..records.len())].0;
                wal.release(before);
                records.retain(|(at, _)| at.segment() >= before.segment());
            }
            if rng.u8(..4) == 0 {
                wal.seal();
                wal.submit().unwrap();
            }
            let longest = [0, 50, 5000, 30_000, 100_000][rng.usize(..5)];
            let group: Vec<_> = (0..rng.usize(1..4))
                .map(|_| append(&mut wal, rng.u64(..), rng.usize(..=longest)))
                .collect();
            let last = group.last().unwrap().0;
            make_durable(&mut wal, last).unwrap();
            last_group = group
                .iter()
                .filter(|(at, _)| at.segment() == last.segment())
                .count();
            records.extend(group);
        }
    }
    History {
        log,
        proven: records.len() - last_group,
        records,
    }
}

/// Harms one file in memory, mostly near the start of a block, where the headers are.
fn harm(rng: &mut Rng, bytes: &mut Vec<u8>) {
    let anywhere = rng.usize(..bytes.len());
    let block = anywhere / BLOCK * BLOCK;
    let at = if rng.bool() {
        anywhere
    } else {
        (block + rng.usize(..64)).min(anywhere)
    };
    let end = bytes.len().min(at + rng.usize(1..=BLOCK));
    match rng.u8(..5) {
        0 => bytes.truncate(at),
        1 => bytes[at..end].fill(0),
        2 => rng.fill(&mut bytes[at..end]),
        3 => {
            let from = rng.usize(..=block / BLOCK) * BLOCK;
            let len = BLOCK.min(bytes.len() - block);
            bytes.copy_within(from..from + len, block);
        }
        _ => bytes[at] ^= 1 << rng.u8(..8),
    }
}

#[test]
fn harm_never_silently_loses_a_sealed_record() {
    let (mut noticed, mut harmless) = (0, 0);
    for seed in 0..16 {
        let mut rng = Rng::with_seed(seed);
        let History { log, records, .. } = history(&mut rng);
        log.open().close().unwrap();
        let mut paths: Vec<_> = records.iter().map(|(at, _)| log.path(*at)).collect();
        paths.push(Manifest::path(&log.disk()));
        for round in 0..40 {
            let path = &paths[rng.usize(..paths.len())];
            let whole = fs::read(path).unwrap();
            let mut bytes = whole.clone();
            harm(&mut rng, &mut bytes);
            fs::write(path, bytes).unwrap();
            match log.inspect() {
                Ok((_, found)) if found == records => harmless += 1,
                Err(Error::Damaged { file, .. }) if file == *path => noticed += 1,
                other => panic!(
                    "seed {seed}, round {round}: {:?}",
                    other.map(|found| found.0)
                ),
            }
            let (at, bytes) = &records[rng.usize(..records.len())];
            match Reader::new(log.dir(), ID).read(*at) {
                Ok(read) => assert!(read.as_ref() == Some(bytes), "seed {seed}, round {round}"),
                Err(error) => assert!(matches!(error, Error::Damaged { .. }), "{error}"),
            }
            fs::write(path, whole).unwrap();
        }
    }
    assert!(noticed > 100 && harmless > 20, "{noticed} and {harmless}");
}

#[test]
fn a_bit_flipped_before_the_last_group_is_always_noticed() {
    for seed in 100..116 {
        let mut rng = Rng::with_seed(seed);
        let History {
            log,
            records,
            proven,
        } = history(&mut rng);
        for (at, bytes) in &records[..proven] {
            let target = at.plus(rng.usize(..RECORD_HEADER + bytes.len()));
            log.flip(target);
            let found = log.inspect();
            let named =
                matches!(found, Err(Error::Damaged { offset, .. }) if offset == at.offset() as u64);
            assert!(named, "seed {seed}, {target:?}");
            log.flip(target);
        }
    }
}

#[test]
fn any_tearing_of_the_last_group_drops_just_that_group() {
    const SECTOR: usize = 512;
    for seed in 200..230 {
        let mut rng = Rng::with_seed(seed);
        let History {
            log,
            records,
            proven,
        } = history(&mut rng);
        let start = block_of(records[proven].0);
        let (last, bytes) = records.last().unwrap();
        let sectors =
            (last.offset() + RECORD_HEADER + bytes.len() - start.offset()).div_ceil(SECTOR);
        let surely_lost = rng.usize(..(sectors - 1).max(1));
        for sector in 0..sectors {
            if sector == surely_lost || rng.u8(..8) == 0 {
                let stale = if rng.bool() {
                    vec![0; SECTOR]
                } else {
                    payload(seed, SECTOR)
                };
                log.overwrite(start.plus(sector * SECTOR), &stale);
            }
        }
        for _ in 0..2 {
            assert!(log.replay().unwrap() == records[..proven], "seed {seed}");
        }
    }
}
