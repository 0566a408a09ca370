//! Logs that the writer has made and closed.

use std::thread;
use std::time::{Duration, Instant};

use baton_wal::{Options, Wal};

use super::files::{Files, ID, SEGMENT_BYTES, segment_name};
use crate::scratch;

/// A log that was opened once for each list of records.
pub fn log(openings: &[&[&[u8]]]) -> Files {
    let (dir, began) = (scratch::dir(), Instant::now());
    Wal::create(dir.path(), ID).unwrap();
    for (records, opening) in openings.iter().zip(1..) {
        let options = Options::default().segment_bytes(SEGMENT_BYTES as u64);
        let mut wal = Wal::open(dir.path(), ID, options, |_, _| {}).unwrap();
        for record in *records {
            wal.append(&[record]);
        }
        // Or the files would depend on whether the next segment was prepared before the close.
        while !dir.path().join(segment_name(2 * opening)).exists() {
            assert!(began.elapsed().as_secs() < 60, "no segment is prepared");
            thread::sleep(Duration::from_millis(1));
        }
        wal.close().unwrap();
    }
    let mut files = Files::read(dir.path(), 2 * openings.len());
    files.fix_salts();
    files
}
