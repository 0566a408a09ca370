//! The change stream, as far back as a replica keeps it.

use std::collections::VecDeque;

use super::typed::CodecError;
use crate::protocol::{Events, MAX_COMMAND_BYTES, Run, RunBuilder};
use crate::types::{EventNumber, Slot};

/// A slot's events are cut into runs of about this size, so that each fits a response.
const RUN_BYTES: usize = 128 << 10;

/// The events of the slot being applied.
#[derive(Default)]
pub(super) struct Emitted {
    full: Vec<Run>,
    open: RunBuilder,
    one: Vec<u8>,
    count: u64,
}

impl Emitted {
    pub fn push(
        &mut self,
        encode: impl FnOnce(&mut Vec<u8>) -> Result<(), CodecError>,
    ) -> Result<(), CodecError> {
        self.one.clear();
        encode(&mut self.one)?;
        if self.one.len() > MAX_COMMAND_BYTES {
            let bytes = std::mem::take(&mut self.one).len();
            let cause = format!("an event of {bytes} bytes; the limit is {MAX_COMMAND_BYTES}");
            return Err(CodecError::new(cause));
        }
        let event = std::mem::take(&mut self.one);
        self.push_bytes(&event);
        self.one = event;
        Ok(())
    }

    pub fn push_bytes(&mut self, event: &[u8]) {
        self.open.push(event);
        self.count += 1;
        if self.open.bytes() >= RUN_BYTES {
            self.full.push(self.open.finish());
        }
    }

    pub fn count(&self) -> u64 {
        self.count
    }

    /// Takes them, numbered from `first`.
    pub fn finish(&mut self, slot: Slot, mut first: EventNumber) -> Vec<Events> {
        self.count = 0;
        let last = (self.open.count() > 0).then(|| self.open.finish());
        let numbered = self.full.drain(..).chain(last).map(|run| {
            let events = Events { slot, first, run };
            first = events.end();
            events
        });
        numbered.collect()
    }
}

/// The latest events, without a gap. Clones share their bytes.
#[derive(Clone, Debug, Default)]
pub(crate) struct EventLog {
    runs: VecDeque<Events>,
    end: EventNumber,
    bytes: usize,
}

fn weight(events: &Events) -> usize {
    128 + events.run.as_bytes().len()
}

impl EventLog {
    /// One that has none of the events before `end`.
    pub(super) fn empty_at(end: EventNumber) -> Self {
        Self {
            end,
            ..Self::default()
        }
    }

    /// None unless `runs` follow each other, up to `end`.
    pub(super) fn of(runs: Vec<Events>, end: EventNumber) -> Option<Self> {
        let mut log = Self::empty_at(runs.first().map_or(end, |it| it.first));
        for events in runs {
            let follows = events.first == log.end && events.end() > log.end;
            follows.then(|| log.push(events))?;
        }
        (log.end == end && end.0 < 1 << 62).then_some(log)
    }

    /// The oldest event that it has.
    pub fn start(&self) -> EventNumber {
        self.runs.front().map_or(self.end, |it| it.first)
    }

    /// The next event to be emitted.
    pub fn end(&self) -> EventNumber {
        self.end
    }

    /// The runs that hold `first` or a later event.
    pub fn from(&self, first: EventNumber) -> impl Iterator<Item = &Events> {
        let later = self.runs.partition_point(|it| it.first <= first);
        let start = if first < self.end {
            later.saturating_sub(1)
        } else {
            later
        };
        self.runs.range(start..)
    }

    pub(super) fn len(&self) -> usize {
        self.runs.len()
    }

    fn push(&mut self, events: Events) {
        (self.end, self.bytes) = (events.end(), self.bytes + weight(&events));
        self.runs.push_back(events);
    }

    /// Adds a slot's events. What was there before is cut to `most_bytes` first, so that a watcher
    /// that is up to date survives a slot of any size.
    pub(super) fn extend(&mut self, new: &[Events], most_bytes: usize) {
        if let Some(events) = new.first() {
            assert_eq!(events.first, self.end, "events are numbered without a gap");
            while self.bytes > most_bytes
                && let Some(oldest) = self.runs.pop_front()
            {
                self.bytes -= weight(&oldest);
            }
        }
        new.iter().for_each(|events| self.push(events.clone()));
    }
}
