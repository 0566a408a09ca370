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
    /// The same, out of the last keys, so that it can run beside a load of unique ones.
    RandomLast(u64),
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
            Keys::RandomLast(keys) => MAX_KEYS - 1 - ((high * keys) >> 32),
            Keys::Unique => index,
        };
        let is_read = (low * 100) >> 32 < self.read_percent.into();
        let kind = if is_read { Kind::Read } else { Kind::Write };
        (kind, hexadecimal(number as u32))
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

/// All eight digits at once: each gets a byte, and then becomes a character.
#[inline]
fn hexadecimal(number: u32) -> Key {
    const ONES: u64 = u64::from_le_bytes([1; 8]);
    let mut digits = u64::from(number);
    digits = (digits | digits << 16) & 0x0000_ffff_0000_ffff;
    digits = (digits | digits << 8) & 0x00ff_00ff_00ff_00ff;
    digits = (digits | digits << 4) & (15 * ONES);
    let letters = ((digits + 6 * ONES) >> 4) & ONES;
    (digits + u64::from(b'0') * ONES + u64::from(b'a' - b'0' - 10) * letters).to_be_bytes()
}

/// Makes a workload's values and commands, in buffers that it reuses.
#[derive(Clone, Debug)]
pub struct Encoder {
    workload: Workload,
    /// A `SET`, which ends with its key and its value. Each write changes them in place.
    set: Vec<u8>,
    get: Vec<u8>,
}

impl Encoder {
    pub fn new(workload: Workload) -> Self {
        let mut value = vec![0; workload.value_size];
        fastrand::Rng::with_seed(workload.seed).fill(&mut value);
        Self {
            workload,
            set: Command::Set {
                key: &Key::default(),
                value: &value,
            }
            .to_vec(),
            get: Vec::new(),
        }
    }

    /// What operation `index` writes: up to eight bytes of its own, then a random filler.
    #[inline]
    pub fn value(&mut self, index: u64) -> &[u8] {
        let stamp = self.workload.random(index).to_le_bytes();
        let start = self.set.len() - self.workload.value_size;
        let value = &mut self.set[start..];
        match value.first_chunk_mut() {
            Some(head) => *head = stamp,
            None => value.copy_from_slice(&stamp[..self.workload.value_size]),
        }
        value
    }

    /// The table's command or query for operation `index`.
    #[inline]
    pub fn encode(&mut self, index: u64, kind: Kind, key: &Key) -> &[u8] {
        if kind == Kind::Read {
            self.get.clear();
            Query::Get { key }.encode(&mut self.get);
            return &self.get;
        }
        self.value(index);
        let start = self.set.len() - self.workload.write_bytes();
        self.set[start..][..key.len()].copy_from_slice(key);
        &self.set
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
    fn a_write_is_the_tables_command_for_its_key_and_value() {
        let mut encoder = Encoder::new(Workload::default());
        for number in [0, 0x0123_4567, 0x89ab_cdef, u32::MAX] {
            let (key, value) = (&hexadecimal(number), &encoder.value(7).to_vec());
            assert_eq!(key, format!("{number:08x}").as_bytes());
            assert_eq!(
                encoder.encode(7, Kind::Write, key),
                Command::Set { key, value }.to_vec()
            );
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
