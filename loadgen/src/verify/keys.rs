//! The keys in use, and their histories.
//!
//! Checking takes time that is exponential in the operations that are open at once, so a key
//! retires when it has too many of those, or too many in all, and a fresh one takes its place.

use std::collections::BTreeMap;

use baton_engine::Client;
use fastrand::Rng;

use super::history::{Answer, Ending, History, Record, Request};

/// Each shard has a register and a counter in use.
const KEYS_PER_SHARD: usize = 2;
const MAX_OPERATIONS: usize = 300;
const MAX_OPEN: usize = 8;
const MAX_AMOUNT: i64 = 3000;
/// Written values lie so far apart that no run of adds leads from one to another.
const VALUE_STEP: i64 = 1_000_000;
const _: () = assert!(MAX_OPERATIONS as i64 * MAX_AMOUNT < VALUE_STEP);

/// A key among those of the round.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) struct KeyId(u64);

/// What one history covers.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Scope {
    Key,
    /// Each shard has one key, which never retires.
    Shard,
}

#[derive(Debug)]
struct Key<R, A> {
    history: History<R, A>,
    called: usize,
    /// Operations under way, and those whose outcome is unknown.
    open: usize,
    /// What a compare-and-set expects, so that a fair share of them succeed.
    last_seen: Option<i64>,
}

#[derive(Debug)]
pub(crate) struct Keys<R = Request, A = Answer> {
    all: BTreeMap<KeyId, Key<R, A>>,
    in_use: BTreeMap<usize, KeyId>,
    /// What each name starts with.
    prefix: String,
    scope: Scope,
    names: u64,
    values: i64,
}

impl Keys {
    /// Makes up an operation on the key in `place`, which is any number.
    pub fn begin(&mut self, client: &Client, place: usize, rng: &mut Rng) -> (KeyId, Request) {
        let id = self.open(client, place);
        self.values += 1;
        let value = self.values * VALUE_STEP;
        let key = self.key(id);
        // Nothing overwrites a counter, so one wrong add shows in it for ever.
        let is_counter = place.is_multiple_of(KEYS_PER_SHARD);
        let request = match rng.u8(..10) {
            0..4 => Request::Read,
            4..6 if !is_counter => Request::Write(value),
            6..9 if !is_counter => Request::CompareAndSet(key.last_seen, value),
            _ => Request::Add(rng.i64(1..=MAX_AMOUNT)),
        };
        (id, request)
    }

    pub fn end(&mut self, id: KeyId, record: Record) {
        let key = self.key(id);
        key.last_seen = record.seen().or(key.last_seen);
        self.close(id, record);
    }
}

impl<R, A> Keys<R, A> {
    pub fn new(prefix: String, scope: Scope) -> Self {
        Self {
            all: BTreeMap::new(),
            in_use: BTreeMap::new(),
            prefix,
            scope,
            names: 0,
            values: 0,
        }
    }

    /// Counts an operation as under way on the key in `place`, which is any number.
    pub fn open(&mut self, client: &Client, place: usize) -> KeyId {
        let shards = usize::from(client.shards());
        let place = match self.scope {
            Scope::Key => place % (KEYS_PER_SHARD * shards),
            Scope::Shard => place % shards * KEYS_PER_SHARD,
        };
        let has_room = |key: &Key<R, A>| key.called < MAX_OPERATIONS && key.open < MAX_OPEN;
        let id = match self.in_use.get(&place) {
            Some(id) if self.scope == Scope::Shard || has_room(&self.all[id]) => *id,
            _ => self.replace(client, place),
        };
        let key = self.key(id);
        key.called += 1;
        key.open += 1;
        id
    }

    pub fn name(&self, id: KeyId) -> &str {
        &self.all[&id].history.key
    }

    pub fn close(&mut self, id: KeyId, record: Record<R, A>) {
        let key = self.key(id);
        key.open -= usize::from(!matches!(record.ending, Ending::Unknown));
        key.history.records.push(record);
    }

    /// Retires every key. No operation may be under way.
    pub fn retire_all(&mut self) -> Vec<History<R, A>> {
        self.in_use.clear();
        let all = std::mem::take(&mut self.all);
        all.into_values().map(|key| key.history).collect()
    }

    fn replace(&mut self, client: &Client, place: usize) -> KeyId {
        let key = loop {
            self.names += 1;
            let name = format!("{}-{}", self.prefix, self.names);
            if usize::from(client.shard_of(name.as_bytes()).get()) == place / KEYS_PER_SHARD {
                break name;
            }
        };
        let id = KeyId(self.names);
        let records = Vec::new();
        let key = Key {
            history: History { key, records },
            called: 0,
            open: 0,
            last_seen: None,
        };
        self.all.insert(id, key);
        self.in_use.insert(place, id);
        id
    }

    fn key(&mut self, id: KeyId) -> &mut Key<R, A> {
        (self.all.get_mut(&id)).expect("a key stays until the end of its round")
    }
}
