//! Turning the answers of several shards into one reply.

use baton_client::{ClientError, Outcome};
use baton_core::EventNumber;
use baton_table::redis::catalog::Command;
use baton_table::redis::errors::{UNEXPECTED, table_error};
use baton_table::redis::output::{ErrorReply, Handled, Output};
use baton_table::redis::parse::CURSOR_BITS;
use baton_table::redis::{Answer, ListBuf, MAX_ANSWER_BYTES, render};
use baton_table::{Reply, TableError};
use baton_tuning::ShardId;

use super::pubsub::{Kind, Subscriptions};
use super::shared::Shared;

/// The keys that a connection watches.
#[derive(Default)]
pub(super) struct Watches {
    /// Keys and their tokens, in turn.
    pub pairs: ListBuf,
    /// A `WATCH` has failed, so nothing can vouch for its keys.
    pub is_broken: bool,
}

impl Watches {
    pub fn add(&mut self, key: &[u8], token: &[u8]) {
        self.pairs.push(key);
        self.pairs.push(token);
    }

    pub fn size(&self) -> usize {
        self.pairs.encoded_len()
    }
}

/// Where replies go.
pub(super) struct ReplyTarget<'a> {
    pub out: &'a mut Output,
    pub watches: &'a mut Watches,
    pub subscriptions: &'a mut Subscriptions,
    pub shared: &'a Shared,
}

impl ReplyTarget<'_> {
    pub fn shards(&self) -> u16 {
        self.shared.cluster.shards
    }
}

/// How the gathered answers become one reply.
pub(super) enum Merge {
    /// Counts that changed nothing.
    Count,
    /// Counts of deleted keys.
    Deleted,
    /// Writes to every shard, each of which is done.
    Done,
    /// Each part is the reply to `SCRIPT LOAD`.
    Loaded,
    /// Each part has a flag for each script.
    Known,
    /// Each part is a key or none, and the first key counts.
    AnyKey,
    /// Each part is where a shard's change stream stands, for a subscription to these names.
    Subscribed(Kind, ListBuf),
    /// The part is the value of the last of these settings, which is left out if it cannot be had.
    Settings(Vec<(&'static str, String)>),
    /// For each key, which part has its value.
    Values(Vec<usize>),
    /// Each part is the token for one of these keys.
    Tokens(ListBuf),
}

/// The parts of a reply that takes several answers.
#[derive(Default)]
pub(super) struct Gathered {
    pub parts: ListBuf,
    refusal: Option<ErrorReply>,
    failure: Option<ClientError>,
    /// Whether any part has, or may have, run.
    has_run: bool,
}

impl Gathered {
    pub fn size(&self) -> usize {
        self.parts.encoded_len()
    }

    pub fn add(&mut self, answer: Result<&[u8], &ClientError>) {
        self.has_run |= !answer.is_err_and(|error| error.outcome() == Outcome::NotApplied);
        match answer {
            Ok(bytes) if self.size() + bytes.len() > MAX_ANSWER_BYTES => {
                self.refusal = Some(table_error(TableError::ReplyTooLarge, Command::Mget));
            }
            Ok(bytes) => self.parts.push(bytes),
            Err(error) => self.failure = Some(error.clone()),
        }
    }

    /// Adds a step of the scan behind `KEYS`, and returns its cursor.
    pub fn add_keys(&mut self, answer: Result<&[u8], &ClientError>) -> Result<u64, ErrorReply> {
        let Answer::Keys { cursor, keys } = decode(answer, Command::Keys)? else {
            return Err(UNEXPECTED.into());
        };
        if self.size() + keys.encoded_len() > MAX_ANSWER_BYTES {
            let text = format!("ERR reply is longer than the limit of {MAX_ANSWER_BYTES} bytes");
            return Err((text + ": use SCAN").into());
        }
        self.parts.append(&keys);
        Ok(cursor)
    }

    pub fn merge(self, merge: &Merge, target: &mut ReplyTarget<'_>) -> Handled {
        if let Merge::Settings(settings) = merge {
            let last = self
                .parts
                .as_list()
                .next()
                .and_then(|it| Reply::decode(it).ok());
            put_settings(settings, last, target.out);
            return Ok(());
        }
        if let Some(error) = self.failure {
            target.watches.is_broken |= matches!(merge, Merge::Tokens(_));
            // Other shards may have done their part.
            let is_write = matches!(merge, Merge::Deleted | Merge::Done | Merge::Loaded);
            return Err(failure(&error.with_outcome(if is_write && self.has_run {
                Outcome::Unknown
            } else {
                Outcome::NotApplied
            })));
        }
        self.refusal.map_or(Ok(()), Err)?;
        let parts = (self.parts.as_list()).map(|bytes| decode(Ok(bytes), Command::Mget));
        let parts = parts.collect::<Result<Vec<_>, _>>()?;
        merge_parts(parts, merge, target).ok_or(UNEXPECTED.into())
    }
}

fn merge_parts(
    mut parts: Vec<Answer<'_>>,
    merge: &Merge,
    target: &mut ReplyTarget<'_>,
) -> Option<()> {
    match merge {
        Merge::Count | Merge::Deleted => {
            let counts = parts.iter().map(|part| match part {
                Answer::One(Reply::Integer(count)) => Some(count),
                _ => None,
            });
            target.out.integer(counts.sum::<Option<i64>>()?);
        }
        Merge::Done => target.out.ok(),
        Merge::Loaded => {
            let replies = parts.iter().map(|part| match part {
                Answer::Resp(reply) => Some(*reply),
                _ => None,
            });
            let replies = replies.collect::<Option<Vec<_>>>()?;
            let error = replies.iter().find(|it| it.starts_with(b"-"));
            target.out.raw(error.or(replies.first())?);
        }
        Merge::Known => {
            let flags = Vec::from_iter(parts.iter().filter_map(value_of));
            let count = flags.first()?.len();
            target.out.array(count);
            for script in 0..count {
                let is_known = flags.iter().all(|it| it.get(script) == Some(&1));
                target.out.integer(is_known.into());
            }
        }
        Merge::AnyKey => target.out.value(parts.iter().find_map(value_of)),
        Merge::Subscribed(kind, names) => {
            let starts = parts.iter().map(|part| match part {
                Answer::One(Reply::Integer(next)) => Some(EventNumber(*next as u64)),
                _ => None,
            });
            let starts = starts.collect::<Option<_>>()?;
            (target.subscriptions).add(*kind, names.as_list(), starts, target.out);
        }
        Merge::Settings(_) => unreachable!("they need no answer"),
        Merge::Values(sources) => {
            let answers = sources.iter().map(|&source| match &mut parts[source] {
                Answer::Many(answers) => answers.next(),
                _ => None,
            });
            render::values(answers.collect::<Option<Vec<_>>>()?.into_iter(), target.out);
        }
        Merge::Tokens(keys) => {
            for (key, part) in keys.as_list().zip(parts) {
                let Answer::Token(token) = part else {
                    return None;
                };
                target.watches.add(key, token);
            }
            target.out.ok();
        }
    }
    Some(())
}

fn value_of<'a>(answer: &Answer<'a>) -> Option<&'a [u8]> {
    match answer {
        Answer::One(Reply::Value(value)) => *value,
        _ => None,
    }
}

