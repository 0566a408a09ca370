//! One connection's subscriptions.

use std::collections::BTreeSet;

use baton_table::MAX_KEY_BYTES;
use baton_table::redis::args::Args;
use baton_table::redis::output::{Handled, Output};

use super::directory::{Kind, Name, SUBSCRIPTION_BYTES, SharedDirectory, Starts};

/// The most for a connection's subscriptions, and for a thread's.
const MOST_BYTES: usize = 16 << 20;
const THREAD_BYTES: usize = 128 << 20;

/// Every message is matched with every pattern.
const PATTERN_BYTES: usize = 1 << 10;

pub(in crate::server::redis) fn check_name(kind: Kind, name: &[u8]) -> Handled {
    let (what, limit) = match kind {
        Kind::Pattern => ("pattern", PATTERN_BYTES),
        Kind::Channel | Kind::ShardChannel => ("channel", MAX_KEY_BYTES),
    };
    let refusal = || format!("ERR {what} is longer than the limit of {limit} bytes").into();
    (name.len() <= limit).then_some(()).ok_or_else(refusal)
}

/// It keeps its thread's directory up to date, until it is dropped.
#[derive(Default)]
pub(in crate::server::redis) struct Subscriptions {
    directory: SharedDirectory,
    /// That of the connection.
    index: usize,
    names: [BTreeSet<Name>; 3],
    bytes: usize,
    /// Whether one was added that the feeds have yet to hear of.
    has_new: bool,
}

impl Subscriptions {
    pub fn new(directory: SharedDirectory, index: usize) -> Self {
        let (names, bytes, has_new) = Default::default();
        Self {
            directory,
            index,
            names,
            bytes,
            has_new,
        }
    }

    #[inline]
    pub fn is_empty(&self) -> bool {
        self.bytes == 0
    }

    #[inline]
    pub fn take_new(&mut self) -> bool {
        std::mem::take(&mut self.has_new)
    }

    pub fn check_room(&self, kind: Kind, names: Args<'_>) -> Handled {
        { names }.try_for_each(|name| check_name(kind, name))?;
        let more: usize = names.map(|name| SUBSCRIPTION_BYTES + name.len()).sum();
        let (limit, whose) = if self.bytes + more > MOST_BYTES {
            (MOST_BYTES, "connection")
        } else if self.directory.read().bytes + more > THREAD_BYTES {
            (THREAD_BYTES, "shard thread")
        } else {
            return Ok(());
        };
        Err(format!("ERR subscriptions are over the limit of {limit} bytes for one {whose}").into())
    }

    /// Replies for each name.
    pub fn add<'a>(
        &mut self,
        kind: Kind,
        names: impl Iterator<Item = &'a [u8]>,
        starts: Starts,
        out: &mut Output,
    ) {
        for name in names.map(Name::from) {
            if self.names[kind as usize].insert(name.clone()) {
                (self.directory.write()).add(kind, name.clone(), self.index, starts.clone());
                self.bytes += SUBSCRIPTION_BYTES + name.len();
                self.has_new = true;
            }
            self.confirm(kind, "subscribe", Some(&name), out);
        }
    }

    /// With no names, it removes all of that kind. Replies for each.
    pub fn remove(&mut self, kind: Kind, names: Args<'_>, out: &mut Output) {
        let names = match names.len() {
            0 => Vec::from_iter(self.names[kind as usize].iter().cloned()),
            _ => Vec::from_iter(names.map(Name::from)),
        };
        if names.is_empty() {
            self.confirm(kind, "unsubscribe", None, out);
        }
        for name in names {
            if self.names[kind as usize].remove(&name) {
                self.directory.write().remove(kind, &name, self.index);
                self.bytes -= SUBSCRIPTION_BYTES + name.len();
            }
            self.confirm(kind, "unsubscribe", Some(&name), out);
        }
    }

    pub fn clear(&mut self) {
        for kind in Kind::ALL {
            for name in std::mem::take(&mut self.names[kind as usize]) {
                self.directory.write().remove(kind, &name, self.index);
            }
        }
        self.bytes = 0;
    }

    fn confirm(&self, kind: Kind, action: &str, name: Option<&[u8]>, out: &mut Output) {
        let [channels, patterns, shard_channels] = self.names.each_ref().map(BTreeSet::len);
        out.push(3);
        out.bulk([kind.prefix(), action].concat());
        out.value(name);
        out.integer(match kind {
            Kind::Channel | Kind::Pattern => channels + patterns,
            Kind::ShardChannel => shard_channels,
        } as i64);
    }
}

impl Drop for Subscriptions {
    fn drop(&mut self) {
        self.clear();
    }
}
