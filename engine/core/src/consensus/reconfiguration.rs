//! The coordinator's part in a change of configuration: judging it, pausing until
//! the next voters hold the whole log, and proposing the barrier.

use std::time::Duration;

use baton_tuning::NodeId;

use super::{coordinator::Coordinator, election::Election};
use crate::effects::Outbox;
use crate::options::Options;
use crate::protocol::{
    Change, ClientId, Configuration, Fitness, Message, Objection, Response, Verdict,
};
use crate::types::{Level, Mark, Moment, NodeSet};

/// How often the pause, and the rest after it, double as attempts fail.
const MOST_DOUBLINGS: u32 = 5;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
enum Origin {
    Administrator,
    /// A joiner's promotion or a higher level, which give way to an administrator.
    Coordinator,
}

/// It lasts for one round.
#[derive(Debug)]
pub(crate) struct Reconfiguration {
    current: Configuration,
    timeout: Duration,
    max_level: Level,
    attempt: Option<Attempt>,
    /// By [`Origin`].
    backoffs: [Backoff; 2],
}

#[derive(Debug, Default)]
struct Backoff {
    failures: u32,
    /// Clients have the shard to themselves until then.
    rest_until: Moment,
}

impl Backoff {
    fn growth(&self) -> u32 {
        1 << self.failures.min(MOST_DOUBLINGS)
    }
}

/// While it lasts, no batch is proposed.
#[derive(Debug)]
struct Attempt {
    next: Configuration,
    origin: Origin,
    /// Who has said that it holds the whole log. None until the last slot is decided.
    holders: Option<NodeSet>,
    deadline: Moment,
}

impl Reconfiguration {
    pub fn new(current: &Configuration, options: &Options) -> Self {
        Self {
            current: current.clone(),
            timeout: options.settings.election.timeout,
            max_level: options.max_level(),
            attempt: None,
            backoffs: Default::default(),
        }
    }

    pub fn is_pausing(&self) -> bool {
        self.attempt.is_some()
    }

    /// An administrator asks until the verdict is final, so nothing of a
    /// request is kept, and one that is interrupted can simply be made again.
    pub fn on_change(
        &mut self,
        admin: ClientId,
        change: &Change,
        coordinator: &mut Coordinator,
        election: &Election,
        out: &mut Outbox,
    ) {
        let serving = coordinator.serving().filter(|it| !it.may_close());
        // An abandoned change may have left its barrier on a minority, in the first free slot.
        // Until that slot is decided, a later round could revive it and undo this one.
        let is_sealed = serving.map(|it| it.has_decided_anew());
        let is_asked = (self.attempt.as_ref()).is_some_and(|it| it.origin == Origin::Administrator);
        let verdict = match (is_sealed, self.current.after(change)) {
            (None, _) => Verdict::Checking,
            (_, Err(objection)) => Verdict::Refused(objection),
            (_, Ok(Some(next))) => self.begin(next, Origin::Administrator, election, out),
            (Some(false), Ok(None)) => {
                coordinator.fill_a_slot(out.me());
                Verdict::Checking
            }
            (Some(true), Ok(None)) if is_asked => Verdict::Checking,
            // A quorum has stored this epoch's barrier, or it could not have activated a round.
            // But a coordinator that was paused or cut off may have missed later changes.
            (Some(true), Ok(None)) => return coordinator.confirm_to(admin),
        };
        out.respond(admin, Response::Verdict(verdict));
    }

    /// Starts an attempt, if one may succeed and clients have had their rest.
    fn begin(
        &mut self,
        next: Configuration,
        origin: Origin,
        election: &Election,
        out: &mut Outbox,
    ) -> Verdict {
        let live = election.peers().reachable_set().with(out.me());
        if !next.membership().is_quorum(live) {
            return Verdict::Refused(Objection::NoLiveQuorum);
        }
        let current = current_nodes(election, out.me());
        let may_succeed = [&self.current, &next]
            .iter()
            .all(|it| it.membership().is_quorum(current));
        let is_free = self.attempt.as_ref().is_none_or(|other| {
            (other.origin, origin) == (Origin::Coordinator, Origin::Administrator)
        });
        let backoff = &self.backoffs[origin as usize];
        if may_succeed && is_free && out.is_due(backoff.rest_until) {
            let deadline = out.now() + self.timeout / 4 * backoff.growth();
            self.attempt = Some(Attempt {
                next,
                origin,
                holders: None,
                deadline,
            });
        }
        Verdict::Pending
    }

