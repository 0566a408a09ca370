//! Which shards a cluster has, and a table with an entry for each.

use std::ops::{Index, IndexMut};

use baton_tuning::ShardId;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Shards {
    /// It stands for any shard of a larger node, so it has any id, and may be idle.
    One(ShardId),
    /// This many, from id 0, which share a thread.
    Several(u16),
}

impl Shards {
    pub fn first(self) -> ShardId {
        match self {
            Self::One(id) => id,
            Self::Several(_) => ShardId::new(0),
        }
    }

    pub fn count(self) -> u16 {
        match self {
            Self::One(_) => 1,
            Self::Several(count) => count,
        }
    }

    pub fn ids(self) -> impl Iterator<Item = ShardId> {
        (0..self.count()).map(move |index| ShardId::new(self.first().get() + index))
    }

    pub fn map<T>(self, entry: impl FnMut(ShardId) -> T) -> PerShard<T> {
        PerShard {
            first: self.first(),
            entries: self.ids().map(entry).collect(),
        }
    }

    pub fn try_map<T, E>(
        self,
        entry: impl FnMut(ShardId) -> Result<T, E>,
    ) -> Result<PerShard<T>, E> {
        Ok(PerShard {
            first: self.first(),
            entries: self.ids().map(entry).collect::<Result<_, _>>()?,
        })
    }
}

#[derive(Debug)]
pub struct PerShard<T> {
    first: ShardId,
    entries: Vec<T>,
}

impl<T> PerShard<T> {
    pub fn first(&self) -> &T {
        &self.entries[0]
    }

    pub fn iter(&self) -> impl Iterator<Item = &T> {
        self.entries.iter()
    }

    pub fn iter_mut(&mut self) -> impl Iterator<Item = &mut T> {
        self.entries.iter_mut()
    }
}

impl<T> Index<ShardId> for PerShard<T> {
    type Output = T;

    fn index(&self, shard: ShardId) -> &T {
        &self.entries[usize::from(shard.get() - self.first.get())]
    }
}

impl<T> IndexMut<ShardId> for PerShard<T> {
    fn index_mut(&mut self, shard: ShardId) -> &mut T {
        &mut self.entries[usize::from(shard.get() - self.first.get())]
    }
}
