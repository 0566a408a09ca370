//! The bytes on disk, as laid out in `docs/contributing/formats.md`. No I/O.

use std::path::Path;

use crc32fast::Hasher;

use crate::position::Sequence;
use crate::{Error, FORMAT_VERSION, LogId, Position};

/// The largest record.
pub const MAX_RECORD_BYTES: usize = 8 << 20;

/// The unit of every write. No two groups share a block, so a torn write harms only its own group.
pub(crate) const BLOCK: usize = 4096;
pub(crate) const GROUP_HEADER: usize = 32;
pub(crate) const RECORD_HEADER: usize = 8;
/// Without padding.
pub(crate) const MAX_GROUP: usize = GROUP_HEADER + RECORD_HEADER + MAX_RECORD_BYTES;
const ENVELOPE_HEADER: usize = 16;
const SEGMENT_MAGIC: &[u8; 8] = b"BATONSEG";

/// Takes little-endian fields from the front of a slice.
pub(crate) struct Fields<'a>(&'a [u8]);

impl Fields<'_> {
    fn take<const N: usize>(&mut self) -> Option<[u8; N]> {
        let (field, rest) = self.0.split_first_chunk()?;
        self.0 = rest;
        Some(*field)
    }

    pub fn u32(&mut self) -> Option<u32> {
        self.take().map(u32::from_le_bytes)
    }

    pub fn u64(&mut self) -> Option<u64> {
        self.take().map(u64::from_le_bytes)
    }
}

/// Wraps the manifest or a segment's header. Every format version keeps this envelope, so that a
/// flipped bit is not taken for another version.
pub(crate) fn wrap(magic: &[u8; 8], id: LogId, fields: &[u8]) -> Vec<u8> {
    let body = [&id.0.to_le_bytes(), fields].concat();
    let len = body.len() as u32;
    let mut bytes = [
        magic,
        &FORMAT_VERSION.to_le_bytes()[..],
        &len.to_le_bytes(),
        &body,
    ]
    .concat();
    bytes.extend(crc32fast::hash(&bytes).to_le_bytes());
    bytes
}

/// Checks what [`wrap`] made, and hands its fields to `parse`.
pub(crate) fn unwrap<T>(
    magic: &[u8; 8],
    id: LogId,
    file: &Path,
    bytes: &[u8],
    parse: impl FnOnce(Fields<'_>) -> Option<T>,
) -> Result<T, Error> {
    let damaged = || Error::damaged(file, 0, "its header fails the checksum");
    let (version, mut body) = open_envelope(magic, bytes).ok_or_else(damaged)?;
    if version != FORMAT_VERSION {
        return Err(Error::UnknownVersion {
            file: file.to_owned(),
            found: version,
        });
    }
    let found = LogId(u128::from_le_bytes(body.take().ok_or_else(damaged)?));
    if found != id {
        return Err(Error::WrongLog {
            file: file.to_owned(),
            expected: id,
            found,
        });
    }
    parse(body).ok_or_else(damaged)
}

fn open_envelope<'a>(magic: &[u8; 8], bytes: &'a [u8]) -> Option<(u32, Fields<'a>)> {
    let mut fields = Fields(bytes.strip_prefix(magic)?);
    let (version, len) = (fields.u32()?, fields.u32()?);
    let (covered, rest) = bytes.split_at_checked(ENVELOPE_HEADER + len as usize)?;
    (Fields(rest).u32()? == crc32fast::hash(covered))
        .then(|| (version, Fields(&covered[ENVELOPE_HEADER..])))
}

/// The first block of a segment.
pub(crate) struct SegmentHeader {
    pub sequence: Sequence,
    /// The file is never shorter than this. One large record may make it longer.
    pub bytes: usize,
    pub checksummer: Checksummer,
}

impl SegmentHeader {
    pub fn encode(&self, id: LogId) -> Vec<u8> {
        let fields = [
            &self.sequence.0.to_le_bytes()[..],
            &(self.bytes as u32).to_le_bytes(),
            &self.checksummer.salt.to_le_bytes(),
        ];
        wrap(SEGMENT_MAGIC, id, &fields.concat())
    }

    pub fn decode(id: LogId, file: &Path, block: &[u8]) -> Result<Self, Error> {
        unwrap(SEGMENT_MAGIC, id, file, block, |mut fields| {
            Some(Self {
                sequence: Sequence(fields.u32()?),
                bytes: fields.u32()? as usize,
                checksummer: Checksummer::new(id, fields.u64()?),
            })
        })
    }

    /// The salt that a damaged header states, if the header can still be told to be this
    /// segment's: either what names the segment is intact, or all the rest is.
    pub fn recognise(id: LogId, sequence: Sequence, block: &[u8]) -> Option<Checksummer> {
        const NAMING: usize = ENVELOPE_HEADER + size_of::<LogId>() + size_of::<Sequence>();
        let mut fields = Fields(block.get(NAMING..)?);
        let stated = Self {
            sequence,
            bytes: fields.u32()? as usize,
            checksummer: Checksummer::new(id, fields.u64()?),
        };
        let expected = stated.encode(id);
        let (naming, rest) = expected.split_at(NAMING);
        (block.starts_with(naming) || block[NAMING..].starts_with(rest))
            .then_some(stated.checksummer)
    }
}

