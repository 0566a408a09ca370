//! A [`Store`] as a state machine on disk.

use std::io::Read;
use std::path::Path;
use std::sync::{Arc, Mutex};

use baton_engine::{Commit, Context, Cx, Frozen, Machine, MachineError, Rkyv, Schema, Slot};
use redb::Durability;
use rkyv::{Archive, Deserialize, Serialize};

use super::{Store, Summary};

#[derive(Archive, Serialize, Deserialize)]
pub struct Put {
    pub key: u64,
    pub value: Vec<u8>,
}

/// What a [`Summary`] is to digest.
#[derive(Archive, Serialize, Deserialize)]
pub enum Query {
    Key(u64),
    All,
}

/// What one replica has committed. Batches and commits that bring no write are left out.
#[derive(Clone, Copy, Default, serde::Serialize, serde::Deserialize)]
pub struct Counts {
    pub writes: u64,
    pub batches: u64,
    /// Lazy and synced.
    pub commits: u64,
    pub syncs: u64,
}

pub struct KeyValue {
    store: Store,
    counts: Arc<Mutex<Counts>>,
    /// The writes and batches since the last commit.
    uncommitted: Counts,
    has_unsynced_writes: bool,
    last_slot: Option<Slot>,
}

impl KeyValue {
    pub fn open(
        dir: &Path,
        cache_bytes: usize,
        counts: Arc<Mutex<Counts>>,
    ) -> anyhow::Result<Self> {
        Ok(Self {
            store: Store::open(dir, cache_bytes)?,
            counts,
            uncommitted: Counts::default(),
            has_unsynced_writes: false,
            last_slot: None,
        })
    }

    fn count(&mut self, commit: &Commit) {
        let Counts {
            writes, batches, ..
        } = std::mem::take(&mut self.uncommitted);
        self.has_unsynced_writes |= writes > 0;
        let is_sync = commit.must_sync() && std::mem::take(&mut self.has_unsynced_writes);
        let mut counts = self.counts.lock().expect("counting does not panic");
        counts.writes += writes;
        counts.batches += batches;
        counts.commits += u64::from(writes > 0 || is_sync);
        counts.syncs += u64::from(is_sync);
    }
}

impl Schema for KeyValue {
    const NAME: &str = "key-value";
    type Codec = Rkyv;
    type Command = Put;
    type Reply = ();
    type Query = Query;
    type Answer = Summary;
    type Event = ();
}

impl Machine for KeyValue {
    fn apply(&mut self, cx: &mut Cx<Self>, put: &ArchivedPut) -> Result<(), MachineError> {
        self.uncommitted.writes += 1;
        self.uncommitted.batches += u64::from(self.last_slot.replace(cx.slot()) != Some(cx.slot()));
        Ok(self.store.put(put.key.to_native(), &put.value)?)
    }

    fn query(&self, _: &Context, query: &ArchivedQuery) -> Result<Summary, MachineError> {
        Ok(match query {
            ArchivedQuery::Key(key) => self.store.summary(key.to_native()..=key.to_native())?,
            ArchivedQuery::All => self.store.summary(..)?,
        })
    }

    fn snapshot(&self) -> Result<Frozen, MachineError> {
        let frozen = self.store.freeze()?;
        Ok(Frozen::new(|output| Ok(frozen.write_to(output)?)))
    }

    fn restore(&mut self, input: &mut dyn Read) -> Result<(), MachineError> {
        Ok(self.store.restore(input)?)
    }

    fn progress(&self) -> Result<Option<Vec<(u64, Vec<u8>)>>, MachineError> {
        Ok(Some(self.store.progress()?))
    }

    fn commit(&mut self, commit: &Commit) -> Result<(), MachineError> {
        let durability = match commit.must_sync() {
            true => Durability::Immediate,
            false => Durability::None,
        };
        self.store.commit(commit.records(), durability)?;
        self.count(commit);
        Ok(())
    }
}
