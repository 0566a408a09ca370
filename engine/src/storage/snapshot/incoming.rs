//! A snapshot on its way in from a donor.

use std::io::{self, Read};

use super::SnapshotStore;
use super::draft::Draft;
use super::format::damaged;
use super::reader::SnapshotFile;
use crate::storage::StorageError;
use crate::storage::error::Doing;
use baton_core::SnapshotId;

/// The first bytes of a donor's snapshot file. Dropping it removes them.
#[derive(Debug)]
pub(crate) struct Incoming {
    pub(super) store: SnapshotStore,
    pub(super) id: SnapshotId,
    pub(super) draft: Draft,
}

impl Incoming {
    pub fn id(&self) -> SnapshotId {
        self.id
    }

    /// The offset of the next byte to ask for.
    pub fn received(&self) -> u64 {
        self.draft.len()
    }

    /// Adds the next bytes of the file. After an I/O error the transfer must start anew.
    pub fn append(&mut self, bytes: &[u8]) -> Result<(), StorageError> {
        if bytes.len() as u64 > self.id.bytes - self.received() {
            return Err(damaged(&self.draft.path, self.id.bytes));
        }
        self.draft.append(bytes)
    }

    /// Verifies the whole file while `read` restores it, and then publishes it.
    pub fn finish<T>(
        mut self,
        read: impl FnOnce(&mut dyn Read) -> io::Result<T>,
    ) -> Result<T, StorageError> {
        let path = self.draft.path.clone();
        if self.received() < self.id.bytes {
            return Err(damaged(&path, self.received()));
        }
        self.draft.sync()?;
        let file = self.draft.file.try_clone().doing("open", &path)?;
        let snapshot = SnapshotFile::new(file, path.clone(), self.store.shard, self.id.slot)?;
        if snapshot.id() != self.id {
            return Err(StorageError::WrongSnapshot { path });
        }
        let restored = snapshot.restore(read)?;
        self.store.publish(self.draft, self.id.slot)?;
        Ok(restored)
    }
}
