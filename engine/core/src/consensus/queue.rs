//! The entries that a coordinator has yet to propose.
//!
//! The nodes that they came from take turns, so that a few writes on one node do not wait for the
//! whole backlog of another.

use std::collections::{BTreeSet, VecDeque};

use baton_tuning::NodeId;

use crate::protocol::entry::{self, Entry, RequestId};
use crate::types::{Batch, NodeSet, Quota, Timestamp};

/// One node's entries, of which there is at least one, in the order that it sent them.
#[derive(Debug)]
struct Backlog {
    from: NodeId,
    entries: VecDeque<Entry>,
    ids: BTreeSet<RequestId>,
}

#[derive(Debug, Default)]
pub(super) struct Queue {
    /// The first has the next turn.
    backlogs: VecDeque<Backlog>,
    weight: usize,
}

impl Queue {
    pub fn weight(&self) -> usize {
        self.weight
    }

    /// A node repeats entries that merely wait here, and queueing those again
    /// would make the wait longer, and so on for ever. But all that follow a new
    /// entry are taken, since their first copies will come before their turn.
    pub fn push(&mut self, from: NodeId, entries: Vec<Entry>) {
        let known = self.backlogs.iter().position(|it| it.from == from);
        if known.is_none() && !entries.is_empty() {
            let (entries, ids) = Default::default();
            self.backlogs.push_back(Backlog { from, entries, ids });
        }
        let (place, mut any_new) = (
            known.unwrap_or(self.backlogs.len().saturating_sub(1)),
            false,
        );
        for entry in entries {
            let backlog = &mut self.backlogs[place];
            any_new |= backlog.ids.insert(entry.id);
            if any_new {
                self.weight += entry.weight();
                backlog.entries.push_back(entry);
            }
        }
    }

    /// The next batch, of one entry at least, and the nodes that its entries came from.
    pub fn pop(&mut self, most_bytes: usize, time: Timestamp, quota: Quota) -> (Batch, NodeSet) {
        let (mut entries, mut weight, mut origins) = (Vec::new(), 0, NodeSet::default());
        while let Some(backlog) = self.backlogs.front_mut()
            && let Some(entry) = (backlog.entries)
                .pop_front_if(|it| entries.is_empty() || weight + it.weight() <= most_bytes)
        {
            weight += entry.weight();
            origins.insert(backlog.from);
            backlog.ids.remove(&entry.id);
            entries.push(entry);
            if backlog.entries.is_empty() {
                self.backlogs.pop_front();
            } else {
                self.backlogs.rotate_left(1);
            }
        }
        self.weight -= weight;
        (
            entry::pack(time, quota, weight, entries.into_iter()),
            origins,
        )
    }
}
