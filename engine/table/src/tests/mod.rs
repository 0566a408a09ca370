//! A harness that drives the table as a replica does.

mod commands;
mod freezing;
mod input;
mod model;
mod quota;
mod random;
#[cfg(feature = "scripts")]
mod scripts;
mod semantics;
mod series;
mod stream;
mod structure;

use std::time::Duration;

use baton_core::{Quota, Slot, Snapshot};

use super::*;
use crate::redis::*;

const START: i64 = 1_000_000;

struct Harness {
    table: Table,
    now: Timestamp,
    quota: Quota,
    slot: Slot,
    level: Level,
    answer: Vec<u8>,
}

impl Harness {
    fn new() -> Self {
        let now = Timestamp::from_millis(START as u64);
        Self {
            table: Table::default(),
            now,
            quota: Quota::UNLIMITED,
            slot: Slot::new(0),
            level: Level::LATEST,
            answer: Vec::new(),
        }
    }

    fn context(&self) -> Context {
        (Context::new(self.slot, self.now).with_quota(self.quota))
            .at(self.level, Table::TABLE_VERSION)
    }

    fn apply(&mut self, command: &[u8]) -> &[u8] {
        self.answer.clear();
        self.table.apply(&self.context(), command, &mut self.answer);
        &self.answer
    }

    fn query(&mut self, query: &[u8]) -> &[u8] {
        self.answer.clear();
        self.table.query(&self.context(), query, &mut self.answer);
        &self.answer
    }

    fn answer(&mut self, op: Op<'_>) -> Answer<'_> {
        let run = if op.is_read() {
            Self::query
        } else {
            Self::apply
        };
        Answer::decode(run(self, &op.to_vec())).unwrap()
    }

    fn run(&mut self, op: Op<'_>) -> Reply<'_> {
        match self.answer(op) {
            Answer::One(reply) => reply,
            other => panic!("expected one reply, and got {other:?}"),
        }
    }

    /// Runs a Redis command, and gives its reply with spaces for the ends of lines.
    fn redis(&mut self, text: &str) -> String {
        let (command, op) = op_of(text);
        let mut out = output::Output::default();
        let answer = render::decode(self.apply(&op), command);
        if let Err(refusal) = answer.and_then(|it| render::reply(it, command, &mut out)) {
            out.error(&refusal);
        }
        String::from_utf8_lossy(out.bytes())
            .replace("\r\n", " ")
            .trim_end()
            .to_owned()
    }

    #[track_caller]
    fn check(&mut self, cases: &[(&str, &str)]) {
        for (command, reply) in cases {
            assert_eq!(self.redis(command), *reply, "{command}");
        }
    }

    /// Ends a slot, and gives each of its events as its channel and its payload.
    fn events(&mut self) -> Vec<String> {
        let mut events = Vec::new();
        self.table.take_table_events(&mut |event| {
            let Message {
                channel, payload, ..
            } = Message::decode(event).unwrap();
            events.push(format!(
                "{} {}",
                channel.escape_ascii(),
                payload.escape_ascii()
            ));
        });
        self.slot = self.slot.next();
        events
    }

    fn set(&mut self, key: &[u8], value: &[u8]) {
        assert_eq!(self.run(Op::Set { key, value }), Reply::Done);
    }

    fn set_for(&mut self, key: &[u8], millis: i64) {
        assert_eq!(
            self.run(set_until(key, When::In(millis))),
            Reply::Swapped(true)
        );
    }

    fn digest(&mut self) -> Vec<u8> {
        self.query(&Query::Digest.to_vec()).to_vec()
    }

    fn watch(&mut self, key: &[u8]) -> ListBuf {
        match self.answer(Op::Watch { key }) {
            Answer::Token(token) => [key, token].into_iter().collect(),
            other => panic!("expected a token, and got {other:?}"),
        }
    }

    fn commits(&mut self, watches: &ListBuf) -> bool {
        let (watches, ops) = (watches.as_list(), List::default());
        self.answer(Op::Transaction { watches, ops }) != Answer::Aborted
    }

    fn scan(&mut self, cursor: u64, count: u64, pattern: &[u8]) -> (u64, Vec<Vec<u8>>) {
        match self.answer(Op::Scan {
            cursor,
            count,
            pattern,
        }) {
            Answer::Keys { cursor, keys } => (cursor, keys.map(<[u8]>::to_vec).collect()),
            other => panic!("expected keys, and got {other:?}"),
        }
    }

    /// Every key that matches, sorted.
    fn keys(&mut self, pattern: &[u8]) -> Vec<Vec<u8>> {
        let (mut cursor, mut all) = self.scan(0, 50, pattern);
        while cursor != 0 {
            let (next, keys) = self.scan(cursor, 50, pattern);
            all.extend(keys);
            cursor = next;
        }
        all.sort();
        all
    }

    /// Lets time pass without a slot.
    fn wait(&mut self, millis: u64) {
        self.now = self.now + Duration::from_millis(millis);
    }

    /// Starts a slot, and returns whether a deadline was due.
    fn tick(&mut self) -> bool {
        let is_due = self.table.next_deadline().is_some_and(|at| at <= self.now);
        if is_due {
            self.table.advance(&self.context());
        }
        is_due
    }

    fn restored_from(&self, snapshot: TableSnapshot) -> Self {
        let table = Table::restore(&mut bytes_of(snapshot).as_slice()).unwrap();
        Self {
            table,
            answer: Vec::new(),
            ..*self
        }
    }

    fn restored(&self) -> Self {
        self.restored_from(self.table.snapshot())
    }
}

/// The operation of a Redis command whose words are parted by spaces.
fn op_of(text: &str) -> (catalog::Command, Vec<u8>) {
    let start = |word: &str| (word.as_ptr().addr() - text.as_ptr().addr()) as u32;
    let spans = Vec::from_iter(
        text.split(' ')
            .map(|it| start(it)..start(it) + it.len() as u32),
    );
    let args = args::Args {
        bytes: text.as_bytes(),
        spans: &spans,
    };
    let command = catalog::Command::find(args.at(0)).unwrap();
    let setting = parse::Setting {
        protocol: output::Protocol::Resp2,
        random: u64::MAX,
    };
    let op = parse::command(command, args, setting, &mut ListBuf::default())
        .unwrap()
        .to_vec();
    (command, op)
}

fn bytes_of(snapshot: TableSnapshot) -> Vec<u8> {
    let mut bytes = Vec::new();
    snapshot.write_to(&mut bytes).unwrap();
    bytes
}

fn set_until(key: &[u8], when: When) -> Op<'_> {
    Op::SetWith {
        key,
        value: b"1",
        condition: SetIf::Always,
        expiry: Expiry::Set(when),
        get: false,
    }
}

fn list_of(ops: &[Op<'_>]) -> ListBuf {
    ops.iter().map(Op::to_vec).collect()
}

fn numbered(number: usize) -> Vec<u8> {
    format!("key:{number}").into_bytes()
}

/// Keys with one hash: XXH3 multiplies bytes 8 to 16 by zero when the first
/// eight are those of its public secret.
fn colliding(number: usize) -> Vec<u8> {
    let secret = [0xb8, 0xfe, 0x6c, 0x39, 0x23, 0xa4, 0x4b, 0xbe];
    [secret, (number as u64).to_le_bytes(), [0; 8], [0; 8]].concat()
}
