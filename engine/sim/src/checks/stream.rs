//! A watcher gets the events of the one history from where it asked: in order, each once, and with no
//! gap that it is not told of. No position is ahead of the events or behind them.

use baton_core::protocol::Events;
use baton_core::{EventNumber, StreamPosition};

use crate::machine::{Reading, Step};

/// The most that a replica counts for one of the chain's events.
const EVENT_BYTES: usize = 160;

pub fn check_events(due: EventNumber, events: &Events, steps: &[Step]) {
    let first = events.first;
    assert!(first == due, "stream: {first:?} comes where {due:?} is due");
    for (number, event) in (first.0 as usize..).zip(events.run.iter()) {
        let (step, reading) = (steps.get(number), Reading::decode(event));
        assert!(
            step.is_some_and(|it| (it.slot, it.after) == (events.slot, reading)),
            "stream: event {number} is {reading:?} of slot {}, and its step is {step:?}",
            events.slot
        );
    }
}

/// Only events push events out: neither the log's compaction nor time does.
pub fn check_overtaken(due: EventNumber, oldest: EventNumber, steps: &[Step], kept_bytes: usize) {
    let behind = steps.len().saturating_sub(due.0 as usize);
    assert!(
        due < oldest && behind * EVENT_BYTES > kept_bytes,
        "stream: a watcher is overtaken at {due:?} by {oldest:?}, and is {behind} events behind"
    );
}

/// `position` came with a reply of the state at `reading`.
pub fn check_position(position: StreamPosition, reading: Reading, steps: &[Step]) {
    let last = steps[..reading.steps as usize].last();
    assert!(
        position.events() == reading.steps && last.is_none_or(|it| it.slot < position.slot()),
        "stream: the position {position} comes with {reading:?}"
    );
}
