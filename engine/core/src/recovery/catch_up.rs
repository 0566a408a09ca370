//! Finding the values of decided slots: which peer to ask, how, and how fast.
//!
//! A replica that lacks little asks on its own connections, at once. One that
//! lacks more leaves it to the recovery core, under the budget, while the live
//! stream waits on disk.

use baton_tuning::{Budget, NodeId, Settings};

use super::values::{Enough, Values};
use crate::consensus::{Agents, Election, Learner};
use crate::effects::{Job, Notice, Outbox, Waiver, Want};
use crate::log::Log;
use crate::options::Options;
use crate::protocol::{Message, Pace, Progress, ShardStatus};
use crate::types::{Batch, Holdings, Membership, Moment, NodeSet, Slot, Span};

/// For how many election timeouts a snapshot's donor may be out of reach and send none of it.
const DONOR_TIMEOUTS: u32 = 15;

#[derive(Debug)]
pub(crate) struct CatchUp {
    settings: Settings,
    most_waiting_bytes: u64,
    values: Values,
    asking: Option<Asking>,
    /// Whether an answer to `asking` has come.
    is_answered: bool,
    /// Requests that have come to nothing since the last that did not.
    failures: usize,
    /// Since when a snapshot's donor has given no sign of life.
    donor_lost: Option<Moment>,
    is_loading: bool,
    was_lagging: bool,
    waiver: Option<Waiver>,
    recovered_bytes: u64,
    snapshot_bytes_left: u64,
}

#[derive(Clone, Copy, Debug)]
enum Asking {
    Urgently {
        donors: NodeSet,
        gap: Span,
        since: Moment,
    },
    Transfer(Want),
}

impl CatchUp {
    pub fn new(options: &Options, members: Membership) -> Self {
        Self {
            settings: options.settings.clone(),
            most_waiting_bytes: options.waiting_log_bytes(),
            values: Values::new(members),
            asking: None,
            is_answered: false,
            failures: 0,
            donor_lost: None,
            is_loading: false,
            was_lagging: false,
            waiver: None,
            recovered_bytes: 0,
            snapshot_bytes_left: 0,
        }
    }

    pub fn report(&self, status: &mut ShardStatus) {
        (status.budget, status.recovered_bytes) =
            (self.settings.recovery.budget, self.recovered_bytes);
        if let Some(Asking::Transfer(Want::Snapshot { .. })) = self.asking {
            status.snapshot_bytes_left = self.snapshot_bytes_left;
        }
    }

    pub fn set_budget(&mut self, budget: Budget, out: &mut Outbox) {
        self.settings.recovery.budget = budget;
        out.submit(Job::SetBudget(budget));
    }

    pub fn on_epoch(&mut self, members: Membership) {
        self.values = Values::new(members);
    }

    pub fn count_transferred(&mut self, bytes: u64) {
        self.recovered_bytes += bytes;
    }

    pub fn on_chunk(&mut self, bytes: u64, left: u64) {
        self.count_transferred(bytes);
        (self.snapshot_bytes_left, self.donor_lost) = (left, None);
    }

    pub fn on_loaded(&mut self, batches: Vec<(Slot, Batch)>, log: &mut Log) {
        self.is_loading = false;
        for (slot, batch) in batches {
            log.load(slot, batch);
        }
    }

    /// The request under way has ended. The next will be made another way.
    pub fn give_up(&mut self) {
        self.asking = None;
        self.failures += 1;
    }

    pub fn on_fetched(
        &mut self,
        from: NodeId,
        holdings: Holdings,
        learner: &mut Learner,
        log: &mut Log,
        out: &mut Outbox,
    ) {
        if log.is_backed_up() {
            return;
        }
        let start = holdings.span.start;
        self.values.on_fetched(from, holdings, learner, log, out);
        if let Some(
            Asking::Urgently {
                donors, gap: span, ..
            }
            | Asking::Transfer(Want::Log { donors, span, .. }),
        ) = self.asking
            && span.start == start
        {
            self.is_answered = true;
            // A lone donor that does not have it is not worth waiting for.
            if donors == NodeSet::of(from)
                && !log.is_settled(start)
                && self.failures.is_multiple_of(2)
            {
                self.ask(None, out);
                self.give_up();
            }
        }
    }

