//! What entries count for against the quota.
//!
//! Replies depend on these figures, so they are part of the log's format: changing one takes a new
//! feature level. They follow from the entries alone, and not from the shape of the trie or from
//! the allocator, which differ between replicas. They only estimate what those two take.

/// A place in a page, with its part of the places that are empty and of the nodes above.
pub(super) const PLACE_BYTES: u64 = 64;

/// The most that a key and its value come to if they need no more than their place.
pub(super) const INLINE_BYTES: u64 = 28;

/// The reference counts and hashes that lead a longer key and value.
const HEADER_BYTES: u64 = 32;

/// What a deadline adds, for its part of the expiry queue.
pub(super) const DEADLINE_BYTES: u64 = 64;

/// What an entry counts for beyond its place, if its key and value come to `len` bytes.
#[inline(always)]
pub(super) fn body_bytes(len: usize) -> u64 {
    if len as u64 <= INLINE_BYTES {
        return 0;
    }
    // Beside the allocation of such a body, the jump costs nothing.
    std::hint::cold_path();
    // An allocator has four sizes for each doubling, and pages that are never written take no memory.
    let body = HEADER_BYTES + len as u64;
    body.next_multiple_of(1 << (body.ilog2() - 2).clamp(4, 12))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_figures_are_those_of_level_2() {
        let lengths = [0, 28, 29, 32, 33, 110, 1034, 100_000, 1 << 20];
        let expected = [64, 64, 128, 128, 144, 224, 1344, 102_464, 1_052_736];
        assert_eq!(lengths.map(|len| PLACE_BYTES + body_bytes(len)), expected);
    }

    #[test]
    fn a_shorter_entry_never_counts_for_more() {
        assert!((0..1 << 21).map(body_bytes).is_sorted());
    }
}
