//! Tests on a real filesystem: tmpfs would accept misaligned direct writes.

mod damage;
mod faults;
mod healing;
mod host;
mod model;
mod properties;
mod reading;
mod scrubbing;
mod searching;
mod sharing;
mod transient;
mod volume;
mod writing;

use std::fs::{self, File};
use std::os::fd::AsRawFd;
use std::os::unix::fs::FileExt;
use std::path::{Path, PathBuf};
use std::time::{Duration, Instant};

use tempfile::TempDir;

use crate::disk::{Disk, Kind};
use crate::format::{BLOCK, RECORD_HEADER};
use crate::{Error, LogId, Options, Position, Reader, Report, Tail, Wal, inspect};

const ID: LogId = LogId(0xba70);
const SEGMENT: usize = 64 << 10;
const PATIENCE: Duration = Duration::from_secs(120);

type Record = (Position, Vec<u8>);

fn options() -> Options {
    Options::default()
        .segment_bytes(SEGMENT as u64)
        .spare_segments(2)
}

fn scratch() -> TempDir {
    TempDir::new_in(std::env::current_exe().unwrap().parent().unwrap()).unwrap()
}

struct Log(TempDir);

impl Log {
    fn new() -> Self {
        let log = Self(scratch());
        Wal::create(log.dir(), ID).unwrap();
        log
    }

    fn dir(&self) -> &Path {
        self.0.path()
    }

    fn disk(&self) -> Disk {
        Disk::new(self.dir())
    }

    fn open(&self) -> Wal {
        Wal::open(self.dir(), ID, options(), |_, _| {}).unwrap()
    }

    /// Opens the log, and leaves it as a crash would.
    fn replay(&self) -> Result<Vec<Record>, Error> {
        let mut records = Vec::new();
        Wal::open(self.dir(), ID, options(), |at, record| {
            records.push((at, record.to_vec()))
        })?;
        Ok(records)
    }

    fn inspect(&self) -> Result<(Report, Vec<Record>), Error> {
        let mut records = Vec::new();
        let report = inspect(self.dir(), ID, |at, record| {
            records.push((at, record.to_vec()))
        })?;
        Ok((report, records))
    }

    fn path(&self, at: Position) -> PathBuf {
        self.disk().path(Kind::Segment, at.segment())
    }

    fn count(&self, kind: Kind) -> usize {
        self.disk().list(kind).unwrap().len()
    }

    fn overwrite(&self, at: Position, bytes: &[u8]) {
        writable(&self.path(at))
            .write_all_at(bytes, at.offset() as u64)
            .unwrap();
    }

    fn flip(&self, at: Position) {
        flip(&self.path(at), at.offset());
    }
}

fn writable(path: &Path) -> File {
    File::options().write(true).open(path).unwrap()
}

fn flip(path: &Path, offset: usize) {
    let byte = fs::read(path).unwrap()[offset] ^ 1;
    writable(path).write_all_at(&[byte], offset as u64).unwrap();
}

fn block_of(at: Position) -> Position {
    Position::new(at.segment(), at.offset() / BLOCK * BLOCK)
}

/// Random bytes, none of them zero.
fn payload(seed: u64, len: usize) -> Vec<u8> {
    let mut rng = fastrand::Rng::with_seed(seed);
    (0..len).map(|_| rng.u8(1..)).collect()
}

fn append(wal: &mut Wal, seed: u64, len: usize) -> Record {
    let bytes = payload(seed, len);
    let (head, tail) = bytes.split_at(len / 3);
    (wal.append(&[head, tail]), bytes)
}

/// Waits on the descriptor alone, as an event loop does, so that a lost wake-up fails the test.
#[allow(unsafe_code)]
fn wait_readable(wal: &Wal) {
    let mut fd = libc::pollfd {
        fd: wal.as_raw_fd(),
        events: libc::POLLIN,
        revents: 0,
    };
    loop {
        // SAFETY: `fd` is one valid `pollfd`.
        match unsafe { libc::poll(&mut fd, 1, PATIENCE.as_millis() as i32) } {
            1 => return,
            0 => panic!("the log's descriptor never became readable"),
            _ => assert_eq!(
                std::io::Error::last_os_error().raw_os_error(),
                Some(libc::EINTR)
            ),
        }
    }
}

fn make_durable(wal: &mut Wal, at: Position) -> Result<(), Error> {
    while wal.reap()? < Some(at) {
        wal.submit()?;
        wait_readable(wal);
    }
    Ok(())
}

/// Writes one record as a group of its own.
fn commit(wal: &mut Wal, seed: u64, len: usize) -> Record {
    let record = append(wal, seed, len);
    make_durable(wal, record.0).unwrap();
    record
}

fn commit_many(wal: &mut Wal, count: u64, len: usize) -> Vec<Record> {
    (0..count).map(|seed| commit(wal, seed, len)).collect()
}

fn wait_until(mut condition: impl FnMut() -> bool) {
    let start = Instant::now();
    while !condition() {
        assert!(start.elapsed() < PATIENCE, "the condition never held");
        std::thread::sleep(Duration::from_millis(1));
    }
}