/// The start of one write. Groups are written one at a time, so an intact header proves that every
/// earlier group was complete. A group without records is a seal.
#[derive(Copy, Clone)]
pub(crate) struct GroupHeader {
    /// Where the group before this one ends, padding included.
    pub previous_end: Position,
    /// The header and the records, without padding.
    pub len: usize,
}

/// Makes and checks groups and records. Each checksum covers the position, and with it the
/// segment's sequence number, so what a recycled file held before never passes.
#[derive(Copy, Clone)]
pub(crate) struct Checksummer {
    /// Random for each opening, so that no record's payload can imitate a group header.
    salt: u64,
    seed: u32,
}

impl Checksummer {
    pub fn new(id: LogId, salt: u64) -> Self {
        let seed = crc32fast::hash(&[&id.0.to_le_bytes()[..], &salt.to_le_bytes()].concat());
        Self { salt, seed }
    }

    /// The one that made the group header that starts `bytes`, if that is intact.
    pub fn of_group(id: LogId, at: Position, bytes: &[u8]) -> Option<Self> {
        let checksummer = Self::new(id, Fields(bytes).u64()?);
        checksummer.parse_group(at, bytes).map(|_| checksummer)
    }

    fn checksum(self, parts: &[&[u8]]) -> u32 {
        let mut hasher = Hasher::new_with_initial(self.seed);
        parts.iter().for_each(|part| hasher.update(part));
        hasher.finalize()
    }

    pub fn group_header(self, at: Position, header: GroupHeader) -> [u8; GROUP_HEADER] {
        let mut bytes = [0; GROUP_HEADER];
        bytes[..8].copy_from_slice(&self.salt.to_le_bytes());
        bytes[8..16].copy_from_slice(&at.to_bits().to_le_bytes());
        bytes[16..24].copy_from_slice(&header.previous_end.to_bits().to_le_bytes());
        bytes[24..28].copy_from_slice(&(header.len as u32).to_le_bytes());
        let checksum = self.checksum(&[&bytes[..28]]);
        bytes[28..].copy_from_slice(&checksum.to_le_bytes());
        bytes
    }

    /// The header that starts `bytes`, if it is intact and was written for `at`.
    pub fn parse_group(self, at: Position, bytes: &[u8]) -> Option<GroupHeader> {
        let mut fields = Fields(bytes.get(16..)?);
        let header = GroupHeader {
            previous_end: Position::from_bits(fields.u64()?),
            len: fields.u32()? as usize,
        };
        let possible = GROUP_HEADER..=MAX_GROUP;
        (possible.contains(&header.len) && bytes.starts_with(&self.group_header(at, header)))
            .then_some(header)
    }

    /// The same, even if one bit has flipped. Valid headers differ in more than four bits, so the
    /// result is the header that was written.
    pub fn correct_group(self, at: Position, bytes: &[u8]) -> Option<GroupHeader> {
        let header = *bytes.first_chunk::<GROUP_HEADER>()?;
        let mut fields = Fields(&header);
        let wrong_bits =
            (fields.u64()? ^ self.salt).count_ones() + (fields.u64()? ^ at.to_bits()).count_ones();
        if wrong_bits > 1 {
            return None;
        }
        self.parse_group(at, &header).or_else(|| {
            (0..8 * GROUP_HEADER).find_map(|bit| {
                let mut flipped = header;
                flipped[bit / 8] ^= 1 << (bit % 8);
                self.parse_group(at, &flipped)
            })
        })
    }

    /// A record's checksum, up to its payload of `len` bytes.
    pub fn record_head(self, at: Position, len: usize) -> u32 {
        self.checksum(&[&at.to_bits().to_le_bytes(), &(len as u32).to_le_bytes()])
    }

    pub fn record_header(self, at: Position, payload: &[u8]) -> [u8; RECORD_HEADER] {
        let len = (payload.len() as u32).to_le_bytes();
        let checksum = self.checksum(&[&at.to_bits().to_le_bytes(), &len, payload]);
        let mut bytes = [0; RECORD_HEADER];
        bytes[..4].copy_from_slice(&len);
        bytes[4..].copy_from_slice(&checksum.to_le_bytes());
        bytes
    }

    /// The payload of the record that starts `bytes`, if it is intact and was written for `at`.
    pub fn parse_record(self, at: Position, bytes: &[u8]) -> Option<&[u8]> {
        let payload = bytes.get(RECORD_HEADER..record_len(bytes)?)?;
        bytes
            .starts_with(&self.record_header(at, payload))
            .then_some(payload)
    }
}

/// Whether `bytes` name `at` as a group header there would, whatever its salt.
pub(crate) fn names_position(at: Position, bytes: &[u8]) -> bool {
    bytes.get(8..16) == Some(&at.to_bits().to_le_bytes())
}

/// The length, header included, that the record starting `bytes` claims.
pub(crate) fn record_len(bytes: &[u8]) -> Option<usize> {
    let len = Fields(bytes).u32()? as usize;
    (len <= MAX_RECORD_BYTES).then_some(RECORD_HEADER + len)
}
