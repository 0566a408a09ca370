//! The model of one key, against which porcupine checks a history.

use std::collections::BTreeMap;
use std::fmt::Debug;
use std::hash::Hash;
use std::io;
use std::path::Path;
use std::time::Duration;

use porcupine_rs::{CheckResult, Model, Operation};

use super::history::{Answer, Ending, Record, Request};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[must_use]
pub enum Verdict {
    /// Some order of the operations explains every answer.
    Linearizable,
    /// None does.
    Violation,
    /// Time ran out. This is no pass.
    Undecided,
}

/// What one key is, for one client at a time. It starts as its default.
pub(crate) trait Object: Clone + Debug + Default + Eq + Hash + Send + Sync {
    type Request: Clone + Debug + Send + Sync;
    type Answer: Clone + Debug + PartialEq + Send + Sync;

    fn is_write(request: &Self::Request) -> bool;
    fn apply(&mut self, request: &Self::Request) -> Self::Answer;
    fn describe(&self) -> String;
}

pub(crate) type RecordOf<O> = Record<<O as Object>::Request, <O as Object>::Answer>;

/// Checks the operations on one key, which was absent before them.
pub fn check(records: &[Record], limit: Duration) -> Verdict {
    check_against::<Register>(records, limit)
}

pub(crate) fn check_against<O: Object>(records: &[RecordOf<O>], limit: Duration) -> Verdict {
    // The variant that gathers a picture reports a timeout as a violation.
    match porcupine_rs::check_operations_timeout(&operations::<O>(records), limit) {
        CheckResult::Ok => Verdict::Linearizable,
        CheckResult::Illegal => Verdict::Violation,
        CheckResult::Unknown => Verdict::Undecided,
    }
}

/// Writes a web page that shows how far the operations can be put in order.
pub fn draw(records: &[Record], limit: Duration, page: &Path) -> io::Result<()> {
    draw_against::<Register>(records, limit, page)
}

pub(crate) fn draw_against<O: Object>(
    records: &[RecordOf<O>],
    limit: Duration,
    page: &Path,
) -> io::Result<()> {
    let (_, info) = porcupine_rs::check_operations_info_timeout(&operations::<O>(records), limit);
    porcupine_rs::visualize_path(&info, page)
}

fn operations<O: Object>(records: &[RecordOf<O>]) -> Vec<Operation<Ordered<O>>> {
    // An open operation may come after all others, which is the same as never.
    let never = records.iter().map(|it| it.ended).max().unwrap_or(0) + 1;
    let operation = |record: &RecordOf<O>| {
        let return_time = match record.ending {
            Ending::NotApplied => return None,
            Ending::Unknown => never,
            Ending::Acknowledged(_) | Ending::Applied => record.ended,
        };
        Some(Operation {
            client_id: Some(record.client),
            call_time: record.called,
            return_time,
            op: record.clone(),
            metadata: None,
        })
    };
    records.iter().filter_map(operation).collect()
}

#[derive(Clone, Debug, Default, PartialEq, Eq, Hash)]
struct Register {
    value: Option<i64>,
}

impl Object for Register {
    type Request = Request;
    type Answer = Answer;

    fn is_write(request: &Request) -> bool {
        *request != Request::Read
    }

    fn describe(&self) -> String {
        (self.value).map_or_else(|| "absent".into(), |value| value.to_string())
    }

    fn apply(&mut self, request: &Request) -> Answer {
        match *request {
            Request::Read => Answer::Value(self.value),
            Request::Write(value) => {
                self.value = Some(value);
                Answer::Done
            }
            Request::CompareAndSet(expected, value) => {
                let swapped = self.value == expected;
                if swapped {
                    self.value = Some(value);
                }
                Answer::Swapped(swapped)
            }
            Request::Add(amount) => {
                let sum = self.value.unwrap_or(0).wrapping_add(amount);
                self.value = Some(sum);
                Answer::Sum(sum)
            }
        }
    }
}

/// An object on which each client's writes take effect in the order of their calls.
#[derive(Clone, Debug, Default, PartialEq, Eq, Hash)]
struct Ordered<O> {
    object: O,
    /// For each client, when it called the last of its writes that took effect.
    latest: BTreeMap<u32, i64>,
}

impl<O: Object> Model for Ordered<O> {
    type State = Self;
    type Op = RecordOf<O>;
    type Metadata = ();

    fn init() -> Self {
        Self::default()
    }

    fn step(state: &Self, record: &Self::Op) -> (bool, Self) {
        let mut next = state.clone();
        if O::is_write(&record.request) {
            let latest = next.latest.entry(record.client).or_insert(record.called);
            if *latest > record.called {
                // A later write of its client has overtaken it, so it must never take effect.
                return (record.ending == Ending::Unknown, next);
            }
            *latest = record.called;
        }
        let answer = next.object.apply(&record.request);
        match &record.ending {
            Ending::Acknowledged(given) => (*given == answer, next),
            _ => (true, next),
        }
    }

    fn describe_operation(record: &Self::Op) -> String {
        record.to_string()
    }

    fn describe_state(state: &Self) -> String {
        state.object.describe()
    }
}
