//! The coordinator's part in a membership change: judging it, pausing until the
//! next voters hold the whole log, and proposing the barrier.

use baton_tuning::NodeId;

use super::{ClientId, Host, Message, Replica};
use crate::paxos::{Mark, Moment, NodeSet};
use crate::protocol::{Change, Configuration, Objection, Response, Verdict};

/// How often the pause, and the rest after it, double as attempts fail.
const MOST_DOUBLINGS: u32 = 5;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
enum Sponsor {
    Administrator,
    /// A joiner's promotion, which gives way to an administrator.
    Coordinator,
}

#[derive(Debug, Default)]
pub(super) struct Changes {
    attempt: Option<Attempt>,
    requested: Setbacks,
    promotions: Setbacks,
}

#[derive(Debug, Default)]
struct Setbacks {
    count: u32,
    /// Clients have the shard to themselves until then.
    rest_until: Moment,
}

impl Setbacks {
    fn growth(&self) -> u32 {
        1 << self.count.min(MOST_DOUBLINGS)
    }
}

/// While it lasts, no batch is proposed.
#[derive(Debug)]
struct Attempt {
    next: Configuration,
    sponsor: Sponsor,
    /// Who has said that it holds the whole log. None until the last slot is decided.
    holders: Option<NodeSet>,
    deadline: Moment,
}

impl Changes {
    pub fn is_pausing(&self) -> bool {
        self.attempt.is_some()
    }

    fn has_request(&self) -> bool {
        (self.attempt.as_ref()).is_some_and(|it| it.sponsor == Sponsor::Administrator)
    }

    fn setbacks(&mut self, sponsor: Sponsor) -> &mut Setbacks {
        match sponsor {
            Sponsor::Administrator => &mut self.requested,
            Sponsor::Coordinator => &mut self.promotions,
        }
    }
}

impl Replica {
    /// An administrator asks until the verdict is final, so nothing of a
    /// request is kept, and one that is interrupted can simply be made again.
    pub(super) fn on_change(&mut self, host: &mut dyn Host, admin: ClientId, change: &Change) {
        let verdict = self.consider(host, change, Sponsor::Administrator);
        match (verdict, self.role.leader_mut()) {
            // A coordinator that was paused or cut off may have missed later changes.
            (Verdict::Done, Some(leader)) => leader.confirmations.vouch_to(admin),
            _ => self.give_verdict(host, [admin], verdict),
        }
    }

    pub(super) fn give_verdict(
        &self,
        host: &mut dyn Host,
        admins: impl IntoIterator<Item = ClientId>,
        verdict: Verdict,
    ) {
        for admin in admins.into_iter().filter(|&it| self.clients.contains(it)) {
            host.respond(admin, Response::Verdict(verdict));
        }
    }

    fn consider(&mut self, host: &mut dyn Host, change: &Change, sponsor: Sponsor) -> Verdict {
        let (now, timeout) = (host.now(), self.config.settings.election.timeout);
        let mut live = self.election.reachable_set();
        live.insert(self.config.me);
        let current = self.current_nodes();
        let Some(leader) = self.role.leader_mut() else {
            return Verdict::NotCoordinator;
        };
        let Some(coordinator) = leader.serving().filter(|it| !it.may_close()) else {
            return Verdict::Checking;
        };
        // An abandoned change may have left its barrier on a minority, in the first free slot.
        // Until that slot is decided, a later round could revive it and undo this one.
        let is_sealed = coordinator.has_decided_anew();
        let next = match self.lineup.after(change) {
            Ok(Some(next)) => next,
            // A quorum has stored this epoch's barrier, or it could not have activated a round.
            Ok(None) if is_sealed && !leader.changes.has_request() => return Verdict::Done,
            Ok(None) => {
                if !is_sealed {
                    leader.fill_a_slot(self.config.me);
                }
                return Verdict::Checking;
            }
            Err(objection) => return Verdict::Refused(objection),
        };
        if !next.membership().is_quorum(live) {
            return Verdict::Refused(Objection::NoLiveQuorum);
        }
        let changes = &mut leader.changes;
        let may_succeed = self.members.is_quorum(current) && next.membership().is_quorum(current);
        let is_free = changes.attempt.as_ref().is_none_or(|other| {
            (other.sponsor, sponsor) == (Sponsor::Coordinator, Sponsor::Administrator)
        });
        let setbacks = changes.setbacks(sponsor);
        if may_succeed && is_free && now >= setbacks.rest_until {
            let deadline = now + timeout / 4 * setbacks.growth();
            changes.attempt = Some(Attempt {
                next,
                sponsor,
                holders: None,
                deadline,
            });
        }
        Verdict::Pending
    }

    /// The nodes in reach, this one included, that are not far behind.
    fn current_nodes(&self) -> NodeSet {
        let peers = self.reachable_progress().filter(|(_, log)| !log.lagging);
        peers
            .map(|(node, _)| node)
            .chain((!self.is_lagging()).then_some(self.config.me))
            .collect()
    }

    pub(super) fn pursue_change(&mut self, host: &mut dyn Host) {
        if let Some(leader) = self
            .role
            .leader()
            .filter(|_| !self.members.joiners.is_empty())
        {
            // They take turns, so that one whose promotion fails keeps no other waiting.
            let current = self.current_nodes().without(self.members.voters);
            let turn = leader.changes.promotions.count as usize % current.len().max(1);
            if let Some(id) = current.iter().nth(turn) {
                self.consider(host, &Change::Promote { id }, Sponsor::Coordinator);
            }
        }
        let Some(leader) = self.role.leader_mut() else {
            return;
        };
        let drained = leader
            .serving()
            .filter(|c| c.undecided() == 0)
            .map(|c| c.mark());
        let changes = &mut leader.changes;
        if let Some(failed) = changes
            .attempt
            .take_if(|attempt| host.now() >= attempt.deadline)
        {
            let setbacks = changes.setbacks(failed.sponsor);
            setbacks.rest_until =
                host.now() + 5 * self.config.settings.election.timeout * setbacks.growth();
            setbacks.count += 1;
        }
        if let Some(attempt) = changes
            .attempt
            .as_mut()
            .filter(|attempt| attempt.holders.is_none())
            && let Some(mark) = drained
        {
            attempt.holders = Some(NodeSet::default());
            self.send(host, self.members.all(), Message::Hold(mark));
        }
    }

    pub(super) fn on_held(&mut self, host: &mut dyn Host, from: NodeId, mark: Mark) {
        let members = self.members;
        let Some(leader) = self.role.leader_mut() else {
            return;
        };
        let is_drained = leader
            .serving()
            .is_some_and(|c| c.mark() == mark && c.undecided() == 0);
        // The present quorum is asked too, so that an isolated coordinator proposes nothing.
        let is_ready = |attempt: &mut Attempt| {
            let next = attempt.next.membership();
            attempt
                .holders
                .as_mut()
                .filter(|_| is_drained)
                .is_some_and(|holders| {
                    holders.insert(from);
                    let promoted = next.voters.without(members.voters);
                    members.is_quorum(*holders)
                        && next.is_quorum(*holders)
                        && promoted.without(*holders).is_empty()
                })
        };
        if let Some(Attempt { mut next, .. }) = leader.changes.attempt.take_if(is_ready)
            && let Some(coordinator) = leader.serving_in(mark.round)
        {
            next.start = mark.decided.next();
            let accept =
                coordinator.propose(next.barrier().expect("a change leaves the first epoch"));
            self.broadcast(host, accept, NodeSet::default());
        }
    }
}
