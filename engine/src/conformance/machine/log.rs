//! The batches that a cluster would have decided.

use baton_core::protocol::entry::{self, Action, Entry, RequestId, WriteOrder};
use baton_core::protocol::{Configuration, Sequence, SessionId};
use baton_core::{Batch, Level, NodeSet, Quota, Slot, Timestamp, Version};
use baton_tuning::NodeId;

/// For `slot`. It puts `version` into effect.
pub(super) fn barrier(slot: usize, version: Version) -> Batch {
    let founding = Configuration::founding(NodeSet::of(NodeId::new(1)));
    let mut next = founding.upgraded(Level::LATEST, version);
    next.start = Slot::new(slot as u64 + 1);
    next.barrier().expect("only the first epoch has no barrier")
}

pub(super) fn batch(time: Timestamp, actions: impl IntoIterator<Item = Action>) -> Batch {
    let entry = |action| Entry {
        id: RequestId(1),
        action,
    };
    entry::pack(time, Quota::UNLIMITED, 0, actions.into_iter().map(entry))
}

/// A client's session.
pub(super) struct Writer {
    session: SessionId,
    next: u64,
}

impl Writer {
    pub fn new(session: SessionId) -> Self {
        Self { session, next: 0 }
    }

    /// The write before this one may still be sent again.
    pub fn write(&mut self, commands: &[Vec<u8>]) -> Action {
        let order = WriteOrder {
            session: self.session,
            sequence: Sequence(self.next),
            oldest: Sequence(self.next.saturating_sub(1)),
        };
        self.next += 1;
        Action::Write(order, commands.iter().collect())
    }
}
