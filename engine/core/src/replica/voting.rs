//! The replica as acceptor and learner.

use baton_tuning::NodeId;

use super::message::Probe;
use super::{Host, Message, Record, Replica, entry};
use crate::paxos::{Accept, Activated, Mark, NodeSet, Prepare, Refused, Round, Standing};

/// The most bytes of votes in one Phase 1b, beyond the first.
const PREPARED_BYTES: usize = 1 << 20;

impl Replica {
    pub(super) fn on_activate(&mut self, host: &mut dyn Host, from: NodeId, round: Round) {
        if self.promise(host, from, round) {
            let reply = Message::Activated(Activated::of(&self.log, round));
            self.journal.send_when_durable(NodeSet::of(from), reply);
        }
    }

    pub(super) fn on_prepare(&mut self, host: &mut dyn Host, from: NodeId, prepare: &Prepare) {
        let round = prepare.round;
        if self.promise(host, from, round) {
            let decided = self.log.decided();
            let votes = self.log.votes_for(prepare, PREPARED_BYTES);
            let reply = Message::Prepared {
                round,
                decided,
                votes,
            };
            self.journal.send_when_durable(NodeSet::of(from), reply);
        }
    }

    pub(super) fn on_accept(&mut self, host: &mut dyn Host, from: NodeId, accept: Accept) {
        let (round, slot) = (accept.mark.round, accept.slot);
        self.learn(host, accept.mark);
        if !self.promise(host, from, round) {
            return;
        }
        // A settled slot has its value for good, so this vote changes nothing
        // that a later round could need to hear of.
        if !self.log.is_settled(slot) && self.log.standing(slot) != Some(Standing::Voted(round)) {
            self.vote(host, accept);
        }
        let reply = Message::Accepted { round, slot };
        self.journal.send_when_durable(NodeSet::of(from), reply);
    }

    fn vote(&mut self, host: &mut dyn Host, mut accept: Accept) {
        // If a later mark of this round has overtaken the request, store that: a replay
        // must not learn from an earlier record, which compaction may release first.
        for mark in [self.log.mark(), self.journal.highest_mark()] {
            if mark.round == accept.mark.round {
                accept.mark = accept.mark.max(mark);
            }
        }
        let position = self.journal.append(host, &Record::Vote(accept.clone()));
        self.clock
            .on_batch(entry::unpack(&accept.batch).0, host.now());
        self.voted_bytes += accept.batch.len();
        let standing = Standing::Voted(accept.mark.round);
        self.log.hold(accept.slot, standing, position, accept.batch);
    }

    /// It needs no disk: a higher round that has decided anything has a quorum
    /// of durable promises, and one of them is asked.
    pub(super) fn on_confirm(
        &mut self,
        host: &mut dyn Host,
        from: NodeId,
        round: Round,
        probe: Probe,
    ) {
        if !self.is_member() {
            return;
        }
        let promised = self.acceptor.promised();
        let reply = if promised <= round {
            Message::Confirmed { round, probe }
        } else {
            Message::Refused { promised }
        };
        self.send(host, NodeSet::of(from), reply);
    }

    /// Joins `round` if it may. An answer must then wait for the journal.
    pub(super) fn promise(&mut self, host: &mut dyn Host, from: NodeId, round: Round) -> bool {
        self.note_round(host, round);
        if self.is_disk_backed_up() || !self.is_member() {
            return false;
        }
        match self.acceptor.join(round) {
            Ok(rose) => {
                if rose {
                    self.journal.append(host, &Record::Promise(round));
                }
                true
            }
            Err(Refused { promised }) => {
                self.send(host, NodeSet::of(from), Message::Refused { promised });
                false
            }
        }
    }

    pub(super) fn learn(&mut self, host: &mut dyn Host, mark: Mark) {
        self.note_round(host, mark.round);
        // Marks are stored with the votes that follow them. A round's last has
        // none, and without it a restart would leave that round's tail open.
        let latest = self.log.mark();
        if mark.round > latest.round {
            self.journal.save_mark(host, latest);
        }
        if self.log.note_mark(mark) > 0 && mark.round < latest.round {
            self.journal.save_mark(host, mark);
        }
    }

    pub(super) fn is_member(&self) -> bool {
        self.members.all().contains(self.config.me)
    }

    /// An acceptor this far ahead of its disk stops voting, to bound its memory.
    pub(super) fn is_disk_backed_up(&self) -> bool {
        self.journal
            .is_backed_up(2 * self.config.settings.log.cache_bytes)
    }
}
