mod damage;
mod store;

use std::fs;
use std::io::{self, Read};

use baton_core::{Slot, SnapshotId};
use baton_tuning::ShardId;
use tempfile::TempDir;

use super::SnapshotStore;
use crate::storage::StorageError;
use crate::storage::files::{self, Access};

/// A store in a directory of its own.
struct Fixture {
    dir: TempDir,
    store: SnapshotStore,
}

impl Fixture {
    fn new() -> Self {
        Self::of_shard(0)
    }

    fn of_shard(shard: u16) -> Self {
        let dir = TempDir::new().unwrap();
        let store = SnapshotStore::new(dir.path().into(), ShardId::new(shard), Access::ReadWrite);
        Self { dir, store }
    }

    fn write(&self, slot: u64, state: &[u8]) -> SnapshotId {
        self.store
            .write(Slot::new(slot), |out| out.write_all(state))
            .unwrap()
    }

    fn load(&self) -> Option<(SnapshotId, Vec<u8>)> {
        self.store.load(read_all).unwrap()
    }

    fn receive(&self, id: SnapshotId, file: &[u8]) -> Result<Vec<u8>, StorageError> {
        let mut incoming = self.store.receive(id)?;
        incoming.append(file)?;
        incoming.finish(read_all)
    }

    fn file(&self, id: SnapshotId) -> Vec<u8> {
        fs::read(self.store.path(id.slot)).unwrap()
    }

    fn overwrite(&self, id: SnapshotId, file: &[u8]) {
        fs::write(self.store.path(id.slot), file).unwrap();
    }

    fn file_count(&self) -> usize {
        files::entries(self.dir.path()).unwrap().len()
    }
}

fn read_all(input: &mut dyn Read) -> io::Result<Vec<u8>> {
    let mut bytes = Vec::new();
    input.read_to_end(&mut bytes).map(|_| bytes)
}

fn noise(seed: u64, len: usize) -> Vec<u8> {
    let mut bytes = vec![0; len];
    fastrand::Rng::with_seed(seed).fill(&mut bytes);
    bytes
}
