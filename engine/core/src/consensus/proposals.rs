//! A coordinator's proposals: Phase 2 in the free slots, both phases in those in doubt.

use std::collections::BTreeMap;

use baton_tuning::{Batching, NodeId};

use super::tally::Tally;
use crate::effects::Regions;
use crate::protocol::{Accept, Prepare};
use crate::types::{Batch, Holdings, Mark, Membership, NodeSet, Round, Slot, Span};

#[derive(Debug)]
struct Proposal {
    batch: Batch,
    voters: NodeSet,
}

/// It needs neither the log below its mark nor any application state, which is
/// why it can serve however far its own replica lags.
#[derive(Debug)]
pub(super) struct Proposals {
    /// Starts at `d_Q`. It passes a slot that this round has proposed only on
    /// this round's own quorum: hearsay could be about another round's value.
    mark: Mark,
    /// `f_Q`.
    first_free: Slot,
    next_free: Slot,
    /// Phase 1 for the slots from the mark to `first_free`, until it is done.
    doubt: Option<Tally>,
    /// A quorum has been heard on the slots in doubt below this one. An acceptor's answer stops
    /// at a slot that it has forgotten, and it is asked about the rest once others have covered that.
    covered: Slot,
    proposals: BTreeMap<Slot, Proposal>,
    proposed_bytes: usize,
    /// It has proposed a barrier. The mark stops there, and nothing after it counts.
    closing: bool,
}

impl Proposals {
    pub fn new(round: Round, Regions { decided, free }: Regions) -> Self {
        Self {
            mark: Mark { round, decided },
            first_free: free,
            next_free: free,
            doubt: (decided < free).then(Tally::default),
            covered: decided,
            proposals: BTreeMap::new(),
            proposed_bytes: 0,
            closing: false,
        }
    }

    pub fn mark(&self) -> Mark {
        self.mark
    }

    /// No slot from this one on has been decided in this round or a lower one.
    pub fn next_free(&self) -> Slot {
        self.next_free
    }

    /// How many slots lie between the mark and the next free one.
    pub fn undecided(&self) -> u64 {
        self.next_free - self.mark.decided
    }

    /// Whether slots below `decided` being decided proves a higher round.
    pub fn is_overtaken_by(&self, decided: Slot) -> bool {
        decided > self.mark.decided.max(self.first_free)
    }

    /// Whether the window lets it propose further beyond its mark.
    pub fn has_room(&self, batching: &Batching) -> bool {
        !self.closing
            && self.undecided() < batching.window.into()
            && self.proposed_bytes < batching.window_bytes
    }

    /// Proposes `batch` in the next free slot.
    pub fn propose(&mut self, batch: Batch) -> Accept {
        assert!(!self.closing, "nothing is proposed behind a barrier");
        let slot = self.next_free;
        self.next_free = slot.next();
        self.start(slot, batch)
    }

    fn start(&mut self, slot: Slot, batch: Batch) -> Accept {
        self.proposed_bytes += batch.bytes();
        self.closing |= batch.as_barrier().is_some();
        let proposal = Proposal {
            batch: batch.clone(),
            voters: NodeSet::default(),
        };
        let earlier = self.proposals.insert(slot, proposal);
        assert!(earlier.is_none(), "slot {slot} proposed twice in one round");
        Accept {
            mark: self.mark,
            slot,
            batch,
        }
    }

    /// Whether some of the slots that it found in doubt are still undecided.
    pub fn is_settling(&self) -> bool {
        self.mark.decided < self.first_free
    }

    /// Whether it has decided a slot that it found free.
    pub fn has_decided_anew(&self) -> bool {
        self.mark.decided > self.first_free
    }

    /// The first such slot. Every later round finds it taken, so each round's is higher than the last.
    pub fn first_decided(&self) -> Option<Slot> {
        self.has_decided_anew().then_some(self.first_free)
    }

    /// The slots in doubt from the first on which no quorum has been heard.
    pub fn uncovered(&self) -> Option<Span> {
        (self.doubt.as_ref()).map(|_| Span::new(self.covered, self.first_free))
    }

    /// The slots in doubt about which `node` has yet to be heard.
    pub fn unheard(&self, node: NodeId) -> Option<Span> {
        let first = self.doubt.as_ref()?.unheard(node, self.covered);
        Some(Span::new(first, self.first_free)).filter(|span| !span.is_empty())
    }

    /// Phase 1a, for those slots.
    pub fn to_prepare(&self, node: NodeId) -> Option<Prepare> {
        Some(Prepare {
            round: self.mark.round,
            span: self.unheard(node)?,
            seen: self.doubt.as_ref()?.rounds(),
        })
    }

    /// Phase 1b, from an acceptor that knows all below `decided` to be decided
    /// and reports its votes from there on. Once a quorum has been heard on
    /// every slot in doubt, returns the proposals that settle them.
    pub fn on_prepared(
        &mut self,
        members: &Membership,
        from: NodeId,
        decided: Slot,
        votes: Holdings,
    ) -> Vec<Accept> {
        let Some(mut tally) = self.doubt.take() else {
            return Vec::new();
        };
        // This round has no vote below `first_free` yet, so a mark that skips
        // some of those slots chooses nothing.
        self.mark.decided = self.mark.decided.max(decided.min(self.first_free));
        tally.add(from, votes);
        let doubt = Span::new(self.mark.decided, self.first_free);
        let mut open = Span::new(self.covered.max(doubt.start), doubt.end).slots();
        if let Some(slot) = open.find(|&slot| !members.is_quorum(tally.answered(slot))) {
            self.covered = slot;
            self.doubt = Some(tally);
            return Vec::new();
        }
        let value = |slot| tally.highest(slot).map(|(_, batch)| batch.clone());
        let accepts = doubt
            .slots()
            .map(|slot| self.start(slot, value(slot).unwrap_or_default()));
        let accepts = accepts.collect();
        self.advance(members);
        accepts
    }

    /// Phase 2b.
    pub fn on_accepted(&mut self, members: &Membership, from: NodeId, slot: Slot) {
        if let Some(proposal) = self.proposals.get_mut(&slot) {
            proposal.voters.insert(from);
            self.advance(members);
        }
    }

    fn advance(&mut self, members: &Membership) {
        while let Some(first) = self.proposals.first_entry()
            && *first.key() == self.mark.decided
            && members.is_quorum(first.get().voters)
            && first.get().batch.as_barrier().is_none()
        {
            self.proposed_bytes -= first.remove().batch.bytes();
            self.mark.decided = self.mark.decided.next();
        }
    }

    /// Whether a barrier has been proposed, or may yet be found among the slots in doubt.
    pub fn may_close(&self) -> bool {
        self.closing || self.doubt.is_some()
    }

    /// The barrier at the mark, once it is decided. That ends this round's epoch.
    pub fn decided_barrier(&self, members: &Membership) -> Option<Batch> {
        let proposal = self
            .proposals
            .get(&self.mark.decided)
            .filter(|_| self.closing)?;
        members
            .is_quorum(proposal.voters)
            .then(|| proposal.batch.clone())
    }

    /// The undecided proposals, each with the acceptors that have voted for it.
    pub fn open(&self) -> impl Iterator<Item = (Accept, NodeSet)> {
        self.proposals.iter().map(|(&slot, proposal)| {
            let batch = proposal.batch.clone();
            (
                Accept {
                    mark: self.mark,
                    slot,
                    batch,
                },
                proposal.voters,
            )
        })
    }
}
