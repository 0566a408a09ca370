//! A segmented, checksummed write-ahead log on io_uring.
//!
//! Records are opaque bytes. One thread appends them to a [`Wal`], which writes them in groups, one
//! group at a time, and reports each group once it is durable. That thread never waits for the disk:
//! it polls the log's descriptor along with its other work. Other threads fetch durable records
//! through a [`Reader`]. A thread with many logs gives each a [`Writer`] on one [`Ring`], so that
//! they share system calls.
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
mod disk;
mod error;
mod format;
mod id;
mod manifest;
mod offload;
mod options;
mod position;
mod preallocator;
mod queue;
mod reader;
mod ring;
mod scan;
mod segment;
mod store;
#[cfg(test)]
mod tests;
mod wal;
mod writer;

pub use error::Error;
pub use format::MAX_RECORD_BYTES;
pub use id::{FORMAT_VERSION, LogId};
pub use options::Options;
pub use position::Position;
pub use reader::Reader;
pub use ring::{Completion, Ring, probe};
pub use scan::{Report, Tail, inspect};
pub use wal::Wal;
pub use writer::Writer;
