//! What the records that damage has taken from a log can have held.
//!
//! An acceptor writes a vote or a summary only while it knows all that it has promised and voted.
//! So the first that follows a hole bounds the lost promises by its round, and the lost votes by
//! its slot. With no such record the hole stays open, and the acceptor must abstain altogether.

use baton_tuning::Batching;

use crate::log::{Forgotten, RecordId};
use crate::protocol::{Accept, Memory, Order, Record};
use crate::types::{Epoch, Slot};

#[derive(Debug, Default)]
pub(super) struct Holes {
    open: Option<Open>,
    /// While a hole may hide a barrier: the records since that may be from beyond it. No mark may
    /// pass a barrier, so they wait until the epoch is known, and are lost if it never is.
    waiting: Option<Vec<(RecordId, Record)>>,
}

/// The holes since the last bound.
#[derive(Clone, Copy, Debug)]
struct Open {
    /// What the first vote since gives, if it does not say that it is the highest. No coordinator
    /// proposes more than a window beyond its mark, but that is too wide to abstain on.
    by_window: Option<Forgotten>,
}

impl Holes {
    pub fn on_hole(&mut self) {
        self.open = Some(Open { by_window: None });
        self.waiting.get_or_insert_default();
    }

    /// Whether `record` can be replayed by a replica that is in `epoch`.
    pub fn lets_pass(&self, record: &Record, epoch: Epoch) -> bool {
        self.waiting.is_none()
            || match record {
                Record::Promise(round) => round.epoch <= epoch,
                Record::Vote(Accept { mark, .. }, _) | Record::Mark(mark) => {
                    mark.round.epoch <= epoch
                }
                Record::Learned { .. } | Record::Chosen(_) => false,
                Record::Checkpoint { .. } | Record::Level(_) | Record::Summary(_) => true,
            }
    }

    pub fn hold_back(&mut self, id: RecordId, record: Record) {
        self.waiting.get_or_insert_default().push((id, record));
    }

    /// The records that need wait no longer, now that `record` has passed and shown its writer's epoch.
    pub fn release(&mut self, record: &Record) -> Vec<(RecordId, Record)> {
        let released = match record {
            Record::Promise(_) | Record::Vote(..) => self.waiting.take(),
            // One that abstains may have replayed this hole, and gone on without what waits.
            Record::Summary(it) => self.waiting.take().filter(|_| it.memory != Memory::Lost),
            _ => None,
        };
        released.unwrap_or_default()
    }

    /// The bound that `record`, which has passed, gives to the holes before it, if any is open.
    pub fn bound(&mut self, record: &Record) -> Option<Forgotten> {
        let open = self.open.as_mut()?;
        let (below, round) = match record {
            Record::Vote(Accept { mark, slot, .. }, Order::Highest) => (*slot, mark.round),
            Record::Summary(summary) => (summary.free, summary.promised),
            Record::Vote(Accept { mark, .. }, Order::Unknown) => {
                let (below, round) = (mark.decided + Batching::MOST_WINDOW.into(), mark.round);
                open.by_window.get_or_insert(Forgotten { below, round });
                return None;
            }
            _ => return None,
        };
        self.open = None;
        Some(Forgotten { below, round })
    }

    /// The bound of the holes that are open at the end of the log. None if they have none.
    pub fn close(&mut self, decided: Slot) -> Option<Forgotten> {
        self.waiting = None;
        match self.open.take() {
            Some(open) => open.by_window.filter(|it| it.below <= decided),
            None => Some(Forgotten::NOTHING),
        }
    }
}
