//! The table's limits, and its reasons to refuse.

/// The longest key.
pub const MAX_KEY_BYTES: usize = 64 << 10;

/// The longest value.
pub const MAX_VALUE_BYTES: usize = 1 << 20;

/// The longest pattern of a scan. Matching takes up to its length times the key's.
pub(crate) const MAX_PATTERN_BYTES: usize = 1 << 10;

/// The most that the values in one answer may come to.
pub const MAX_ANSWER_BYTES: usize = baton_core::protocol::MAX_REPLY_BYTES / 2;

/// Why the table refused a command or a query. The command changed nothing.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
pub enum TableError {
    /// The bytes are not a command or a query.
    #[error("not a table command or query: encode it with `Command` or `Query`")]
    Malformed = 0,
    /// A command was sent as a query.
    #[error("a query cannot change the table: send it as a command")]
    NotAQuery = 1,
    /// A key is longer than [`MAX_KEY_BYTES`].
    #[error("key is longer than the limit of {MAX_KEY_BYTES} bytes")]
    KeyTooLarge = 2,
    /// A value is, or would become, longer than [`MAX_VALUE_BYTES`].
    #[error("value is longer than the limit of {MAX_VALUE_BYTES} bytes")]
    ValueTooLarge = 3,
    /// The value to add to is not a decimal 64-bit integer.
    #[error("value is not an integer or out of range")]
    NotAnInteger = 4,
    /// The sum does not fit in 64 bits.
    #[error("increment or decrement would overflow")]
    Overflow = 5,
    /// An expiry time is out of range.
    #[error("invalid expire time")]
    InvalidExpiry = 6,
    /// A scan's pattern is too long.
    #[error("pattern is longer than the limit of {MAX_PATTERN_BYTES} bytes")]
    PatternTooLarge = 7,
    /// The values asked for come to too much for one reply.
    #[error("reply is longer than the limit of {MAX_ANSWER_BYTES} bytes: read fewer keys at once")]
    ReplyTooLarge = 8,
    /// The write would grow its shard's table past its share of `limits.table_bytes`. A client of
    /// the first release gets [`ValueTooLarge`](Self::ValueTooLarge) instead.
    #[error(
        "OOM the write would grow the table past this shard's share of `limits.table_bytes`: \
         delete keys, or raise the quota"
    )]
    OverQuota = 9,
}

impl TableError {
    pub(crate) fn from_code(code: u8) -> Option<Self> {
        let all = [
            Self::Malformed,
            Self::NotAQuery,
            Self::KeyTooLarge,
            Self::ValueTooLarge,
            Self::NotAnInteger,
            Self::Overflow,
            Self::InvalidExpiry,
            Self::PatternTooLarge,
            Self::ReplyTooLarge,
            Self::OverQuota,
        ];
        all.into_iter().find(|error| *error as u8 == code)
    }
}
