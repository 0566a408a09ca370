//! Sectors that fail some reads of a scan, and not others.

use std::ops::Range;

use super::volume::*;
use crate::simulation::Volume;

/// On a copy of `volume`, the failed reads hide no record in silence, and cost none for good.
pub fn assert_survives(volume: &Volume, file: &str, sector: usize, reads: Range<usize>) {
    let case = format!("{file}, sector {sector}, reads {reads:?}");
    let (before, volume) = (scan(volume).0, volume.copy());
    volume.fail_reads(file, sector, reads);
    let (during, scanned) = scan(&volume);
    volume.fail_reads(file, sector, 0..0);
    drop(scanned.open().unwrap());
    let after = scan(&volume).0;
    for record in &before.records {
        let is_kept_or_in_hole = |visited: &Visited| {
            let index = visited.records.partition_point(|it| it.0 < record.0);
            visited.records.get(index) == Some(record) || visited.holes().contains(&index)
        };
        assert!(is_kept_or_in_hole(&during), "{:?}: {case}", record.0);
        assert!(is_kept_or_in_hole(&after), "{:?}: {case}", record.0);
        let may_be_lost = !before.damage.is_empty();
        assert!(may_be_lost || after.records.contains(record), "{case}");
    }
}

#[test]
fn reads_that_fail_for_a_while_cost_no_record() {
    let (volume, _) = three_segments();
    write(&mut scan(&volume).1.open().unwrap(), &[10, 5000]);
    for (file, _) in volume.files() {
        for sector in 0..4 {
            for first in 0..6 {
                for reads in [first..first + 2, 0..first, first..usize::MAX] {
                    assert_survives(&volume, &file, sector, reads);
                }
            }
        }
    }
}
