//! Seeded histories of writes, crashes and faults on simulated sectors, checked against a model.

use std::collections::HashSet;
use std::ops::Range;

use fastrand::Rng;

use super::scrubbing::pass;
use super::transient::assert_survives;
use super::volume::*;
use super::*;
use crate::simulation::{self, Fault, Volume, locate};

const END: Position = Position::from_bits(u64::MAX);

/// One fault, and the bytes that it touched.
#[derive(Debug)]
struct Struck {
    file: String,
    bytes: Range<usize>,
    is_rollback: bool,
}

struct Model {
    rng: Rng,
    volume: Volume,
    older: Volume,
    appended: HashSet<Record>,
    /// Durable or visited, and not released.
    needed: Vec<Record>,
    /// Those from here on are in the last group, which nothing follows.
    unsealed: Position,
    /// The manifest vouches for those up to here.
    noted: Position,
    /// The records on either side of each hole that was reported and not released.
    holes: Vec<(Position, Position)>,
    /// Once durable, lost in those holes, and not released.
    lost: Vec<Position>,
    /// Since the last scan.
    struck: Vec<Struck>,
    /// Whether a fault from before the last scan may still show.
    is_harmed: bool,
    /// A sector that nothing has read may be unreadable, and outlive a release in a spare.
    has_latent_fault: bool,
}

impl Model {
    fn strike(&mut self) {
        let mut files = self.volume.files();
        files.retain(|(name, _)| name == "manifest" || name.ends_with(".seg"));
        let rng = &mut self.rng;
        let Some((file, used)) = rng.choice(files.iter()).cloned() else {
            return;
        };
        let sector = rng.usize(..=used / BLOCK);
        let (start, reach) = (sector * BLOCK, [64, BLOCK][rng.usize(..2)]);
        let offset = start + rng.usize(..reach);
        let (whole_sector, whole_file) = (start..start + BLOCK, 0..usize::MAX);
        let (from_file, from_sector) = (files[rng.usize(..files.len())].0.clone(), rng.usize(..8));
        let (fault, bytes) = match rng.u8(..10) {
            0 => (Some(Fault::Zero { sector }), whole_sector),
            1 => (Some(Fault::Garble { sector }), whole_sector),
            2 => (Some(Fault::Unreadable { sector }), whole_sector),
            3 => (
                Some(Fault::Misdirect {
                    sector,
                    from_file,
                    from_sector,
                }),
                whole_sector,
            ),
            4 => (Some(Fault::Truncate { len: offset }), offset..usize::MAX),
            5 => (Some(Fault::Delete), whole_file),
            6 => {
                self.volume.roll_back_file(&self.older, &file);
                (None, whole_file)
            }
            7 => {
                self.volume.roll_back_sector(&self.older, &file, sector);
                (None, whole_sector)
            }
            _ => (
                Some(Fault::FlipBit {
                    offset,
                    bit: rng.u8(..8),
                }),
                offset..offset + 1,
            ),
        };
        self.has_latent_fault |= matches!(fault, Some(Fault::Unreadable { .. }));
        let is_rollback = fault.is_none();
        if let Some(fault) = fault {
            self.volume.inject(&file, fault);
        }
        self.struck.push(Struck {
            file,
            bytes,
            is_rollback,
        });
    }

    /// Whether the documented limits let the record at `at` go in silence, if all after it do too.
    fn may_pass_for_torn(&self, at: Position) -> bool {
        match &self.struck[..] {
            [] => false,
            [only] => at > self.noted && (at >= self.unsealed || only.is_rollback),
            several => at > self.noted || several.iter().any(|it| it.file == "manifest"),
        }
    }

    fn check(&mut self, visited: Visited) {
        let (records, damage) = (&visited.records, &visited.damage);
        assert!(records.iter().all(|it| self.appended.contains(it)));
        assert!(records.is_sorted_by(|a, b| a.0 < b.0));
        assert!(
            damage.is_empty() || self.is_harmed || !self.struck.is_empty(),
            "{damage:?}"
        );
        let mut reader = self.volume.reader(ID);
        for (at, bytes) in records {
            assert!(reader.read(*at).unwrap().as_ref() == Some(bytes));
        }

        let sides = |index: usize| {
            let before = records[..index].last().map_or(Position::ORIGIN, |it| it.0);
            (before, records.get(index).map_or(END, |it| it.0))
        };
        let holes = Vec::from_iter(visited.holes().into_iter().map(sides));
        let has_hole = |from, to| holes.iter().any(|hole| hole.0 < to && from < hole.1);
        for (at, bytes) in self.needed.iter().filter(|it| !records.contains(it)) {
            let is_last = records.last().is_none_or(|last| last.0 < *at);
            if is_last && self.may_pass_for_torn(*at) {
                continue;
            }
            assert!(has_hole(*at, *at), "{at:?} went in silence: {damage:?}");
            self.lost.push(*at);
            let touches = |it: &Struck| {
                it.file == locate(*at, 0).0
                    && it.bytes.start < at.offset() + RECORD_HEADER + bytes.len()
                    && at.offset() < it.bytes.end
            };
            let is_explained = match &self.struck[..] {
                [] => false,
                [only] => touches(only) || self.is_harmed,
                _ => true,
            };
            assert!(is_explained, "{at:?} was not touched: {damage:?}");
        }
        self.lost.retain(|at| records.iter().all(|it| it.0 != *at));
        if self.struck.len() > 1 {
            self.lost.retain(|&at| has_hole(at, at));
        }
        assert!(
            self.lost.iter().all(|&at| has_hole(at, at)),
            "{:?}: {damage:?}",
            self.struck
        );
        // An older copy of a segment may undo the damage, and then the records are back.
        let may_undo = |it: &Struck| it.is_rollback && it.file != "manifest";
        if self.struck.len() <= 1 && !self.struck.iter().any(may_undo) {
            for &(from, to) in &self.holes {
                assert!(
                    has_hole(from, to),
                    "the hole after {from:?} is gone after {:?}: {damage:?}",
                    self.struck
                );
            }
        }
        self.is_harmed |= !self.struck.is_empty();
        self.struck.clear();
        (self.holes, self.needed) = (holes, visited.records);
    }

