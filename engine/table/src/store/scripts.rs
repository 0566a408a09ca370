//! The scripts that a shard knows by their digests. They are part of its replicated state.

use std::collections::{BTreeMap, VecDeque};
use std::fmt;
use std::sync::Arc;

use crate::codec::Reader;
use crate::error::TableError;

/// The most bytes of scripts, for each kind of [`Retention`].
pub(crate) const CACHE_BYTES: usize = 16 << 20;

/// What a script counts for beyond its source.
const SCRIPT_BYTES: usize = 512;

/// The most scripts that are kept only because they were run.
const MOST_RECENT: usize = 500;

/// A script's SHA-1.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Digest(pub [u8; 20]);

impl Digest {
    /// Reads 40 hexadecimal digits, in either case.
    #[inline]
    pub fn parse(text: &[u8]) -> Option<Self> {
        let (pairs, []) = text.as_chunks::<2>() else {
            return None;
        };
        let (pairs, mut bytes): (&[_; 20], _) = (pairs.try_into().ok()?, [0; 20]);
        let digit = |byte| char::from(byte).to_digit(16);
        for (byte, &[high, low]) in bytes.iter_mut().zip(pairs) {
            *byte = (digit(high)? << 4 | digit(low)?) as u8;
        }
        Some(Self(bytes))
    }

    pub(crate) fn decode(bytes: &[u8]) -> Result<Self, TableError> {
        bytes
            .try_into()
            .map(Self)
            .map_err(|_| TableError::Malformed)
    }
}

impl fmt::Display for Digest {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.0.iter().try_for_each(|byte| write!(f, "{byte:02x}"))
    }
}

/// For how long a script is kept.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Retention {
    /// `EVAL`: until enough others have followed.
    WhileRecent = 0,
    /// `SCRIPT LOAD`.
    UntilFlushed = 1,
}

impl Retention {
    pub(crate) fn decode(input: &mut Reader<'_>) -> Result<Self, TableError> {
        Ok(match input.flag()? {
            false => Self::WhileRecent,
            true => Self::UntilFlushed,
        })
    }
}

/// There is no room for another script that is kept until it is flushed.
#[derive(Debug)]
pub(crate) struct CacheFull;

#[derive(Clone, Default)]
pub(crate) struct Scripts {
    all: BTreeMap<Digest, (Retention, Arc<[u8]>)>,
    /// Those that are kept while recent, the oldest first.
    recent: VecDeque<Digest>,
    /// By retention.
    bytes: [usize; 2],
    /// How many have gone since this state was loaded. No answer depends on it.
    dropped: u64,
}

impl Scripts {
    pub fn len(&self) -> usize {
        self.all.len()
    }

    pub fn dropped(&self) -> u64 {
        self.dropped
    }

    pub fn source(&self, digest: Digest) -> Option<&Arc<[u8]>> {
        self.all.get(&digest).map(|(_, source)| source)
    }

    /// Whether it is kept for at least as long as `retention` says.
    pub fn keeps(&self, digest: Digest, retention: Retention) -> bool {
        (self.all.get(&digest)).is_some_and(|(kept, _)| *kept as u8 >= retention as u8)
    }

    /// In an order in which adding them gives the same cache.
    pub fn iter(&self) -> impl Iterator<Item = (Digest, Retention, &[u8])> {
        let loaded = self
            .all
            .iter()
            .filter(|(_, it)| it.0 == Retention::UntilFlushed);
        let recent = self.recent.iter().map(|digest| (digest, &self.all[digest]));
        (loaded.chain(recent))
            .map(|(digest, (retention, source))| (*digest, *retention, &source[..]))
    }

    pub fn add(
        &mut self,
        digest: Digest,
        source: &[u8],
        retention: Retention,
    ) -> Result<(), CacheFull> {
        if self.keeps(digest, retention) {
            return Ok(());
        }
        let weight = SCRIPT_BYTES + source.len();
        let has_room = |cache: &Self| cache.bytes[retention as usize] + weight <= CACHE_BYTES;
        match retention {
            Retention::UntilFlushed if !has_room(self) => return Err(CacheFull),
            Retention::UntilFlushed => {
                self.recent.retain(|&it| it != digest);
                self.remove(digest);
            }
            Retention::WhileRecent => {
                while (self.recent.len() == MOST_RECENT || !has_room(self))
                    && let Some(oldest) = self.recent.pop_front()
                {
                    self.remove(oldest);
                    self.dropped += 1;
                }
                self.recent.push_back(digest);
            }
        }
        self.bytes[retention as usize] += weight;
        self.all.insert(digest, (retention, source.into()));
        Ok(())
    }

    /// What is left after a flush.
    #[cfg(feature = "scripts")]
    pub fn flushed(&self) -> Self {
        Self {
            dropped: self.dropped + self.len() as u64,
            ..Self::default()
        }
    }

    fn remove(&mut self, digest: Digest) {
        if let Some((retention, source)) = self.all.remove(&digest) {
            self.bytes[retention as usize] -= SCRIPT_BYTES + source.len();
        }
    }
}
