//! The real format, scanner, store, queue, reader and scrubber, on sectors in memory.
//!
//! Nothing here uses a ring, a thread, a real file or the system's randomness. File operations
//! become durable in the order in which they are made; only a group in flight can tear.

mod log;
mod memory;
mod sectors;
mod volume;

pub use log::{Log, Scanned};
pub use volume::{Fault, Volume, locate};

use crate::Options;

/// The unit in which writes tear and faults strike.
pub const SECTOR: usize = crate::format::BLOCK;

/// Options whose segments may be as small as two sectors.
pub fn options(segment_bytes: u64) -> Options {
    let mut options = Options::default().segment_bytes(segment_bytes);
    options.least_segment_bytes = 2 * SECTOR as u64;
    options
}
