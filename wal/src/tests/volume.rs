//! What the tests on simulated sectors share.

use super::*;
use crate::simulation::{self, Fault, Volume};
use crate::{Damage, Loss, Replayed};

pub const SMALL_SEGMENT: u64 = 8 * BLOCK as u64;

/// All that one scan visited.
#[derive(Default)]
pub struct Visited {
    pub records: Vec<Record>,
    /// Each with the number of records before it.
    pub damage: Vec<(usize, Damage)>,
}

impl Visited {
    pub fn visit(&mut self, replayed: Replayed<'_>) {
        match replayed {
            Replayed::Record(at, bytes) => self.records.push((at, bytes.to_vec())),
            Replayed::Damage(damage) => self.damage.push((self.records.len(), damage.clone())),
        }
    }

    /// The number of records before each hole.
    pub fn holes(&self) -> Vec<usize> {
        let holes = self.damage.iter().filter(|it| it.1.loss == Loss::Records);
        let mut holes = Vec::from_iter(holes.map(|it| it.0));
        holes.dedup();
        holes
    }
}

pub fn scan(volume: &Volume) -> (Visited, simulation::Scanned) {
    let mut visited = Visited::default();
    let options = simulation::options(SMALL_SEGMENT).spare_segments(2);
    let scanned = volume.scan(ID, options, |it| visited.visit(it)).unwrap();
    (visited, scanned)
}

pub fn flush(log: &mut simulation::Log) {
    while log.begin_write().unwrap() {
        log.finish_write().unwrap();
    }
}

/// Writes one group, with a record of each length.
pub fn write(log: &mut simulation::Log, lens: &[usize]) -> Vec<Record> {
    let payloads = lens.iter().map(|&len| payload(len as u64, len));
    let records = payloads.map(|it| (log.append(&[&it]), it)).collect();
    flush(log);
    records
}

/// A closed log with 18 records. Segments 1 to 3 each hold two groups of three, which start in
/// sectors 2 and 5 of the first and 1 and 4 of the others. Segment 4 is prepared.
pub fn three_segments() -> (Volume, Vec<Record>) {
    let volume = Volume::new(1);
    volume.create(ID).unwrap();
    let mut log = scan(&volume).1.open().unwrap();
    let records = (0..6).flat_map(|_| write(&mut log, &[4500, 4600, 3000]));
    let records = records.collect();
    log.close().unwrap();
    (volume, records)
}

pub fn segment(number: u32) -> String {
    format!("{number:010}.seg")
}

pub fn flip_at(offset: usize) -> Fault {
    Fault::FlipBit { offset, bit: 0 }
}
