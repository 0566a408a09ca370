//! What ties a file to its log, and to this build.

use std::fmt;

/// The version of the format that this build reads and writes.
pub const FORMAT_VERSION: u32 = 1;

/// A log's identity. It stands in every file and seeds every checksum, so that another log's
/// files are refused.
#[derive(Copy, Clone, Debug, PartialEq, Eq, Hash)]
pub struct LogId(pub u128);

impl fmt::Display for LogId {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{:032x}", self.0)
    }
}
