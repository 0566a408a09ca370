//! The table's snapshot format.
//!
//! A version byte, then blocks, each after its length in four bytes, then an
//! empty block. The first block holds the entry count, the garbage slices, the latest
//! and the flushed version, and each tombstone with its version. The others hold
//! entries: key, value, version, and the deadline plus one or else 0.
//!
//! Format 2 is written only for a table that has scripts, notifications or past events, which the
//! first feature level does not allow. After the first block, it has one with the count of events,
//! the classes of notifications and the count of scripts, and then one for each script: its
//! retention, its digest and its source.

use std::io::{self, Read, Write};
use std::sync::Arc;

use baton_core::{Snapshot, Timestamp};

use super::entry::{Draft, KeyHash, Version};
use super::history::{History, TOMBSTONES};
use super::scripts::{Digest, Retention, Scripts};
use super::stream::{Classes, StreamState};
use super::summary::Due;
use super::trie::Trie;
use super::{FLUSH_SLICE, Store};
use crate::codec::{Reader, put_bytes, put_number};
use crate::encoding;
use crate::error::{MAX_KEY_BYTES, MAX_VALUE_BYTES, TableError};

const FIRST_FORMAT: u8 = 1;
const SECOND_FORMAT: u8 = 2;

/// A block closes once it is this long.
const BLOCK_BYTES: usize = 64 << 10;

/// A block all but closed, and then the largest entry with its numbers.
const MAX_BLOCK_BYTES: usize = BLOCK_BYTES + MAX_KEY_BYTES + MAX_VALUE_BYTES + 64;

/// A frozen [`Table`](crate::Table). It shares the table's pages, and
/// lets go of each once it has written it. Until then, the table keeps writes
/// to that page beside it.
pub struct TableSnapshot {
    trie: Trie,
    history: History,
    entries: u64,
    garbage_slices: u64,
    scripts: Arc<Scripts>,
    stream: StreamState,
}

impl Snapshot for TableSnapshot {
    fn write_to(self, output: &mut dyn Write) -> io::Result<()> {
        let is_first = self.scripts.len() == 0 && self.stream == StreamState::default();
        output.write_all(&[if is_first {
            FIRST_FORMAT
        } else {
            SECOND_FORMAT
        }])?;
        let mut block = self.header();
        write_block(&mut block, output)?;
        if !is_first {
            self.write_stream_and_scripts(&mut block, output)?;
        }
        for leaf in self.trie.into_leaves() {
            write_entries(&leaf, &mut block, output)?;
        }
        if !block.is_empty() {
            write_block(&mut block, output)?;
        }
        write_block(&mut block, output)
    }
}

impl TableSnapshot {
    fn header(&self) -> Vec<u8> {
        let (latest, flushed) = (self.history.latest, self.history.flushed);
        let mut block = Vec::new();
        for number in [self.entries, self.garbage_slices, latest.0, flushed.0] {
            put_number(&mut block, number);
        }
        for (tombstone, version) in &self.history.tombstones {
            put_number(&mut block, u64::from(*tombstone));
            put_number(&mut block, version.0);
        }
        block
    }

    fn write_stream_and_scripts(
        &self,
        block: &mut Vec<u8>,
        output: &mut dyn Write,
    ) -> io::Result<()> {
        put_number(block, self.stream.count);
        self.stream.classes.encode(block);
        put_number(block, self.scripts.len() as u64);
        write_block(block, output)?;
        for (digest, retention, source) in self.scripts.iter() {
            block.push(retention as u8);
            put_bytes(block, &digest.0);
            block.extend_from_slice(source);
            write_block(block, output)?;
        }
        Ok(())
    }
}

fn write_entries(leaf: &Trie, block: &mut Vec<u8>, output: &mut dyn Write) -> io::Result<()> {
    for entry in leaf.entries() {
        put_bytes(block, entry.key());
        put_bytes(block, entry.value());
        put_number(block, entry.version().0);
        put_number(block, entry.deadline().map_or(0, |at| at.as_millis() + 1));
        if block.len() >= BLOCK_BYTES {
            write_block(block, output)?;
        }
    }
    Ok(())
}

fn write_block(block: &mut Vec<u8>, output: &mut dyn Write) -> io::Result<()> {
    output.write_all(&(block.len() as u32).to_le_bytes())?;
    output.write_all(block)?;
    block.clear();
    Ok(())
}

impl Store {
    pub fn freeze(&mut self) -> TableSnapshot {
        self.unfolded = Some(KeyHash::default());
        TableSnapshot {
            trie: self.trie.clone(),
            history: self.history.clone(),
            entries: self.summary.stored(),
            garbage_slices: self.garbage_slices,
            scripts: self.scripts.clone(),
            stream: self.stream.state,
        }
    }

