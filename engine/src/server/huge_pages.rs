//! Transparent huge pages, for a large process only.
//!
//! mimalloc gives each size of buffer a region of its own, and with huge pages
//! the first byte of each costs 2 MiB. A node that has just started would clear
//! dozens of them in its first moments as coordinator. A large table, though,
//! is faster on huge pages.

use std::time::Duration;
use std::{fs, io, thread};

use rustix::thread::{disable_transparent_huge_pages, transparent_huge_pages_are_disabled};

/// More than a small node's queues and caches come to under overload.
const LARGE_KIB: u64 = 256 << 10;

const LOOK_EVERY: Duration = Duration::from_millis(250);

/// Turns them off until the process is large. If they are off already, they stay so.
pub(super) fn defer() -> io::Result<()> {
    if transparent_huge_pages_are_disabled()? {
        return Ok(());
    }
    disable_transparent_huge_pages(true)?;
    let watch = || {
        while resident_kib().is_some_and(|resident| resident < LARGE_KIB) {
            thread::sleep(LOOK_EVERY);
        }
        disable_transparent_huge_pages(false)
    };
    let builder = thread::Builder::new().name("baton-pages".into());
    builder.spawn(watch).map(drop)
}

fn resident_kib() -> Option<u64> {
    let status = fs::read_to_string("/proc/self/status").ok()?;
    let (_, rest) = status.split_once("VmRSS:")?;
    rest.split_whitespace().next()?.parse().ok()
}
