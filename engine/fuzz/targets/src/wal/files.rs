//! A log's files as an input, and their checksums.
//!
//! The first part of an input is the manifest. Each other part starts on a block of a segment, and
//! the zeros that end its last block are left out. A part with a segment's magic starts the next file,
//! which is missing if the part has nothing more.

use std::fs;
use std::path::Path;

use baton_wal::{LogId, Position};

use crate::input::{checksum, field, length_at, parts};

pub const ID: LogId = LogId(7);
pub const BLOCK: usize = 4096;
/// The smallest that a log makes.
pub const SEGMENT_BYTES: usize = 64 << 10;

const MOST_SEGMENTS: usize = 8;
const MOST_PARTS: usize = 64;
const MAGIC: &[u8] = b"BATONSEG";
const SALT_AT: usize = 40;
const GROUP_HEADER: usize = 32;
const RECORD_HEADER: usize = 8;

#[derive(Clone)]
pub struct Files {
    /// Like a segment, it is missing if it is empty.
    pub manifest: Vec<u8>,
    /// Numbered from 1.
    pub segments: Vec<Vec<u8>>,
}

pub fn segment_name(number: usize) -> String {
    format!("{number:010}.seg")
}

impl Files {
    pub fn of_input(input: &[u8]) -> Self {
        let mut parts = parts(input).take(MOST_PARTS);
        let manifest = parts.next().unwrap().to_vec();
        let mut segments = Vec::<Vec<u8>>::new();
        for part in parts {
            if segments.is_empty() || part.starts_with(MAGIC) {
                segments.push(Vec::new());
            }
            if part == MAGIC {
                continue;
            }
            let segment = segments.last_mut().unwrap();
            let end = segment.len() + part.len().max(1).next_multiple_of(BLOCK);
            segment.extend(part);
            segment.resize(end, 0);
        }
        segments.truncate(MOST_SEGMENTS);
        Self { manifest, segments }
    }

    /// The reverse of [`Self::of_input`].
    pub fn to_parts(&self) -> Vec<&[u8]> {
        let used = |bytes: &[u8]| bytes.iter().rposition(|&it| it != 0).map_or(0, |at| at + 1);
        let mut parts = vec![&self.manifest[..]];
        for segment in &self.segments {
            let blocks = segment[..used(segment)].chunks(BLOCK);
            parts.extend(blocks.map(|block| &block[..used(block)]));
            parts.extend(segment.is_empty().then_some(MAGIC));
        }
        parts
    }

    pub fn read(dir: &Path, segments: usize) -> Self {
        let segment = |number| fs::read(dir.join(segment_name(number))).unwrap_or_default();
        Self {
            manifest: fs::read(dir.join("manifest")).unwrap(),
            segments: (1..=segments).map(segment).collect(),
        }
    }

    pub fn write(&self, dir: &Path) {
        let segments = self.segments.iter().zip((1..).map(segment_name));
        let files = segments.chain([(&self.manifest, "manifest".to_owned())]);
        for (bytes, name) in files.filter(|(bytes, _)| !bytes.is_empty()) {
            fs::write(dir.join(name), bytes).unwrap();
        }
    }

    /// Fills each segment with zeros, up to the size that its header gives it.
    pub fn lengthen(&mut self) {
        let segments = self.segments.iter_mut().filter(|it| !it.is_empty());
        segments.for_each(|it| it.resize(it.len().max(SEGMENT_BYTES), 0));
    }

    /// Gives every segment the same salt, in place of the random ones.
    pub fn fix_salts(&mut self) {
        for segment in self.segments.iter_mut().filter(|it| !it.is_empty()) {
            let salt: [u8; 8] = field(segment, SALT_AT).unwrap();
            segment[SALT_AT..][..8].fill(9);
            for (block, offset) in segment.chunks_mut(BLOCK).zip((0..).step_by(BLOCK)).skip(1) {
                if block.starts_with(&salt) {
                    block[..8].fill(9);
                } else if length_at(block, 8) == Some(offset) {
                    // A group that a recycled file has kept.
                    block[..8].fill(8);
                    block[28..GROUP_HEADER].fill(8);
                }
            }
        }
        self.repair();
    }

    /// Repairs every checksum but those that are 0, so that an input can still hold damage.
    pub fn repair(&mut self) {
        repair_envelope(&mut self.manifest);
        for (segment, number) in self.segments.iter_mut().zip(1..) {
            repair_envelope(segment);
            for offset in (BLOCK..segment.len()).step_by(BLOCK) {
                repair_group(segment, number, offset);
            }
        }
    }

    /// The payload at `at`, if a record with a sound checksum is there. The salt may be the header's,
    /// or else the first group's.
    pub fn record(&self, at: Position) -> Option<&[u8]> {
        let (number, offset) = (at.to_bits() >> 32, at.to_bits() as u32 as usize);
        let segment = self.segments.get((number as usize).checked_sub(1)?)?;
        [SALT_AT, BLOCK].into_iter().find_map(|salt_at| {
            let (payload, checksum) = record_at(segment, field(segment, salt_at)?, number, offset)?;
            (field(segment, offset + 4)? == checksum).then_some(payload)
        })
    }
}

fn put_checksum(bytes: &mut [u8], at: usize, checksum: [u8; 4]) -> Option<()> {
    if field(bytes, at)? != [0; 4] {
        bytes[at..at + 4].copy_from_slice(&checksum);
    }
    Some(())
}

fn repair_envelope(bytes: &mut [u8]) -> Option<()> {
    let end = 16 + length_at(bytes, 12)?;
    put_checksum(bytes, end, checksum(&[bytes.get(..end)?]))
}

fn position(number: u64, offset: usize) -> [u8; 8] {
    (number << 32 | offset as u64).to_le_bytes()
}

/// Also gives the group its position, so that it may have moved.
fn repair_group(segment: &mut [u8], number: u64, offset: usize) -> Option<()> {
    let salt = field::<8>(segment, SALT_AT).filter(|it| segment[offset..].starts_with(it))?;
    let header = segment.get_mut(offset..offset + GROUP_HEADER)?;
    header[8..16].copy_from_slice(&position(number, offset));
    put_checksum(
        header,
        28,
        checksum(&[&ID.0.to_le_bytes(), &salt, &header[..28]]),
    );
    let (mut at, end) = (offset + GROUP_HEADER, offset + length_at(header, 24)?);
    while at < end {
        let (payload, checksum) = record_at(segment, salt, number, at)?;
        let next = at + RECORD_HEADER + payload.len();
        put_checksum(segment, at + 4, checksum);
        at = next;
    }
    Some(())
}

/// The payload that the length at `offset` claims, and the checksum that it should have.
fn record_at(
    segment: &[u8],
    salt: [u8; 8],
    number: u64,
    offset: usize,
) -> Option<(&[u8], [u8; 4])> {
    let start = offset + RECORD_HEADER;
    let payload = segment.get(start..start + length_at(segment, offset)?)?;
    let id = ID.0.to_le_bytes();
    let (position, length) = (position(number, offset), &segment[offset..offset + 4]);
    Some((payload, checksum(&[&id, &salt, &position, length, payload])))
}
