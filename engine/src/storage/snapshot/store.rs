//! A shard's snapshot directory, in which only the newest snapshot counts.

use std::fs::{self, File};
use std::io::{self, Read, Write};
use std::path::PathBuf;
use std::sync::{Arc, Mutex};

use baton_core::{Slot, SnapshotId};
use baton_tuning::ShardId;

use super::draft::{self, Draft};
use super::format::{Header, damaged};
use super::reader::{SnapshotFile, SnapshotScrub};
use super::writer::BlockWriter;
use crate::storage::error::{Doing, StorageError};
use crate::storage::files::{self, Access};
use crate::storage::layout::SNAPSHOT_SUFFIX as SUFFIX;

const SET_ASIDE: &str = "snapshot.damaged";

/// One shard's snapshots. Clones may be used on different threads.
#[derive(Clone, Debug)]
pub(crate) struct SnapshotStore {
    dir: PathBuf,
    shard: ShardId,
    access: Access,
    /// Held from listing the snapshots to acting on that list.
    names: Arc<Mutex<()>>,
}

impl SnapshotStore {
    pub(in crate::storage) fn new(dir: PathBuf, shard: ShardId, access: Access) -> Self {
        let names = Arc::default();
        Self {
            dir,
            shard,
            access,
            names,
        }
    }

    #[cfg(feature = "server")]
    pub fn dir(&self) -> &std::path::Path {
        &self.dir
    }

    /// Streams what `fill` writes into a snapshot. On success it, or a later one, is durable.
    pub fn write(
        &self,
        slot: Slot,
        fill: impl FnOnce(&mut dyn Write) -> io::Result<()>,
    ) -> Result<SnapshotId, StorageError> {
        let mut draft = self.draft()?;
        let (shard, tag) = (self.shard, u64::from_le_bytes(files::random(&self.dir)?));
        let filled = BlockWriter::run(&mut draft, Header { shard, slot, tag }, fill)?;
        let path = self.path(slot);
        filled.map_err(|cause| StorageError::Save { path, cause })?;
        let bytes = draft.len();
        self.publish(draft, slot)?;
        Ok(SnapshotId { slot, bytes, tag })
    }

    /// Streams the newest snapshot to `read`, and verifies all of it. `None` if there is no file.
    pub fn load<T>(
        &self,
        read: impl FnOnce(&mut dyn Read) -> io::Result<T>,
    ) -> Result<Option<(SnapshotId, T)>, StorageError> {
        let Some(snapshot) = self.open_latest()? else {
            return Ok(None);
        };
        Ok(Some((snapshot.id(), snapshot.restore(read)?)))
    }

    /// Gives `read` the snapshots from the newest on, until it meets no damage: a crash may have
    /// left an older one. What is wrong with the others is added to `damaged`.
    pub fn read_intact<T>(
        &self,
        damaged: &mut Vec<StorageError>,
        mut read: impl FnMut(&SnapshotFile) -> Result<T, StorageError>,
    ) -> Result<Option<T>, StorageError> {
        for slot in self.slots()?.into_iter().rev() {
            match self.open(slot).and_then(|file| read(&file)) {
                Err(error) if error.is_snapshot_damage() => damaged.push(error),
                read => return read.map(Some),
            }
        }
        Ok(None)
    }

    /// Removes the snapshots up to that of `slot`.
    pub fn remove(&self, slot: Slot) -> Result<(), StorageError> {
        self.access.check_writable(&self.dir)?;
        self.remove_below(slot.next())
    }

    /// Begins to verify the newest snapshot, which must reach `slot`.
    pub fn scrub(&self, slot: Slot) -> Result<SnapshotScrub, StorageError> {
        let path = self.dir.clone();
        let newest = self.open_latest()?.filter(|file| file.id().slot >= slot);
        Ok(newest
            .ok_or(StorageError::SnapshotMissing { path, slot })?
            .scrub())
    }

    /// Opens the newest snapshot, to be sent to a peer.
    pub fn open_latest(&self) -> Result<Option<SnapshotFile>, StorageError> {
        let _names = self.names.lock();
        self.slots()?.pop().map(|slot| self.open(slot)).transpose()
    }

    /// Starts to take in a donor's snapshot.
    pub fn receive(&self, id: SnapshotId) -> Result<Incoming, StorageError> {
        let (store, draft) = (self.clone(), self.draft()?);
        Ok(Incoming { store, id, draft })
    }

