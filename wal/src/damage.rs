//! What a scan or a scrub says about bytes that are wrong or missing.

use std::fmt;
use std::path::PathBuf;

/// Something that was once durable is now wrong or missing.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Damage {
    /// The file, which may be missing.
    pub file: PathBuf,
    /// Where in the file.
    pub offset: u64,
    /// What is wrong there.
    pub reason: &'static str,
    /// What it may have cost.
    pub loss: Loss,
}

/// What some [`Damage`] may have cost.
#[derive(Copy, Clone, Debug, PartialEq, Eq)]
pub enum Loss {
    /// No record is missing at this place.
    Nothing,
    /// A hole: any number of once-durable records may be missing at this place in the order.
    Records,
}

impl fmt::Display for Damage {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let (file, offset, reason) = (self.file.display(), self.offset, self.reason);
        write!(f, "{file} is damaged at offset {offset}: {reason}")
    }
}

pub(crate) const BAD_HEADER: &str = "a group that was once complete has a bad header";
pub(crate) const BAD_RECORD: &str = "a record that was once complete fails its checksum";
pub(crate) const MISSING: &str = "the file is missing";
pub(crate) const OUTDATED: &str = "it is older than the segments";
pub(crate) const UNREADABLE: &str = "the disk cannot read it";