/// `last` is the value of the last setting.
fn put_settings(settings: &[(&str, String)], last: Option<Reply<'_>>, out: &mut Output) {
    let ((last_name, _), others) = settings.split_last().expect("the last was asked for");
    let mut pairs = Vec::from_iter(others.iter().map(|(name, value)| (name, value.as_bytes())));
    if let Some(Reply::Value(Some(value))) = last {
        pairs.push((last_name, value));
    }
    out.map(pairs.len());
    for (name, value) in pairs {
        out.bulk(name);
        out.bulk(value);
    }
}

#[inline]
pub(super) fn decode<'a>(
    answer: Result<&'a [u8], &ClientError>,
    command: Command,
) -> Result<Answer<'a>, ErrorReply> {
    render::decode(answer.map_err(failure)?, command)
}

/// `ERR` on purpose: clients retry by themselves on codes such as `TRYAGAIN`.
fn failure(error: &ClientError) -> ErrorReply {
    format!("ERR {error}").into()
}

/// A client's cursor has the shard above the table's own.
#[inline]
pub(super) fn reply(
    mut answer: Answer<'_>,
    command: Command,
    shard: ShardId,
    target: &mut ReplyTarget<'_>,
) -> Handled {
    if let Answer::Keys { cursor, .. } = &mut answer {
        let next = scan_on(shard, *cursor, target.shards());
        *cursor = next.map_or(0, |(shard, at)| u64::from(shard.get()) << CURSOR_BITS | at);
    }
    render::reply(answer, command, target.out)
}

/// Where a scan of all shards goes on, after `shard` has answered with `cursor`.
pub(super) fn scan_on(shard: ShardId, cursor: u64, shards: u16) -> Option<(ShardId, u64)> {
    let shard = shard.get() + u16::from(cursor == 0);
    (shard < shards).then(|| (ShardId::new(shard), cursor))
}
