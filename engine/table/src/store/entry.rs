//! One key with its value and deadline.

use std::sync::Arc;

use baton_core::Timestamp;
use xxhash_rust::xxh3::{xxh3_64, xxh3_64_with_seed};

use super::prefetch::prefetch;
use super::{short, size};

/// A key's hash. Scan cursors, watches and digests are made from it, so it is
/// the same on every replica, and part of the snapshot format.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) struct KeyHash(u64);

impl KeyHash {
    /// How many of the leading bits place a key in the trie.
    pub const POSITION_BITS: u32 = 48;

    #[inline(always)]
    pub fn of(key: &[u8]) -> Self {
        Self(xxh3_64(key))
    }

    /// The key's place in the order of a scan.
    pub fn position(self) -> u64 {
        self.0 >> (u64::BITS - Self::POSITION_BITS)
    }

    /// The least hash at `position`, if there is such a position.
    pub(super) fn first_at(position: u64) -> Option<Self> {
        let step = 1 << (u64::BITS - Self::POSITION_BITS);
        position.checked_mul(step).map(Self)
    }

    /// The byte that picks a child at this level of the trie.
    #[inline]
    pub(super) fn digit(self, level: u32) -> u8 {
        (self.0 << (8 * level) >> 56) as u8
    }

    /// The bits that are not part of the position.
    #[inline]
    pub(super) fn low_bits(self) -> u16 {
        self.0 as u16
    }
}

/// Numbers the table's writes from 1. Slots cannot: many commands share one.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) struct Version(pub u64);

/// What fits beside the lengths in an entry of 40 bytes.
const INLINE_BYTES: usize = 28;

/// Where an inline entry keeps its deadline, if it has one.
const INLINE_DEADLINE: usize = INLINE_BYTES - 8;

/// The two hashes that a shared body starts with.
const HASH_BYTES: usize = 16;

/// Stands for no deadline. Real ones fit in an `i64`.
const NEVER: u64 = u64::MAX;

#[derive(Clone, Default)]
#[repr(C)]
pub(crate) struct Entry {
    body: Body,
    version: Version,
}

const _: () = assert!(size_of::<Entry>() == 40 && INLINE_BYTES as u64 <= size::INLINE_BYTES);

#[derive(Clone)]
enum Body {
    /// The key, then the value, which ends at `end`. What follows means nothing, but for the deadline.
    Inline {
        key_len: u8,
        end: u8,
        expires: bool,
        bytes: [u8; INLINE_BYTES],
    },
    /// The hashes of the key and of the value, then both. Copies of a page
    /// share the bytes, and nothing hashes them twice.
    Shared {
        key_len: u32,
        deadline: u64,
        bytes: Arc<[u8]>,
    },
}

impl Default for Body {
    fn default() -> Self {
        Self::Inline {
            key_len: 0,
            end: 0,
            expires: false,
            bytes: [0; INLINE_BYTES],
        }
    }
}

/// An entry on its way into the table, with its key's hash.
#[derive(Default)]
pub(super) struct Draft {
    pub hash: KeyHash,
    pub entry: Entry,
}

impl Draft {
    pub fn new(key: &[u8], value: &[u8], deadline: Option<Timestamp>, version: Version) -> Self {
        let mut draft = Self::default();
        draft.fill(key, value, deadline, version);
        draft
    }

    /// Works in place: moving bytes just after they were written piecemeal stalls the processor.
    #[inline(always)]
    pub fn fill(
        &mut self,
        key: &[u8],
        value: &[u8],
        deadline: Option<Timestamp>,
        version: Version,
    ) {
        let hash = KeyHash::of(key);
        let (key_len, end) = (key.len(), key.len() + value.len());
        self.entry.version = version;
        if end <= deadline.map_or(INLINE_BYTES, |_| INLINE_DEADLINE) {
            self.entry.release();
            if let Body::Inline {
                key_len: own_key_len,
                end: own_end,
                expires,
                bytes,
            } = &mut self.entry.body
            {
                (*own_key_len, *own_end, *expires) = (key_len as u8, end as u8, deadline.is_some());
                short::copy(&mut bytes[..key_len], key);
                short::copy(&mut bytes[key_len..end], value);
                if let Some(deadline) = deadline {
                    bytes[INLINE_DEADLINE..].copy_from_slice(&deadline.as_millis().to_le_bytes());
                }
            }
        } else {
            let content = content_hash(hash, value);
            self.entry.body = Body::Shared {
                key_len: key_len as u32,
                deadline: deadline.map_or(NEVER, Timestamp::as_millis),
                bytes: join([&hash.0.to_le_bytes(), &content.to_le_bytes(), key, value]),
            };
        }
        self.hash = hash;
    }
}

