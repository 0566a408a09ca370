//! The store of a state machine on disk: transactions that are atomic, and synced only on demand.

use std::collections::BTreeMap;
use std::sync::{Arc, Mutex, MutexGuard};

use baton_core::{Commit, Slot};

use super::machine::Chain;

#[derive(Clone, Default)]
struct Contents {
    slot: Slot,
    chain: Chain,
    records: BTreeMap<u64, Arc<[u8]>>,
}

#[derive(Clone, Default)]
struct Commits {
    synced: Contents,
    /// What each later commit has left.
    lazy: Vec<Contents>,
}

impl Commits {
    fn latest(&self) -> &Contents {
        self.lazy.last().unwrap_or(&self.synced)
    }
}

/// A process whose store is replaced keeps the old one, as it would a file that is unlinked.
#[derive(Default)]
pub struct MachineStore(Arc<Mutex<Commits>>);

impl MachineStore {
    fn commits(&self) -> MutexGuard<'_, Commits> {
        self.0.lock().expect("nothing panics under the lock")
    }

    pub fn share(&self) -> Self {
        Self(self.0.clone())
    }

    pub fn copy(&self) -> Self {
        Self(Arc::new(Mutex::new(self.commits().clone())))
    }

    pub fn chain(&self) -> Chain {
        self.commits().latest().chain.clone()
    }

    pub fn records(&self) -> Vec<(u64, Vec<u8>)> {
        let commits = self.commits();
        let records = commits.latest().records.iter().rev();
        records.map(|(key, bytes)| (*key, bytes.to_vec())).collect()
    }

    /// The slots below this one survive a power cut.
    pub fn synced(&self) -> Slot {
        self.commits().synced.slot
    }

    pub fn commit(&self, chain: &Chain, commit: &Commit) {
        let mut commits = self.commits();
        let mut records = commits.latest().records.clone();
        for (key, value) in commit.records() {
            match value {
                Some(bytes) => records.insert(key, bytes.into()),
                None => records.remove(&key),
            };
        }
        let contents = Contents {
            slot: commit.slot(),
            chain: chain.clone(),
            records,
        };
        if commit.must_sync() {
            (commits.synced, commits.lazy) = (contents, Vec::new());
        } else {
            commits.lazy.push(contents);
        }
    }

    /// Loses any number of the last unsynced commits, and returns how many. The others may be lost
    /// by the next crash.
    pub fn crash(&self, random: &mut fastrand::Rng) -> usize {
        let lazy = &mut self.commits().lazy;
        match lazy.len() {
            0 => 0,
            count => lazy.split_off(random.usize(..=count)).len(),
        }
    }
}
