//! "Durable before sent": the one place that holds things back for the disk.

use std::collections::VecDeque;

use crate::effects::{Effect, Outbox};
use crate::protocol::{Message, Record};
use crate::types::{Mark, Moment, NodeSet, Position};

/// Numbers a process's records in order, starting with those that it has replayed.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) struct RecordId(usize);

/// Something that may happen only once all records before it are durable.
#[derive(Debug)]
enum Deferred {
    Send(NodeSet, Message),
    Release(RecordId),
}

#[derive(Debug)]
pub(crate) struct Journal {
    /// The oldest record that has not been released.
    first: RecordId,
    /// Where the durable records are, from `first` on.
    durable: VecDeque<Position>,
    /// The size of each record after those, and since when it has waited.
    unsynced: VecDeque<(usize, Moment)>,
    unsynced_bytes: usize,
    /// Each with the first record that it need not wait for.
    deferred: VecDeque<(RecordId, Deferred)>,
    /// The last mark that a record carries.
    saved_mark: Mark,
    /// The highest that any record carries.
    highest_mark: Mark,
}

impl Journal {
    /// With this many answers waiting for the disk, more requests are ignored.
    const MOST_DEFERRED: usize = 1 << 14;

    pub(super) fn new() -> Self {
        Self {
            first: RecordId::default(),
            durable: VecDeque::new(),
            unsynced: VecDeque::new(),
            unsynced_bytes: 0,
            deferred: VecDeque::new(),
            saved_mark: Mark::NONE,
            highest_mark: Mark::NONE,
        }
    }

    /// Takes note of a record that an earlier process wrote.
    pub fn replay(&mut self, position: Position) -> RecordId {
        let id = self.first_unsynced();
        self.durable.push_back(position);
        id
    }

    /// Ends the replay, which has found `mark` to be the highest.
    pub fn resume(&mut self, mark: Mark) {
        (self.saved_mark, self.highest_mark) = (mark, mark);
    }

    fn first_unsynced(&self) -> RecordId {
        RecordId(self.first.0 + self.durable.len())
    }

    pub(super) fn next_id(&self) -> RecordId {
        RecordId(self.first_unsynced().0 + self.unsynced.len())
    }

    /// Where a record is, once it is durable.
    pub(super) fn position(&self, record: RecordId) -> Option<Position> {
        self.durable.get(record.0 - self.first.0).copied()
    }

    pub fn append(&mut self, record: Record, out: &mut Outbox) -> RecordId {
        match &record {
            Record::Vote(vote) => self.saved_mark = vote.mark,
            Record::Mark(mark) => self.saved_mark = *mark,
            _ => {}
        }
        self.highest_mark = self.highest_mark.max(self.saved_mark);
        let (id, bytes) = (self.next_id(), Record::HEAD_BYTES + record.encode().1.len());
        self.unsynced.push_back((bytes, out.now()));
        self.unsynced_bytes += bytes;
        out.push(Effect::Append(record));
        id
    }

    /// Writes `mark`, unless the last record to carry a mark has this one.
    pub fn save_mark(&mut self, mark: Mark, out: &mut Outbox) {
        if mark != self.saved_mark && mark != Mark::NONE {
            self.append(Record::Mark(mark), out);
        }
    }

    pub fn highest_mark(&self) -> Mark {
        self.highest_mark
    }

    pub fn send_when_durable(&mut self, to: NodeSet, message: Message) {
        let deferred = Deferred::Send(to, message);
        self.deferred.push_back((self.next_id(), deferred));
    }

    pub(super) fn release_when_durable(&mut self, before: RecordId) {
        let deferred = Deferred::Release(before);
        self.deferred.push_back((self.next_id(), deferred));
    }

    /// The oldest record that was not durable now is.
    pub fn on_durable(&mut self, position: Position) {
        let (bytes, _) = (self.unsynced.pop_front()).expect("only an appended record is synced");
        assert!(
            self.durable.back() < Some(&position),
            "records are synced in order"
        );
        self.unsynced_bytes -= bytes;
        self.durable.push_back(position);
    }

    /// Lets out what need wait no longer.
    pub fn flush(&mut self, out: &mut Outbox) {
        let durable = self.first_unsynced();
        while let Some((_, ready)) = self.deferred.pop_front_if(|(next, _)| *next <= durable) {
            match ready {
                Deferred::Send(to, message) => out.send(to, message),
                Deferred::Release(before) => {
                    self.durable.drain(..before.0 - self.first.0);
                    self.first = before;
                    out.push(Effect::Release(self.durable[0]));
                }
            }
        }
    }

    pub fn unsynced_bytes(&self) -> usize {
        self.unsynced_bytes
    }

    /// Whether `bytes` or more wait for the disk, or too many answers do.
    pub fn is_backed_up(&self, bytes: usize) -> bool {
        self.unsynced_bytes >= bytes || self.deferred.len() >= Self::MOST_DEFERRED
    }

    /// Since when the oldest record has waited for the disk, if any does.
    pub fn waiting_since(&self) -> Option<Moment> {
        self.unsynced.front().map(|&(_, since)| since)
    }
}
