//! The coordinator's part in a change of configuration: judging it, pausing until
//! the next voters hold the whole log, and proposing the barrier.

use std::collections::BTreeMap;
use std::time::Duration;

use baton_tuning::NodeId;

use super::{coordinator::Coordinator, election::Election, upgrade::Upgrade};
use crate::effects::{Outbox, Retry};
use crate::options::Options;
use crate::protocol::{
    AdmissionAsk, Change, ClientId, Configuration, Disk, Message, Objection, Rank, Response,
    Verdict,
};
use crate::types::{Level, Mark, Membership, Moment, NodeSet};

/// How often the pause, and the rest after it, double as attempts fail.
const MOST_DOUBLINGS: u32 = 5;

/// For how many timeouts a new disk must ask in vain before it takes a silent member's place.
const REJOIN_TIMEOUTS: u32 = 5;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
enum Origin {
    /// The coordinator's own changes give way to it.
    Administrator,
    Promotion,
    Upgrade,
    Admission,
}

/// It lasts for one round.
#[derive(Debug)]
pub(crate) struct Reconfiguration {
    current: Configuration,
    members: Membership,
    timeout: Duration,
    upgrade: Upgrade,
    attempt: Option<Attempt>,
    /// By [`Origin`].
    backoffs: [Backoff; 4],
    /// The new disk that asks for each member's place, and since when.
    newcomers: BTreeMap<NodeId, (Disk, Moment)>,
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
    pub fn new(current: &Configuration, options: &Options, now: Moment) -> Self {
        let retry = Retry::new(options.retry_after(), now);
        Self {
            current: current.clone(),
            members: current.membership(),
            timeout: options.settings.election.timeout,
            upgrade: Upgrade::new(current.level, options, retry),
            attempt: None,
            backoffs: Default::default(),
            newcomers: BTreeMap::new(),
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

    /// The node asks until it is admitted. No disk loses its place while it is heard to be voting.
    pub fn on_admission_ask(
        &mut self,
        from: NodeId,
        AdmissionAsk { disk, nonce, .. }: AdmissionAsk,
        coordinator: &Coordinator,
        election: &Election,
        out: &mut Outbox,
    ) {
        let Some(next) = self.current.admitting(from, disk, nonce) else {
            return;
        };
        let is_due = if self.current.member(from).is_some_and(|it| it.disk == disk) {
            election.abstaining().contains(from)
        } else {
            let asking = self.newcomers.entry(from).or_insert((disk, out.now()));
            if asking.0 != disk {
                *asking = (disk, out.now());
            }
            out.now() >= asking.1 + REJOIN_TIMEOUTS * self.timeout
        };
        if is_due && coordinator.serving().is_some_and(|it| !it.may_close()) {
            self.begin(next, Origin::Admission, election, out);
        }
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
        let current = election.current_logs();
        let may_succeed = self.members.is_quorum(current) && next.membership().is_quorum(current);
        let gives_way = |other: &Attempt| origin == Origin::Administrator && other.origin != origin;
        let is_free = self.attempt.as_ref().is_none_or(gives_way);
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

    /// Joiners take turns, so that one whose promotion fails keeps no other waiting.
    fn promotion(&self, election: &Election) -> Option<Configuration> {
        let joiners = election.current_logs().without(self.members.voters);
        let joiners = joiners.without(self.current.of_rank(Rank::ReadReplica));
        let turn = self.backoffs[Origin::Promotion as usize].failures as usize;
        let id = joiners.iter().nth(turn.checked_rem(joiners.len())?)?;
        self.current.after(&Change::Promote { id }).ok()?
    }

    pub fn on_upgraded(&mut self, from: NodeId, level: Level) {
        self.upgrade.on_upgraded(from, level);
    }

    pub fn pursue(&mut self, coordinator: &Coordinator, election: &Election, out: &mut Outbox) {
        (self.newcomers).retain(|&id, _| !election.peers().heard().contains(id));
        let Some(proposals) = coordinator.serving().filter(|it| !it.may_close()) else {
            return;
        };
        let (round, members) = (coordinator.round(), self.members);
        if !members.joiners.is_empty()
            && let Some(next) = self.promotion(election)
        {
            self.begin(next, Origin::Promotion, election, out);
        } else if let Some(next) =
            (self.upgrade).pursue(round, &self.current, members, election, out)
        {
            self.begin(next, Origin::Upgrade, election, out);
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
            out.send(self.members.all(), Message::Hold(proposals.mark()));
        }
    }

    /// What was sent to `peer` before may be lost, and a failed attempt is followed by a long rest.
    pub fn on_connect(&self, peer: NodeId, own: &Coordinator, out: &mut Outbox) {
        let holders = self.attempt.as_ref().and_then(|it| it.holders);
        if let Some(proposals) = own.serving()
            && holders.is_some_and(|it| !it.contains(peer))
        {
            out.send_to(peer, Message::Hold(proposals.mark()));
        }
    }

    pub fn on_held(&mut self, from: NodeId, mark: Mark, own: &mut Coordinator, out: &mut Outbox) {
        if !(own.serving()).is_some_and(|it| it.mark() == mark && it.undecided() == 0) {
            return;
        }
        let is_ready = |Attempt { next, holders, .. }: &mut Attempt| {
            let Some(holders) = holders else { return false };
            holders.insert(from);
            let promoted = next.membership().voters.without(self.members.voters);
            // The present quorum is asked too, so that an isolated coordinator proposes nothing.
            self.members.is_quorum(*holders)
                && next.membership().is_quorum(*holders)
                && promoted.without(*holders).is_empty()
        };
        if let Some(Attempt { mut next, .. }) = self.attempt.take_if(is_ready) {
            next.start = mark.decided.next();
            let barrier = next.barrier().expect("a change leaves the first epoch");
            own.propose(barrier, NodeSet::default(), out);
        }
    }
}
