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
    crc16::State::<crc16::XMODEM>::calculate(tag(key).unwrap_or(key)) % HASH_SLOTS
}

/// What stands between the first `{` and the next `}`, unless that is nothing.
#[inline]
fn tag(key: &[u8]) -> Option<&[u8]> {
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
    fn shards_take_even_ranges_of_slots() {
        assert_eq!(shard_of(b"foo", 1), ShardId::new(0));
        assert_eq!(shard_of(b"foo", 4), ShardId::new(2));
    }
}
