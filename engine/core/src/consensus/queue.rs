//! The entries that a coordinator has yet to propose.

use std::collections::{BTreeSet, VecDeque};

use baton_tuning::NodeId;

use crate::protocol::entry::{self, Entry, RequestId};
use crate::types::{Batch, NodeSet, Quota, Timestamp};

#[derive(Debug, Default)]
pub(super) struct Queue {
    /// Each with the node that it came from.
    entries: VecDeque<(NodeId, Entry)>,
    ids: BTreeSet<RequestId>,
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
        let mut any_new = false;
        for entry in entries {
            any_new |= self.ids.insert(entry.id);
            if any_new {
                self.weight += entry.weight();
                self.entries.push_back((from, entry));
            }
        }
    }

    /// The next batch, of one entry at least, and the nodes that its entries came from.
    pub fn pop(&mut self, most_bytes: usize, time: Timestamp, quota: Quota) -> (Batch, NodeSet) {
        let (mut count, mut weight, mut origins) = (0, 0, NodeSet::default());
        for (from, entry) in &self.entries {
            if count > 0 && weight + entry.weight() > most_bytes {
                break;
            }
            (count, weight) = (count + 1, weight + entry.weight());
            origins.insert(*from);
            self.ids.remove(&entry.id);
        }
        self.weight -= weight;
        let entries = self.entries.drain(..count).map(|(_, entry)| entry);
        (entry::pack(time, quota, weight, entries), origins)
    }
}
