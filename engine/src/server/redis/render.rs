//! Turning the table's answers into Redis's replies.

use baton_table::redis::{Answer, List, ListBuf, MAX_ANSWER_BYTES};
use baton_table::{Reply, TableError};
use baton_tuning::ShardId;

use super::commands::{Command, Watches, invalid_expiry};
use super::output::{Output, Refusal};
use super::plan::{CURSOR_BITS, Merge, Plan, Step, keys_step, send};
use super::segment::Segment;
use crate::{ClientError, Outcome};

const UNEXPECTED: &str = "ERR outcome unknown: the table's answer does not fit the command; \
                          check that all nodes run the same version";

/// Where replies go.
pub(super) struct Canvas<'a> {
    pub out: &'a mut Output,
    pub watches: &'a mut Watches,
    pub shards: u16,
}

/// The parts of a reply that takes several answers.
#[derive(Default)]
pub(super) struct Gathered {
    parts: ListBuf,
    refusal: Option<Refusal>,
    failure: Option<ClientError>,
    /// Whether any part has, or may have, run.
    has_run: bool,
}

impl Plan {
    /// Writes the replies that are ready, until `limit` bytes are unsent.
    pub fn render(&mut self, canvas: &mut Canvas<'_>, limit: usize) {
        while canvas.out.len() < limit && self.render_step(canvas).is_some() {
            self.steps.pop_front();
        }
    }

    /// `None` if the step has to wait.
    #[inline]
    fn render_step(&mut self, canvas: &mut Canvas<'_>) -> Option<()> {
        let (segments, gathered) = (&mut self.segments, &mut self.gathered);
        let result = match self.steps.front_mut()? {
            Step::Literal(len) => {
                canvas.out.raw(&self.literals.bytes()[..*len]);
                self.literals.consume(*len);
                self.placed -= *len;
                Ok(())
            }
            Step::One(place, command) => {
                let segment = &mut segments[usize::from(*place)];
                let shard = segment.shard;
                let answer = decode(segment.take_answer()?, *command);
                answer.and_then(|answer| reply(answer, *command, shard, canvas))
            }
            Step::Part(place) => {
                gathered.add(segments[usize::from(*place)].take_answer()?);
                Ok(())
            }
            Step::Merge(merge) => std::mem::take(gathered).merge(merge, canvas),
            Step::Keys(place, pattern) => {
                let segment = &mut segments[usize::from(*place)];
                match gathered.add_keys(segment, canvas.shards).transpose()? {
                    Ok(KeysNext::Scan(shard, cursor)) => {
                        let op = keys_step(cursor, pattern);
                        *place = send(segments, shard, &op).expect("its like was sent before");
                        return None;
                    }
                    end => {
                        let keys = std::mem::take(gathered).parts;
                        end.map(|_| list(keys.as_list(), canvas.out))
                    }
                }
            }
            Step::Exec(place, transaction) => {
                let answer = decode(segments[usize::from(*place)].take_answer()?, Command::Exec);
                let (count, plan) = &mut **transaction;
                answer.and_then(|answer| plan.render_transaction(*count, answer, canvas))
            }
            Step::Speak(protocol) => {
                canvas.out.protocol = *protocol;
                Ok(())
            }
        };
        if let Err(refusal) = result {
            canvas.out.error(&refusal);
        }
        Some(())
    }

    fn render_transaction(
        &mut self,
        count: usize,
        answer: Answer<'_>,
        canvas: &mut Canvas<'_>,
    ) -> Result<(), Refusal> {
        match (answer, self.segments.first_mut()) {
            (Answer::Aborted, _) => {
                canvas.out.null_array();
                return Ok(());
            }
            (Answer::Many(_), None) => {}
            (Answer::Many(answers), Some(segment))
                if answers.clone().count() == segment.open_ops().count() =>
            {
                segment.give_answers(&answers);
            }
            _ => return Err(UNEXPECTED.into()),
        }
        canvas.out.array(count);
        self.render(canvas, usize::MAX);
        Ok(())
    }
}

enum KeysNext {
    Scan(ShardId, u64),
    End,
}

impl Gathered {
    pub fn size(&self) -> usize {
        self.parts.encoded_len()
    }