    /// Asks for whatever the log lacks next, from its own disk or from peers. With `rebuild`,
    /// it asks for a state that reaches that slot, as if the log had forgotten all below.
    pub fn review(
        &mut self,
        rebuild: Option<Slot>,
        agents: &mut Agents,
        log: &mut Log,
        out: &mut Outbox,
    ) {
        let (learner, election) = (&mut agents.learner, &agents.election);
        self.note_lag(learner.progress(log), out);
        if !self.is_loading && learner.lag(log) > 0 {
            let records = log.unloaded();
            self.is_loading = !records.is_empty();
            if self.is_loading {
                out.submit(Job::Load(records));
            }
        }
        // Its own votes are part of what settles a slot.
        let may_fetch = !agents.acceptor.admission.is_abstaining();
        let skipped = rebuild.map(|end| Span::new(log.cursor().next(), end));
        let gap = skipped.or_else(|| log.next_gap(learner.decided()));
        let Some(gap) = gap.filter(|_| may_fetch) else {
            self.failures = 0;
            self.values.forget_applied(log);
            return self.ask(None, out);
        };
        let promised = learner.promised_at(gap.start).filter(|_| rebuild.is_none());
        if promised.is_some_and(|at| !out.is_due(at + self.settings.election.heartbeat)) {
            return self.ask(None, out);
        }
        let enough = if self.failures > 0 {
            Enough::Half
        } else {
            Enough::Quorum
        };
        if self.values.settle(gap.start, enough, learner, log, out) {
            return out.wake_now();
        }
        let has_lost_donor = self.has_lost_donor(election, out);
        let lacks_little = learner.lacks_little(log) && rebuild.is_none();
        let pace = if lacks_little {
            Pace::Free
        } else {
            self.pace(agents, log, out)
        };
        match self.asking {
            Some(Asking::Urgently {
                gap: asked, since, ..
            }) if asked.start == gap.start => {
                if !out.is_due(since + 2 * self.settings.election.heartbeat) {
                    return;
                }
                self.give_up();
            }
            Some(Asking::Transfer(want))
                if !has_lost_donor && self.still_wants(want, gap, lacks_little, election) =>
            {
                if want.pace() != pace {
                    self.ask(Some(Asking::Transfer(want.at(pace))), out);
                }
                return;
            }
            Some(_) => self.failures = 0,
            None => {}
        }
        let has_enough = (log.cursor().is_well_supplied() && rebuild.is_none())
            || (log.journal()).is_backed_up(self.settings.log.cache_bytes / 2);
        let forgotten = log.compacted().max(rebuild.unwrap_or_default());
        let plan = match self
            .plan(gap, forgotten, pace, election)
            .filter(|_| !has_enough)
        {
            Some(Want::Log { donors, .. }) if lacks_little && self.failures % 4 < 2 => {
                let since = out.now();
                Some(Asking::Urgently { donors, gap, since })
            }
            want => want.map(Asking::Transfer),
        };
        self.ask(plan, out);
    }

    /// Whether a snapshot's donor has been gone for long, while others are in
    /// reach. A transfer gives up on silence, but the donor's address may have
    /// passed to another disk, which answers "not yet" and will never have one.
    fn has_lost_donor(&mut self, election: &Election, out: &mut Outbox) -> bool {
        let reachable = election.peers().reachable_set();
        let is_gone = matches!(
            self.asking,
            Some(Asking::Transfer(Want::Snapshot { donor, .. }))
                if !reachable.is_empty() && !reachable.contains(donor)
        );
        self.donor_lost = is_gone.then(|| self.donor_lost.unwrap_or(out.now()));
        let limit = DONOR_TIMEOUTS * self.settings.election.timeout;
        (self.donor_lost.take_if(|since| out.is_due(*since + limit))).is_some()
    }

