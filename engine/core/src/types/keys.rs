//! Which shard a key belongs to.

use baton_tuning::ShardId;

/// How many hash slots Redis Cluster divides keys into.
const HASH_SLOTS: u16 = 16_384;

/// The shard, out of `shards`, that holds `key`.
///
/// Keys are spread by their Redis Cluster hash slot, so keys with the same
/// `{tag}` share a shard.
#[inline]
pub fn shard_of(key: &[u8], shards: u16) -> ShardId {
    if shards <= 1 {
        return ShardId::new(0);
    }
    let shard = u32::from(hash_slot(key)) * u32::from(shards) / u32::from(HASH_SLOTS);
    ShardId::new(shard as u16)
}

#[inline]
fn hash_slot(key: &[u8]) -> u16 {
    crc16(tag(key).unwrap_or(key)) % HASH_SLOTS
}

/// For each count of bytes that follow a byte, what that byte adds to the checksum.
static TERMS: [[u16; 256]; 8] = {
    const XMODEM_POLYNOMIAL: u16 = 0x1021;
    let (mut terms, mut byte) = ([[0; 256]; 8], 0);
    while byte < 256 {
        let (mut term, mut bit) = ((byte as u16) << 8, 0);
        while bit < 64 {
            term = (term << 1) ^ ((term >> 15) * XMODEM_POLYNOMIAL);
            terms[bit / 8][byte] = term;
            bit += 1;
        }
        byte += 1;
    }
    terms
};

/// It takes eight bytes at a step. The crates take a short key byte by byte, and each of those
/// steps waits for a load.
#[inline]
fn crc16(bytes: &[u8]) -> u16 {
    let (words, rest) = bytes.as_chunks();
    let crc = words.iter().fold(0, |crc, word| {
        let word = u64::from_be_bytes(*word) ^ (u64::from(crc) << 48);
        let terms = TERMS.iter().zip(word.to_le_bytes());
        terms.fold(0, |sum, (terms, byte)| sum ^ terms[usize::from(byte)])
    });
    rest.iter().fold(crc, |crc: u16, &byte| {
        (crc << 8) ^ TERMS[0][usize::from((crc >> 8) as u8 ^ byte)]
    })
}

/// What stands between the first `{` and the next `}`, unless that is nothing.
#[inline]
fn tag(key: &[u8]) -> Option<&[u8]> {
    // Unlike a search, this looks at many bytes at once.
    let has_brace = key.iter().fold(false, |has, &byte| has | (byte == b'{'));
    let key = has_brace.then_some(key)?;
    let after = &key[key.iter().position(|&byte| byte == b'{')? + 1..];
    let tag = &after[..after.iter().position(|&byte| byte == b'}')?];
    (!tag.is_empty()).then_some(tag)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn hash_slots_are_those_of_redis() {
        assert_eq!(hash_slot(b"123456789"), 0x31c3);
        assert_eq!(hash_slot(b"foo"), 12_182);
        assert_eq!(hash_slot(b"a{foo}b{c}"), 12_182);
        assert_eq!(tag(b"a{}{foo}"), None);
        assert_eq!(tag(b"a{{b}}"), Some(&b"{b"[..]));
    }

    #[test]
    fn the_checksum_is_xmodem_at_every_length() {
        let mut random = fastrand::Rng::with_seed(1);
        for length in (0..40).cycle().take(4000) {
            let key = Vec::from_iter((0..length).map(|_| random.u8(..)));
            assert_eq!(crc16(&key), crc16::State::<crc16::XMODEM>::calculate(&key));
        }
    }

    #[test]
    fn shards_take_even_ranges_of_slots() {
        assert_eq!(shard_of(b"foo", 1), ShardId::new(0));
        assert_eq!(shard_of(b"foo", 4), ShardId::new(2));
    }
}
