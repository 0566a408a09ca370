//! The values of decided slots, from what peers hold: a value that one knows to be chosen, or
//! else the highest vote of enough acceptors.

use baton_tuning::NodeId;

use crate::consensus::{Learner, Tally};
use crate::effects::{Notice, Outbox};
use crate::log::Log;
use crate::protocol::Record;
use crate::types::{Certainty, Holdings, Membership, Slot, Span};

/// Whose votes are enough to settle a decided slot.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Enough {
    Quorum,
    /// The last resort, since a peer's chosen value depends on no one disk.
    Half,
}

/// It lasts for one epoch, whose members are those whose word counts.
#[derive(Debug)]
pub(super) struct Values {
    members: Membership,
    /// Votes in slots whose value no peer has named as chosen.
    tally: Tally,
}

impl Values {
    pub fn new(members: Membership) -> Self {
        let tally = Tally::default();
        Self { members, tally }
    }

    pub fn forget_applied(&mut self, log: &Log) {
        self.tally.forget_below(log.cursor().next());
    }

    /// Takes an answer, however late: each was asked for slots already known
    /// to be decided, so what it says of them stays true.
    pub fn on_fetched(
        &mut self,
        from: NodeId,
        mut holdings: Holdings,
        learner: &mut Learner,
        log: &mut Log,
        out: &mut Outbox,
    ) {
        // It may answer an earlier process, which knew more, even of later epochs.
        let (decided, slots) = (learner.decided(), &mut holdings.slots);
        holdings.span.end = holdings.span.end.min(decided);
        slots.retain(|holding| holding.slot < decided);
        for chosen in slots.extract_if(.., |it| it.certainty == Certainty::Chosen) {
            learner.learn(chosen.slot, chosen.value, log, out);
        }
        if holdings.member_in == Some(self.members.epoch) {
            self.tally.add(from, holdings);
        }
        self.forget_applied(log);
    }

    /// Settles decided slots from `first` on by the highest vote of half the voters or more, and
    /// returns whether there was any. The quorum that decided a slot shares an acceptor with them,
    /// and no round from the deciding one on has proposed another value.
    pub fn settle(
        &self,
        first: Slot,
        enough: Enough,
        learner: &mut Learner,
        log: &mut Log,
        out: &mut Outbox,
    ) -> bool {
        // A slot of an earlier epoch had other voters, and is held by a quorum of these.
        let (own_epoch, mut slot) = (Span::new(self.members.start, learner.decided()), first);
        while own_epoch.contains(slot) && !log.is_settled(slot) {
            let mut answered = self.tally.answered(slot);
            if !log.has_forgotten(slot) {
                answered.insert(out.me());
            }
            let is_quorum = self.members.is_quorum(answered);
            if !(is_quorum || enough == Enough::Half && self.members.meets_every_quorum(answered)) {
                break;
            }
            match (log.certainty(slot), self.tally.highest(slot)) {
                (Some(Certainty::Voted(own)), theirs) if theirs.is_none_or(|it| own >= it.0) => {
                    log.journal_mut().append(Record::Chosen(slot, own), out);
                    learner.choose(slot, log);
                }
                (_, Some((_, batch))) => learner.learn(slot, batch.clone(), log, out),
                (_, None) => {
                    assert!(
                        !is_quorum,
                        "slot {slot} is decided, yet none of a quorum has voted in it"
                    );
                    break;
                }
            }
            slot = slot.next();
        }
        if slot > first {
            out.notice(Notice::SettledByVotes(slot - first));
        }
        slot > first
    }
}
