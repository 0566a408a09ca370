//! The subscribers among one thread's connections.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::{Arc, PoisonError, RwLock, RwLockReadGuard, RwLockWriteGuard};

use baton_core::EventNumber;
use baton_table::redis::{Channels, Message, glob_matches};
use baton_tuning::ShardId;

/// What a subscription names.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(in crate::server::redis) enum Kind {
    Channel,
    Pattern,
    ShardChannel,
}

impl Kind {
    pub(super) const ALL: [Self; 3] = [Self::Channel, Self::Pattern, Self::ShardChannel];

    /// What comes before `subscribe`, `unsubscribe` and `message` in its replies.
    pub(super) fn prefix(self) -> &'static str {
        match self {
            Self::Channel => "",
            Self::Pattern => "p",
            Self::ShardChannel => "s",
        }
    }
}

pub(in crate::server::redis) type Name = Arc<[u8]>;

/// By shard, the first event that a subscription is to get.
pub(super) type Starts = Arc<[EventNumber]>;

/// By the index of their connections.
pub(super) type Subscribers = BTreeMap<usize, Starts>;

#[derive(Default)]
pub(in crate::server::redis) struct Directory([BTreeMap<Name, Subscribers>; 3]);

/// Only its own thread changes it. The others read it to count subscribers.
#[derive(Clone, Default)]
pub(in crate::server::redis) struct SharedDirectory(Arc<RwLock<Directory>>);

impl SharedDirectory {
    pub fn read(&self) -> RwLockReadGuard<'_, Directory> {
        self.0.read().unwrap_or_else(PoisonError::into_inner)
    }

    pub(super) fn write(&self) -> RwLockWriteGuard<'_, Directory> {
        self.0.write().unwrap_or_else(PoisonError::into_inner)
    }
}

impl Directory {
    pub fn is_empty(&self) -> bool {
        self.0.iter().all(BTreeMap::is_empty)
    }

    pub(super) fn add(&mut self, kind: Kind, name: Name, index: usize, starts: Starts) {
        self.0[kind as usize]
            .entry(name)
            .or_default()
            .insert(index, starts);
    }

    pub(super) fn remove(&mut self, kind: Kind, name: &[u8], index: usize) {
        let names = &mut self.0[kind as usize];
        if let Some(subscribers) = names.get_mut(name) {
            subscribers.remove(&index);
            if subscribers.is_empty() {
                names.remove(name);
            }
        }
    }

    pub fn names(&self, kind: Kind) -> impl Iterator<Item = &Name> {
        self.0[kind as usize].keys()
    }

    pub fn count(&self, kind: Kind, name: &[u8]) -> usize {
        self.0[kind as usize].get(name).map_or(0, BTreeMap::len)
    }

    /// How many connections have a subscription.
    pub fn clients(&self) -> usize {
        BTreeSet::from_iter(
            self.0
                .iter()
                .flat_map(BTreeMap::values)
                .flat_map(BTreeMap::keys),
        )
        .len()
    }

    /// The channel and the patterns that `message` is for, each with its subscribers.
    pub fn matching<'a>(
        &'a self,
        message: Message<'a>,
    ) -> impl Iterator<Item = (Kind, &'a [u8], &'a Subscribers)> {
        let (kind, patterns) = match message.channels {
            Channels::Global => (Kind::Channel, Some(&self.0[Kind::Pattern as usize])),
            Channels::Sharded => (Kind::ShardChannel, None),
        };
        let exact = self.0[kind as usize].get(message.channel);
        let patterns =
            (patterns.into_iter().flatten()).filter(move |it| glob_matches(it.0, message.channel));
        (exact.map(|it| (kind, message.channel, it)).into_iter())
            .chain(patterns.map(|(pattern, it)| (Kind::Pattern, &pattern[..], it)))
    }

    /// Each subscription's connection, and the first event of `shard` that it is to get.
    pub fn starts(&self, shard: ShardId) -> impl Iterator<Item = (usize, EventNumber)> {
        let all = self.0.iter().flat_map(BTreeMap::values).flatten();
        all.map(move |(&index, starts)| (index, starts[usize::from(shard.get())]))
    }
}
