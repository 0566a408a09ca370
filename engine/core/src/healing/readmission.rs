//! Asking to be admitted: as a member that abstains, or as a new disk in the place of one that is lost.

use std::time::Duration;

use crate::consensus::Agents;
use crate::effects::{AbstainReason, Notice, Outbox};
use crate::options::Options;
use crate::protocol::{AdmissionAsk, Disk, Message};
use crate::types::{Level, Moment};

#[derive(Debug)]
pub(super) struct Readmission {
    disk: Disk,
    may_rejoin: bool,
    ask_every: Duration,
    asked: Option<(AdmissionAsk, Moment)>,
    /// As of the last review.
    reason: Option<AbstainReason>,
}

impl Readmission {
    pub fn new(options: &Options) -> Self {
        Self {
            disk: options.disk,
            may_rejoin: options.settings.healing.rejoin_cluster.is_some(),
            ask_every: options.settings.election.heartbeat,
            asked: None,
            reason: None,
        }
    }

    /// To be called after the heartbeat, which tells the peers that it casts no vote.
    pub fn review(&mut self, agents: &Agents, out: &mut Outbox) {
        let (admission, epochs) = (&agents.acceptor.admission, &agents.epochs);
        let reason = admission.reason_to_abstain();
        match (std::mem::replace(&mut self.reason, reason), reason) {
            (None, Some(reason)) => out.notice(Notice::Abstaining(reason)),
            (Some(_), None) => out.notice(Notice::Readmitted),
            _ => {}
        }
        let (configuration, disk) = (epochs.configuration(), self.disk);
        let is_wanted = match epochs.is_member() {
            true => reason.is_some(),
            false => self.may_rejoin && configuration.may_admit(out.me(), disk),
        };
        let Some(nonce) = admission.nonce().filter(|_| is_wanted) else {
            return;
        };
        if self.asked.is_none() && !epochs.is_member() {
            out.notice(Notice::Rejoining);
        }
        let epoch = configuration.epoch;
        let ask = AdmissionAsk { epoch, disk, nonce };
        if !(self.asked).is_some_and(|(last, at)| last == ask && !out.is_due(at + self.ask_every)) {
            self.asked = Some((ask, out.now()));
            out.wake_at(out.now() + self.ask_every);
            let members = configuration.membership().peers_of(out.me());
            let to = agents.election.peers().allowing(members, Level::SECOND);
            out.send(to, Message::AskAdmission(ask.into()));
        }
    }
}
