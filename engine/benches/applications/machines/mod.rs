//! The state machines that the rows run.

mod key_value;
mod maps;
mod store;
mod ticker;

use std::io::{self, Read, Write};

pub use self::key_value::{Counts, KeyValue, Put, Query};
pub use self::maps::{Insert, RawMap, TypedMap};
pub use self::store::Store;
pub use self::ticker::{Tick, Ticker};

/// Which of them a node runs.
#[derive(Clone, Copy, serde::Serialize, serde::Deserialize)]
pub enum Kind {
    KeyValue { cache_bytes: usize },
    RawMap,
    TypedMap,
    Ticker,
}

/// Counts writes, at a client and in a state. Each write has a stamp of its own, so that one that
/// is applied twice cannot make up for one that is lost.
#[derive(
    Clone,
    Copy,
    Debug,
    Default,
    PartialEq,
    Eq,
    rkyv::Archive,
    rkyv::Serialize,
    rkyv::Deserialize,
    serde::Serialize,
    serde::Deserialize,
)]
pub struct Tally {
    pub writes: u64,
    stamps: u64,
}

impl Tally {
    #[inline]
    pub fn add(&mut self, stamp: u64) {
        self.writes += 1;
        self.stamps = self.stamps.wrapping_add(stamp);
    }

    fn write_to(self, output: &mut dyn Write) -> io::Result<()> {
        write_number(self.writes, output)?;
        write_number(self.stamps, output)
    }

    fn read(input: &mut dyn Read) -> io::Result<Self> {
        let (writes, stamps) = (read_number(input)?, read_number(input)?);
        Ok(Self { writes, stamps })
    }
}

/// What replicas must agree on.
#[derive(
    Clone,
    Copy,
    Debug,
    PartialEq,
    Eq,
    rkyv::Archive,
    rkyv::Serialize,
    rkyv::Deserialize,
    serde::Serialize,
    serde::Deserialize,
)]
pub struct Summary {
    pub tally: Tally,
    /// Of the contents.
    digest: u64,
}

impl Summary {
    fn write_to(self, output: &mut dyn Write) -> io::Result<()> {
        self.tally.write_to(output)?;
        write_number(self.digest, output)
    }

    pub fn read(input: &mut dyn Read) -> io::Result<Self> {
        let (tally, digest) = (Tally::read(input)?, read_number(input)?);
        Ok(Self { tally, digest })
    }
}

fn write_number(number: u64, output: &mut dyn Write) -> io::Result<()> {
    output.write_all(&number.to_le_bytes())
}

fn read_number(input: &mut dyn Read) -> io::Result<u64> {
    let mut bytes = [0; 8];
    input.read_exact(&mut bytes)?;
    Ok(u64::from_le_bytes(bytes))
}
