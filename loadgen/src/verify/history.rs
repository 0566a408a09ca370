//! What clients asked of one key, and what they were told.

use std::fmt;

use baton_engine::table::{Command, Query, Reply};
use baton_engine::{Client, ClientError, Outcome};
use serde::Serialize;

/// Clients from this number on are connections to Redis ports, and those below it are native.
pub(super) const FIRST_REDIS_CLIENT: u32 = 16;

/// An operation on a key. Values are stored as decimal text, so that they can be added to.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize)]
#[serde(rename_all = "snake_case")]
pub enum Request {
    /// A linearizable read.
    Read,
    Write(i64),
    /// Stores the second value if the key holds the first.
    CompareAndSet(Option<i64>, i64),
    /// Adds to the value. An absent key counts as 0.
    Add(i64),
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize)]
#[serde(rename_all = "snake_case")]
pub enum Answer {
    /// To a read.
    Value(Option<i64>),
    /// To a write.
    Done,
    /// To a compare-and-set.
    Swapped(bool),
    /// To an add.
    Sum(i64),
    /// Something that no request here should get.
    Strange(String),
}

/// How an operation ended. An error is taken at its word, so that a false one is caught.
#[derive(Clone, Debug, PartialEq, Eq, Serialize)]
#[serde(rename_all = "snake_case")]
pub enum Ending<A = Answer> {
    Acknowledged(A),
    /// It took effect, and its answer is lost.
    Applied,
    /// It never takes effect.
    NotApplied,
    /// It may take effect at any time after its call, or never.
    Unknown,
}

/// One operation, with its times in nanoseconds since the start of the run.
#[derive(Clone, Debug, PartialEq, Eq, Serialize)]
pub struct Record<R = Request, A = Answer> {
    /// Who called. The writes of one client take effect in the order of their calls.
    pub client: u32,
    /// No later than the call.
    pub called: i64,
    /// No earlier than the answer or the error.
    pub ended: i64,
    pub request: R,
    pub ending: Ending<A>,
    /// The client's error, for people.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub error: Option<String>,
}

/// Every operation on a key, which was absent before them.
#[derive(Clone, Debug)]
pub(crate) struct History<R = Request, A = Answer> {
    pub key: String,
    pub records: Vec<Record<R, A>>,
}

impl Request {
    pub(super) fn submit(self, client: &Client, key: &str) -> baton_engine::Reply {
        let key = key.as_bytes();
        let shard = client.shard_of(key);
        let write = |command: Command<'_>| client.write(shard, &command.to_vec());
        let text = |number: i64| number.to_string().into_bytes();
        match self {
            Self::Read => client.read(shard, &Query::Get { key }.to_vec()),
            Self::Write(value) => write(Command::Set {
                key,
                value: &text(value),
            }),
            Self::CompareAndSet(expected, value) => write(Command::CompareAndSet {
                key,
                expected: expected.map(text).as_deref(),
                value: &text(value),
            }),
            Self::Add(amount) => write(Command::Add { key, amount }),
        }
    }
}

impl Answer {
    fn decode(bytes: &[u8]) -> Option<Self> {
        Some(match Reply::decode(bytes).ok()? {
            Reply::Value(None) => Self::Value(None),
            Reply::Value(Some(text)) => Self::Value(Some(str::from_utf8(text).ok()?.parse().ok()?)),
            Reply::Done => Self::Done,
            Reply::Swapped(swapped) => Self::Swapped(swapped),
            Reply::Integer(sum) => Self::Sum(sum),
            _ => return None,
        })
    }
}

impl Ending {
    pub(super) fn of(result: &Result<Vec<u8>, ClientError>) -> Self {
        Self::read(result, |bytes| {
            let strange = || Answer::Strange(format!("{bytes:02x?}"));
            Self::Acknowledged(Answer::decode(bytes).unwrap_or_else(strange))
        })
    }
}

impl<A> Ending<A> {
    pub(crate) fn read(
        result: &Result<Vec<u8>, ClientError>,
        answered: impl FnOnce(&[u8]) -> Self,
    ) -> Self {
        match result.as_ref().map_err(ClientError::outcome) {
            Ok(bytes) => answered(bytes),
            Err(Outcome::Applied) => Self::Applied,
            Err(Outcome::NotApplied) => Self::NotApplied,
            Err(Outcome::Unknown) => Self::Unknown,
        }
    }
}

impl Record {
    /// The value that the client knows the key to have had.
    pub(super) fn seen(&self) -> Option<i64> {
        let Ending::Acknowledged(answer) = &self.ending else {
            return None;
        };
        match (self.request, answer) {
            (_, &Answer::Value(value)) => value,
            (_, &Answer::Sum(value))
            | (Request::Write(value), _)
            | (Request::CompareAndSet(_, value), Answer::Swapped(true)) => Some(value),
            _ => None,
        }
    }
}

impl<R: fmt::Debug, A: fmt::Debug> fmt::Display for Record<R, A> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match &self.ending {
            Ending::Acknowledged(answer) => write!(f, "{:?} → {answer:?}", self.request),
            ending => write!(f, "{:?} → {ending:?}", self.request),
        }
    }
}
