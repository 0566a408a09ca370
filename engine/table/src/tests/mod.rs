//! A harness that drives the table as a replica does.

mod freezing;
mod input;
mod model;
mod quota;
mod random;
mod semantics;
mod series;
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
    answer: Vec<u8>,
}

impl Harness {
    fn new() -> Self {
        let now = Timestamp::from_millis(START as u64);
        Self {
            table: Table::default(),
            now,
            quota: Quota::UNLIMITED,
            answer: Vec::new(),
        }
    }

    fn context(&self) -> Context {
        Context::new(Slot::new(0), self.now).with_quota(self.quota)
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
            now: self.now,
            quota: self.quota,
            answer: Vec::new(),
        }
    }

    fn restored(&self) -> Self {
        self.restored_from(self.table.snapshot())
    }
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
