//! Many logs on one thread, and logs that start small.

use std::task::Waker;

use super::*;
use crate::{Ring, Scanned};

#[test]
fn logs_on_one_ring_each_get_their_own_completions() {
    let logs = [(); 5].map(|()| Log::new());
    let mut ring = Ring::new(logs.len()).unwrap();
    let open = |(index, log): (usize, &Log)| {
        let scanned = Scanned::new(log.dir(), ID, options(), |_| {}).unwrap();
        scanned.open(index, Waker::noop().clone()).unwrap()
    };
    let mut writers = Vec::from_iter(logs.iter().enumerate().map(open));
    let mut written = vec![Vec::new(); logs.len()];
    for round in 0..30 {
        for (index, writer) in writers.iter_mut().enumerate() {
            let bytes = payload(round, 1000 * (index + 1));
            written[index].push((writer.append(&[&bytes]), bytes));
        }
        let mut durable = 0;
        wait_until(|| {
            (writers.iter_mut()).for_each(|writer| writer.start_write(&mut ring).unwrap());
            ring.submit().unwrap();
            while let Some(completion) = ring.reap().unwrap() {
                let index = completion.index();
                let last = written[index].last().map(|record| record.0);
                assert_eq!(writers[index].complete(completion).unwrap(), last);
                durable += 1;
            }
            durable == logs.len()
        });
    }
    (writers.into_iter()).for_each(|mut writer| writer.close(&mut ring).unwrap());
    for (log, records) in logs.iter().zip(written) {
        let (report, found) = log.inspect().unwrap();
        assert!(found == records && report.tail == Tail::Sealed);
    }
}

#[test]
fn segments_start_small_and_grow_to_their_full_size() {
    let log = Log::new();
    let options = options()
        .segment_bytes(8 * SEGMENT as u64)
        .first_segment_bytes(0);
    let open = || Wal::open(log.dir(), ID, options, |_, _| {}).unwrap();
    let size = |at| fs::metadata(log.path(at)).unwrap().len() as usize / SEGMENT;
    let mut wal = open();
    let mut records = commit_many(&mut wal, 60, 24_000);
    let mut starts = Vec::from_iter(records.iter().map(|record| record.0));
    starts.dedup_by_key(|at| at.segment());
    assert_eq!(
        Vec::from_iter(starts.into_iter().map(size)),
        [1, 1, 2, 4, 8, 8]
    );
    drop(wal);

    // A log that holds much does not start small again.
    records.push(commit(&mut open(), 1, 10));
    assert_eq!(size(records[60].0), 8);
    assert_eq!(log.replay().unwrap(), records);
}
