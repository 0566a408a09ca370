//! A redb store with no Baton around it.

use std::num::NonZeroU64;
use std::path::PathBuf;

use anyhow::Result;
use redb::Durability;
use serde::{Deserialize, Serialize};

use crate::child::{is_prompted, say};
use crate::load::Puts;
use crate::machines::Store;

/// When a store commits. The numbers are means, and need not be whole.
#[derive(Clone, Copy, Serialize, Deserialize)]
pub struct Rhythm {
    pub writes_per_commit: f64,
    pub writes_per_sync: f64,
}

#[derive(Serialize, Deserialize)]
pub struct BareJob {
    pub dir: PathBuf,
    pub cache_bytes: usize,
    pub keys: NonZeroU64,
    pub value_bytes: usize,
    pub writes: u64,
    pub rhythm: Rhythm,
}

impl BareJob {
    /// Says `()` when every key has a value, and again when it has done the writes that a prompt
    /// starts. At the next prompt it gives its summary.
    pub fn run(self) -> Result<()> {
        let mut store = Store::open(&self.dir, self.cache_bytes)?;
        let mut puts = Puts::new(self.keys, self.value_bytes);
        for _ in 0..self.keys.get() {
            let put = puts.draw();
            store.put(put.key, &put.value)?;
        }
        store.commit([], Durability::Immediate)?;
        say(&())?;

        if is_prompted()? {
            self.write(&mut store, &mut puts)?;
            say(&())?;
        }
        while is_prompted()? {
            say(&store.summary(..)?)?;
        }
        Ok(())
    }

    fn write(&self, store: &mut Store, puts: &mut Puts) -> Result<()> {
        let (mut next_commit, mut next_sync) =
            (self.rhythm.writes_per_commit, self.rhythm.writes_per_sync);
        for written in (1..=self.writes).map(|it| it as f64) {
            let put = puts.draw();
            store.put(put.key, &put.value)?;
            if written >= next_commit {
                next_commit += self.rhythm.writes_per_commit;
                let mut durability = Durability::None;
                if written >= next_sync {
                    next_sync += self.rhythm.writes_per_sync;
                    durability = Durability::Immediate;
                }
                store.commit([], durability)?;
            }
        }
        Ok(())
    }
}