impl Entry {
    #[inline]
    pub fn key(&self) -> &[u8] {
        self.key_and_value().0
    }

    #[inline]
    pub fn value(&self) -> &[u8] {
        self.key_and_value().1
    }

    #[inline]
    fn key_and_value(&self) -> (&[u8], &[u8]) {
        match &self.body {
            Body::Inline {
                key_len,
                end,
                bytes,
                ..
            } => bytes[..usize::from(*end)].split_at(usize::from(*key_len)),
            Body::Shared { key_len, bytes, .. } => bytes[HASH_BYTES..].split_at(*key_len as usize),
        }
    }

    /// The last millisecond in which the key exists.
    #[inline]
    pub fn deadline(&self) -> Option<Timestamp> {
        let millis = match &self.body {
            Body::Inline { expires: false, .. } => return None,
            Body::Inline { bytes, .. } => word(bytes, INLINE_DEADLINE),
            Body::Shared { deadline, .. } => *deadline,
        };
        (millis != NEVER).then_some(Timestamp::from_millis(millis))
    }

    #[inline]
    pub fn is_live(&self, now: Timestamp) -> bool {
        self.deadline().is_none_or(|deadline| now <= deadline)
    }

    /// What it counts for against the quota, apart from its place and its deadline.
    #[inline(always)]
    pub(super) fn body_bytes(&self) -> u64 {
        match &self.body {
            Body::Inline { .. } => 0,
            Body::Shared { bytes, .. } => size::body_bytes(bytes.len() - HASH_BYTES),
        }
    }

    /// The write that made this entry.
    #[inline]
    pub(super) fn version(&self) -> Version {
        self.version
    }

    #[inline(always)]
    pub(super) fn has_key(&self, key: &[u8]) -> bool {
        short::are_equal(self.key(), key)
    }

    /// Lets go of whatever it holds outside itself.
    #[inline]
    pub(super) fn release(&mut self) {
        if matches!(self.body, Body::Shared { .. }) {
            self.body = Body::default();
        }
    }

    /// Asks for both ends of the entry, which may lie in two cache lines.
    #[inline]
    pub(super) fn prefetch(&self) {
        prefetch(&self.body);
        prefetch(&self.version);
    }

    pub fn hash(&self) -> KeyHash {
        match &self.body {
            Body::Inline { .. } => KeyHash::of(self.key()),
            Body::Shared { bytes, .. } => KeyHash(word(bytes, 0)),
        }
    }

    /// What the entry, whose key has this `hash`, adds to the table's digest.
    #[inline(always)]
    pub(super) fn fingerprint(&self, hash: KeyHash) -> u64 {
        let content = match &self.body {
            Body::Inline { .. } => content_hash(hash, self.value()),
            Body::Shared { bytes, .. } => word(bytes, 8),
        };
        fingerprint(content, self.deadline())
    }
}

#[inline(always)]
fn content_hash(key: KeyHash, value: &[u8]) -> u64 {
    xxh3_64_with_seed(value, key.0)
}

#[inline]
fn fingerprint(content: u64, deadline: Option<Timestamp>) -> u64 {
    deadline.map_or(content, |deadline| {
        xxh3_64_with_seed(&deadline.as_millis().to_le_bytes(), content)
    })
}

#[inline]
fn word(bytes: &[u8], start: usize) -> u64 {
    let mut word = [0; 8];
    word.copy_from_slice(&bytes[start..start + 8]);
    u64::from_le_bytes(word)
}

/// Concatenates `parts` with a single allocation.
fn join(parts: [&[u8]; 4]) -> Arc<[u8]> {
    let len = parts.iter().map(|part| part.len()).sum();
    let mut joined: Arc<[u8]> = std::iter::repeat_n(0, len).collect();
    let bytes = Arc::make_mut(&mut joined);
    let mut start = 0;
    for part in parts {
        bytes[start..start + part.len()].copy_from_slice(part);
        start += part.len();
    }
    joined
}
