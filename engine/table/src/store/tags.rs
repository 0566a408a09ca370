//! The header of a leaf: how many entries it has, and a byte of each one's hash.

use wide::u8x16;

use super::entry::KeyHash;

/// A larger page takes longer to copy; a smaller one makes the trie larger.
/// This one just fits an allocation of 896 bytes. At 1 KiB, the headers of all
/// pages would compete for a sixteenth of each cache.
pub(super) const CAPACITY: usize = 21;

/// A leaf keeps this beside its `Arc`'s count, so a lookup reads one cache
/// line and then, as a rule, only the entry that it wants.
#[derive(Clone, Copy, Default)]
#[repr(C)]
pub(super) struct Tags {
    len: usize,
    tags: [u8; CAPACITY.next_multiple_of(8)],
}

impl Tags {
    #[inline]
    pub fn len(&self) -> usize {
        self.len
    }

    #[inline]
    pub fn is_full(&self) -> bool {
        self.len == CAPACITY
    }

    /// The first place with this hash's tag that `is_wanted` accepts.
    #[inline(always)]
    pub fn find(&self, hash: KeyHash, is_wanted: impl Fn(usize) -> bool) -> Option<usize> {
        let mut candidates = self.tagged(hash) & ((1 << self.len) - 1);
        while candidates != 0 {
            let place = candidates.trailing_zeros() as usize;
            if is_wanted(place) {
                return Some(place);
            }
            candidates &= candidates - 1;
        }
        None
    }

    /// The place that a write of `hash` is likely to change, which may be the next free one.
    #[inline]
    pub fn likely(&self, hash: KeyHash) -> usize {
        (self.tagged(hash) | 1 << self.len).trailing_zeros() as usize
    }

    /// A bit for each place that has this hash's tag, by two comparisons that overlap.
    #[inline]
    fn tagged(&self, hash: KeyHash) -> u64 {
        let equal = |tags: Option<&[u8; 16]>| {
            let tags = u8x16::from_array(*tags.expect("there are more than 16"));
            u64::from(tags.simd_eq(u8x16::splat(tag(hash))).to_bitmask())
        };
        equal(self.tags.first_chunk()) | equal(self.tags.last_chunk()) << (self.tags.len() - 16)
    }

    /// Takes the next place, of which there must be one, and returns it.
    #[inline]
    pub fn push(&mut self, hash: KeyHash) -> usize {
        self.tags[self.len] = tag(hash);
        self.len += 1;
        self.len - 1
    }

    /// Fills `place` from the last one, and returns which that was.
    pub fn swap_remove(&mut self, place: usize) -> usize {
        self.len -= 1;
        self.tags[place] = self.tags[self.len];
        self.len
    }
}

#[inline]
fn tag(hash: KeyHash) -> u8 {
    hash.low_bits() as u8
}
