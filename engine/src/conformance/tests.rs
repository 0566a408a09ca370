//! One state machine, with one mistake planted at a time.

use std::collections::HashMap;
use std::io::{self, Read, Write};
use std::sync::{Arc, Mutex};
use std::time::{Duration, UNIX_EPOCH};

use baton_core::{Context, Snapshot, StateMachine, Tidying, Timestamp};

use super::{ConformanceError, ConformanceFault, check_state_machine};

const SOUND: u8 = 0;
const READS_CLOCK: u8 = 1;
const ITERATES_HASH_MAP: u8 = 2;
const FORGETS_TOTAL: u8 = 3;
const FORGETS_DEADLINE: u8 = 4;
const SHARES_TEXT: u8 = 5;
const QUERY_WRITES: u8 = 6;
const ADVANCE_READS_CLOCK: u8 = 7;
const READS_TOO_MUCH: u8 = 8;
const TIDY_WRITES: u8 = 9;

/// Collects text, counts its bytes, and ends it with a dot after an idle hour.
#[derive(Default)]
struct Notes<const MISTAKE: u8> {
    text: Arc<Mutex<Vec<u8>>>,
    total: u8,
    deadline: u64,
}

struct Frozen(Vec<u8>, Arc<Mutex<Vec<u8>>>);

impl Snapshot for Frozen {
    fn write_to(self, output: &mut dyn Write) -> io::Result<()> {
        output.write_all(&self.0)?;
        output.write_all(&self.1.lock().unwrap())
    }
}

fn clock_seconds() -> [u8; 8] {
    UNIX_EPOCH.elapsed().unwrap().as_secs().to_le_bytes()
}

impl<const MISTAKE: u8> StateMachine for Notes<MISTAKE> {
    type Snapshot = Frozen;

    fn apply(&mut self, context: &Context, command: &[u8], reply: &mut Vec<u8>) {
        let mut text = self.text.lock().unwrap();
        text.extend(command);
        self.total += command.len() as u8;
        self.deadline = (context.time() + Duration::from_secs(3600)).as_millis();
        reply.extend([self.total, text.len() as u8]);
        if MISTAKE == READS_CLOCK && command == b"three" {
            reply.extend(clock_seconds());
        }
    }

    fn query(&self, _: &Context, _: &[u8], reply: &mut Vec<u8>) {
        let mut text = self.text.lock().unwrap();
        match MISTAKE {
            ITERATES_HASH_MAP => {
                reply.extend(text.iter().zip(0..).collect::<HashMap<_, u8>>().into_keys())
            }
            QUERY_WRITES => text.push(b'?'),
            _ => reply.extend(text.iter()),
        }
    }

    fn snapshot(&self) -> Frozen {
        let numbers = [&[self.total][..], &self.deadline.to_le_bytes()].concat();
        match MISTAKE {
            SHARES_TEXT => Frozen(numbers, Arc::clone(&self.text)),
            _ => Frozen(
                numbers,
                Arc::new(Mutex::new(self.text.lock().unwrap().clone())),
            ),
        }
    }

    fn restore(input: &mut dyn Read) -> io::Result<Self> {
        let (mut numbers, mut text) = ([0; 9], Vec::new());
        input.read_exact(&mut numbers)?;
        input.read_to_end(&mut text)?;
        let [mut total, mut deadline @ ..] = numbers;
        match MISTAKE {
            FORGETS_TOTAL => total = 0,
            FORGETS_DEADLINE => deadline = [0; 8],
            READS_TOO_MUCH => input.read_exact(&mut [0])?,
            _ => {}
        }
        Ok(Self {
            text: Arc::new(Mutex::new(text)),
            total,
            deadline: u64::from_le_bytes(deadline),
        })
    }

    fn next_deadline(&self) -> Option<Timestamp> {
        (self.deadline > 0).then_some(Timestamp::from_millis(self.deadline))
    }

    fn advance(&mut self, context: &Context) {
        assert!(self.next_deadline().unwrap() <= context.time());
        self.deadline = 0;
        match MISTAKE {
            ADVANCE_READS_CLOCK => self.text.lock().unwrap().extend(clock_seconds()),
            _ => self.text.lock().unwrap().push(b'.'),
        }
    }

    fn tidy(&mut self) -> Tidying {
        if MISTAKE == TIDY_WRITES {
            self.total = 0;
        }
        Tidying::Done
    }
}

fn check<const MISTAKE: u8>() -> Result<(), ConformanceError> {
    check_state_machine::<Notes<MISTAKE>>(["one", "two", "three", "four", "five"], ["all"])
}

fn verdict<const MISTAKE: u8>() -> (ConformanceFault, Option<usize>) {
    let error = check::<MISTAKE>().unwrap_err();
    (error.fault(), error.command())
}

#[test]
fn a_sound_machine_passes() {
    assert_eq!(check::<SOUND>(), Ok(()));
    assert_eq!(
        check_state_machine::<Notes<SOUND>>([""; 0], [""; 0]),
        Ok(())
    );
}

#[test]
fn a_clock_reader_is_caught_at_its_command() {
    assert_eq!(
        verdict::<READS_CLOCK>(),
        (ConformanceFault::Nondeterminism, Some(2))
    );
}

#[test]
fn a_clock_read_at_a_deadline_is_caught() {
    assert_eq!(
        verdict::<ADVANCE_READS_CLOCK>(),
        (ConformanceFault::Nondeterminism, Some(4))
    );
}

#[test]
fn hash_map_iteration_is_caught() {
    assert_eq!(
        verdict::<ITERATES_HASH_MAP>().0,
        ConformanceFault::Nondeterminism
    );
}

#[test]
fn a_query_that_writes_is_caught() {
    assert_eq!(
        verdict::<QUERY_WRITES>(),
        (ConformanceFault::SideEffect, Some(0))
    );
}

#[test]
fn tidying_that_shows_is_caught() {
    assert_eq!(verdict::<TIDY_WRITES>().0, ConformanceFault::SideEffect);
}

#[test]
fn a_field_missing_from_the_snapshot_is_caught_and_explained() {
    assert_eq!(
        check::<FORGETS_TOTAL>().unwrap_err().to_string(),
        "diverged at command 1, from a snapshot taken before command 1: it replied \
         \"\\x03\\x06\" instead of \"\\x06\\x06\". Look for a field that the snapshot leaves \
         out, or that `restore` reads differently"
    );
}

#[test]
fn a_deadline_missing_from_the_snapshot_is_caught() {
    assert_eq!(
        verdict::<FORGETS_DEADLINE>(),
        (ConformanceFault::IncompleteSnapshot, Some(0))
    );
}

#[test]
fn a_snapshot_that_is_not_frozen_is_caught() {
    assert_eq!(
        verdict::<SHARES_TEXT>(),
        (ConformanceFault::UnfrozenSnapshot, None)
    );
}

#[test]
fn a_failing_restore_is_reported() {
    let message = check::<READS_TOO_MUCH>().unwrap_err().to_string();
    assert!(message.contains("`restore` failed"), "{message}");
}
