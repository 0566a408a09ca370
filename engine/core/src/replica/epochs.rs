//! Moving from one membership to the next.
//!
//! A change is a *barrier*: a batch that holds the next lineup, closes its
//! epoch, and voids that epoch's later slots. Three rules keep it safe.
//!
//! 1. No mark passes a barrier. Its decision travels as the barrier itself, so
//!    a node knows a slot to be decided only once it is in that slot's epoch or
//!    a later one, and a later epoch's messages mean nothing to it until then.
//! 2. Each epoch needs a new activation, and its rounds outrank all earlier ones.
//! 3. A barrier is proposed only when a quorum of the *next* voters durably
//!    holds every slot before it. So no earlier epoch's quorum is needed again.

use baton_codec::Frame;
use baton_tuning::NodeId;

use super::notice::StepDownReason;
use super::{Host, Job, Message, Notice, Record, Replica};
use crate::Slot;
use crate::paxos::{Batch, Epoch, Mark, NodeSet, Round, Standing};
use crate::protocol::Configuration;

impl Configuration {
    /// The barrier that opens this epoch. The first has none.
    pub fn barrier(&self) -> Option<Batch> {
        (self.epoch > Epoch::default())
            .then(|| Batch::barrier(baton_codec::encode(self).as_bytes()))
    }

    pub fn of_barrier(batch: &Batch) -> Option<Self> {
        baton_codec::decode(&Frame::from_bytes(batch.as_barrier()?).ok()?).ok()
    }
}

impl Replica {
    /// Whether `message` is from an epoch that lets this node act on it.
    /// Heartbeats from any other lead to the later lineup being passed on.
    pub(super) fn shares_epoch(
        &mut self,
        host: &mut dyn Host,
        from: NodeId,
        message: &Message,
    ) -> bool {
        let own = self.members.epoch;
        match (message, message.epoch()) {
            (Message::Heartbeat(heartbeat), Some(epoch)) if epoch < own => {
                self.election.on_fitness(from, heartbeat.stance.fitness);
                self.send_barrier(host, NodeSet::of(from));
            }
            (Message::Heartbeat(_), Some(epoch)) if epoch > own => {
                self.send(host, NodeSet::of(from), Message::Behind);
            }
            // Their senders are remembered, and former members are not bounded in number.
            (Message::Heartbeat(_) | Message::Forward { .. } | Message::AskIndex { .. }, _) => {
                return self.members.all().contains(from);
            }
            (_, epoch) => return epoch <= Some(own),
        }
        false
    }

    pub(super) fn send_barrier(&mut self, host: &mut dyn Host, to: NodeSet) {
        if let Some(barrier) = self.lineup.barrier() {
            self.send(host, to, Message::Barrier(barrier));
        }
    }

    /// `barrier` has been decided. Enters its epoch, unless that is old news.
    pub(super) fn adopt(&mut self, host: &mut dyn Host, barrier: Batch) {
        let Some(lineup) =
            Configuration::of_barrier(&barrier).filter(|new| new.epoch > self.lineup.epoch)
        else {
            return;
        };
        self.step_down(host, StepDownReason::MembershipChanged);
        self.journal.save_mark(host, self.log.mark());
        let slot = Slot::new(lineup.start - Slot::new(1));
        let position = self.journal.append(
            host,
            &Record::Learned {
                slot,
                batch: barrier.clone(),
            },
        );
        self.log.open_epoch(lineup.epoch, lineup.start);
        self.log.hold(slot, Standing::Chosen, position, barrier);
        _ = self.acceptor.join(Round::before(lineup.epoch));

        let former = self.peers();
        self.members = lineup.membership_for(self.config.me, self.config.disk);
        self.lineup = lineup;
        self.election.on_members(self.members);
        self.progress
            .retain(|&node, _| self.members.all().contains(node));
        self.clock.keep_only(self.members.all());
        self.catch_up.forget_votes();
        self.reads.void_indexes(host.now());
        self.send_barrier(host, former);
        self.announce_lineup(host);
        self.send_barrier(host, self.peers().without(former));
    }

    pub(super) fn announce_lineup(&mut self, host: &mut dyn Host) {
        host.regroup(&self.lineup);
        host.submit(Job::Regroup(self.lineup.clone()));
        if self.lineup.epoch > Epoch::default() {
            let is_member = self.is_member();
            host.notice(Notice::Members {
                members: self.lineup.membership(),
                is_member,
            });
        }
    }

    pub(super) fn on_hold(&mut self, host: &mut dyn Host, from: NodeId, mark: Mark) {
        self.learn(host, mark);
        if self.promise(host, from, mark.round) {
            self.owed_hold = Some(mark);
        }
    }

    /// Tells the coordinator once all that it asked about is chosen on disk here.
    pub(super) fn report_holding(&mut self, host: &mut dyn Host) {
        let holds_all = |_: &mut Mark| self.log.missing() == 0;
        if let Some(mark) = self.owed_hold.take_if(holds_all) {
            self.journal.save_mark(host, self.log.mark());
            self.journal
                .send_when_durable(NodeSet::of(mark.round.coordinator), Message::Held(mark));
        }
    }
}
