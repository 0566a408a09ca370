//! What the records that damage has taken from a log can have held.
//!
//! An acceptor writes a vote or a summary only while it knows all that it has promised and voted.
//! So the first that follows a hole bounds the lost promises by its round, and the lost votes by
//! its slot. With no such record the hole stays open, and the acceptor must abstain altogether.

use crate::log::{Forgotten, RecordId};
use crate::protocol::{Accept, Order, Record};
use crate::types::{Epoch, Mark, Round};

#[derive(Debug)]
pub(super) struct Holes {
    open: Option<Open>,
    /// While a barrier may be missing: the records since that may be from beyond it. No mark may
    /// pass a barrier, so they wait until the epoch is known, and are lost if it never is.
    waiting: Option<Vec<(RecordId, Record)>>,
    /// The widest that this node has, or that any of its votes shows a coordinator to have had.
    window: u64,
}

/// The holes since the last bound.
#[derive(Clone, Copy, Debug)]
struct Open {
    /// That of the first vote since, if it does not say that it is the highest. No coordinator
    /// proposes more than a window beyond its mark. That bound is wide, and so the last resort.
    mark: Option<Mark>,
}

fn round_of(record: &Record) -> Option<Round> {
    match record {
        Record::Promise(round) => Some(*round),
        Record::Vote(Accept { mark, .. }, _) | Record::Mark(mark) => Some(mark.round),
        _ => None,
    }
}

fn is_beyond(record: &Record, epoch: Epoch) -> bool {
    round_of(record).is_some_and(|round| round.epoch > epoch)
}

impl Holes {
    pub fn new(window: u32) -> Self {
        Self {
            open: None,
            waiting: None,
            window: window.into(),
        }
    }

    pub fn on_hole(&mut self) {
        self.open = Some(Open { mark: None });
        self.waiting.get_or_insert_default();
    }

    /// Whether `record` can be replayed by a replica that is in `epoch`. Even with no hole it may
    /// be beyond that: its barrier has been released, and the snapshot is lost.
    pub fn lets_pass(&self, record: &Record, epoch: Epoch) -> bool {
        match record {
            Record::Learned { .. } | Record::Chosen(..) => self.waiting.is_none(),
            _ => !is_beyond(record, epoch),
        }
    }

    pub fn hold_back(&mut self, id: RecordId, record: Record) {
        self.waiting.get_or_insert_default().push((id, record));
    }

    /// The records that need wait no longer, now that `record` has passed in `epoch`.
    pub fn release(&mut self, record: &Record, epoch: Epoch) -> Vec<(RecordId, Record)> {
        let is_epoch_shown = match record {
            Record::Promise(_) | Record::Vote(..) => true,
            Record::Summary(it) if it.memory.is_whole() => true,
            // Its writer may have replayed the same records, and gone on without those that wait.
            Record::Summary(_) | Record::Checkpoint { .. } => {
                let mut waiting = self.waiting.iter().flatten();
                self.open.is_none() && !waiting.any(|(_, it)| is_beyond(it, epoch))
            }
            _ => false,
        };
        let is_over = is_epoch_shown || matches!(record, Record::Summary(_));
        let released = self.waiting.take_if(|_| is_over);
        released.filter(|_| is_epoch_shown).unwrap_or_default()
    }

    /// The bound that `record`, which has passed, gives to the holes before it, if any is open.
    pub fn bound(&mut self, record: &Record) -> Option<Forgotten> {
        if let Record::Vote(Accept { mark, slot, .. }, _) = record {
            self.window = self.window.max(slot.next() - mark.decided);
        }
        let open = self.open.as_mut()?;
        let (below, round) = match record {
            Record::Vote(Accept { mark, slot, .. }, Order::Highest) => (*slot, mark.round),
            Record::Summary(summary) => (summary.free, summary.promised),
            Record::Vote(vote, Order::Unknown) => {
                open.mark.get_or_insert(vote.mark);
                return None;
            }
            _ => return None,
        };
        self.open = None;
        Some(Forgotten { below, round })
    }

    /// The bound of what is still missing at the end of the log. None if it has none.
    pub fn close(&mut self) -> Option<Forgotten> {
        if self.waiting.take().is_some() {
            return None;
        }
        let Some(open) = self.open.take() else {
            return Some(Forgotten::NOTHING);
        };
        let Mark { round, decided } = open.mark?;
        let below = decided + self.window;
        Some(Forgotten { below, round })
    }
}
