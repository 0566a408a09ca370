//! "Durable before sent": the one place that holds things back for the disk.

use std::collections::VecDeque;
use std::ops::RangeInclusive;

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
struct Unsynced {
    bytes: usize,
    since: Moment,
    is_summary: bool,
}

#[derive(Debug)]
pub(crate) struct Journal {
    /// The oldest record that has not been released.
    first: RecordId,
    /// Where the durable records are, from `first` on.
    durable: VecDeque<Position>,
    /// The records after those.
    unsynced: VecDeque<Unsynced>,
    unsynced_bytes: usize,
    /// Each with the first record that it need not wait for.
    deferred: VecDeque<(RecordId, Deferred)>,
    /// The last mark that a record carries.
    saved_mark: Mark,
    /// The highest that any record carries.
    highest_mark: Mark,
    /// The records before this one go once there is a newer summary.
    releasable: Option<RecordId>,
    /// The latest records of these kinds.
    checkpoint: RecordId,
    level: Option<RecordId>,
    summary: Option<RecordId>,
    /// The last record of this process that is durable and no summary. Summaries do not count,
    /// since peers answer news of this with one of their own.
    reached: Position,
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
            releasable: None,
            checkpoint: RecordId::default(),
            level: None,
            summary: None,
            reached: Position::default(),
        }
    }

    /// Takes note of a record that an earlier process wrote.
    pub fn replay(&mut self, position: Position, record: &Record) -> RecordId {
        let id = self.note(record);
        self.durable.push_back(position);
        id
    }

    /// Numbers the next record.
    fn note(&mut self, record: &Record) -> RecordId {
        let id = self.next_id();
        match record {
            Record::Checkpoint { .. } => self.checkpoint = id,
            Record::Level(_) => self.level = Some(id),
            Record::Summary(_) => self.summary = Some(id),
            _ => {}
        }
        id
    }

    /// The durable records that have not been released.
    pub fn durable(&self) -> Option<RangeInclusive<Position>> {
        Some(*self.durable.front()?..=*self.durable.back()?)
    }

    pub fn reached(&self) -> Position {
        self.reached
    }

    /// Whether the latest summary, if any, is all that keeps records from being released.
    pub fn has_old_summary(&self) -> bool {
        self.releasable.is_some()
    }

    /// Whether some records are about to be released.
    pub fn is_releasing(&self) -> bool {
        self.has_old_summary()
            || (self.deferred.iter()).any(|(_, it)| matches!(it, Deferred::Release(_)))
    }

    /// Whether the last record is a summary.
    pub fn is_summarized(&self) -> bool {
        self.summary.is_some_and(|it| it.0 + 1 == self.next_id().0)
    }

    /// Ends the replay, which has found `mark` to be the highest.
    pub fn resume(&mut self, mark: Mark) {
        (self.saved_mark, self.highest_mark) = (mark, mark);
    }

    fn first_unsynced(&self) -> RecordId {
        RecordId(self.first.0 + self.durable.len())
    }

    fn next_id(&self) -> RecordId {
        RecordId(self.first_unsynced().0 + self.unsynced.len())
    }

    /// Where a record is, once it is durable.
    pub(super) fn position(&self, record: RecordId) -> Option<Position> {
        self.durable.get(record.0 - self.first.0).copied()
    }

    pub fn append(&mut self, record: Record, out: &mut Outbox) -> RecordId {
        match &record {
            Record::Vote(vote, _) => self.saved_mark = vote.mark,
            Record::Mark(mark) => self.saved_mark = *mark,
            _ => {}
        }
        self.highest_mark = self.highest_mark.max(self.saved_mark);
        let (id, bytes) = (
            self.note(&record),
            Record::HEAD_BYTES + record.encode().1.len(),
        );
        self.unsynced.push_back(Unsynced {
            bytes,
            since: out.now(),
            is_summary: matches!(record, Record::Summary(_)),
        });
        self.unsynced_bytes += bytes;
        out.push(Effect::Append(record));
        self.defer_release();
        id
    }

    /// Writes `mark`, unless the last record to carry a mark has this one.
    pub fn save_mark(&mut self, mark: Mark, out: &mut Outbox) {
        if !self.has_saved(mark) {
            self.append(Record::Mark(mark), out);
        }
    }

    pub fn has_saved(&self, mark: Mark) -> bool {
        mark == self.saved_mark || mark == Mark::NONE
    }

    pub fn highest_mark(&self) -> Mark {
        self.highest_mark
    }

    pub fn send_when_durable(&mut self, to: NodeSet, message: Message) {
        let deferred = Deferred::Send(to, message);
        self.deferred.push_back((self.next_id(), deferred));
    }

    /// Sends none of the messages that wait.
    pub fn drop_messages(&mut self) {
        (self.deferred).retain(|(_, it)| matches!(it, Deferred::Release(_)));
    }

    /// Releases the records before the oldest that is `needed` for its value, or for being the
    /// latest of its kind.
    pub(super) fn release_when_durable(&mut self, needed: Option<RecordId>) {
        let kept = [needed, self.level].into_iter().flatten();
        self.releasable = Some(kept.fold(self.checkpoint, RecordId::min));
        self.defer_release();
    }

    fn defer_release(&mut self) {
        let is_summary_kept = |before: &mut RecordId| self.summary.is_none_or(|it| it >= *before);
        if let Some(before) = self.releasable.take_if(is_summary_kept) {
            self.deferred
                .push_back((self.next_id(), Deferred::Release(before)));
        }
    }

    /// The oldest record that was not durable now is.
    pub fn on_durable(&mut self, position: Position) {
        let record = (self.unsynced.pop_front()).expect("only an appended record is synced");
        assert!(
            self.durable.back() < Some(&position),
            "records are synced in order"
        );
        self.unsynced_bytes -= record.bytes;
        if !record.is_summary {
            self.reached = position;
        }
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
        self.unsynced.front().map(|record| record.since)
    }
}
