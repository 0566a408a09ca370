//! Finds the next intact record behind damage, by trying every offset. No I/O.

use crc32fast::Hasher;

use crate::Position;
use crate::format::{self, BLOCK, Checksummer, RECORD_HEADER};

/// The distance between the checksums of prefixes that are kept.
const STRIDE: usize = 256;

/// The offset, below `starts`, of the first intact record in `bytes`, which begin at `at`, whose
/// end is `plausible`.
pub(crate) fn first_record(
    checksummer: Checksummer,
    at: Position,
    bytes: &[u8],
    starts: usize,
    plausible: impl Fn(usize) -> bool,
) -> Option<usize> {
    let mut prefixes = Prefixes {
        bytes,
        checksums: vec![0],
    };
    let mut headers = bytes.windows(RECORD_HEADER).take(starts).enumerate();
    let found = headers.find(|&(start, header)| {
        // Zeros are everywhere, and would pass for an empty record at one position in 2^32.
        if header == [0; RECORD_HEADER] {
            return false;
        }
        let end = format::record_len(header).map(|len| start + len);
        end.is_some_and(|end| {
            let (at, payload) = (at.plus(start), start + RECORD_HEADER);
            end <= bytes.len()
                && (end - payload <= 16 * STRIDE || {
                    let head = checksummer.record_head(at, end - payload);
                    header[4..] == prefixes.extend(head, payload, end).to_le_bytes()
                })
                && checksummer.parse_record(at, &bytes[start..]).is_some()
                && plausible(end)
        })
    });
    found.map(|(start, _)| start)
}

/// Whether padding or an intact record follows `end` in `bytes`, which begin at `at`.
pub(crate) fn is_followed(
    checksummer: Checksummer,
    at: Position,
    bytes: &[u8],
    end: usize,
) -> bool {
    let offset = at.offset() + end;
    let mut padding = bytes[end..]
        .iter()
        .take(offset.next_multiple_of(BLOCK) - offset);
    padding.all(|&byte| byte == 0)
        || checksummer
            .parse_record(at.plus(end), &bytes[end..])
            .is_some()
}

/// How much of a searched range was written as groups.
#[derive(Copy, Clone, PartialEq, Eq)]
pub(crate) enum Extent {
    /// The whole range is known to hold groups.
    Known,
    /// The range may run on into a recycled file's old contents, where some offset in millions
    /// passes a 32-bit checksum. So a record must start within one group's length, and be followed
    /// as a real one is.
    Unknown,
}

/// Checksums any range in constant time. A payload full of integers claims a long record at most
/// offsets, and hashing each claim would take hours.
struct Prefixes<'a> {
    bytes: &'a [u8],
    /// Of the first 0, 1, 2... strides.
    checksums: Vec<u32>,
}

impl Prefixes<'_> {
    fn checksum(&mut self, len: usize) -> u32 {
        let hash = |initial, bytes: &[u8]| {
            let mut hasher = Hasher::new_with_initial(initial);
            hasher.update(bytes);
            hasher.finalize()
        };
        let strides = len / STRIDE;
        for done in self.checksums.len() - 1..strides {
            let stride = &self.bytes[done * STRIDE..][..STRIDE];
            self.checksums.push(hash(self.checksums[done], stride));
        }
        hash(self.checksums[strides], &self.bytes[strides * STRIDE..len])
    }

    /// The checksum `head`, continued over `start..end`. A CRC is linear, so the prefix cancels.
    fn extend(&mut self, head: u32, start: usize, end: usize) -> u32 {
        let mut hasher = Hasher::new_with_initial(head ^ self.checksum(start));
        let len = (end - start) as u64;
        hasher.combine(&Hasher::new_with_initial_len(self.checksum(end), len));
        hasher.finalize()
    }
}