    /// Reads a snapshot, and not a byte beyond it.
    pub fn restore(input: &mut dyn Read) -> io::Result<Self> {
        let [format] = read_array(input)?;
        if !(FIRST_FORMAT..=SECOND_FORMAT).contains(&format) {
            return Err(invalid(&format!(
                "has format {format}, and this build reads up to {SECOND_FORMAT}: run the build that wrote it"
            )));
        }
        let mut store = Self::default();
        let mut block = Vec::new();
        read_block(input, &mut block)?;
        let header = store.read_header(Reader(&block));
        let entries = header.map_err(|_| damaged("a bad header"))?;
        if format == SECOND_FORMAT {
            read_block(input, &mut block)?;
            let scripts = read_stream(&mut store.stream.state, Reader(&block));
            store.scripts =
                read_scripts(scripts.map_err(|_| damaged("a bad header"))?, input)?.into();
        }
        let mut read = 0;
        while read_block(input, &mut block)? > 0 {
            let mut fields = Reader(&block);
            while !fields.0.is_empty() {
                let entry = store.read_entry(&mut fields);
                entry.map_err(|_| damaged("a bad entry"))?;
                read += 1;
            }
        }
        if read != entries || store.summary.stored() != entries {
            return Err(damaged("entries missing or repeated"));
        }
        Ok(store)
    }

    /// Returns how many entries follow.
    fn read_header(&mut self, mut fields: Reader<'_>) -> Result<u64, TableError> {
        let entries = fields.number()?;
        self.garbage_slices = fields.number()?;
        // A token needs one more bit, and the count must have room to go on.
        let latest = at_most(fields.number()?, u64::MAX >> 2)?;
        self.history.latest = Version(latest);
        self.history.flushed = Version(at_most(fields.number()?, latest)?);
        let most_slices = self.history.flushed.0 / FLUSH_SLICE as u64;
        at_most(self.garbage_slices, most_slices)?;
        while !fields.0.is_empty() {
            let tombstone = at_most(fields.number()?, u64::from(TOMBSTONES - 1))? as u16;
            let version = Version(at_most(fields.number()?, latest)?);
            self.history.tombstones.insert(tombstone, version);
        }
        Ok(entries)
    }

    fn read_entry(&mut self, fields: &mut Reader<'_>) -> Result<(), TableError> {
        let key = encoding::key(fields.bytes()?)?;
        let value = encoding::value(fields.bytes()?)?;
        let version = Version(at_most(fields.number()?, self.history.latest.0)?);
        let deadline = at_most(fields.number()?, 1 << 63)?.checked_sub(1);
        let draft = Draft::new(key, value, deadline.map(Timestamp::from_millis), version);
        if Due::of(&draft.entry, draft.hash).is_some_and(|due| self.summary.is_queued(due)) {
            return Err(TableError::Malformed);
        }
        self.insert(draft);
        Ok(())
    }
}

/// Returns how many scripts follow.
fn read_stream(stream: &mut StreamState, mut fields: Reader<'_>) -> Result<u64, TableError> {
    stream.count = at_most(fields.number()?, u64::MAX >> 3)?;
    stream.classes = Classes::decode(&mut fields)?;
    let scripts = fields.number()?;
    fields.finish().map(|()| scripts)
}

fn read_scripts(count: u64, input: &mut dyn Read) -> io::Result<Scripts> {
    let (mut scripts, mut block) = (Scripts::default(), Vec::new());
    for _ in 0..count {
        read_block(input, &mut block)?;
        read_script(&mut scripts, Reader(&block)).map_err(|_| damaged("a bad script"))?;
    }
    let is_whole = scripts.len() as u64 == count;
    (is_whole.then_some(scripts)).ok_or_else(|| damaged("scripts repeated, or too many"))
}

fn read_script(scripts: &mut Scripts, mut fields: Reader<'_>) -> Result<(), TableError> {
    let (retention, digest) = (
        Retention::decode(&mut fields)?,
        Digest::decode(fields.bytes()?)?,
    );
    let source = encoding::value(fields.rest())?;
    (scripts.add(digest, source, retention)).map_err(|_| TableError::Malformed)
}

/// Returns the block's length.
fn read_block(input: &mut dyn Read, block: &mut Vec<u8>) -> io::Result<usize> {
    let length = u32::from_le_bytes(read_array(input)?) as usize;
    if length > MAX_BLOCK_BYTES {
        return Err(damaged("an overlong block"));
    }
    block.resize(length, 0);
    input.read_exact(block).map(|()| length)
}

fn read_array<const N: usize>(input: &mut dyn Read) -> io::Result<[u8; N]> {
    let mut bytes = [0; N];
    input.read_exact(&mut bytes).map(|()| bytes)
}

fn at_most(number: u64, limit: u64) -> Result<u64, TableError> {
    (number <= limit)
        .then_some(number)
        .ok_or(TableError::Malformed)
}

fn damaged(fault: &str) -> io::Error {
    invalid(&format!(
        "has {fault}: it is damaged, or another state machine wrote it"
    ))
}

fn invalid(problem: &str) -> io::Error {
    let message = format!("the table's snapshot {problem}");
    io::Error::new(io::ErrorKind::InvalidData, message)
}
