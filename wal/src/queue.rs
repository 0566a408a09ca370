//! Lays records out in groups and segments, ahead of the disk. No I/O.

use std::collections::VecDeque;

use crate::buffer::Buffer;
use crate::format::{BLOCK, Checksummer, GROUP_HEADER, GroupHeader, RECORD_HEADER};
use crate::options::SegmentSizes;
use crate::position::Sequence;
use crate::{MAX_RECORD_BYTES, Position};

/// Only a lone record makes a group larger. This bounds one write's time and the memory for replay.
const GROUP_BYTES: usize = 4 << 20;
const POOLED_BUFFERS: usize = 4;
/// A buffer up to this size is always kept.
const SMALL_BUFFER: usize = 256 << 10;
/// After this many small groups in a row, a burst is over.
const CALM_GROUPS: usize = 256;

/// The bytes of one write.
pub(crate) struct Group {
    pub start: Position,
    pub bytes: Buffer,
    /// `None` in a seal.
    pub last_record: Option<Position>,
    previous_end: Position,
}

pub(crate) struct Queue {
    checksummer: Checksummer,
    sizes: SegmentSizes,
    /// Not yet handed to the disk. Only the last takes more records.
    groups: VecDeque<Group>,
    /// Where the newest group ends, padding included.
    end: Position,
    /// Whether the newest group is a seal.
    sealed: bool,
    pool: Vec<Buffer>,
    small_groups: usize,
}

impl Queue {
    /// A queue holding the seal that begins `segment` and records the log's `end` before it.
    pub fn new(
        checksummer: Checksummer,
        sizes: SegmentSizes,
        end: Position,
        segment: Sequence,
    ) -> Self {
        let mut queue = Self {
            checksummer,
            sizes,
            groups: VecDeque::new(),
            end,
            sealed: true,
            pool: Vec::with_capacity(POOLED_BUFFERS),
            small_groups: 0,
        };
        queue.begin_group(Position::new(segment, BLOCK));
        queue
    }

    pub fn append(&mut self, parts: &[&[u8]]) -> Position {
        let payload: usize = parts.iter().map(|part| part.len()).sum();
        assert!(
            payload <= MAX_RECORD_BYTES,
            "a record of {payload} bytes exceeds MAX_RECORD_BYTES"
        );
        let len = RECORD_HEADER + payload;
        if !self.last_group_takes(len) {
            self.begin_group(self.place(len));
        }
        let group = self.groups.back_mut().expect("a group is open");
        let offset = group.bytes.len();
        let at = group.start.plus(offset);
        group.bytes.reserve(offset + len);
        group.bytes.extend(&[0; RECORD_HEADER]);
        parts.iter().for_each(|part| group.bytes.extend(part));
        let (header, payload) = group.bytes[offset..].split_at_mut(RECORD_HEADER);
        header.copy_from_slice(&self.checksummer.record_header(at, payload));
        group.last_record = Some(at);
        self.end = group.start.plus(group.bytes.len().next_multiple_of(BLOCK));
        self.sealed = false;
        at
    }

    pub fn seal(&mut self) {
        if !self.sealed {
            self.begin_group(self.place(0));
            self.sealed = true;
        }
    }

    /// Begins a new segment, above the `prepared` one, with a group that is a seal unless records
    /// join it.
    pub fn start_segment(&mut self, prepared: Sequence) {
        self.begin_group(Position::new(
            self.end.segment().max(prepared).next(),
            BLOCK,
        ));
        self.sealed = true;
    }

    fn last_group_takes(&self, len: usize) -> bool {
        self.groups.back().is_some_and(|group| {
            let total = group.bytes.len() + len;
            total <= GROUP_BYTES
                && group.start.offset() + total <= self.sizes.of(group.start.segment())
        })
    }

    /// Where a new group with `len` bytes of records goes. One too large for any segment gets a
    /// segment to itself, and lengthens the file.
    fn place(&self, len: usize) -> Position {
        if self.end.offset() + GROUP_HEADER + len <= self.sizes.of(self.end.segment()) {
            self.end
        } else {
            Position::new(self.end.segment().next(), BLOCK)
        }
    }

    fn begin_group(&mut self, start: Position) {
        let mut bytes = self.pool.pop().unwrap_or_default();
        bytes.resize(GROUP_HEADER);
        self.groups.push_back(Group {
            start,
            bytes,
            last_record: None,
            previous_end: self.end,
        });
        self.end = start.plus(BLOCK);
    }

    /// The segment of the oldest group.
    pub fn next_segment(&self) -> Option<Sequence> {
        self.groups.front().map(|group| group.start.segment())
    }

    /// The highest segment that appends have reached, or are within half a segment of.
    pub fn horizon(&self) -> Sequence {
        let segment = self.end.segment();
        if self.end.offset() > self.sizes.of(segment) / 2 {
            segment.next()
        } else {
            segment
        }
    }

    /// The oldest group, ready to write.
    pub fn pop(&mut self) -> Option<Group> {
        let mut group = self.groups.pop_front()?;
        let header = GroupHeader {
            previous_end: group.previous_end,
            len: group.bytes.len(),
        };
        group.bytes[..GROUP_HEADER]
            .copy_from_slice(&self.checksummer.group_header(group.start, header));
        group.bytes.resize(header.len.next_multiple_of(BLOCK));
        Some(group)
    }

    /// Takes back a written group's memory, and frees what a burst left behind.
    pub fn recycle(&mut self, group: Group) {
        let small = group.bytes.len() <= SMALL_BUFFER / 2;
        self.small_groups = if small {
            self.small_groups.saturating_add(1)
        } else {
            0
        };
        if self.pool.len() < POOLED_BUFFERS {
            self.pool.push(group.bytes);
        }
        let idle = group.last_record.is_none();
        if idle || self.small_groups >= CALM_GROUPS {
            self.pool
                .retain(|buffer| buffer.capacity() <= SMALL_BUFFER + BLOCK);
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::LogId;

    /// Writes one record, and returns the buffer's address and capacity.
    fn cycle(queue: &mut Queue, len: usize) -> (*const u8, usize) {
        queue.append(&[&vec![1; len]]);
        let group = queue.pop().unwrap();
        let buffer = (group.bytes.as_ptr(), group.bytes.capacity());
        queue.recycle(group);
        buffer
    }

    #[test]
    fn a_buffer_is_reused_until_its_burst_is_over() {
        let mut queue = Queue::new(
            Checksummer::new(LogId(1), 1),
            (crate::Options::default()
                .segment_bytes(1 << 30)
                .sizes(Sequence::FIRST))
            .unwrap(),
            Position::ORIGIN,
            Sequence::FIRST,
        );
        let large = cycle(&mut queue, 1 << 20);
        assert_eq!(cycle(&mut queue, 1 << 20), large);
        for _ in 0..CALM_GROUPS {
            assert_eq!(cycle(&mut queue, 10), large);
        }
        assert!(cycle(&mut queue, 10).1 < large.1);

        cycle(&mut queue, 1 << 20);
        queue.seal();
        let seal = queue.pop().unwrap();
        queue.recycle(seal);
        assert!(cycle(&mut queue, 10).1 < large.1);
    }
}
