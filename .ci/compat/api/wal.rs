//! `baton-wal`.

use std::os::fd::AsRawFd;
use std::path::{Path, PathBuf};
use std::{io, sync::Arc};

use baton_wal::{Error, LogId, Options, Position, Reader, Report, Tail, Wal};

use crate::listing::*;

const _: u32 = baton_wal::FORMAT_VERSION;
const _: () = assert!(baton_wal::MAX_RECORD_BYTES >= 8_usize << 20);
const _: fn(u128) -> LogId = LogId;

implements! {
    Error: Shared, Clone, StdError;
    LogId: Value, Copy, Hash, Display;
    Options: Auto, Copy, Debug, Default;
    Position: Value, Copy, Ord, Hash;
    Reader: Shared;
    Report: Value;
    Tail: Value, Copy;
    Wal: Send, Unpin, AsRawFd;
}

structs!(non_exhaustive Report { segments: usize, records: u64, bytes: u64, tail: Tail });
enums!(Tail {
    Sealed,
    Unsealed,
    Torn
});
enums! { non_exhaustive
    Error {
        NotFound { dir: PathBuf }, AlreadyExists { dir: PathBuf }, Locked { dir: PathBuf },
        WrongLog { file: PathBuf, expected: LogId, found: LogId },
        UnknownVersion { file: PathBuf, found: u32 },
        Damaged { file: PathBuf, offset: u64, reason: &'static str },
        DiskFull { action: &'static str, file: PathBuf },
        Io { action: &'static str, file: PathBuf, cause: Arc<io::Error> },
        Ring { cause: Arc<io::Error> }, SegmentSize { bytes: u64 }
    }
}

functions!(const Position { from_bits(u64) -> Position; to_bits(Position) -> u64; });
functions! {
    baton_wal {
        probe() -> Result<(), Error>;
        inspect(&Path, LogId, impl FnMut(Position, &[u8])) -> Result<Report, Error>;
    }
    Options { segment_bytes(Options, u64) -> Options; spare_segments(Options, usize) -> Options; }
    Reader {
        new(&Path, LogId) -> Reader;
        read(&mut Reader, Position) -> Result<Option<Vec<u8>>, Error>;
    }
    Wal {
        create(&Path, LogId) -> Result<(), Error>;
        open(&Path, LogId, Options, impl FnMut(Position, &[u8])) -> Result<Wal, Error>;
        append(&mut Wal, &[&[u8]]) -> Position;
        submit(&mut Wal) -> Result<(), Error>;
        reap(&mut Wal) -> Result<Option<Position>, Error>;
        release(&mut Wal, Position);
        seal(&mut Wal);
        close(Wal) -> Result<(), Error>;
        is_direct(&Wal) -> bool;
    }
}

pub fn run(dir: &Path) -> crate::Fallible {
    let (id, options) = (LogId(7), Options::default().segment_bytes(1 << 16));
    baton_wal::probe()?;
    Wal::create(dir, id)?;
    let mut wal = Wal::open(dir, id, options, |_, _| panic!("a record in a new log"))?;
    let at = wal.append(&[b"hello, ", b"disk"]);
    while wal.reap()? < Some(at) {
        wal.submit()?;
    }
    let read = Reader::new(dir, id).read(Position::from_bits(at.to_bits()))?;
    assert_eq!(read, Some(b"hello, disk".into()));
    wal.close()?;

    let report = baton_wal::inspect(dir, id, |_, _| {})?;
    assert_eq!((report.records, report.tail), (1, Tail::Sealed));
    let mut replayed = Vec::new();
    Wal::open(dir, id, options, |at, it| replayed.push((at, it.to_vec())))?.close()?;
    assert_eq!(replayed, [(at, b"hello, disk".into())]);
    let other = Wal::open(dir, LogId(8), options, |_, _| {});
    assert!(matches!(other, Err(Error::WrongLog { found, .. }) if found == id));
    Ok(())
}
