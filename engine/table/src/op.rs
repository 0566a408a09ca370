//! Everything that the table can do, for the Redis front end.
//!
//! Send [`Op::encode`]'s bytes as a command, or as a query if [`Op::is_read`],
//! and read the reply with [`Answer::decode`](crate::redis::Answer::decode). A read
//! also works as a command, which orders it among a pipeline's writes. All the
//! keys of one operation must be on the shard that it is sent to.
//!
//! Semantics are Redis 7's. Times are in milliseconds: seconds, and the errors
//! for bad syntax, are the front end's job.

use baton_core::{Context, Level, Version};
use baton_tuning::ShardId;

use crate::codec::List;
use crate::redis::output::Protocol;
use crate::store::scripts::{Digest, Retention};
use crate::store::stream::{Classes, Message};

/// The table's version that runs scripts. A build without Lua stays below it, and so keeps its
/// cluster there, or refuses one that has got there.
pub(crate) const SCRIPTING_VERSION: Version = Version(2);

/// The operations that a slot may hold. Each set includes those before it. Any other is malformed,
/// which is what the builds that lack it answer.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) enum OpSet {
    FirstLevel,
    SecondLevel,
    Scripting,
}

impl OpSet {
    #[inline]
    pub fn of(context: &Context) -> Self {
        if context.level() < Level::SECOND {
            Self::FirstLevel
        } else if context.version() < SCRIPTING_VERSION.0 {
            Self::SecondLevel
        } else {
            Self::Scripting
        }
    }
}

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
    /// `GETRANGE`: `Value`. Both ends are included, and a negative one counts from the back.
    GetRange { key: &'a [u8], start: i64, end: i64 },
    /// `RANDOMKEY`: a `Value` that is the first key from `cursor` on, or from the start.
    AnyKey { cursor: u64 },
    /// `LCS`: `Resp`.
    CommonSubsequence {
        keys: [&'a [u8]; 2],
        form: SubsequenceForm,
        protocol: Protocol,
    },
    /// `TIME`: the replicated time, as an `Integer`.
    Time,
    /// `SUBSCRIBE`: the number of the change stream's next event, as an `Integer`.
    NextEvent,
    /// `CONFIG GET notify-keyspace-events`: `Value`.
    GetNotifications,
    /// `SCRIPT EXISTS`: a `Value` with a byte, 0 or 1, for each digest.
    HasScripts { digests: List<'a> },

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
    /// `GETEX`: `Value`. If the key is there, a bad time gets `InvalidExpiry`, and none `NotAnInteger`.
    GetAndExpire {
        key: &'a [u8],
        expiry: Option<Expiry>,
    },
    /// `INCRBYFLOAT`: the sum as a `Value`, or `Resp`.
    AddFloat { key: &'a [u8], amount: &'a [u8] },
    /// `SETRANGE`: the new length as an `Integer`, or `ValueTooLarge`.
    SetRange {
        key: &'a [u8],
        offset: u64,
        patch: &'a [u8],
    },
    /// `MSETNX`: `Swapped`.
    SetManyIfAbsent { pairs: List<'a> },
    /// `RENAME`, `RENAMENX`: `Swapped`, or an absent `Value` if there is no such key.
    Rename(Transfer<'a>),
    /// `COPY`: as `Rename`.
    Copy(Transfer<'a>),
    /// `PUBLISH`, `SPUBLISH`: `Done`.
    Publish(Message<'a>),
    /// `CONFIG SET notify-keyspace-events`: `Done`.
    SetNotifications(Classes),
    /// `SCRIPT LOAD`: `Resp`.
    LoadScript {
        source: &'a [u8],
        retention: Retention,
    },
    /// `SCRIPT FLUSH`: `Done`.
    FlushScripts,
    /// `EVAL` and its kin: `Resp`. One that passes a limit changes nothing, and neither does
    /// the transaction that it is in.
    Eval(Eval<'a>),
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

/// A value and its deadline go from one key to another.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Transfer<'a> {
    pub from: &'a [u8],
    pub to: &'a [u8],
    pub may_replace: bool,
}

/// What `LCS` answers with.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum SubsequenceForm {
    Text,
    /// `LEN`.
    Length,
    /// `IDX`, with `MINMATCHLEN` and `WITHMATCHLEN`.
    Matches {
        least: u64,
        with_lengths: bool,
    },
}

/// One run of a script.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Eval<'a> {
    pub script: Script<'a>,
    pub may_write: bool,
    /// That of the reply.
    pub protocol: Protocol,
    pub placement: Placement,
    pub keys: List<'a>,
    pub args: List<'a>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Script<'a> {
    Source(&'a [u8]),
    Cached(Digest),
}

/// The shard that a command goes to, which the table does not know by itself.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Placement {
    pub shard: ShardId,
    pub shards: u16,
}

impl Placement {
    #[inline]
    pub fn holds(self, key: &[u8]) -> bool {
        baton_core::shard_of(key, self.shards) == self.shard
    }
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
            Self::SetWith { get: true, .. }
                | Self::Take { .. }
                | Self::Transaction { .. }
                | Self::GetAndExpire { .. }
                | Self::AddFloat { .. }
                | Self::LoadScript { .. }
                | Self::Eval(_)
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
                | Self::GetRange { .. }
                | Self::AnyKey { .. }
                | Self::CommonSubsequence { .. }
                | Self::Time
                | Self::NextEvent
                | Self::GetNotifications
                | Self::HasScripts { .. }
        )
    }
}
