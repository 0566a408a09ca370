//! Runs: byte strings packed end to end, each behind its length.
//!
//! Commands, queries and replies travel in runs, so that everything between
//! the client and the state machine costs per run and not per command.

use baton_codec::Blob;
use rkyv::{Archive, Deserialize, Serialize};

/// The largest command or query.
pub const MAX_COMMAND_BYTES: usize = 2 << 20;

/// The largest run of commands or queries: one command of the largest size.
pub const MAX_RUN_BYTES: usize = MAX_COMMAND_BYTES + 4;

/// The most commands or queries in one run.
pub const MAX_RUN_ITEMS: usize = 4096;

/// Byte strings packed end to end, each behind its length in LEB128.
#[derive(Clone, Debug, Default, PartialEq, Eq, Archive, Serialize, Deserialize)]
pub struct Run(Blob);

impl Run {
    pub fn as_bytes(&self) -> &[u8] {
        &self.0
    }

    #[inline]
    pub fn iter(&self) -> Items<'_> {
        Items::new(&self.0)
    }

    /// Whether a client may send it.
    pub(crate) fn is_well_formed(&self) -> bool {
        let (mut items, mut count) = (self.iter(), 0);
        items.visit(|_| count += 1);
        (1..=MAX_RUN_ITEMS).contains(&count)
            && items.rest().is_empty()
            && self.0.len() <= MAX_RUN_BYTES
    }
}

impl<T: AsRef<[u8]>> FromIterator<T> for Run {
    fn from_iter<I: IntoIterator<Item = T>>(items: I) -> Self {
        let mut builder = RunBuilder::default();
        items
            .into_iter()
            .for_each(|item| builder.push(item.as_ref()));
        builder.finish()
    }
}

/// Packs a [`Run`], in a buffer that it keeps for the next one.
#[derive(Clone, Debug, Default)]
pub struct RunBuilder {
    bytes: Vec<u8>,
    count: usize,
}

impl RunBuilder {
    /// A buffer that has grown past this is handed over and not kept.
    const KEPT_BYTES: usize = 128 << 10;

    #[inline]
    pub fn push(&mut self, item: &[u8]) {
        let mut length = item.len();
        while length >= 0x80 {
            self.bytes.push(length as u8 | 0x80);
            length >>= 7;
        }
        self.bytes.push(length as u8);
        match item {
            // The commonest reply, for which a call to copy it would cost more than all the rest.
            [byte] => self.bytes.push(*byte),
            _ => self.bytes.extend_from_slice(item),
        }
        self.count += 1;
    }

    /// Pushes `count` empty items.
    #[inline]
    pub(crate) fn push_empty(&mut self, count: usize) {
        self.bytes.resize(self.bytes.len() + count, 0);
        self.count += count;
    }

    #[inline]
    pub fn count(&self) -> usize {
        self.count
    }

    #[inline]
    pub fn bytes(&self) -> usize {
        self.bytes.len()
    }

    /// Takes what was pushed, leaving the builder empty.
    pub fn finish(&mut self) -> Run {
        let packed = if self.bytes.capacity() > Self::KEPT_BYTES {
            self.bytes.shrink_to_fit();
            std::mem::take(&mut self.bytes)
        } else {
            self.bytes.clone()
        };
        self.bytes.clear();
        self.count = 0;
        Run(packed.into())
    }
}

/// The items of a run. It ends at the first malformed one, so any bytes read
/// the same way on every replica.
#[derive(Clone, Debug)]
pub struct Items<'a> {
    rest: &'a [u8],
}

impl<'a> Items<'a> {
    #[inline]
    pub fn new(bytes: &'a [u8]) -> Self {
        Self { rest: bytes }
    }

    /// The bytes not read yet. Some are left at the end only in a malformed run.
    pub fn rest(&self) -> &'a [u8] {
        self.rest
    }

    /// Visits all that are left. While items have one length, as they often do, finding the next
    /// does not wait for a load, so the processor gets on with several at once.
    #[inline]
    pub fn visit(&mut self, mut visit: impl FnMut(&'a [u8])) {
        while let Some(mut item) = self.next() {
            let (length, mut rest) = (item.len(), self.rest);
            loop {
                visit(item);
                match rest.split_at_checked(length + 1) {
                    Some(([header, next @ ..], tail))
                        if *header == length as u8 && length < 0x80 =>
                    {
                        (item, rest) = (next, tail);
                    }
                    _ => break,
                }
            }
            self.rest = rest;
        }
    }
}

impl<'a> Iterator for Items<'a> {
    type Item = &'a [u8];

    #[inline]
    fn next(&mut self) -> Option<&'a [u8]> {
        let mut length = 0;
        for (index, &byte) in self.rest.iter().enumerate().take(4) {
            length |= usize::from(byte & 0x7f) << (7 * index);
            if byte < 0x80 {
                let (item, rest) = self.rest[index + 1..].split_at_checked(length)?;
                self.rest = rest;
                return Some(item);
            }
        }
        None
    }

    fn count(mut self) -> usize {
        let mut count = 0;
        self.visit(|_| count += 1);
        count
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn items_come_back_at_every_length_boundary() {
        let items = [0, 1, 127, 128, 16_383, 16_384, 1 << 21].map(|length| vec![7; length]);
        let run: Run = items.iter().collect();
        assert!(run.iter().eq(items.iter().map(Vec::as_slice)));
    }

    #[test]
    fn visiting_finds_what_iterating_does_in_any_bytes() {
        let mut random = fastrand::Rng::with_seed(1);
        for _ in 0..10_000 {
            let bytes = std::iter::repeat_with(|| [0, 1, 1, 2, 2, 0x80, 0x81][random.usize(..7)]);
            let bytes: Vec<u8> = bytes.take(300).collect();
            let (mut one, mut other, mut seen) = (Items::new(&bytes), Items::new(&bytes), vec![]);
            one.visit(|item| seen.push(item));
            assert_eq!((seen, one.rest()), (other.by_ref().collect(), other.rest()));
        }
    }

    #[test]
    fn a_cut_run_ends_early_and_shows_it() {
        let mut items = Items::new(&[1, b'a', 5, b'b']);
        assert_eq!(items.by_ref().collect::<Vec<_>>(), [b"a"]);
        assert_eq!(items.rest(), [5, b'b']);
    }
}
