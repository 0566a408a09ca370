//! Where a replica's files are, and which parts of its log are in use.

use std::ops::Range;
use std::path::{Path, PathBuf};
use std::{fs, io};

use anyhow::{Context, Result};
use baton_engine::{NodeId, ShardId};

use crate::testbed::Testbed;

pub(super) const BLOCK: usize = 4096;
/// The bytes of a segment's first block that its checksum covers, with that checksum.
pub(super) const SEGMENT_HEADER: usize = 52;
const SALT: Range<usize> = 40..48;
/// Where a manifest's list of segments starts.
const MANIFEST_LIST: usize = 44;
const GROUP_HEADER: usize = 32;
const RECORD_HEADER: usize = 8;
/// The kinds of record that hold a slot's value: a vote, a learned value and a highest vote.
const VALUE_KINDS: [u16; 3] = [2, 3, 8];

/// The directory of one shard on one node.
#[derive(Clone, Debug)]
pub(crate) struct ShardDir(PathBuf);

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(super) struct SegmentNumber(u32);

/// A place in a log.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) struct Position {
    pub(super) segment: SegmentNumber,
    pub(super) offset: usize,
}

/// One synced write of a log.
#[derive(Clone, Copy, Debug)]
pub(super) struct Group {
    pub start: Position,
    /// Without the padding, which no checksum covers.
    pub length: usize,
    /// The highest slot whose value it holds.
    pub last_slot: Option<u64>,
}

impl ShardDir {
    pub fn of(testbed: &Testbed, node: NodeId, shard: ShardId) -> Result<Self> {
        let data = &testbed.cluster().node(node)?.data;
        Ok(Self(data.join(format!("shard-{:03}", shard.get()))))
    }

    pub fn path(&self) -> &Path {
        &self.0
    }

    pub fn wal(&self) -> PathBuf {
        self.0.join("wal")
    }

    pub fn snapshots(&self) -> PathBuf {
        self.0.join("snapshots")
    }

    /// Where the last group of the log starts.
    pub fn last_write(&self) -> Result<Position> {
        let last = self.groups()?.pop().map(|group| group.start);
        last.with_context(|| format!("the log in {} is empty", self.0.display()))
    }

    /// How many groups the log holds after the one at `position`.
    pub fn writes_after(&self, position: Position) -> Result<usize> {
        let groups = self.groups()?;
        Ok(groups.iter().filter(|it| it.start > position).count())
    }

    /// The node's two identity files, which all its shards share.
    pub(super) fn identities(&self) -> [PathBuf; 2] {
        ["identity", "identity.copy"].map(|name| self.0.with_file_name(name))
    }

    pub(super) fn manifest(&self) -> PathBuf {
        self.wal().join("manifest")
    }

    pub(super) fn segment(&self, SegmentNumber(number): SegmentNumber) -> PathBuf {
        self.wal().join(format!("{number:010}.seg"))
    }

    pub(super) fn newest_snapshot(&self) -> Option<PathBuf> {
        let entries = fs::read_dir(self.snapshots()).ok()?.flatten();
        let files = entries.map(|entry| entry.path());
        (files.filter(|file| file.extension().is_some_and(|it| it == "snap"))).max()
    }

    /// The segments that the manifest lists, rising.
    pub(super) fn segments(&self) -> Result<Vec<SegmentNumber>> {
        let file = self.manifest();
        let bytes = fs::read(&file).with_context(|| format!("cannot read {}", file.display()))?;
        let list = bytes.get(MANIFEST_LIST..bytes.len().saturating_sub(4));
        let list = list.with_context(|| format!("{} is too short", file.display()))?;
        let numbers = list.as_chunks().0.iter();
        Ok(Vec::from_iter(
            numbers.map(|&it| SegmentNumber(u32::from_le_bytes(it))),
        ))
    }

    /// The groups of the listed segments, in order.
    pub(super) fn groups(&self) -> Result<Vec<Group>> {
        let groups = self.segments()?.into_iter().map(|it| self.groups_of(it));
        Ok(groups.collect::<Result<Vec<_>>>()?.concat())
    }

    /// It gives none if a running node has just recycled the segment.
    pub(super) fn groups_of(&self, segment: SegmentNumber) -> Result<Vec<Group>> {
        let file = self.segment(segment);
        let bytes = match fs::read(&file) {
            Err(error) if error.kind() == io::ErrorKind::NotFound => Vec::new(),
            read => read.with_context(|| format!("cannot read {}", file.display()))?,
        };
        // Every block is tried, since earlier damage may have left a hole.
        let offsets = (BLOCK..bytes.len()).step_by(BLOCK);
        let starts = offsets.map(|offset| Position { segment, offset });
        Ok(starts.filter_map(|it| Group::read(&bytes, it)).collect())
    }
}

impl Group {
    /// The salt and the position tell a group from what a recycled file held before.
    fn read(segment: &[u8], start: Position) -> Option<Self> {
        let bytes = segment.get(start.offset..)?;
        let position = u64::from(start.segment.0) << 32 | start.offset as u64;
        if bytes.get(..8)? != segment.get(SALT)? || field(bytes, 8)? != position.to_le_bytes() {
            return None;
        }
        let length = u32::from_le_bytes(field(bytes, 24)?) as usize;
        Some(Self {
            start,
            length,
            last_slot: slots(bytes.get(GROUP_HEADER..length)?).max(),
        })
    }

    pub fn bytes(&self) -> Range<usize> {
        self.start.offset..self.start.offset + self.length
    }
}

/// The slots whose values `records` hold.
fn slots(mut records: &[u8]) -> impl Iterator<Item = u64> {
    let payloads = std::iter::from_fn(move || {
        let length = u32::from_le_bytes(field(records, 0)?) as usize;
        let (payload, rest) = records.get(RECORD_HEADER..)?.split_at_checked(length)?;
        records = rest;
        Some(payload)
    });
    payloads.filter_map(|payload| {
        let (kind, slot) = (field(payload, 0)?, field(payload, 16)?);
        (VALUE_KINDS.contains(&u16::from_le_bytes(kind))).then_some(u64::from_le_bytes(slot))
    })
}

fn field<const N: usize>(bytes: &[u8], offset: usize) -> Option<[u8; N]> {
    bytes.get(offset..)?.first_chunk().copied()
}