    fn try_failing_reads(&mut self) {
        let Some((file, _)) = self.rng.choice(self.volume.files()) else {
            return;
        };
        let sector = [0, 1, 1, self.rng.usize(..8)][self.rng.usize(..4)];
        let first = self.rng.usize(..5);
        let reads = first..first + self.rng.usize(1..6);
        assert_survives(&self.volume, &file, sector, reads);
    }

    fn open(&mut self) -> simulation::Log {
        loop {
            let (visited, scanned) = scan(&self.volume);
            self.check(visited);
            if self.rng.u8(..3) == 0 {
                self.volume.crash_after(self.rng.usize(..25));
            }
            let opened = scanned.open();
            self.volume.restart();
            if let Ok(log) = opened {
                self.noted = self.needed.last().map_or(Position::ORIGIN, |it| it.0);
                self.unsealed = END;
                return log;
            }
        }
    }

    fn append(&mut self, log: &mut simulation::Log) -> Record {
        let longest = [0, 60, 60, 3000, 9000, 40_000][self.rng.usize(..6)];
        let bytes = payload(self.rng.u64(..), self.rng.usize(..=longest));
        let record = (log.append(&[&bytes]), bytes);
        self.appended.insert(record.clone());
        record
    }

    fn commit(&mut self, log: &mut simulation::Log) {
        let records = Vec::from_iter((0..self.rng.usize(1..5)).map(|_| self.append(log)));
        flush(log);
        let last = records[records.len() - 1].0.segment();
        self.unsealed = (records.iter().find(|it| it.0.segment() == last).unwrap()).0;
        for hole in &mut self.holes {
            hole.1 = hole.1.min(records[0].0);
        }
        self.needed.extend(records);
    }

    fn release(&mut self, log: &mut simulation::Log) -> Result<(), Error> {
        let Some(&(before, _)) = self.rng.choice(&self.needed) else {
            return Ok(());
        };
        self.needed.retain(|it| it.0.segment() >= before.segment());
        self.holes.retain(|it| it.0.segment() >= before.segment());
        self.lost.retain(|it| it.segment() >= before.segment());
        log.release(before)?;
        self.is_harmed &= before <= self.noted || self.has_latent_fault;
        Ok(())
    }

    /// From one opening to the next crash or close.
    fn run(&mut self) {
        let mut log = self.open();
        for _ in 0..self.rng.usize(..12) {
            match self.rng.u8(..12) {
                0 => {
                    log.seal();
                    flush(&mut log);
                    self.unsealed = END;
                }
                1 => log.start_segment().unwrap(),
                2 => self.older = self.volume.copy(),
                3 => self.release(&mut log).unwrap(),
                _ => self.commit(&mut log),
            }
        }
        if let [first, .., last] = &self.needed[..] {
            let found = pass(self.volume.scrubber(ID, first.0..=last.0));
            assert!(found.is_empty() || self.is_harmed, "{found:?}");
        }
        match self.rng.u8(..4) {
            0 => {
                log.close().unwrap();
                self.noted = self.needed.last().map_or(Position::ORIGIN, |it| it.0);
            }
            1 => {
                self.volume.crash_after(self.rng.usize(..5));
                let _crashed = self.release(&mut log);
                self.volume.restart();
            }
            _ => {
                self.append(&mut log);
                self.append(&mut log);
                log.begin_write().unwrap();
                log.crash(&mut || self.rng.bool());
            }
        }
    }
}

fn simulate(seed: u64) {
    let volume = Volume::new(seed);
    volume.create(ID).unwrap();
    let mut model = Model {
        rng: Rng::with_seed(seed),
        older: volume.copy(),
        volume,
        appended: HashSet::new(),
        needed: Vec::new(),
        unsealed: END,
        noted: Position::ORIGIN,
        holes: Vec::new(),
        lost: Vec::new(),
        struck: Vec::new(),
        is_harmed: false,
        has_latent_fault: false,
    };
    for _ in 0..8 {
        model.run();
        for _ in 0..[0, 0, 1, 1, 1, 2, 4][model.rng.usize(..7)] {
            model.strike();
        }
        model.try_failing_reads();
    }
    model.open();
}

/// `BATON_WAL_SEEDS` sets how many histories are tried.
#[test]
fn no_record_goes_in_silence_and_no_hole_is_forgotten() {
    let seeds = std::env::var("BATON_WAL_SEEDS").map_or(500, |it| it.parse().unwrap());
    let fails = |&seed: &u64| std::panic::catch_unwind(|| simulate(seed)).is_err();
    let failed = Vec::from_iter((0..seeds).filter(fails).take(8));
    assert!(failed.is_empty(), "seeds {failed:?}");
}
