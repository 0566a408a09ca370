//! One hash map in memory, behind each of the two traits.

use std::io::{self, Read, Write};

use baton_engine::{Context, Cx, Frozen, Machine, MachineError, Rkyv, Schema};
use baton_engine::{Snapshot, StateMachine};
use rkyv::{Archive, Deserialize, Serialize};
use rustc_hash::FxHashMap;

use super::{Summary, Tally, read_number, write_number};

/// The value is its stamp.
#[derive(Archive, Serialize, Deserialize)]
pub struct Insert {
    pub key: u64,
    pub value: u64,
}

impl Insert {
    /// The command for a [`RawMap`].
    pub fn to_bytes(&self) -> [u8; 16] {
        (u128::from(self.value) << 64 | u128::from(self.key)).to_le_bytes()
    }
}

/// Its hash is a cheap one, since a slow map would hide what the typed path costs.
#[derive(Clone, Default)]
pub struct Map {
    entries: FxHashMap<u64, u64>,
    tally: Tally,
}

impl Map {
    #[inline]
    fn insert(&mut self, key: u64, value: u64) {
        self.entries.insert(key, value);
        self.tally.add(value);
    }

    fn summary(&self) -> Summary {
        let products =
            (self.entries.iter()).map(|(key, value)| (key << 1 | 1).wrapping_mul(*value));
        let (tally, digest) = (self.tally, products.fold(0, u64::wrapping_add));
        Summary { tally, digest }
    }

    fn read(input: &mut dyn Read) -> io::Result<Self> {
        let tally = Tally::read(input)?;
        let entries = (0..read_number(input)?)
            .map(|_| Ok((read_number(input)?, read_number(input)?)))
            .collect::<io::Result<_>>()?;
        Ok(Self { entries, tally })
    }
}

impl Snapshot for Map {
    fn write_to(self, output: &mut dyn Write) -> io::Result<()> {
        self.tally.write_to(output)?;
        write_number(self.entries.len() as u64, output)?;
        self.entries.into_iter().try_for_each(|(key, value)| {
            write_number(key, output)?;
            write_number(value, output)
        })
    }
}

#[derive(Default)]
pub struct RawMap(Map);

impl StateMachine for RawMap {
    type Snapshot = Map;

    fn apply(&mut self, _: &Context, command: &[u8], reply: &mut Vec<u8>) {
        match command.try_into().map(u128::from_le_bytes) {
            Ok(pair) => self.0.insert(pair as u64, (pair >> 64) as u64),
            Err(_) => reply.extend(b"malformed"),
        }
    }

    fn query(&self, _: &Context, _: &[u8], reply: &mut Vec<u8>) {
        (self.0.summary().write_to(reply)).expect("a vector takes all");
    }

    fn snapshot(&self) -> Map {
        self.0.clone()
    }

    fn restore(input: &mut dyn Read) -> io::Result<Self> {
        Map::read(input).map(Self)
    }
}

#[derive(Default)]
pub struct TypedMap(Map);

impl Schema for TypedMap {
    const NAME: &str = "map";
    type Codec = Rkyv;
    type Command = Insert;
    type Reply = ();
    type Query = ();
    type Answer = Summary;
    type Event = ();
}

impl Machine for TypedMap {
    fn apply(&mut self, _: &mut Cx<Self>, insert: &ArchivedInsert) -> Result<(), MachineError> {
        (self.0).insert(insert.key.to_native(), insert.value.to_native());
        Ok(())
    }

    fn query(&self, _: &Context, (): &()) -> Result<Summary, MachineError> {
        Ok(self.0.summary())
    }

    fn snapshot(&self) -> Result<Frozen, MachineError> {
        let map = self.0.clone();
        Ok(Frozen::new(|output| Ok(map.write_to(output)?)))
    }

    fn restore(&mut self, input: &mut dyn Read) -> Result<(), MachineError> {
        self.0 = Map::read(input)?;
        Ok(())
    }
}
