//! The list of segments that must exist. Without it a lost last segment would pass for a shorter log.

use std::iter;
use std::path::PathBuf;

use crate::buffer::Buffer;
use crate::damage::MISSING;
use crate::disk::{Disk, Kind};
use crate::format::BLOCK;
use crate::position::Sequence;
use crate::{Error, LogId, Position, format};

const MAGIC: &[u8; 8] = b"BATONLOG";
/// Room for four million segments. A damaged length must not decide how much is allocated.
const MAX_BYTES: usize = 16 << 20;

pub(crate) struct Manifest {
    /// The log reached this record, or this damage, at the last opening, release or close.
    pub last_record: Position,
    /// Above every segment that was ever listed.
    pub next: Sequence,
    /// Rising. A segment is listed before its first group is written, and unlisted before its reuse.
    pub segments: Vec<Sequence>,
}

impl Manifest {
    pub const EMPTY: Self = Self {
        last_record: Position::ORIGIN,
        next: Sequence::FIRST,
        segments: Vec::new(),
    };

    pub fn path(disk: &Disk) -> PathBuf {
        disk.dir.join("manifest")
    }

    pub fn lists(&self, sequence: Sequence) -> bool {
        self.segments.binary_search(&sequence).is_ok()
    }

    pub fn note(&mut self, reached: Position) {
        self.last_record = self.last_record.max(reached);
    }

    /// Lists a new segment, and returns its number.
    pub fn list_next(&mut self) -> Sequence {
        let sequence = self.next;
        self.segments.push(sequence);
        self.next = sequence.next();
        sequence
    }

    pub fn load(disk: &Disk, id: LogId) -> Result<Self, Error> {
        let path = Self::path(disk);
        let file = match disk.read(path.clone()) {
            Err(Error::Damaged {
                reason: MISSING, ..
            }) if disk.list(Kind::Segment)?.is_empty() => {
                return Err(Error::NotFound {
                    dir: disk.dir.clone(),
                });
            }
            opened => opened?,
        };
        file.bypass_cache()?;
        let mut bytes = Buffer::zeroed(file.len()?.min(MAX_BYTES).next_multiple_of(BLOCK));
        let len = file.read(&mut bytes, 0)?;
        bytes.resize(len);
        format::unwrap(MAGIC, id, &path, &bytes, |mut fields| {
            let manifest = Self {
                last_record: Position::from_bits(fields.u64()?),
                next: Sequence(fields.u32()?),
                segments: iter::from_fn(|| fields.u32().map(Sequence)).collect(),
            };
            let named = [manifest.next, manifest.last_record.segment()];
            let is_plausible = (named.iter().chain(&manifest.segments)).all(|it| it.is_plausible());
            is_plausible.then_some(manifest)
        })
    }

    pub fn save(&self, disk: &Disk, id: LogId) -> Result<(), Error> {
        let mut fields = self.last_record.to_bits().to_le_bytes().to_vec();
        fields.extend(self.next.0.to_le_bytes());
        fields.extend(
            self.segments
                .iter()
                .flat_map(|segment| segment.0.to_le_bytes()),
        );
        disk.replace(&Self::path(disk), &format::wrap(MAGIC, id, &fields))
    }
}
