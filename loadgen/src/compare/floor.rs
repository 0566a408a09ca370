//! What the disk and the loopback can do with no system on top.

use std::fs::File;
use std::io::{self, Read, Write};
use std::net::{Ipv4Addr, TcpListener, TcpStream};
use std::os::unix::fs::{FileExt, OpenOptionsExt};
use std::thread;
use std::time::{Duration, Instant};

use anyhow::{Context, Result};
use rustix::fs::{OFlags, fcntl_setfl};
use tempfile::NamedTempFile;

use super::figures::Metric;
use super::round::Round;
use crate::interrupt;
use crate::measure::{Latencies, per_second};

const SUBJECT: &str = "this machine";
const BLOCK: usize = 4 << 10;
const MIB: usize = 1 << 20;
const FILE_BYTES: usize = 32 * MIB;

pub(super) fn measure(round: &mut Round<'_>) -> Result<()> {
    round.announce("the floor");
    let time = round.options.duration / 4;
    disk(round, time).context("cannot time the disk")?;
    let trips = round_trips(time).context("cannot time the loopback")?;
    round.record(SUBJECT, Metric::RoundTripUs, trips.median_micros);
    Ok(())
}

/// Overwrites a file that is written already, as a log does with its segments.
fn disk(round: &mut Round<'_>, time: Duration) -> Result<()> {
    let path = NamedTempFile::new_in(round.dir)?.into_temp_path();
    let synced = OFlags::DSYNC.bits() as i32;
    let mut options = File::options();
    let file = options.write(true).custom_flags(synced).open(&path)?;
    if fcntl_setfl(&file, OFlags::DIRECT).is_err() {
        let note = "the filesystem has no direct I/O, so the floor is that of buffered writes";
        round.figures.note(note);
    }
    let mut memory = vec![0; MIB + BLOCK];
    fastrand::fill(&mut memory);
    let aligned = &memory[memory.as_ptr().align_offset(BLOCK)..];
    let write =
        |size, index| file.write_all_at(&aligned[..size], (index * size % FILE_BYTES) as u64);
    (0..FILE_BYTES / MIB).try_for_each(|index| write(MIB, index))?;

    let small = repeat(time, |index| write(BLOCK, index))?;
    round.record(SUBJECT, Metric::SyncUs, small.median_micros);
    let large = repeat(time, |index| write(MIB, index))?;
    round.record(SUBJECT, Metric::DiskMibPerS, large.per_second);
    Ok(())
}

/// Sixteen bytes to another thread, and back.
fn round_trips(time: Duration) -> Result<Timing> {
    let listener = TcpListener::bind((Ipv4Addr::LOCALHOST, 0))?;
    let mut near = TcpStream::connect(listener.local_addr()?)?;
    let (mut far, _) = listener.accept()?;
    near.set_nodelay(true)?;
    far.set_nodelay(true)?;
    let mut message = [0; 16];
    // It ends when `near` is dropped.
    let mut echo = move || far.read_exact(&mut message).is_ok() && far.write_all(&message).is_ok();
    thread::spawn(move || while echo() {});
    repeat(time, |_| {
        near.write_all(&message)?;
        near.read_exact(&mut message)
    })
}

struct Timing {
    median_micros: f64,
    per_second: f64,
}

fn repeat(time: Duration, mut step: impl FnMut(usize) -> io::Result<()>) -> Result<Timing> {
    let (start, mut latencies, mut count) = (Instant::now(), Latencies::new(3), 0);
    while count == 0 || start.elapsed() < time {
        interrupt::check()?;
        let began = Instant::now();
        step(count)?;
        latencies.record(began.elapsed(), 1);
        count += 1;
    }
    let median = latencies.percentile(50.0).expect("there was a step");
    Ok(Timing {
        median_micros: median.as_secs_f64() * 1e6,
        per_second: per_second(count as u64, start.elapsed()),
    })
}
