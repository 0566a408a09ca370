//! The subscribers among one thread's connections.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::{Arc, PoisonError, RwLock, RwLockReadGuard, RwLockWriteGuard};

use baton_core::EventNumber;
use baton_table::redis::{Channels, Message, glob_matches_within};
use baton_tuning::ShardId;

/// The most steps for matching one message with a thread's patterns.
const MATCHING_STEPS: usize = 1 << 22;

/// What a subscription counts for beyond its name.
pub(super) const SUBSCRIPTION_BYTES: usize = 256;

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

/// A channel or a pattern that a message is for.
pub(super) struct Match<'a> {
    pub kind: Kind,
    pub name: &'a [u8],
    pub subscribers: &'a Subscribers,
    /// False if finding out would have taken too long.
    pub is_certain: bool,
}

#[derive(Default)]
pub(in crate::server::redis) struct Directory {
    by_kind: [BTreeMap<Name, Subscribers>; 3],
    pub(super) bytes: usize,
}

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
        self.by_kind.iter().all(BTreeMap::is_empty)
    }

    pub(super) fn add(&mut self, kind: Kind, name: Name, index: usize, starts: Starts) {
        self.bytes += SUBSCRIPTION_BYTES + name.len();
        self.by_kind[kind as usize]
            .entry(name)
            .or_default()
            .insert(index, starts);
    }

    pub(super) fn remove(&mut self, kind: Kind, name: &[u8], index: usize) {
        self.bytes -= SUBSCRIPTION_BYTES + name.len();
        let names = &mut self.by_kind[kind as usize];
        if let Some(subscribers) = names.get_mut(name) {
            subscribers.remove(&index);
            if subscribers.is_empty() {
                names.remove(name);
            }
        }
    }

    pub fn names(&self, kind: Kind) -> impl Iterator<Item = &Name> {
        self.by_kind[kind as usize].keys()
    }

    pub fn count(&self, kind: Kind, name: &[u8]) -> usize {
        self.by_kind[kind as usize]
            .get(name)
            .map_or(0, BTreeMap::len)
    }

    /// How many connections have a subscription.
    pub fn clients(&self) -> usize {
        BTreeSet::from_iter(
            self.by_kind
                .iter()
                .flat_map(BTreeMap::values)
                .flat_map(BTreeMap::keys),
        )
        .len()
    }

    /// How many subscriptions `message` is for.
    pub fn receivers(&self, message: Message<'_>) -> usize {
        self.matching(message)
            .filter(|it| it.is_certain)
            .map(|it| it.subscribers.len())
            .sum()
    }

    pub(super) fn matching<'a>(&'a self, message: Message<'a>) -> impl Iterator<Item = Match<'a>> {
        let (kind, patterns) = match message.channels {
            Channels::Global => (Kind::Channel, Some(&self.by_kind[Kind::Pattern as usize])),
            Channels::Sharded => (Kind::ShardChannel, None),
        };
        let (name, mut steps) = (message.channel, MATCHING_STEPS);
        let exact = self.by_kind[kind as usize].get(name);
        let exact = exact.map(|subscribers| Match {
            kind,
            name,
            subscribers,
            is_certain: true,
        });
        let patterns = patterns
            .into_iter()
            .flatten()
            .filter_map(move |(pattern, subscribers)| {
                let verdict = glob_matches_within(pattern, name, &mut steps);
                (verdict != Some(false)).then_some(Match {
                    kind: Kind::Pattern,
                    name: pattern,
                    subscribers,
                    is_certain: verdict.is_some(),
                })
            });
        exact.into_iter().chain(patterns)
    }

    /// Each subscription's connection, and the first event of `shard` that it is to get.
    pub fn starts(&self, shard: ShardId) -> impl Iterator<Item = (usize, EventNumber)> {
        let all = self.by_kind.iter().flat_map(BTreeMap::values).flatten();
        all.map(move |(&index, starts)| (index, starts[usize::from(shard.get())]))
    }
}
