//! I/O errors, injected behind the log's own file interface.

use std::io;
use std::sync::atomic::Ordering::SeqCst;
use std::sync::atomic::{AtomicBool, AtomicUsize};
use std::sync::{Arc, Mutex};

use super::*;
use crate::disk::{Call, Faults};

/// Fails each call for which the closure gives an error number.
struct Failing<F>(F);

impl<F: Fn(Call) -> Option<i32> + Send + Sync> Faults for Failing<F> {
    fn check(&self, call: Call) -> io::Result<()> {
        self.0(call).map_or(Ok(()), |errno| Err(io::Error::from_raw_os_error(errno)))
    }
}

struct ShortWrites {
    limit: usize,
    direct: bool,
}

impl Faults for ShortWrites {
    fn check(&self, call: Call) -> io::Result<()> {
        Failing(|call| (call == Call::OpenDirect && !self.direct).then_some(libc::EINVAL))
            .check(call)
    }

    fn shorten(&self, len: usize) -> usize {
        len.min(self.limit)
    }
}

fn open_with(log: &Log, faults: impl Faults + 'static) -> Result<Wal, Error> {
    let disk = Disk {
        faults: Arc::new(faults),
        ..log.disk()
    };
    Wal::open_on(disk, ID, options(), |_, _| {})
}

/// Commits and releases until an error. Returns it, if any, and keeps `needed` to what must survive.
fn churn(wal: &mut Wal, groups: u64, needed: &mut Vec<Record>) -> Result<(), Error> {
    for seed in 0..groups {
        let record = append(wal, seed, 25_000);
        make_durable(wal, record.0)?;
        needed.push(record);
        if needed.len() == 8 {
            needed.drain(..7);
            wal.release(needed[0].0);
        }
    }
    Ok(())
}

#[track_caller]
fn assert_survives(log: &Log, needed: &[Record]) {
    let mut wal = log.open();
    let more = commit(&mut wal, 0, 10);
    wal.close().unwrap();
    let (_, replayed) = log.inspect().unwrap();
    assert!(
        needed
            .iter()
            .chain([&more])
            .all(|record| replayed.contains(record))
    );
}

#[test]
fn the_first_failed_sync_is_final() {
    let log = Log::new();
    let commits = AtomicUsize::new(0);
    let second_fails = move |call| {
        (call == Call::Commit && commits.fetch_add(1, SeqCst) == 1).then_some(libc::EIO)
    };
    let mut wal = open_with(&log, Failing(second_fails)).unwrap();
    let kept = commit(&mut wal, 0, 100);
    let at = wal.append(&[b"fails"]);
    let message = make_durable(&mut wal, at).unwrap_err().to_string();
    assert!(
        message.contains(log.path(at).to_str().unwrap()),
        "{message}"
    );

    wal.append(&[b"would succeed"]);
    wal.seal();
    assert_eq!(wal.submit().unwrap_err().to_string(), message);
    assert_eq!(wal.reap().unwrap_err().to_string(), message);
    assert_eq!(wal.close().unwrap_err().to_string(), message);
    let replayed = log.replay().unwrap();
    assert_eq!(replayed[0], kept);
    assert!(replayed.iter().all(|(_, bytes)| bytes != b"would succeed"));
}

#[test]
fn a_full_disk_is_named_and_loses_nothing() {
    for failing in [Call::Allocate, Call::Write, Call::Commit] {
        let log = Log::new();
        let full = Arc::new(AtomicBool::new(false));
        let faults = || {
            let full = full.clone();
            Failing(move |call| (call == failing && full.load(SeqCst)).then_some(libc::ENOSPC))
        };
        let mut wal = open_with(&log, faults()).unwrap();
        let mut needed = commit_many(&mut wal, 3, 100);
        full.store(true, SeqCst);
        let error = churn(&mut wal, 20, &mut needed).unwrap_err();
        assert!(matches!(error, Error::DiskFull { .. }), "{error}");
        drop(wal);
        if failing != Call::Commit {
            assert!(matches!(
                open_with(&log, faults()),
                Err(Error::DiskFull { .. })
            ));
        }
        assert_survives(&log, &needed);
    }
}

#[test]
fn a_crash_at_any_step_of_opening_recycling_or_closing_loses_nothing() {
    for steps in 0.. {
        let log = Log::new();
        let mut needed = commit_many(&mut log.open(), 3, 25_000);
        log.replay().unwrap();
        let calls = Arc::new(AtomicUsize::new(0));
        let counter = calls.clone();
        let crash = Failing(move |call| {
            (call != Call::OpenDirect && counter.fetch_add(1, SeqCst) >= steps).then_some(libc::EIO)
        });
        let run = open_with(&log, crash).and_then(|mut wal| {
            churn(&mut wal, 7, &mut needed)?;
            wal.close()
        });
        assert_eq!(
            run.is_err(),
            calls.load(SeqCst) > steps,
            "a failure went unreported"
        );
        assert_survives(&log, &needed);
        if run.is_ok() {
            break;
        }
    }
}

#[test]
fn opening_syncs_before_it_replays() {
    let log = Log::new();
    commit(&mut log.open(), 0, 100);
    let faults = Arc::new(Failing(|call| (call == Call::Sync).then_some(libc::EIO)));
    let opened = Wal::open_on(
        Disk {
            faults,
            ..log.disk()
        },
        ID,
        options(),
        |_, _| panic!("not durable"),
    );
    assert!(matches!(opened, Err(Error::Io { action: "sync", .. })));
}

#[test]
fn appends_go_on_while_the_next_segment_is_late() {
    let log = Log::new();
    let gate = Arc::new(Mutex::new(()));
    let closed = gate.clone();
    let stall = Failing(move |_| {
        if std::thread::current().name() == Some("wal-prealloc") {
            drop(closed.lock());
        }
        None
    });
    let held = gate.lock().unwrap();
    let mut wal = open_with(&log, stall).unwrap();
    let mut written = commit_many(&mut wal, 1, 40_000);
    written.extend((0..4).map(|seed| append(&mut wal, seed, 40_000)));
    let turn = wal.submit().and_then(|()| wal.reap());
    drop(held);
    assert_eq!(turn.unwrap(), None);
    make_durable(&mut wal, written[4].0).unwrap();
    drop(wal);
    assert!(log.replay().unwrap() == written);
}

#[test]
fn short_writes_are_finished_with_and_without_direct_io() {
    for (limit, direct) in [(BLOCK, true), (3000, false), (usize::MAX, false)] {
        let log = Log::new();
        let mut wal = open_with(&log, ShortWrites { limit, direct }).unwrap();
        assert!(direct || !wal.is_direct());
        let written = commit_many(&mut wal, 5, 20_000);
        drop(wal);
        assert!(log.replay().unwrap() == written);
    }
}

#[test]
fn a_write_that_never_advances_is_an_error() {
    let log = Log::new();
    let mut wal = open_with(
        &log,
        ShortWrites {
            limit: 0,
            direct: true,
        },
    )
    .unwrap();
    let at = wal.append(&[b"stuck"]);
    assert!(matches!(make_durable(&mut wal, at), Err(Error::Io { .. })));
}