    /// Moves the newest snapshot out of the way, if it is damaged, until another is published.
    ///
    /// It is verified again, because a sound one may have replaced it since the damage was met.
    pub fn set_aside(&self) -> Result<(), StorageError> {
        self.access.check_writable(&self.dir)?;
        let _names = self.names.lock();
        let Some(slot) = self.slots()?.pop() else {
            return Ok(());
        };
        match self.open(slot).and_then(|file| file.restore(|_| Ok(()))) {
            Err(error) if error.is_snapshot_damage() => {
                let path = self.path(slot);
                fs::rename(&path, self.dir.join(SET_ASIDE)).doing("rename", &path)?;
                tracing::warn!(shard = %self.shard, "{path:?} has been renamed to {SET_ASIDE}");
                files::sync_dir(&self.dir)
            }
            verified => verified,
        }
    }

    /// Finishes what a crash interrupted. No write or transfer may be under way.
    pub fn clean(&self) -> Result<(), StorageError> {
        self.access.check_writable(&self.dir)?;
        self.make_dir()?;
        for path in files::entries(&self.dir)? {
            if files::name(&path).ends_with(draft::SUFFIX) {
                fs::remove_file(&path).doing("remove", &path)?;
            }
        }
        files::sync_dir(&self.dir)?;
        let newest = self.slots()?.pop();
        newest.map_or(Ok(()), |slot| self.remove_below(slot))
    }

    /// Makes the directory again, if it is lost.
    fn make_dir(&self) -> Result<(), StorageError> {
        if self.dir.exists() {
            return Ok(());
        }
        files::create_dir(&self.dir)?;
        files::sync_parents(&self.dir)
    }

    /// Makes `draft` the snapshot of `slot`, unless there is a later one.
    pub(super) fn publish(&self, mut draft: Draft, slot: Slot) -> Result<(), StorageError> {
        draft.sync()?;
        let names = self.names.lock();
        if self.slots()?.last() <= Some(&slot) {
            fs::rename(&draft.path, self.path(slot)).doing("rename", &draft.path)?;
        }
        drop(names);
        files::sync_dir(&self.dir)?;
        if let Err(error) = self.remove_below(slot) {
            tracing::warn!(shard = %self.shard, "an old snapshot stays for now: {error}");
        }
        // As a rule there is none.
        _ = fs::remove_file(self.dir.join(SET_ASIDE));
        Ok(())
    }

    fn remove_below(&self, slot: Slot) -> Result<(), StorageError> {
        // Freeing a large file is slow. These put that off until after the lock is released.
        let mut held_open = Vec::new();
        let _names = self.names.lock();
        for older in self.slots()?.into_iter().filter(|&older| older < slot) {
            let path = self.path(older);
            held_open.extend(File::open(&path));
            fs::remove_file(&path).doing("remove", &path)?;
        }
        Ok(())
    }

    fn draft(&self) -> Result<Draft, StorageError> {
        self.access.check_writable(&self.dir)?;
        self.make_dir()?;
        Draft::create(&self.dir)
    }

    pub fn open(&self, slot: Slot) -> Result<SnapshotFile, StorageError> {
        let path = self.path(slot);
        let file = File::open(&path).doing("open", &path)?;
        SnapshotFile::new(file, path, self.shard, slot)
    }

    /// The slots that have a snapshot, rising.
    fn slots(&self) -> Result<Vec<Slot>, StorageError> {
        let slot_of = |path: &PathBuf| {
            let slot = Slot::new(files::name(path).strip_suffix(SUFFIX)?.parse().ok()?);
            (*path == self.path(slot)).then_some(slot)
        };
        let paths = match self.dir.try_exists() {
            Ok(false) => Vec::new(),
            _ => files::entries(&self.dir)?,
        };
        Ok(paths.iter().filter_map(slot_of).collect())
    }

    /// Padded, so that names sort as slots do.
    pub(super) fn path(&self, slot: Slot) -> PathBuf {
        self.dir.join(format!("{:020}{SUFFIX}", slot.get()))
    }
}

/// The first bytes of a donor's snapshot file. Dropping it removes them.
#[derive(Debug)]
pub(crate) struct Incoming {
    store: SnapshotStore,
    id: SnapshotId,
    draft: Draft,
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
        self,
        read: impl FnOnce(&mut dyn Read) -> io::Result<T>,
    ) -> Result<T, StorageError> {
        Ok(self.finish_and_keep(read)?.0)
    }

    /// The same, and the file stays open.
    pub fn finish_and_keep<T>(
        mut self,
        read: impl FnOnce(&mut dyn Read) -> io::Result<T>,
    ) -> Result<(T, SnapshotFile), StorageError> {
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
        Ok((restored, snapshot))
    }
}
