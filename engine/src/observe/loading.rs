//! How far a starting node has read its snapshots and logs.

use std::io::{self, Read};
use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicBool, AtomicU64};

use baton_tuning::ShardId;
use crossbeam::utils::CachePadded;

pub(crate) struct LoadProgress {
    shards: Vec<CachePadded<ShardProgress>>,
    is_over: AtomicBool,
}

/// Only the shard's own thread writes it.
pub(crate) struct ShardProgress {
    stored_bytes: u64,
    read_bytes: AtomicU64,
}

impl LoadProgress {
    /// It is given the size of each shard's files.
    pub fn new(stored_bytes: impl Iterator<Item = u64>) -> Self {
        let shard = |stored_bytes| ShardProgress {
            stored_bytes,
            read_bytes: AtomicU64::new(0),
        };
        Self {
            shards: stored_bytes.map(shard).map(CachePadded::new).collect(),
            is_over: AtomicBool::new(false),
        }
    }

    pub fn of(&self, shard: ShardId) -> &ShardProgress {
        &self.shards[usize::from(shard.get())]
    }

    pub fn stored_bytes(&self) -> u64 {
        self.shards.iter().map(|it| it.stored_bytes).sum()
    }

    /// `None` once the node has loaded.
    pub fn percent(&self) -> Option<u8> {
        let read =
            |it: &CachePadded<ShardProgress>| it.read_bytes.load(Relaxed).min(it.stored_bytes);
        (!self.is_over.load(Relaxed)).then(|| {
            let read_bytes: u64 = self.shards.iter().map(read).sum();
            (100 * read_bytes / self.stored_bytes().max(1)) as u8
        })
    }

    pub fn finish(&self) {
        self.is_over.store(true, Relaxed);
    }
}

impl ShardProgress {
    pub fn add(&self, bytes: usize) {
        (self.read_bytes).store(self.read_bytes.load(Relaxed) + bytes as u64, Relaxed);
    }

    /// Counts what is read from `input`.
    pub fn counting<'a>(&'a self, input: &'a mut dyn Read) -> impl Read {
        Counting(self, input)
    }

    /// Counts the rest too, which is headers and the unused ends of segments.
    pub fn finish(&self) {
        self.read_bytes.store(self.stored_bytes, Relaxed);
    }
}

struct Counting<'a>(&'a ShardProgress, &'a mut dyn Read);

impl Read for Counting<'_> {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        self.1.read(buffer).inspect(|&count| self.0.add(count))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn each_shard_counts_for_the_size_of_its_files() {
        let progress = LoadProgress::new([300, 100].into_iter());
        let [first, second] = [0, 1].map(|shard| progress.of(ShardId::new(shard)));
        assert_eq!(progress.percent(), Some(0));
        io::copy(&mut first.counting(&mut &[0; 40][..]), &mut io::sink()).unwrap();
        assert_eq!(progress.percent(), Some(10));
        second.add(999);
        assert_eq!(progress.percent(), Some(35));
        first.finish();
        assert_eq!(progress.percent(), Some(100));
        progress.finish();
        assert_eq!(progress.percent(), None);
    }
}
