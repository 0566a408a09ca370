//! Turning one shard's answer into Redis's reply.

use super::catalog::Command;
use super::errors::{UNEXPECTED, table_error};
use super::output::{ErrorReply, Handled, Output};
use crate::codec::List;
use crate::reply::{Answer, Reply};

/// The answer in `bytes`, unless it is a refusal.
#[inline]
pub fn decode(bytes: &[u8], command: Command) -> Result<Answer<'_>, ErrorReply> {
    match Answer::decode(bytes) {
        Ok(Answer::One(Reply::Error(error))) => Err(table_error(error, command)),
        Ok(answer) => Ok(answer),
        Err(_) => Err(UNEXPECTED.into()),
    }
}

#[inline]
pub fn reply(answer: Answer<'_>, command: Command, out: &mut Output) -> Handled {
    use Command::*;
    match (answer, command) {
        // Only a node knows its subscribers, and puts their number here.
        (Answer::One(Reply::Done), Publish | Spublish) => out.integer(0),
        (Answer::One(Reply::Done), _) => out.ok(),
        (Answer::One(Reply::Value(None)), Rename | Renamenx) => {
            return Err("ERR no such key".into());
        }
        (Answer::One(Reply::Value(None)), Copy) => out.integer(0),
        (Answer::One(Reply::Value(value)), _) => out.value(value),
        (Answer::One(Reply::Swapped(is_set)), Setnx | Msetnx | Renamenx | Copy) => {
            out.integer(is_set.into())
        }
        (Answer::One(Reply::Swapped(true)), _) => out.ok(),
        (Answer::One(Reply::Swapped(false)), _) => out.value(None),
        (Answer::One(Reply::Integer(0)), Type) => out.status("none"),
        (Answer::One(Reply::Integer(_)), Type) => out.status("string"),
        (Answer::One(Reply::Integer(millis @ 0..)), Ttl | Expiretime) => {
            out.integer(millis / 1000 + i64::from(millis % 1000 >= 500));
        }
        (Answer::One(Reply::Integer(millis)), Time) => {
            out.array(2);
            out.bulk(itoa::Buffer::new().format(millis / 1000));
            out.bulk(itoa::Buffer::new().format(millis % 1000 * 1000));
        }
        (Answer::One(Reply::Integer(number)), _) => out.integer(number),
        (Answer::Many(answers), _) => values(answers, out),
        (Answer::Keys { cursor, keys }, _) => {
            out.array(2);
            out.bulk(itoa::Buffer::new().format(cursor));
            list(keys, out);
        }
        (Answer::Resp(reply), _) => out.raw(reply),
        _ => return Err(UNEXPECTED.into()),
    }
    Ok(())
}

pub fn list(keys: List<'_>, out: &mut Output) {
    out.array(keys.clone().count());
    keys.for_each(|key| out.bulk(key));
}

pub fn values<'a>(answers: impl Iterator<Item = &'a [u8]> + Clone, out: &mut Output) {
    out.array(answers.clone().count());
    for answer in answers {
        match Reply::decode(answer) {
            Ok(Reply::Value(value)) => out.value(value),
            _ => out.error(UNEXPECTED),
        }
    }
}