    fn add(&mut self, answer: Result<&[u8], &ClientError>) {
        self.has_run |= !answer.is_err_and(|error| error.outcome() == Outcome::NotApplied);
        match answer {
            Ok(bytes) if self.size() + bytes.len() > MAX_ANSWER_BYTES => {
                self.refusal = Some(refusal(TableError::ReplyTooLarge, Command::Mget));
            }
            Ok(bytes) => self.parts.push(bytes),
            Err(error) => self.failure = Some(error.clone()),
        }
    }

    /// `None` if the segment has no answer yet.
    fn add_keys(
        &mut self,
        segment: &mut Segment,
        shards: u16,
    ) -> Result<Option<KeysNext>, Refusal> {
        let shard = segment.shard;
        let Some(answer) = segment.take_answer() else {
            return Ok(None);
        };
        let Answer::Keys { cursor, keys } = decode(answer, Command::Keys)? else {
            return Err(UNEXPECTED.into());
        };
        if self.size() + keys.encoded_len() > MAX_ANSWER_BYTES {
            let limit = MAX_ANSWER_BYTES;
            return Err(
                format!("ERR reply is longer than the limit of {limit} bytes: use SCAN").into(),
            );
        }
        self.parts.append(&keys);
        segment.recycle();
        let next = scan_on(shard, cursor, shards);
        Ok(Some(next.map_or(KeysNext::End, |(shard, cursor)| {
            KeysNext::Scan(shard, cursor)
        })))
    }

    fn merge(self, merge: &Merge, canvas: &mut Canvas<'_>) -> Result<(), Refusal> {
        if let Some(error) = self.failure {
            canvas.watches.is_broken |= matches!(merge, Merge::Tokens(_));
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
        merge_parts(parts, merge, canvas).ok_or(UNEXPECTED.into())
    }
}

fn merge_parts(mut parts: Vec<Answer<'_>>, merge: &Merge, canvas: &mut Canvas<'_>) -> Option<()> {
    match merge {
        Merge::Count | Merge::Deleted => {
            let counts = parts.iter().map(|part| match part {
                Answer::One(Reply::Integer(count)) => Some(count),
                _ => None,
            });
            canvas.out.integer(counts.sum::<Option<i64>>()?);
        }
        Merge::Flushed => canvas.out.ok(),
        Merge::Values(sources) => {
            let answers = sources.iter().map(|&source| match &mut parts[source] {
                Answer::Many(answers) => answers.next(),
                _ => None,
            });
            values(answers.collect::<Option<Vec<_>>>()?.into_iter(), canvas.out);
        }
        Merge::Tokens(keys) => {
            for (key, part) in keys.as_list().zip(parts) {
                let Answer::Token(token) = part else {
                    return None;
                };
                canvas.watches.add(key, token);
            }
            canvas.out.ok();
        }
    }
    Some(())
}

#[inline]
fn decode<'a>(
    answer: Result<&'a [u8], &ClientError>,
    command: Command,
) -> Result<Answer<'a>, Refusal> {
    match Answer::decode(answer.map_err(failure)?) {
        Ok(Answer::One(Reply::Error(error))) => Err(refusal(error, command)),
        Ok(answer) => Ok(answer),
        Err(_) => Err(UNEXPECTED.into()),
    }
}

/// `ERR` on purpose: clients retry by themselves on codes such as `TRYAGAIN`.
fn failure(error: &ClientError) -> Refusal {
    format!("ERR {error}").into()
}

pub(super) fn refusal(error: TableError, command: Command) -> Refusal {
    match error {
        TableError::InvalidExpiry => invalid_expiry(command),
        _ => format!("ERR {error}").into(),
    }
}

#[inline]
fn reply(
    answer: Answer<'_>,
    command: Command,
    shard: ShardId,
    canvas: &mut Canvas<'_>,
) -> Result<(), Refusal> {
    let out = &mut *canvas.out;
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
            let next = scan_on(shard, cursor, canvas.shards);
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
fn scan_on(shard: ShardId, cursor: u64, shards: u16) -> Option<(ShardId, u64)> {
    let shard = shard.get() + u16::from(cursor == 0);
    (shard < shards).then(|| (ShardId::new(shard), cursor))
}

fn list(keys: List<'_>, out: &mut Output) {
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
