//! The table's commands, queries and replies.

use baton_core::{Context, Slot, StateMachine};
use baton_table::redis::{Answer, MAX_ANSWER_BYTES, Progress};
use baton_table::{Query, Reply, Table, TableError};

use crate::bounds::{in_memory, in_proportion};
use crate::input::{choices, join, parts};
use crate::samples::log::TIME;
use crate::{samples, state};

fn query(table: &Table, context: &Context, query: &[u8]) -> Vec<u8> {
    let mut reply = Vec::new();
    table.query(context, query, &mut reply);
    reply
}

fn apply(table: &mut Table, context: &Context, command: &[u8]) -> Vec<u8> {
    let mut reply = Vec::new();
    table.apply(context, command, &mut reply);
    reply
}

/// Each part is asked as a query and then applied as a command, some milliseconds after the last.
pub fn check_commands(input: &[u8]) {
    let ([step], rest) = choices(input);
    let (mut table, digest) = (Table::default(), Query::Digest.to_vec());
    for (command, slot) in parts(rest).zip(0..) {
        let time = TIME.as_millis() + slot * u64::from(step);
        let context = Context::new(Slot::new(slot), baton_core::Timestamp::from_millis(time));
        table.advance(&context);
        let before = query(&table, &context, &digest);
        let (answer, reply) = in_memory(4 * MAX_ANSWER_BYTES, || {
            let answer = query(&table, &context, command);
            (answer, apply(&mut table, &context, command))
        });
        assert!(
            is_reply(&answer) && is_reply(&reply),
            "{answer:?} {reply:?}"
        );
        let is_refused = |reply| matches!(Reply::decode(reply), Ok(Reply::Error(_)));
        let is_series = Progress::decode(&answer).is_ok();
        if !is_series && Reply::decode(&answer) != Ok(Reply::Error(TableError::NotAQuery)) {
            assert_eq!(answer, reply, "a read differs when it goes through the log");
        }
        if is_refused(&reply) {
            let after = query(&table, &context, &digest);
            assert_eq!(after, before, "a refused command has changed the table");
        }
    }
    state::check_table(table);
}

/// Whether it can be read to its innermost answer.
fn is_reply(bytes: &[u8]) -> bool {
    let mut unread = vec![bytes];
    while let Some(bytes) = unread.pop() {
        match (Answer::decode(bytes), Progress::decode(bytes)) {
            (Ok(Answer::Many(answers)), _) | (_, Ok(Progress { answers, .. })) => {
                unread.extend(answers);
            }
            (Ok(_), _) => {}
            (Err(_), Err(_)) => return false,
        }
    }
    true
}

pub fn command_seeds() -> Vec<Vec<u8>> {
    let commands = samples::table::commands();
    let after_a_write = |command| join(&[0], &[&commands[2], command]);
    let mut seeds = Vec::from_iter(commands.iter().map(after_a_write));
    seeds.push(join(&[1], &samples::table::operations()));
    seeds
}

/// No bytes are two kinds of reply, and a list is read to its very end.
pub fn check_reply(bytes: &[u8]) {
    in_memory(in_proportion(bytes), || is_reply(bytes));
    let (answer, progress) = (Answer::decode(bytes), Progress::decode(bytes));
    assert!(answer.is_err() || progress.is_err());
    if let Ok(Answer::Many(list) | Answer::Keys { keys: list, .. }) = answer {
        let read: usize = list.clone().map(|item| 4 + item.len()).sum();
        assert_eq!(read, list.encoded_len());
    }
}

pub fn reply_seeds() -> Vec<Vec<u8>> {
    let (mut table, context) = (Table::default(), Context::new(Slot::new(0), TIME));
    let commands = samples::table::commands();
    let reply = |command: &Vec<u8>| apply(&mut table, &context, command);
    commands.iter().map(reply).collect()
}
