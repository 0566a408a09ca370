//! "Durable before sent": the one place that holds things back for the disk.

use std::collections::VecDeque;
use std::time::Duration;

use baton_wal::Position;

use super::{Host, Message, Record};
use crate::paxos::{Mark, Moment, NodeSet};

/// Something that may happen only once all records before it are durable.
#[derive(Debug)]
pub(super) enum Deferred {
    Send { to: NodeSet, message: Message },
    Release(Position),
}

#[derive(Debug)]
struct Unsynced {
    position: Position,
    bytes: usize,
    since: Moment,
}

#[derive(Debug)]
pub(super) struct Journal {
    durable: Option<Position>,
    unsynced: VecDeque<Unsynced>,
    unsynced_bytes: usize,
    /// Each with the last record before it, unless that was durable already.
    deferred: VecDeque<(Option<Position>, Deferred)>,
    /// The last mark that a record carries.
    saved_mark: Mark,
    /// The highest that any record carries.
    highest_mark: Mark,
}

impl Journal {
    /// With this many answers waiting for the disk, more requests are ignored.
    const MOST_DEFERRED: usize = 1 << 14;

    /// A journal whose last record, which is durable, is at `last`.
    pub fn new(last: Option<Position>, saved_mark: Mark) -> Self {
        Self {
            durable: last,
            unsynced: VecDeque::new(),
            unsynced_bytes: 0,
            deferred: VecDeque::new(),
            saved_mark,
            highest_mark: saved_mark,
        }
    }

    pub fn append(&mut self, host: &mut dyn Host, record: &Record) -> Position {
        match record {
            Record::Vote(vote) => self.saved_mark = vote.mark,
            Record::Mark(mark) => self.saved_mark = *mark,
            Record::Promise(_)
            | Record::Chosen(_)
            | Record::Learned { .. }
            | Record::Checkpoint { .. } => {}
        }
        self.highest_mark = self.highest_mark.max(self.saved_mark);
        let position = host.append(record);
        let bytes = Record::HEAD_BYTES + record.encode().1.len();
        self.unsynced.push_back(Unsynced {
            position,
            bytes,
            since: host.now(),
        });
        self.unsynced_bytes += bytes;
        position
    }

    /// Writes `mark`, unless the last record to carry a mark has this one.
    pub fn save_mark(&mut self, host: &mut dyn Host, mark: Mark) {
        if mark != self.saved_mark && mark != Mark::NONE {
            self.append(host, &Record::Mark(mark));
        }
    }

    pub fn highest_mark(&self) -> Mark {
        self.highest_mark
    }

    pub fn defer(&mut self, deferred: Deferred) {
        let after = self.unsynced.back().map(|last| last.position);
        self.deferred.push_back((after, deferred));
    }

    pub fn send_when_durable(&mut self, to: NodeSet, message: Message) {
        self.defer(Deferred::Send { to, message });
    }

    pub fn on_durable(&mut self, position: Position) {
        self.durable = self.durable.max(Some(position));
        while let Some(synced) = self
            .unsynced
            .pop_front_if(|first| first.position <= position)
        {
            self.unsynced_bytes -= synced.bytes;
        }
    }

    pub fn has_ready(&self) -> bool {
        self.deferred
            .front()
            .is_some_and(|(after, _)| *after <= self.durable)
    }

    pub fn pop_ready(&mut self) -> Option<Deferred> {
        let ready = self
            .deferred
            .pop_front_if(|(after, _)| *after <= self.durable);
        ready.map(|(_, deferred)| deferred)
    }

    pub fn durable(&self) -> Option<Position> {
        self.durable
    }

    pub fn unsynced_bytes(&self) -> usize {
        self.unsynced_bytes
    }

    /// Whether `bytes` or more wait for the disk, or too many answers do.
    pub fn is_backed_up(&self, bytes: usize) -> bool {
        self.unsynced_bytes >= bytes || self.deferred.len() >= Self::MOST_DEFERRED
    }

    /// How long the oldest record has waited for the disk.
    pub fn delay(&self, now: Moment) -> Duration {
        self.unsynced
            .front()
            .map_or(Duration::ZERO, |oldest| now - oldest.since)
    }
}
