//! Moving from one configuration to the next: other members, or a higher feature level.
//!
//! A change is a *barrier*: a batch that holds the next configuration, closes its
//! epoch, and voids that epoch's later slots. Three rules keep it safe.
//!
//! 1. No mark passes a barrier. Its decision travels as the barrier itself, so
//!    a node knows a slot to be decided only once it is in that slot's epoch or
//!    a later one, and a later epoch's messages mean nothing to it until then.
//! 2. Each epoch needs a new activation, and its rounds outrank all earlier ones.
//! 3. A barrier is proposed only when a quorum of the *next* voters durably
//!    holds every slot before it. So no earlier epoch's quorum is needed again.
//!
//! By the first rule, even a coordinator that lags knows the members and the level of its slots.

use baton_tuning::NodeId;

use super::{acceptor::Acceptor, election::Election, learner::Learner};
use crate::effects::{Effect, Job, Notice, Outbox};
use crate::log::Log;
use crate::options::Options;
use crate::protocol::{Admitted, Configuration, Disk, Message, StopReason};
use crate::types::{Batch, Level, Membership, NodeSet, Slot, Version};

/// The epoch that this node is in.
#[derive(Debug)]
pub(crate) struct Epochs {
    me: NodeId,
    disk: Disk,
    supported: Level,
    version: Version,
    configuration: Configuration,
    /// The members as this node acts on them: none if it is not one.
    members: Membership,
}

impl Epochs {
    pub fn new(options: &Options) -> Self {
        let (me, disk, supported) = (options.me, options.disk, options.supported);
        let configuration = Configuration::founding(options.founders);
        let members = configuration.membership_for(me, disk);
        Self {
            me,
            disk,
            supported,
            version: options.version,
            configuration,
            members,
        }
    }

    pub fn configuration(&self) -> &Configuration {
        &self.configuration
    }

    pub fn members(&self) -> Membership {
        self.members
    }

    pub fn is_member(&self) -> bool {
        self.members.all().contains(self.me)
    }

    /// The latest admission of this disk.
    pub fn admission(&self) -> Option<Admitted> {
        self.configuration.admission(self.me, self.disk)
    }

    /// Whether `message` is from an epoch that lets this node act on it.
    /// Heartbeats from any other lead to the later configuration being passed on.
    pub fn admits(
        &self,
        from: NodeId,
        message: &Message,
        election: &mut Election,
        out: &mut Outbox,
    ) -> bool {
        let own = self.members.epoch;
        match (message, message.round().map(|round| round.epoch)) {
            (Message::Heartbeat(heartbeat), Some(epoch)) if epoch < own => {
                election
                    .peers_mut()
                    .on_fitness(from, heartbeat.state.fitness);
                self.send_barrier(NodeSet::of(from), out);
            }
            (Message::Heartbeat(_), Some(epoch)) if epoch > own => {
                out.send_to(from, Message::Behind)
            }
            (Message::AskAdmission(ask), _) if ask.epoch < own => {
                self.send_barrier(NodeSet::of(from), out)
            }
            (Message::AskAdmission(ask), _) => return ask.epoch == own,
            // Their senders are remembered, and former members are not bounded in number.
            (
                Message::Heartbeat(_)
                | Message::Forward { .. }
                | Message::AskIndex { .. }
                | Message::Reached(_)
                | Message::Digests(_)
                | Message::Echo(_),
                _,
            ) => {
                return self.members.all().contains(from);
            }
            (_, epoch) => return epoch <= Some(own),
        }
        false
    }

    pub fn send_barrier(&self, to: NodeSet, out: &mut Outbox) {
        if let Some(barrier) = self.configuration.barrier() {
            out.send(to, Message::Barrier(barrier));
        }
    }

    /// What `batch` opens, if it is a barrier and not old news.
    pub fn later(&self, batch: &Batch) -> Result<Option<Configuration>, StopReason> {
        Ok((self.opened_by(batch)?).filter(|next| next.epoch > self.configuration.epoch))
    }

    /// What `batch` opens, if it is a barrier. It fails if this build cannot go there.
    pub fn opened_by(&self, batch: &Batch) -> Result<Option<Configuration>, StopReason> {
        let opened = Configuration::of_barrier(batch, self.supported)?;
        (opened.iter()).try_for_each(|it| StopReason::check_version(it.version, self.version))?;
        Ok(opened)
    }

    /// Enters the epoch of `next`, whose barrier has been decided. Live and in a replay alike.
    pub fn enter(
        &mut self,
        next: Configuration,
        acceptor: &mut Acceptor,
        learner: &mut Learner,
        log: &mut Log,
    ) {
        assert!(
            next.level >= self.configuration.level,
            "a level never falls"
        );
        self.members = next.membership_for(self.me, self.disk);
        acceptor.on_epoch(self.me, self.members);
        (acceptor.admission).on_configuration(next.admission(self.me, self.disk));
        learner.note_decided(next.start);
        log.void_votes(next.epoch, next.start);
        self.configuration = next;
    }

    /// Enters the epoch, stores its barrier, and passes that on, to those who leave first.
    pub fn adopt(
        &mut self,
        next: Configuration,
        acceptor: &mut Acceptor,
        learner: &mut Learner,
        log: &mut Log,
        out: &mut Outbox,
    ) {
        let (former, slot) = (
            self.members.peers_of(self.me),
            Slot::new(next.start.get() - 1),
        );
        // One that has lost a barrier may hold values from beyond it.
        let has_lost_records = acceptor.admission.is_abstaining();
        assert!(
            learner.decided() <= slot || has_lost_records,
            "no mark passes a barrier"
        );
        let barrier = next.barrier().expect("a later epoch has a barrier");
        log.journal_mut().save_mark(learner.mark(), out);
        log.require_level(next.level, out);
        if next.level > self.configuration.level {
            out.notice(Notice::Level(next.level));
        }
        if next.version > self.configuration.version {
            out.notice(Notice::Version(next.version));
        }
        self.enter(next, acceptor, learner, log);
        learner.learn(slot, barrier, log, out);
        self.send_barrier(former, out);
        self.announce(out);
        self.send_barrier(self.members.peers_of(self.me).without(former), out);
    }

    /// Tells the host and the recovery core whom to keep connections to.
    pub fn announce(&self, out: &mut Outbox) {
        out.push(Effect::Reconfigure(self.configuration.clone()));
        out.submit(Job::Reconfigure(self.configuration.clone()));
        let changes = self.configuration.membership_changes();
        if changes > 0 {
            let (members, is_member) = (self.configuration.membership(), self.is_member());
            out.notice(Notice::Members {
                changes,
                members,
                is_member,
            });
        }
    }
}