    fn still_wants(&self, want: Want, gap: Span, lacks_little: bool, election: &Election) -> bool {
        match want {
            Want::Log { donors, span, .. } => {
                // Several are asked for a quorum's votes, which a newcomer may complete.
                let reachable = election.peers().reachable_set();
                let is_lone = donors.len() == 1 && donors.without(reachable).is_empty();
                // If another answer has moved the gap, asking anew would start a second stream of
                // requests, and each would overlap the other's from then on.
                let is_due = !self.is_answered && !lacks_little;
                let is_useful = span.start == gap.start || (is_due && span.contains(gap.start));
                is_useful && (is_lone || donors == reachable)
            }
            // A donor that is briefly out of reach is no reason to start over.
            Want::Snapshot {
                donor, at_least, ..
            } => {
                let progress = election.peers().progress(donor);
                gap.start < at_least && progress.is_some_and(|it| it.applied >= at_least)
            }
        }
    }

    /// Values are of no use to it below `forgotten`.
    fn plan(&self, gap: Span, forgotten: Slot, pace: Pace, election: &Election) -> Option<Want> {
        let peers = election.peers();
        let holds =
            |it: Progress| it.applied > gap.start && it.compacted.max(forgotten) <= gap.start;
        let has_state =
            |it: Progress| it.applied > gap.start && it.applied >= forgotten.max(it.compacted);
        let holder = self.pick_donor(peers.with_progress(holds), election);
        if holder.is_none()
            && let Some(donor) = self.pick_donor(peers.with_progress(has_state), election)
        {
            // One that reaches the end of the gap saves a second transfer.
            let at_least = gap.end.min(peers.progress(donor)?.applied).max(forgotten);
            return Some(Want::Snapshot {
                donor,
                at_least,
                pace,
            });
        }
        // With no peer known to have learned the slot, all are asked: one may
        // have it after all, and if not, a quorum's votes give its value.
        let donors = match holder {
            Some(donor) if self.failures.is_multiple_of(2) => NodeSet::of(donor),
            _ => peers.reachable_set(),
        };
        let span = gap;
        (!donors.is_empty() && forgotten <= gap.start).then_some(Want::Log { donors, span, pace })
    }

    /// The coordinator comes last, since its link is the busiest.
    fn pick_donor(&self, candidates: NodeSet, election: &Election) -> Option<NodeId> {
        let coordinator = election.route().map(|route| route.round.coordinator);
        let others = candidates.iter().filter(|&it| Some(it) != coordinator);
        let turn = self.failures.div_ceil(2) % candidates.len().max(1);
        let last = coordinator.filter(|&it| candidates.contains(it));
        others.chain(last).nth(turn)
    }

    fn ask(&mut self, asking: Option<Asking>, out: &mut Outbox) {
        let before = std::mem::replace(&mut self.asking, asking);
        self.is_answered = false;
        match asking {
            Some(Asking::Transfer(want)) => return out.submit(Job::Want(Some(want))),
            Some(Asking::Urgently { donors, gap, .. }) => out.send(donors, Message::Fetch(gap)),
            None => {}
        }
        if let Some(Asking::Transfer(_)) = before {
            out.submit(Job::Want(None));
        }
    }

    /// How fast a long recovery may go.
    fn pace(&mut self, agents: &Agents, log: &Log, out: &mut Outbox) -> Pace {
        let (peers, cap) = (agents.election.peers(), self.most_waiting_bytes);
        let waiver = if agents.coordinator().is_some_and(|it| it.is_recovering()) {
            Some(Waiver::OriginalValidation)
        } else if log.cursor().waiting().disk_bytes() >= cap / 4 * 3 {
            Some(Waiver::WaitingLogNearItsCap)
        } else if !peers.reachable_set().is_empty() && peers.current().is_empty() {
            Some(Waiver::NoCurrentReplica)
        } else {
            None
        };
        if std::mem::replace(&mut self.waiver, waiver) != waiver
            && let Some(waiver) = waiver
        {
            out.notice(Notice::BudgetWaived(waiver));
        }
        waiver.map_or(Pace::Budgeted, |_| Pace::Free)
    }

    fn note_lag(&mut self, progress: Progress, out: &mut Outbox) {
        let (applied, decided) = (progress.applied, progress.decided);
        match (self.was_lagging, progress.lagging) {
            (false, true) => out.notice(Notice::Lagging { applied, decided }),
            (true, false) => out.notice(Notice::CaughtUp { applied }),
            _ => {}
        }
        self.was_lagging = progress.lagging;
    }
}
