//! What is in a batch: a time, perhaps a quota, then entries, packed flat so that the batch is
//! one blob to the network and to the disk.

use bytes::{Buf, BufMut};
use rkyv::{Archive, Deserialize, Serialize};

use super::client::{Sequence, SessionId};
use super::run::{Items, Run};
use crate::types::{Batch, Quota, Timestamp, number};

number! {
    /// How the node that took a request knows it again. Each process counts up from a random start.
    RequestId(pub u64)
}

impl RequestId {
    /// Leaves room to count, and avoids 0, which is nobody's.
    pub fn first(random: &mut fastrand::Rng) -> Self {
        Self(random.u64(1..1 << 63))
    }

    pub fn next(self) -> Self {
        Self(self.0 + 1)
    }
}

/// One request in the log. `C` is its commands, owned or borrowed from a batch.
#[derive(Clone, Debug, PartialEq, Eq, Archive, Serialize, Deserialize)]
pub struct Entry<C = Run> {
    pub id: RequestId,
    pub action: Action<C>,
}

#[derive(Clone, Debug, PartialEq, Eq, Archive, Serialize, Deserialize)]
pub enum Action<C = Run> {
    /// Only moves the replicated time on.
    Tick,
    Open,
    Close(SessionId),
    Write(WriteOrder, C),
}

/// A write's place in its session.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Archive, Serialize, Deserialize)]
pub struct WriteOrder {
    pub session: SessionId,
    pub sequence: Sequence,
    pub oldest: Sequence,
}

const TICK: u8 = 0;
const OPEN: u8 = 1;
const CLOSE: u8 = 2;
const WRITE: u8 = 3;
const QUOTA: u8 = 4;

/// What leads a quota: it is laid out as a first entry, which has nobody's id.
const QUOTA_HEAD: [u8; 9] = [0, 0, 0, 0, 0, 0, 0, 0, QUOTA];

impl Entry {
    /// One that only has a slot decided, and that nobody waits for.
    pub fn tick() -> Self {
        let (id, action) = (RequestId::default(), Action::Tick);
        Self { id, action }
    }

    /// At least what it takes in a batch, and about what it takes in a queue.
    pub fn weight(&self) -> usize {
        96 + match &self.action {
            Action::Write(_, commands) => commands.as_bytes().len(),
            Action::Tick | Action::Open | Action::Close(_) => 0,
        }
    }

    fn pack(&self, out: &mut Vec<u8>) {
        out.put_u64_le(self.id.0);
        match &self.action {
            Action::Tick => out.put_u8(TICK),
            Action::Open => out.put_u8(OPEN),
            Action::Close(session) => {
                out.put_u8(CLOSE);
                out.put_u64_le(session.0);
            }
            Action::Write(order, commands) => {
                out.put_u8(WRITE);
                out.put_u64_le(order.session.0);
                out.put_u64_le(order.sequence.0);
                out.put_u64_le(order.oldest.0);
                out.put_u32_le(commands.as_bytes().len() as u32);
                out.put_slice(commands.as_bytes());
            }
        }
    }
}

/// Packs `entries`, whose weights come to `weight`.
pub fn pack(
    time: Timestamp,
    quota: Quota,
    weight: usize,
    entries: impl Iterator<Item = Entry>,
) -> Batch {
    let mut out = Vec::with_capacity(weight);
    // The last time of all would read as the start of a barrier.
    out.put_u64_le(time.as_millis().min(u64::MAX - 1));
    if quota != Quota::UNLIMITED {
        out.put_slice(&QUOTA_HEAD);
        out.put_u64_le(quota.0);
    }
    entries.for_each(|entry| entry.pack(&mut out));
    out.shrink_to_fit();
    Batch(out.into())
}

/// A batch's time and entries. A no-op or a barrier has none, and the time 0.
///
/// An entry that this build does not understand is `None`, and nothing can be read behind it.
pub fn unpack(batch: &Batch) -> (Timestamp, impl Iterator<Item = Option<Entry<Items<'_>>>>) {
    let (time, _, mut rest) = split(batch);
    let next = move || (!rest.is_empty()).then(|| next_entry(&mut rest));
    (time, std::iter::from_fn(next))
}

/// All of a batch's commands in order, repeated ones too, each with the index of its entry.
pub fn commands(batch: &Batch) -> impl Iterator<Item = (usize, &[u8])> {
    let entries = unpack(batch).1.map_while(|entry| entry).enumerate();
    let runs = entries.filter_map(|(index, entry)| match entry.action {
        Action::Write(_, commands) => Some(commands.map(move |command| (index, command))),
        _ => None,
    });
    runs.flatten()
}

/// The quota under which a batch's commands apply.
pub fn quota(batch: &Batch) -> Quota {
    split(batch).1
}

/// A batch's time, its quota, and the bytes of its entries.
fn split(batch: &Batch) -> (Timestamp, Quota, &[u8]) {
    let mut rest = batch.as_barrier().map_or(&batch.0[..], |_| &[]);
    let time = Timestamp::from_millis(rest.try_get_u64_le().unwrap_or(0));
    match (rest.strip_prefix(&QUOTA_HEAD)).and_then(<[u8]>::split_first_chunk) {
        Some((quota, rest)) => (time, Quota(u64::from_le_bytes(*quota)), rest),
        None => (time, Quota::UNLIMITED, rest),
    }
}

fn next_entry<'a>(rest: &mut &'a [u8]) -> Option<Entry<Items<'a>>> {
    let id = RequestId(rest.try_get_u64_le().ok()?);
    let action = match rest.try_get_u8().ok()? {
        TICK => Action::Tick,
        OPEN => Action::Open,
        CLOSE => Action::Close(SessionId(rest.try_get_u64_le().ok()?)),
        WRITE => {
            let order = WriteOrder {
                session: SessionId(rest.try_get_u64_le().ok()?),
                sequence: Sequence(rest.try_get_u64_le().ok()?),
                oldest: Sequence(rest.try_get_u64_le().ok()?),
            };
            let length = rest.try_get_u32_le().ok()?;
            Action::Write(order, Items::new(rest.split_off(..length as usize)?))
        }
        _ => return None,
    };
    Some(Entry { id, action })
}
