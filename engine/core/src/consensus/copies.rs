//! The copies of a proposal that leave the coordinator, and when those that are sent again do.

use std::collections::VecDeque;
use std::time::Duration;

use baton_tuning::NodeId;

use crate::effects::Outbox;
use crate::protocol::{Accept, Message, Relay};
use crate::types::{Moment, NodeSet, Slot};

#[derive(Debug)]
pub(super) struct Copies {
    pub accept: Accept,
    /// The first of the chain, and what it is to pass on.
    relay: Option<(NodeId, Relay)>,
    direct: NodeSet,
}

impl Copies {
    pub fn new(accept: Accept, chain: &[NodeId], targets: NodeSet, tracked: Slot) -> Self {
        let relay = chain.split_first().map(|(&head, onward)| {
            let (accept, onward) = (accept.clone(), onward.to_vec());
            (
                head,
                Relay {
                    accept,
                    onward,
                    tracked,
                },
            )
        });
        let direct = targets.without(chain.iter().copied().collect());
        Self {
            accept,
            relay,
            direct,
        }
    }

    pub fn receivers(&self) -> NodeSet {
        (self.relay.as_ref()).map_or(self.direct, |it| self.direct.with(it.0))
    }

    /// How many cross the link of `me`.
    pub fn count(&self, me: NodeId) -> usize {
        self.receivers().without(NodeSet::of(me)).len()
    }

    pub fn send(self, out: &mut Outbox) {
        if let Some((head, relay)) = self.relay {
            out.send_to(head, Message::Relay(relay.into()));
        }
        out.send(self.direct, Message::Accept(self.accept));
    }
}

/// Batches are sent again no faster than the link takes them. Otherwise word of the first one's
/// decision would wait behind all the others.
#[derive(Debug, Default)]
pub(super) struct Resends {
    waiting: VecDeque<(Moment, Copies)>,
    /// When the link is done with the last.
    end: Moment,
}

impl Resends {
    /// When another could leave. None waits longer than `most`, since the link's rate is an estimate.
    pub fn next_time(&self, now: Moment, most: Duration) -> Moment {
        self.end.clamp(now, now + most)
    }

    pub fn push(&mut self, copies: Copies, time: Moment, takes: Duration) {
        self.waiting.push_back((time, copies));
        self.end = time + takes;
    }

    /// `peer` may have come back as a build that cannot relay.
    pub fn on_connect(&mut self, peer: NodeId) {
        (self.waiting.iter_mut()).for_each(|it| _ = it.1.relay.take_if(|relay| relay.0 == peer));
    }

    pub fn release(&mut self, out: &mut Outbox) {
        while let Some((_, copies)) = self.waiting.pop_front_if(|it| out.is_due(it.0)) {
            copies.send(out);
        }
    }
}
