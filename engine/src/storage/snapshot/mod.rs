//! One shard's snapshot files: writing, loading, and both ends of a transfer.

mod draft;
mod format;
mod reader;
mod store;
#[cfg(test)]
mod tests;
mod writer;

pub(crate) use reader::{SnapshotFile as Outgoing, SnapshotScrub};
pub(crate) use store::{Incoming, SnapshotStore};