    /// What the coordinator would change by itself.
    fn next_by_itself(&self, election: &Election, me: NodeId) -> Option<Configuration> {
        let members = self.current.membership();
        if members.joiners.is_empty() && self.current.level >= self.max_level {
            return None;
        }
        // Joiners take turns, so that one whose promotion fails keeps no other waiting.
        let current = current_nodes(election, me);
        let joiners = current.without(members.voters);
        let turn = self.backoffs[Origin::Coordinator as usize].failures as usize;
        if let Some(id) = joiners.iter().cycle().nth(turn % joiners.len().max(1)) {
            return self.current.after(&Change::Promote { id }).ok()?;
        }
        let fit = (election.peers()).reachable_where(|it| it.fitness == Fitness::Fit);
        let are_all_ready = members.all().without(current).is_empty()
            && members.peers_of(me).without(fit).is_empty();
        let level = self.common_level(election, me);
        (are_all_ready && level > self.current.level).then(|| self.current.raised_to(level))
    }

    /// The highest level that every member allows.
    fn common_level(&self, election: &Election, me: NodeId) -> Level {
        let peers = self.current.membership().peers_of(me);
        election.peers().max_level(peers, self.max_level)
    }

    pub fn pursue(&mut self, coordinator: &Coordinator, election: &Election, out: &mut Outbox) {
        let Some(proposals) = coordinator.serving().filter(|it| !it.may_close()) else {
            return;
        };
        if let Some(next) = self.next_by_itself(election, out.me()) {
            self.begin(next, Origin::Coordinator, election, out);
        }
        if let Some(failed) = self.attempt.take_if(|it| out.is_due(it.deadline)) {
            let backoff = &mut self.backoffs[failed.origin as usize];
            backoff.rest_until = out.now() + 5 * self.timeout * backoff.growth();
            backoff.failures += 1;
        }
        if let Some(attempt) = self.attempt.as_mut().filter(|it| it.holders.is_none())
            && proposals.undecided() == 0
        {
            attempt.holders = Some(NodeSet::default());
            out.send(
                self.current.membership().all(),
                Message::Hold(proposals.mark()),
            );
        }
    }

    pub fn on_held(
        &mut self,
        from: NodeId,
        mark: Mark,
        coordinator: &mut Coordinator,
        election: &Election,
        out: &mut Outbox,
    ) {
        if !(coordinator.serving()).is_some_and(|it| it.mark() == mark && it.undecided() == 0) {
            return;
        }
        let (members, common_level) = (
            self.current.membership(),
            self.common_level(election, out.me()),
        );
        let is_ready = |Attempt { next, holders, .. }: &mut Attempt| {
            let Some(holders) = holders else { return false };
            holders.insert(from);
            // A higher level needs every member, and one may have been downgraded meanwhile.
            let (needed, is_supported) = if next.level > self.current.level {
                (members.all(), next.level <= common_level)
            } else {
                (next.membership().voters.without(members.voters), true)
            };
            // The present quorum is asked too, so that an isolated coordinator proposes nothing.
            members.is_quorum(*holders)
                && next.membership().is_quorum(*holders)
                && needed.without(*holders).is_empty()
                && is_supported
        };
        if let Some(Attempt { mut next, .. }) = self.attempt.take_if(is_ready) {
            next.start = mark.decided.next();
            let barrier = next.barrier().expect("a change leaves the first epoch");
            coordinator.propose(barrier, NodeSet::default(), out);
        }
    }
}

/// The nodes in reach, this one included, that are not far behind.
fn current_nodes(election: &Election, me: NodeId) -> NodeSet {
    let peers = election.peers().current();
    if election.is_lagging() {
        peers
    } else {
        peers.with(me)
    }
}
