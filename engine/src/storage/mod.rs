//! A node's data directory: its identity, and each shard's log folder and snapshot files.
//!
//! Everything here blocks, so none of it runs on a shard that is serving.

mod backup;
mod data_dir;
mod error;
mod fields;
mod files;
#[cfg(feature = "fuzz")]
pub(crate) mod fuzz;
mod identity;
mod identity_file;
mod layout;
mod loading;
pub(crate) mod machine_file;
mod restoration;
mod snapshot;
mod store_copy;
#[cfg(test)]
pub(crate) mod tests;

pub(crate) use backup::{Backup, BackupDraft, Manifest};
pub(crate) use data_dir::DataDir;
pub(crate) use error::{Mismatch, StorageError, list};
pub(crate) use identity::Identity;
pub(crate) use loading::{Damage, Loading};
pub(crate) use machine_file::make_machine_dir;
pub(crate) use restoration::Restoration;
pub(crate) use snapshot::{Incoming, Outgoing, SnapshotScrub, SnapshotStore};
pub(crate) use store_copy::StoreCopy;
