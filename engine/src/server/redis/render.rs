//! Turning the table's answers into Redis's replies.

use baton_client::{ClientError, Outcome};
use baton_table::redis::{Answer, List, ListBuf, MAX_ANSWER_BYTES};
use baton_table::{Reply, TableError};
use baton_tuning::ShardId;

use super::catalog::Command;
use super::errors::table_error;
use super::output::{ErrorReply, Handled, Output};
use super::shared::Shared;

/// A `SCAN` cursor has the shard above this many bits of the table's own cursor.
pub(super) const CURSOR_BITS: u32 = 48;

pub(super) const UNEXPECTED: &str = "ERR outcome unknown: the table's answer does not fit the command; \
    check that all nodes run the same version";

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
    Flushed,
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
        if let Some(error) = self.failure {
            target.watches.is_broken |= matches!(merge, Merge::Tokens(_));
            // Other shards may have done their part.
            let is_write = matches!(merge, Merge::Deleted | Merge::Flushed);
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
        Merge::Flushed => target.out.ok(),
        Merge::Values(sources) => {
            let answers = sources.iter().map(|&source| match &mut parts[source] {
                Answer::Many(answers) => answers.next(),
                _ => None,
            });
            values(answers.collect::<Option<Vec<_>>>()?.into_iter(), target.out);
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

#[inline]
pub(super) fn decode<'a>(
    answer: Result<&'a [u8], &ClientError>,
    command: Command,
) -> Result<Answer<'a>, ErrorReply> {
    match Answer::decode(answer.map_err(failure)?) {
        Ok(Answer::One(Reply::Error(error))) => Err(table_error(error, command)),
        Ok(answer) => Ok(answer),
        Err(_) => Err(UNEXPECTED.into()),
    }
}

/// `ERR` on purpose: clients retry by themselves on codes such as `TRYAGAIN`.
fn failure(error: &ClientError) -> ErrorReply {
    format!("ERR {error}").into()
}

#[inline]
pub(super) fn reply(
    answer: Answer<'_>,
    command: Command,
    shard: ShardId,
    target: &mut ReplyTarget<'_>,
) -> Handled {
    let (shards, out) = (target.shards(), &mut *target.out);
    match (answer, command) {
        (Answer::One(Reply::Done), _) => out.ok(),
        (Answer::One(Reply::Value(value)), _) => out.value(value),
        (Answer::One(Reply::Swapped(is_set)), Command::Setnx) => out.integer(is_set.into()),
        (Answer::One(Reply::Swapped(true)), _) => out.ok(),
        (Answer::One(Reply::Swapped(false)), _) => out.value(None),
        (Answer::One(Reply::Integer(0)), Command::Type) => out.status("none"),
        (Answer::One(Reply::Integer(_)), Command::Type) => out.status("string"),
        (Answer::One(Reply::Integer(millis @ 0..)), Command::Ttl | Command::Expiretime) => {
            out.integer(millis / 1000 + i64::from(millis % 1000 >= 500));
        }
        (Answer::One(Reply::Integer(number)), _) => out.integer(number),
        (Answer::Many(answers), _) => values(answers, out),
        (Answer::Keys { cursor, keys }, _) => {
            let next = scan_on(shard, cursor, shards);
            let next = next.map_or(0, |(shard, at)| u64::from(shard.get()) << CURSOR_BITS | at);
            out.array(2);
            out.bulk(itoa::Buffer::new().format(next));
            list(keys, out);
        }
        _ => return Err(UNEXPECTED.into()),
    }
    Ok(())
}

/// Where a scan of all shards goes on, after `shard` has answered with `cursor`.
pub(super) fn scan_on(shard: ShardId, cursor: u64, shards: u16) -> Option<(ShardId, u64)> {
    let shard = shard.get() + u16::from(cursor == 0);
    (shard < shards).then(|| (ShardId::new(shard), cursor))
}

pub(super) fn list(keys: List<'_>, out: &mut Output) {
    out.array(keys.clone().count());
    keys.for_each(|key| out.bulk(key));
}

fn values<'a>(answers: impl Iterator<Item = &'a [u8]> + Clone, out: &mut Output) {
    out.array(answers.clone().count());
    for answer in answers {
        match Reply::decode(answer) {
            Ok(Reply::Value(value)) => out.value(value),
            _ => out.error(UNEXPECTED),
        }
    }
}
