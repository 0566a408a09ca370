//! Copying and comparing a few bytes, as two pieces that may overlap. A call to `memcpy` or
//! `memcmp` would cost as much as the rest of a set.

/// The longest that these take.
pub(super) const MOST_BYTES: usize = 32;

/// Runs `$two::<N>`, with the largest `N` that `$len` bytes hold.
macro_rules! by_length {
    ($len:expr, $two:ident($($argument:expr),*), $empty:expr) => {
        match $len {
            16.. => $two::<16>($($argument),*),
            8.. => $two::<8>($($argument),*),
            4.. => $two::<4>($($argument),*),
            2.. => $two::<2>($($argument),*),
            1 => $two::<1>($($argument),*),
            0 => $empty,
        }
    };
}

#[inline(always)]
pub(super) fn copy(to: &mut [u8], from: &[u8]) {
    #[inline(always)]
    fn ends<const N: usize>(to: &mut [u8], from: &[u8]) {
        let last = from.len() - N;
        to[..N].copy_from_slice(&from[..N]);
        to[last..last + N].copy_from_slice(&from[last..]);
    }
    debug_assert!(to.len() == from.len() && from.len() <= MOST_BYTES);
    by_length!(from.len(), ends(to, from), ())
}

#[inline(always)]
pub(super) fn are_equal(one: &[u8], other: &[u8]) -> bool {
    #[inline(always)]
    fn ends<const N: usize>(one: &[u8], other: &[u8]) -> bool {
        one.first_chunk::<N>() == other.first_chunk() && one.last_chunk::<N>() == other.last_chunk()
    }
    if one.len() != other.len() || one.len() > MOST_BYTES {
        return one == other;
    }
    by_length!(one.len(), ends(one, other), true)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn every_byte_counts_at_every_length() {
        for len in 0..=MOST_BYTES {
            let (from, mut to) = (Vec::from_iter(1..=len as u8), vec![0; len]);
            copy(&mut to, &from);
            assert!(to == from && are_equal(&to, &from));
            assert!(!are_equal(&[&to[..], &[0]].concat(), &from));
            for at in 0..len {
                to[at] ^= 0x80;
                assert!(!are_equal(&to, &from), "byte {at} of {len}");
                to[at] ^= 0x80;
            }
        }
    }
}
