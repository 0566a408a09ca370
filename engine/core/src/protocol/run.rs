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
        let mut items = self.iter();
        let count = items.pass_all();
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

    #[inline(always)]
    pub fn push(&mut self, item: &[u8]) {
        if let [byte] = *item {
            // The commonest reply, for which a call to copy it would cost more than all the rest.
            self.bytes.extend_from_slice(&[1, byte]);
        } else {
            let mut length = item.len();
            while length >= 0x80 {
                self.bytes.push(length as u8 | 0x80);
                length >>= 7;
            }
            self.bytes.push(length as u8);
            self.bytes.extend_from_slice(item);
        }
        self.count += 1;
    }

    /// Pushes what `write` appends, unless it fails. That spares a short item a copy.
    #[inline]
    pub fn push_with<E>(
        &mut self,
        write: impl FnOnce(&mut Vec<u8>) -> Result<(), E>,
    ) -> Result<(), E> {
        let start = self.bytes.len();
        self.bytes.push(0);
        write(&mut self.bytes).inspect_err(|_| self.bytes.truncate(start))?;
        match self.bytes.len() - start - 1 {
            length @ ..0x80 => self.bytes[start] = length as u8,
            length => self.widen(start, length),
        }
        self.count += 1;
        Ok(())
    }

    /// Puts a `length` of several bytes in place of the one at `start`.
    #[inline(never)]
    fn widen(&mut self, start: usize, length: usize) {
        let last = length.ilog2() / 7;
        let byte = |index| (length >> (7 * index)) as u8 & 0x7f | u8::from(index < last) << 7;
        self.bytes.splice(start..=start, (0..last + 1).map(byte));
    }

    /// Pushes `count` items, each of which is this `byte`, or else empty.
    #[inline(never)]
    pub(crate) fn push_repeated(&mut self, byte: Option<u8>, count: usize) {
        match byte {
            None => self.bytes.resize(self.bytes.len() + count, 0),
            Some(byte) => (self.bytes).extend(std::iter::repeat_n([1, byte], count).flatten()),
        }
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

    /// The next item, with those after it that have its length.
    #[inline]
    pub(crate) fn next_stretch(&mut self) -> Option<Stretch<'a>> {
        let all = self.rest;
        let length = self.next()?.len();
        let (mut rest, stride) = (self.rest, length + 1);
        let start = all.len() - rest.len() - stride;
        while length < 0x80
            && let Some(([header, ..], tail)) = rest.split_at_checked(stride)
            && *header == length as u8
        {
            rest = tail;
        }
        self.rest = rest;
        let bytes = &all[start..all.len() - rest.len()];
        let length = length as u32;
        Some(Stretch { bytes, length })
    }

    /// Goes to the end, and returns how many items it has passed.
    fn pass_all(&mut self) -> usize {
        let stretches = std::iter::from_fn(|| self.next_stretch());
        stretches.map(|it| it.iter().len()).sum()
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
        self.pass_all()
    }
}

/// Items of one length in a row. Finding the next takes an addition and waits for no load, so the
/// processor gets on with several at once.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Stretch<'a> {
    /// Each item, behind the last byte of its length.
    bytes: &'a [u8],
    length: u32,
}

impl<'a> Stretch<'a> {
    #[inline]
    pub fn iter(self) -> impl ExactSizeIterator<Item = &'a [u8]> {
        let items = self.bytes.chunks_exact(self.length as usize + 1);
        items.map(|item| &item[1..])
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

        let mut builder = RunBuilder::default();
        for (item, result) in items.iter().flat_map(|it| [(it, Err(())), (it, Ok(()))]) {
            let write = |out: &mut Vec<u8>| {
                out.extend(item);
                result
            };
            assert_eq!(builder.push_with(write), result);
        }
        assert!((builder.count(), builder.finish()) == (items.len(), run));
    }

    #[test]
    fn stretches_hold_what_iterating_finds_in_any_bytes() {
        let mut random = fastrand::Rng::with_seed(1);
        for _ in 0..10_000 {
            let bytes = std::iter::repeat_with(|| [0, 1, 1, 2, 2, 0x80, 0x81][random.usize(..7)]);
            let bytes: Vec<u8> = bytes.take(300).collect();
            let (mut one, mut other, mut seen) = (Items::new(&bytes), Items::new(&bytes), vec![]);
            while let Some(stretch) = one.next_stretch() {
                seen.extend(stretch.iter());
            }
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
