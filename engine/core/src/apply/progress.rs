//! Baton's part of a state on disk, as records that the state machine stores with its own data.
//!
//! That one transaction is what keeps a command from applying twice. A commit rewrites the head, and
//! only the sessions and the runs of events that have changed.

use std::collections::{BTreeMap, BTreeSet};
use std::{fmt, io};

use baton_codec::{Frame, encode};
use rkyv::{Archive, Deserialize, Serialize};

use super::metadata::{Label, Metadata, Named, decode, invalid};
use super::sessions::{Sessions, SessionsHead};
use crate::protocol::Events;
use crate::types::{Batch, EventNumber, Slot, Timestamp, Version};

/// A key's highest two bits are its kind, so that the records of one kind lie together.
const HEAD: u64 = 0;
const SESSION: u64 = 1 << 62;
const EVENTS: u64 = 2 << 62;
const NUMBER: u64 = SESSION - 1;

/// Ties a store to one shard of one data directory.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Archive, Serialize, Deserialize)]
pub struct StoreOwner(pub u128);

/// Whether a commit waits for the disk.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Durability {
    Lazy,
    Synced,
}

/// Baton's progress, for [`Machine::commit`](super::Machine::commit) to store.
pub struct Commit {
    records: BTreeMap<u64, Option<Frame>>,
    durability: Durability,
    applied: Slot,
}

impl Commit {
    /// Each key with its new value, or with `None` if it is to be removed. Both are opaque.
    pub fn records(&self) -> impl Iterator<Item = (u64, Option<&[u8]>)> {
        (self.records.iter()).map(|(&key, value)| (key, value.as_ref().map(Frame::as_bytes)))
    }

    /// Whether this commit and all before it must survive a power cut once it has returned. Baton
    /// then lets go of their log. It asks for that about once a second.
    pub fn must_sync(&self) -> bool {
        self.durability == Durability::Synced
    }

    /// The state holds the slots below this one.
    pub fn slot(&self) -> Slot {
        self.applied
    }
}

impl fmt::Debug for Commit {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let mut commit = f.debug_struct("Commit");
        commit
            .field("slot", &self.applied)
            .field("must_sync", &self.must_sync());
        commit.finish_non_exhaustive()
    }
}

/// How far a state has got.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Archive, Serialize, Deserialize)]
pub(crate) struct Reach {
    /// It holds the slots below this one.
    pub applied: Slot,
    /// It came from a snapshot of the slots below this one.
    pub loaded: Slot,
}

#[derive(Archive, Serialize, Deserialize)]
struct Head {
    owner: StoreOwner,
    reach: Reach,
    time: Timestamp,
    barrier: Option<Batch>,
    sessions: SessionsHead,
    label: Label,
}

/// What the store holds, as of the last commit.
#[derive(Debug)]
pub(super) struct Stored {
    owner: StoreOwner,
    /// The first event of each run.
    runs: BTreeSet<u64>,
    /// The keys of a state that has been replaced since.
    stale: Vec<u64>,
}

/// What a store's records come to.
pub(super) type Opened = (Reach, Metadata, Named);

impl Stored {
    /// A store with no records gives no state.
    pub fn open(
        mut records: Vec<(u64, Vec<u8>)>,
        owner: StoreOwner,
        name: &str,
        supported: Version,
    ) -> io::Result<(Self, Option<Opened>)> {
        records.sort_unstable_by_key(|it| it.0);
        let of_kind = |kind| {
            let records = records.iter().filter(move |it| it.0 & !NUMBER == kind);
            records.map(|(key, bytes)| (key & NUMBER, &bytes[..]))
        };
        let (runs, stale) = (of_kind(EVENTS).map(|it| it.0).collect(), Vec::new());
        let stored = Self { owner, runs, stale };
        let head: Head = match records.first() {
            None => return Ok((stored, None)),
            Some((HEAD, bytes)) => decode(bytes)?,
            Some(_) => return Err(invalid("its first record is missing")),
        };
        head.label.check(name, supported)?;
        if head.owner != owner {
            return Err(invalid(
                "it belongs to another shard, or to another data directory",
            ));
        }
        let metadata = Metadata {
            time: head.time,
            barrier: head.barrier,
            sessions: Sessions::of_records(head.sessions, of_kind(SESSION))?,
        };
        let runs = of_kind(EVENTS).map(|(_, bytes)| decode::<Events>(bytes));
        let named = Named::of(head.label, runs.collect::<io::Result<_>>()?)?;
        Ok((stored, Some((head.reach, metadata.checked()?, named))))
    }

    /// The state that had these `sessions` is being replaced.
    pub fn on_replaced(&mut self, sessions: &Sessions) {
        let runs = std::mem::take(&mut self.runs)
            .into_iter()
            .map(|it| EVENTS | it);
        (self.stale).extend(runs.chain(sessions.known_ids().map(|id| SESSION | id)));
    }

    pub fn commit(
        &mut self,
        reach: Reach,
        metadata: &mut Metadata,
        named: &Named,
        durability: Durability,
    ) -> Commit {
        let mut records = BTreeMap::from_iter(self.stale.drain(..).map(|key| (key, None)));
        let sessions = metadata.sessions.take_changes();
        records.extend(sessions.map(|(id, record)| (SESSION | id, record)));

        let kept = self.runs.split_off(&named.events.start().0);
        let dropped = std::mem::replace(&mut self.runs, kept).into_iter();
        records.extend(dropped.map(|first| (EVENTS | first, None)));
        let last = self.runs.last().copied();
        for events in named.events.from(EventNumber(last.unwrap_or(0))) {
            if self.runs.insert(events.first.0) {
                records.insert(EVENTS | events.first.0, Some(encode(events)));
            }
        }

        let head = Head {
            owner: self.owner,
            reach,
            time: metadata.time,
            barrier: metadata.barrier.clone(),
            sessions: metadata.sessions.head(),
            label: named.label(),
        };
        records.insert(HEAD, Some(encode(&head)));
        Commit {
            records,
            durability,
            applied: reach.applied,
        }
    }
}
