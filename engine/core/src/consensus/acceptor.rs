//! The acceptor: it promises and votes, and says so only once that is durable.

use baton_tuning::NodeId;

use super::{activation, admission::Admission, learner::Learner};
use crate::effects::Outbox;
use crate::log::Log;
use crate::protocol::{Accept, Message, Nonce, Order, Prepare, Probe, Record};
use crate::types::{Certainty, Holdings, Level, Mark, Membership, NodeSet, Round, Span};

/// The most bytes of votes in one Phase 1b, beyond the first.
const PREPARED_BYTES: usize = 1 << 20;

/// Its votes are in the [`Log`].
#[derive(Debug)]
pub(crate) struct Acceptor {
    /// One promise covers all slots. It is also the last round that this node has
    /// started, since a candidate promises its own round before it tells anyone.
    promised: Round,
    is_member: bool,
    pub admission: Admission,
    /// The coordinator waits to hear that this node holds all below this mark.
    owed_hold: Option<Mark>,
}

impl Acceptor {
    pub fn new(me: NodeId, members: Membership, nonce: Nonce) -> Self {
        let is_member = members.all().contains(me);
        Self {
            promised: Round::NONE,
            is_member,
            admission: Admission::new(nonce),
            owed_hold: None,
        }
    }

    pub fn promised(&self) -> Round {
        self.promised
    }

    /// Whether it promises and votes in its epoch.
    pub fn takes_part(&self) -> bool {
        self.is_member && !self.admission.is_abstaining()
    }

    /// Takes back a promise that is on disk.
    pub fn replay(&mut self, round: Round) {
        self.promised = self.promised.max(round);
    }

    /// Entering an epoch is a promise to take no further part in the earlier ones.
    pub fn on_epoch(&mut self, me: NodeId, members: Membership) {
        self.promised = self.promised.max(Round::before(members.epoch));
        self.is_member = members.all().contains(me);
    }

    /// Takes part in `round` if it may, and from then on in no lower one.
    /// Whatever rests on that must wait for the journal.
    pub fn promise(&mut self, from: NodeId, round: Round, log: &mut Log, out: &mut Outbox) -> bool {
        let promised = self.promised;
        if log.is_backed_up() || !self.takes_part() {
            return false;
        }
        if round < promised {
            out.send_to(from, Message::Refused { promised });
            return false;
        }
        assert_eq!(
            round.epoch, promised.epoch,
            "an epoch is entered before its rounds"
        );
        if round > promised {
            self.promised = round;
            log.journal_mut().append(Record::Promise(round), out);
        }
        true
    }

    /// Activation Phase 1b.
    pub fn on_activate(
        &mut self,
        from: NodeId,
        round: Round,
        learner: &Learner,
        log: &mut Log,
        out: &mut Outbox,
    ) {
        if self.promise(from, round, log, out) {
            let answer = activation::answer(round, learner, log);
            reply(from, Message::Activated(answer), log);
        }
    }

    /// Phase 1b, for the slots in doubt.
    pub fn on_prepare(
        &mut self,
        from: NodeId,
        prepare: &Prepare,
        learner: &Learner,
        log: &mut Log,
        out: &mut Outbox,
    ) {
        let (round, decided) = (prepare.round, learner.decided());
        if self.promise(from, round, log, out) {
            let votes = votes_for(prepare, PREPARED_BYTES, learner, log);
            reply(
                from,
                Message::Prepared {
                    round,
                    decided,
                    votes,
                },
                log,
            );
        }
    }

    /// Phase 2b, in any slot, whatever gaps there are below it. Returns whether a new vote is cast.
    pub fn on_accept(
        &mut self,
        from: NodeId,
        accept: Accept,
        learner: &mut Learner,
        log: &mut Log,
        out: &mut Outbox,
    ) -> bool {
        let (round, slot) = (accept.mark.round, accept.slot);
        if !self.promise(from, round, log, out) {
            return false;
        }
        // A settled slot has its value for good, so this vote changes nothing
        // that a later round could need to hear of.
        let is_new = !log.is_settled(slot) && log.certainty(slot) != Some(Certainty::Voted(round));
        if is_new {
            vote(accept, learner, log, out);
        }
        reply(from, Message::Accepted { round, slot }, log);
        is_new
    }

    /// It needs no disk: a higher round that has decided anything has a quorum
    /// of durable promises, and one of them is asked.
    pub fn on_confirm(&self, from: NodeId, round: Round, probe: Probe, out: &mut Outbox) {
        let promised = self.promised;
        if self.takes_part() && promised <= round {
            out.send_to(from, Message::Confirmed { round, probe });
        } else if self.takes_part() {
            out.send_to(from, Message::Refused { promised });
        }
    }

    pub fn on_hold(&mut self, from: NodeId, mark: Mark, log: &mut Log, out: &mut Outbox) {
        if self.promise(from, mark.round, log, out) {
            self.owed_hold = Some(mark);
        }
    }

    /// Records `level`, after which no build below it starts on this disk. That is no vote, and
    /// a member that abstains can be readmitted only once the level has risen.
    pub fn on_upgrade(&mut self, round: Round, level: Level, log: &mut Log, out: &mut Outbox) {
        let is_abstaining = self.is_member && self.admission.is_abstaining();
        if is_abstaining || self.promise(round.coordinator, round, log, out) {
            log.require_level(level, out);
            reply(round.coordinator, Message::Upgraded(round, level), log);
        }
    }

    /// Tells the coordinator once all that it asked about is chosen on disk here.
    pub fn report_holding(&mut self, learner: &Learner, log: &mut Log, out: &mut Outbox) {
        if let Some(mark) = self.owed_hold.take_if(|_| learner.missing(log) == 0)
            && self.takes_part()
        {
            log.journal_mut().save_mark(learner.mark(), out);
            reply(mark.round.coordinator, Message::Held(mark), log);
        }
    }
}

fn reply(to: NodeId, message: Message, log: &mut Log) {
    log.journal_mut()
        .send_when_durable(NodeSet::of(to), message);
}

fn vote(mut accept: Accept, learner: &mut Learner, log: &mut Log, out: &mut Outbox) {
    // If a later mark of this round has overtaken the request, store that: a replay
    // must not learn from an earlier record, which compaction may release first.
    for mark in [learner.mark(), log.journal().highest_mark()] {
        if mark.round == accept.mark.round {
            accept.mark = accept.mark.max(mark);
        }
    }
    let order = match log.level() >= Level::SECOND && accept.slot >= log.free() {
        true => Order::Highest,
        false => Order::Unknown,
    };
    let record = (log.journal_mut()).append(Record::Vote(accept.clone(), order), out);
    let certainty = Certainty::Voted(accept.mark.round);
    learner.hold(accept.slot, certainty, record, accept.batch, log);
}

/// The votes in undecided slots that `prepare` wants, which are all in memory.
pub(super) fn votes_for(
    prepare: &Prepare,
    most_bytes: usize,
    learner: &Learner,
    log: &Log,
) -> Holdings {
    let undecided = Span::new(prepare.span.start.max(learner.decided()), prepare.span.end);
    let is_wanted = |slot, certainty| match certainty {
        Certainty::Voted(round) => prepare.wants(slot, round),
        Certainty::Chosen => panic!("slot {slot} is chosen, and not known to be decided"),
    };
    (log.holdings(undecided, most_bytes, is_wanted)).resolve(|_, _| None)
}
