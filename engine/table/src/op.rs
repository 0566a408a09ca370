//! Everything that the table can do, for the Redis front end.
//!
//! Send [`Op::encode`]'s bytes as a command, or as a query if [`Op::is_read`],
//! and read the reply with [`Answer::decode`](crate::redis::Answer::decode). A read
//! also works as a command, which orders it among a pipeline's writes. All the
//! keys of one operation must be on the shard that it is sent to.
//!
//! Semantics are Redis 7's. Times are in milliseconds: seconds, and the errors
//! for bad syntax, are the front end's job.

use crate::codec::List;

/// One atomic operation. Each variant names its Redis commands and its answer.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Op<'a> {
    /// `GET`: `Value`.
    Get { key: &'a [u8] },
    /// `MGET`: `Many`, with a `Value` for each key.
    GetMany { keys: List<'a> },
    /// `EXISTS`, `TYPE`: `Integer`, counting a repeated key each time.
    Exists { keys: List<'a> },
    /// `STRLEN`: `Integer`.
    ValueLen { key: &'a [u8] },
    /// `PTTL`: `Integer`; -1 with no deadline, -2 with no key. `TTL` rounds
    /// the others to `(millis + 500) / 1000`.
    TimeToLive { key: &'a [u8] },
    /// `PEXPIRETIME`: as `TimeToLive`, but since the Unix epoch.
    Deadline { key: &'a [u8] },
    /// `DBSIZE`: `Integer`. It never counts an expired key.
    Len,
    /// `Digest`.
    Digest,
    /// `SCAN`, and `KEYS` by repeating it: `Keys`.
    ///
    /// A cursor is below 2^48, starts at 0, and is valid on every replica for
    /// ever. A key present throughout is returned exactly once. A step looks at
    /// about `count` keys, and at fewer when that would hold up the shard.
    Scan {
        cursor: u64,
        count: u64,
        /// The `MATCH` glob, or `*`.
        pattern: &'a [u8],
    },
    /// `WATCH`: `Token`, valid on every replica.
    Watch { key: &'a [u8] },

    /// `SET` with no options: `Done`.
    Set { key: &'a [u8], value: &'a [u8] },
    /// `SET`, `SETNX`, `SETEX`, `PSETEX`, `GETSET`: `Swapped`, or with `get`
    /// the earlier `Value`, whether or not `condition` held.
    SetWith {
        key: &'a [u8],
        value: &'a [u8],
        condition: SetIf<'a>,
        expiry: Expiry,
        get: bool,
    },
    /// `MSET`, of keys and values in turn: `Done`.
    SetMany { pairs: List<'a> },
    /// `DEL` of one key: `Integer`.
    Delete { key: &'a [u8] },
    /// `DEL`, `UNLINK`: `Integer`.
    DeleteMany { keys: List<'a> },
    /// `DELEX IFEQ`: `Integer`.
    DeleteIfEqual { key: &'a [u8], expected: &'a [u8] },
    /// `GETDEL`: `Value`.
    Take { key: &'a [u8] },
    /// `INCRBY` and its kin: `Integer`, `NotAnInteger` or `Overflow`.
    Add { key: &'a [u8], amount: i64 },
    /// `APPEND`: the new length as an `Integer`, or `ValueTooLarge`.
    Append { key: &'a [u8], suffix: &'a [u8] },
    /// The `EXPIRE` family: `Integer`, or `InvalidExpiry` on overflow. A time
    /// that is not in the future deletes the key.
    Expire {
        key: &'a [u8],
        when: When,
        condition: ExpireIf,
    },
    /// `PERSIST`: `Integer`.
    Persist { key: &'a [u8] },
    /// `FLUSHDB`, `FLUSHALL`: `Done`.
    Flush,
    /// `EXEC`: `Many`, with each operation's answer, or `Aborted`.
    ///
    /// It aborts if a watched key was written, deleted, flushed or has expired
    /// since its token was taken. A key that was absent then and is absent now
    /// may also abort it falsely: once in 4,096 times for each other key both
    /// written and removed in between, and on any write followed by a flush.
    ///
    /// An operation that fails does not undo the others, but one that is
    /// malformed or oversized refuses the whole, and so does the quota. Once the
    /// answer is full, an operation that returns a value is refused with
    /// `ReplyTooLarge`.
    Transaction {
        /// Keys and their tokens, in turn.
        watches: List<'a>,
        /// Encoded operations, none of them a transaction.
        ops: List<'a>,
    },
}

/// When [`Op::SetWith`] writes.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum SetIf<'a> {
    Always,
    /// `NX`.
    Absent,
    /// `XX`.
    Present,
    /// `IFEQ`.
    Equal(&'a [u8]),
}

/// The deadline that [`Op::SetWith`] leaves on its key.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Expiry {
    Never,
    /// `KEEPTTL`.
    Keep,
    /// A number that is not positive, or that overflows, gets `InvalidExpiry`.
    Set(When),
}

/// A deadline, in milliseconds.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum When {
    /// From the replicated time of the slot that applies it.
    In(i64),
    /// From the Unix epoch.
    At(i64),
}

/// When [`Op::Expire`] takes effect. No deadline counts as the latest of all.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum ExpireIf {
    Always = 0,
    /// `NX`.
    NoDeadline = 1,
    /// `XX`.
    HasDeadline = 2,
    /// `GT`, with or without `XX`.
    Later = 3,
    /// `LT`.
    Earlier = 4,
    /// `XX LT`.
    HasDeadlineAndEarlier = 5,
}

impl<'a> Op<'a> {
    pub(crate) fn compare_and_set(
        key: &'a [u8],
        expected: Option<&'a [u8]>,
        value: &'a [u8],
    ) -> Self {
        Self::SetWith {
            key,
            value,
            condition: expected.map_or(SetIf::Absent, SetIf::Equal),
            expiry: Expiry::Never,
            get: false,
        }
    }

    /// Whether it is a write whose answer always fits [`Series::SMALL_BYTES`](crate::series::Series::SMALL_BYTES).
    #[inline]
    pub fn has_small_answer(&self) -> bool {
        let returns_values = matches!(
            self,
            Self::SetWith { get: true, .. } | Self::Take { .. } | Self::Transaction { .. }
        );
        !returns_values && !self.is_read()
    }

    /// Whether it may be sent as a query.
    #[inline]
    pub fn is_read(&self) -> bool {
        matches!(
            self,
            Self::Get { .. }
                | Self::GetMany { .. }
                | Self::Exists { .. }
                | Self::ValueLen { .. }
                | Self::TimeToLive { .. }
                | Self::Deadline { .. }
                | Self::Len
                | Self::Digest
                | Self::Scan { .. }
                | Self::Watch { .. }
        )
    }
}
