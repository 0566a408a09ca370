//! What a native client asks of the table.

use crate::op::Op;

/// A change to the table. Send it to the shard of its [`key`](Self::key).
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Command<'a> {
    /// Stores a value, with no deadline. Answered by [`Done`](super::Reply::Done).
    Set {
        /// The key to write.
        key: &'a [u8],
        /// Its new value.
        value: &'a [u8],
    },
    /// Removes a key. Answered by [`Integer`](super::Reply::Integer): 1 if it
    /// was there, 0 if not.
    Delete {
        /// The key to remove.
        key: &'a [u8],
    },
    /// Does as [`Set`](Self::Set) if the key holds what is expected. Answered
    /// by [`Swapped`](super::Reply::Swapped).
    CompareAndSet {
        /// The key to write.
        key: &'a [u8],
        /// The value that it must have, or `None` if it must be absent.
        expected: Option<&'a [u8]>,
        /// Its new value.
        value: &'a [u8],
    },
    /// Adds to a value that is a decimal integer, and keeps its deadline.
    /// Answered by the sum, as an [`Integer`](super::Reply::Integer).
    Add {
        /// The key to change. An absent one counts as 0.
        key: &'a [u8],
        /// What to add.
        amount: i64,
    },
}

impl<'a> Command<'a> {
    /// The key that the command changes.
    #[inline]
    pub fn key(&self) -> &'a [u8] {
        match *self {
            Self::Set { key, .. }
            | Self::Delete { key }
            | Self::CompareAndSet { key, .. }
            | Self::Add { key, .. } => key,
        }
    }

    /// Appends the command's bytes to `out`.
    #[inline]
    pub fn encode(&self, out: &mut Vec<u8>) {
        let op = match *self {
            Self::Set { key, value } => Op::Set { key, value },
            Self::Delete { key } => Op::Delete { key },
            Self::CompareAndSet {
                key,
                expected,
                value,
            } => Op::compare_and_set(key, expected, value),
            Self::Add { key, amount } => Op::Add { key, amount },
        };
        op.encode(out);
    }

    /// The command's bytes.
    pub fn to_vec(&self) -> Vec<u8> {
        let mut out = Vec::new();
        self.encode(&mut out);
        out
    }
}

/// A read of one shard's table.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Query<'a> {
    /// Reads a key. Answered by [`Value`](super::Reply::Value).
    Get {
        /// The key to read.
        key: &'a [u8],
    },
    /// Counts the keys. Answered by [`Integer`](super::Reply::Integer).
    Len,
    /// Hashes all keys, values and deadlines, whatever order they were written
    /// in, to check that replicas agree. It takes no longer on a large table,
    /// and is not cryptographic. Answered by [`Digest`](super::Reply::Digest).
    Digest,
}

impl Query<'_> {
    /// Appends the query's bytes to `out`.
    #[inline]
    pub fn encode(&self, out: &mut Vec<u8>) {
        let op = match *self {
            Self::Get { key } => Op::Get { key },
            Self::Len => Op::Len,
            Self::Digest => Op::Digest,
        };
        op.encode(out);
    }

    /// The query's bytes.
    pub fn to_vec(&self) -> Vec<u8> {
        let mut out = Vec::new();
        self.encode(&mut out);
        out
    }
}
