//! A replica is named only if it has answered otherwise than a majority. Once fenced, it serves no
//! client and gives no snapshot until it is rebuilt, whatever restarts there are.

use std::collections::BTreeMap;

use baton_core::protocol::{Record, Response};
use baton_core::{NodeSet, Notice, Slot};
use baton_tuning::NodeId;

use super::membership::{Epochs, has_quorum};
use crate::machine::Answers;

#[derive(Default)]
pub struct Fences {
    /// Who has ever applied each slot in each way.
    answered: BTreeMap<(Slot, Answers), NodeSet>,
    fenced: NodeSet,
    /// Those whose disks say so.
    stored: NodeSet,
}

impl Fences {
    pub fn on_step(&mut self, node: NodeId, slot: Slot, answers: Answers) {
        self.answered
            .entry((slot, answers))
            .or_default()
            .insert(node);
    }

    pub fn on_durable(&mut self, node: NodeId, record: &Record) {
        if matches!(record, Record::Summary(it) if it.distrust.divergence.is_some())
            && self.fenced.contains(node)
        {
            self.stored.insert(node);
        }
    }

    pub fn on_start(&mut self, node: NodeId) {
        if !self.stored.contains(node) {
            self.lift(node);
        }
    }

    fn lift(&mut self, node: NodeId) {
        self.fenced = self.fenced.without(NodeSet::of(node));
        self.stored = self.stored.without(NodeSet::of(node));
    }

    pub fn on_notice(&mut self, epochs: &Epochs, at: NodeId, notice: Notice) {
        match notice {
            Notice::Fenced => self.fenced.insert(at),
            // It holds replies that are kept for retries, which may be of either kind.
            Notice::SnapshotInstalled(id) if self.has_wrong_answers() => {
                [Answers::Right, Answers::Wrong]
                    .into_iter()
                    .for_each(|it| self.on_step(at, id.slot, it))
            }
            Notice::SnapshotInstalled(id) => self.on_step(at, id.slot, Answers::Right),
            Notice::Rebuilt => self.lift(at),
            Notice::Diverged { node, divergence } => {
                let (slot, voters) = (divergence.slot, epochs.latest());
                assert!(
                    self.has_wrong_answers(),
                    "fences: all have answered alike, and node {node} is named"
                );
                // A repeated write gets the reply of an earlier slot.
                let has = |node, answers| {
                    let earlier = self.answered.range(..=(slot, Answers::Wrong));
                    earlier
                        .rev()
                        .any(|(key, nodes)| key.1 == answers && nodes.contains(node))
                };
                let is_outvoted = |(own, other)| {
                    has(node, own)
                        && has_quorum(voters, |it| it.node != node && has(it.node, other))
                };
                let ways = [
                    (Answers::Wrong, Answers::Right),
                    (Answers::Right, Answers::Wrong),
                ];
                assert!(
                    ways.into_iter().any(is_outvoted),
                    "fences: node {node} is named for slot {slot}, and no majority has answered otherwise"
                );
            }
            Notice::Disputed { peer, .. } => {
                assert!(
                    self.has_wrong_answers(),
                    "fences: all have answered alike, and node {peer} is disputed"
                );
            }
            _ => {}
        }
    }

    fn has_wrong_answers(&self) -> bool {
        self.answered.keys().any(|key| key.1 == Answers::Wrong)
    }

    pub fn on_response(&self, node: NodeId, response: &Response) {
        let serves = matches!(
            response,
            Response::Answered { .. } | Response::Written { .. }
        );
        assert!(
            !(serves && self.fenced.contains(node)),
            "fences: node {node} is fenced, and answers"
        );
    }

    pub fn on_chunk(&self, node: NodeId) {
        assert!(
            !self.fenced.contains(node),
            "fences: node {node} is fenced, and gives its snapshot"
        );
    }
}
