//! The model of one key, against which porcupine checks a history.

use std::collections::BTreeMap;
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

/// Checks the operations on one key, which was absent before them.
pub fn check(records: &[Record], limit: Duration) -> Verdict {
    // The variant that gathers a picture reports a timeout as a violation.
    match porcupine_rs::check_operations_timeout(&operations(records), limit) {
        CheckResult::Ok => Verdict::Linearizable,
        CheckResult::Illegal => Verdict::Violation,
        CheckResult::Unknown => Verdict::Undecided,
    }
}

/// Writes a web page that shows how far the operations can be put in order.
pub fn draw(records: &[Record], limit: Duration, page: &Path) -> io::Result<()> {
    let (_, info) = porcupine_rs::check_operations_info_timeout(&operations(records), limit);
    porcupine_rs::visualize_path(&info, page)
}

fn operations(records: &[Record]) -> Vec<Operation<Register>> {
    // An open operation may come after all others, which is the same as never.
    let never = records.iter().map(|it| it.ended).max().unwrap_or(0) + 1;
    let operation = |record: &Record| {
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
    /// For each client, when it called the last of its writes that took effect.
    latest: BTreeMap<u32, i64>,
}

impl Register {
    fn apply(&mut self, request: Request) -> Answer {
        match request {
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

impl Model for Register {
    type State = Self;
    type Op = Record;
    type Metadata = ();

    fn init() -> Self {
        Self::default()
    }

    fn step(state: &Self, record: &Record) -> (bool, Self) {
        let mut next = state.clone();
        if record.request != Request::Read {
            let latest = next.latest.entry(record.client).or_insert(record.called);
            if *latest > record.called {
                // A later write of its client has overtaken it, so it must never take effect.
                return (record.ending == Ending::Unknown, next);
            }
            *latest = record.called;
        }
        let answer = next.apply(record.request);
        match &record.ending {
            Ending::Acknowledged(given) => (*given == answer, next),
            _ => (true, next),
        }
    }

    fn describe_operation(record: &Record) -> String {
        record.to_string()
    }

    fn describe_state(state: &Self) -> String {
        (state.value).map_or_else(|| "absent".into(), |value| value.to_string())
    }
}
