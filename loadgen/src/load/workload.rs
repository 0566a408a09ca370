//! Which operations a load is made of.

use baton_engine::table::{Command, Query};

/// The most keys there can be, since a key is eight hexadecimal digits.
pub const MAX_KEYS: u64 = 1 << 32;

/// A key: its number in hexadecimal.
pub type Key = [u8; 8];

/// How each operation gets its key.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Keys {
    /// Uniformly out of this many, from 1 to [`MAX_KEYS`].
    Random(u64),
    /// Operation `n` has key `n`, so that no write hides another, and each can be checked.
    Unique,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Kind {
    /// A `SET`.
    Write,
    /// A linearizable `GET`.
    Read,
}

/// An endless sequence of operations. Each is a function of its index, so none need be stored.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Workload {
    pub keys: Keys,
    pub value_size: usize,
    /// The share of reads, from 0 to 100.
    pub read_percent: u8,
    /// Varies the keys, values and kinds.
    pub seed: u64,
}

impl Default for Workload {
    /// Writes of 8-byte values to 100,000 keys.
    fn default() -> Self {
        Self {
            keys: Keys::Random(100_000),
            value_size: 8,
            read_percent: 0,
            seed: 0,
        }
    }
}

impl Workload {
    /// The kind and the key of operation `index`.
    #[inline]
    pub fn operation(&self, index: u64) -> (Kind, Key) {
        let random = self.random(index);
        let (high, low) = (random >> 32, random & 0xffff_ffff);
        let number = match self.keys {
            Keys::Random(keys) => (high * keys) >> 32,
            Keys::Unique => index,
        };
        let is_read = (low * 100) >> 32 < self.read_percent.into();
        let kind = if is_read { Kind::Read } else { Kind::Write };
        let digit = |place| b"0123456789abcdef"[(number >> (28 - 4 * place)) as usize & 15];
        (kind, std::array::from_fn(digit))
    }

    /// The key and value bytes of one write.
    pub fn write_bytes(&self) -> usize {
        size_of::<Key>() + self.value_size
    }

    /// SplitMix64, which can jump to any index.
    #[inline]
    fn random(&self, index: u64) -> u64 {
        let mut bits = (index.wrapping_add(1).wrapping_mul(0x9e37_79b9_7f4a_7c15)) ^ self.seed;
        bits = (bits ^ (bits >> 30)).wrapping_mul(0xbf58_476d_1ce4_e5b9);
        bits = (bits ^ (bits >> 27)).wrapping_mul(0x94d0_49bb_1331_11eb);
        bits ^ (bits >> 31)
    }
}

/// Makes a workload's values and commands, in buffers that it reuses.
#[derive(Clone, Debug)]
pub struct Encoder {
    workload: Workload,
    value: Vec<u8>,
    bytes: Vec<u8>,
}

impl Encoder {
    pub fn new(workload: Workload) -> Self {
        let mut value = vec![0; workload.value_size];
        fastrand::Rng::with_seed(workload.seed).fill(&mut value);
        Self {
            workload,
            value,
            bytes: Vec::new(),
        }
    }

    /// What operation `index` writes: up to eight bytes of its own, then a random filler.
    #[inline]
    pub fn value(&mut self, index: u64) -> &[u8] {
        let stamp = self.workload.random(index).to_le_bytes();
        match self.value.first_chunk_mut() {
            Some(head) => *head = stamp,
            None => (self.value).copy_from_slice(&stamp[..self.workload.value_size]),
        }
        &self.value
    }

    /// The table's command or query for operation `index`.
    #[inline]
    pub fn encode(&mut self, index: u64, kind: Kind, key: &Key) -> &[u8] {
        self.bytes.clear();
        match kind {
            Kind::Read => Query::Get { key }.encode(&mut self.bytes),
            Kind::Write => {
                self.value(index);
                let value = &self.value;
                Command::Set { key, value }.encode(&mut self.bytes);
            }
        }
        &self.bytes
    }
}

#[cfg(test)]
mod tests {
    use std::collections::BTreeSet;

    use super::*;

    #[test]
    fn keys_and_kinds_are_as_asked() {
        for (read_percent, expected) in [(0, 0..1), (30, 2800..3200), (100, 10_000..10_001)] {
            let workload = Workload {
                keys: Keys::Random(50),
                read_percent,
                ..Workload::default()
            };
            let operations = || (0..10_000).map(|index| workload.operation(index));
            let reads = operations().filter(|it| it.0 == Kind::Read).count();
            assert!(expected.contains(&reads), "{reads}");
            let keys: BTreeSet<_> = operations().map(|it| it.1).collect();
            assert_eq!((keys.len(), keys.last()), (50, Some(b"00000031")));
        }
    }

    #[test]
    fn values_have_their_size_and_differ() {
        for value_size in [0, 3, 8, 100] {
            let mut encoder = Encoder::new(Workload {
                value_size,
                ..Workload::default()
            });
            let first = encoder.value(1).to_vec();
            assert_eq!(first.len(), value_size);
            assert_eq!(encoder.value(2) == first, value_size == 0);
            assert_eq!(encoder.value(1), first);
        }
    }
}
