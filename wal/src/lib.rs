//! A segmented, checksummed write-ahead log on io_uring.
//!
//! Records are opaque bytes. One thread appends them to a [`Wal`], which writes them in groups, one
//! group at a time, and reports each group once it is durable. That thread never waits for the disk:
//! it polls the log's descriptor along with its other work. Other threads fetch durable records
//! through a [`Reader`]. A thread with many logs gives each a [`Writer`] on one [`Ring`], so that
//! they share system calls.
//!
//! [`Wal::open`] refuses a damaged log. [`Scanned`] opens it, saves every intact record, and says
//! where others may be missing. A [`Scrubber`] looks for damage while the log is in use.
//!
//! ```no_run
//! use baton_wal::{LogId, Options, Wal};
//!
//! # fn main() -> Result<(), baton_wal::Error> {
//! let (dir, id) = (std::path::Path::new("log"), LogId(7));
//! Wal::create(dir, id)?;
//! let mut wal = Wal::open(dir, id, Options::default(), |at, record| {
//!     println!("{at:?} holds {} bytes", record.len());
//! })?;
//!
//! let at = wal.append(&[b"hello, ", b"disk"]);
//! while wal.reap()? < Some(at) {
//!     wal.submit()?;
//!     // Wait here until `wal.as_raw_fd()` is readable.
//! }
//! wal.close()
//! # }
//! ```

mod buffer;
mod chain;
mod damage;
mod disk;
mod error;
mod files;
mod format;
mod id;
mod linux;
mod manifest;
mod offload;
mod options;
mod position;
mod preallocator;
mod queue;
mod reader;
mod recovery;
mod report;
mod ring;
mod scan;
mod scanned;
mod scrubber;
mod search;
mod segment;
#[cfg(any(test, feature = "simulation"))]
#[doc(hidden)]
pub mod simulation;
mod store;
#[cfg(test)]
mod tests;
mod wal;
mod window;
mod writer;

pub use damage::{Damage, Loss};
pub use error::Error;
pub use format::MAX_RECORD_BYTES;
pub use id::{FORMAT_VERSION, LogId};
pub use options::Options;
pub use position::Position;
pub use reader::Reader;
pub use report::{Replayed, Report, Tail};
pub use ring::{Completion, Ring, probe};
pub use scan::{inspect, survey};
pub use scanned::Scanned;
pub use scrubber::{Scrubbed, Scrubber};
pub use wal::Wal;
pub use writer::Writer;
