//! Finding the values of decided slots: which peer to ask, how, and how fast.
//!
//! A replica that lacks little asks on its own connections, at once. One that
//! lacks more leaves it to the recovery core, under the budget, while the live
//! stream waits on disk.

use baton_tuning::NodeId;

use super::courier::{LogAsk, Pace, Want};
use super::notice::Waiver;
use super::{Host, Job, Message, Notice, Record, Replica};
use crate::Slot;
use crate::paxos::{Batch, Holdings, Moment, NodeSet, Span, Standing, Tally};

/// How many windows of slots count as little.
const LITTLE_WINDOWS: u64 = 2;

/// The most bytes in one answer on the shard's own connections, beyond one batch.
const URGENT_BYTES: usize = 256 << 10;

/// For how many election timeouts a snapshot's donor may be out of reach and send none of it.
const DONOR_TIMEOUTS: u32 = 15;

#[derive(Debug, Default)]
pub(super) struct CatchUp {
    asking: Option<Asking>,
    /// Whether an answer to `asking` has come.
    is_answered: bool,
    /// Requests that have come to nothing since the last that did not.
    failures: usize,
    /// Votes in slots whose value no peer has named as chosen.
    tally: Tally,
    /// Since when a snapshot's donor has given no sign of life.
    donor_lost: Option<Moment>,
    loading: bool,
    was_lagging: bool,
    waiver: Option<Waiver>,
}

#[derive(Clone, Copy, Debug)]
enum Asking {
    Urgently {
        donors: NodeSet,
        start: Slot,
        since: Moment,
    },
    Transfers(Want),
}

impl CatchUp {
    pub fn wants_snapshot(&self) -> bool {
        matches!(self.asking, Some(Asking::Transfers(Want::Snapshot { .. })))
    }

    /// The epoch has changed, and with it whose word counts.
    pub fn forget_votes(&mut self) {
        self.tally = Tally::default();
    }

    pub fn on_chunk(&mut self) {
        self.donor_lost = None;
    }

    /// The request under way has ended. The next will be made another way.
    pub fn give_up(&mut self) {
        self.asking = None;
        self.failures += 1;
    }
}

impl Replica {
    fn lacks_little(&self) -> bool {
        self.log.missing() <= LITTLE_WINDOWS * self.config.window().slots
    }

    /// Whether clients are better off at another replica.
    pub(super) fn is_lagging(&self) -> bool {
        !self.lacks_little()
            || self.log.compacted() > self.log.applied()
            || self.log.waiting_bytes() > 2 * self.config.settings.log.cache_bytes as u64
    }

    pub(super) fn catch_up(&mut self, host: &mut dyn Host) {
        self.note_lag(host);
        if !self.catch_up.loading && self.log.applied() < self.log.decided() {
            let records = self.log.unloaded();
            self.catch_up.loading = !records.is_empty();
            if self.catch_up.loading {
                host.submit(Job::Load(records));
            }
        }
        let Some(gap) = self.log.next_gap() else {
            self.catch_up.failures = 0;
            self.catch_up.tally.forget_below(self.log.applied());
            return self.ask(host, None);
        };
        if self.settle_by_votes(host, gap.start) {
            return self.catch_up(host);
        }
        let has_lost_donor = self.has_lost_donor(host.now());
        let pace = self.pace(host);
        match self.catch_up.asking {
            Some(Asking::Urgently { start, since, .. }) if start == gap.start => {
                if host.now() - since < 2 * self.config.settings.election.heartbeat {
                    return;
                }
                self.catch_up.give_up();
            }
            Some(Asking::Transfers(want)) if !has_lost_donor && self.still_wants(want, gap) => {
                if want.pace() != pace {
                    self.ask(host, Some(Asking::Transfers(want.at(pace))));
                }
                return;
            }
            Some(_) => self.catch_up.failures = 0,
            None => {}
        }
        let is_sated = self.log.is_well_supplied()
            || self
                .journal
                .is_backed_up(self.config.settings.log.cache_bytes / 2);
        let plan = if is_sated {
            None
        } else {
            self.plan(gap, pace, host.now())
        };
        self.ask(host, plan);
    }

    /// Whether a snapshot's donor has been gone for long, while others are in
    /// reach. The courier gives up on silence, but the donor's address may have
    /// passed to another disk, which answers "not yet" and will never have one.
    fn has_lost_donor(&mut self, now: Moment) -> bool {
        let reachable = self.election.reachable_set();
        let is_gone = matches!(
            self.catch_up.asking,
            Some(Asking::Transfers(Want::Snapshot { donor, .. }))
                if !reachable.is_empty() && !reachable.contains(donor)
        );
        let lost = &mut self.catch_up.donor_lost;
        *lost = is_gone.then(|| lost.unwrap_or(now));
        let limit = DONOR_TIMEOUTS * self.config.settings.election.timeout;
        lost.take_if(|since| now - *since >= limit).is_some()
    }

    fn still_wants(&self, want: Want, gap: Span) -> bool {
        match want {
            Want::Log { donors, span, .. } => {
                // Several are asked for a quorum's votes, which a newcomer may complete.
                let reachable = self.election.reachable_set();
                let is_lone = donors.len() == 1 && donors.without(reachable).is_empty();
                // If another answer has moved the gap, asking anew would start a second stream of
                // requests, and each would overlap the other's from then on.
                let is_due = !self.catch_up.is_answered && !self.lacks_little();
                let is_useful = span.start == gap.start || (is_due && span.contains(gap.start));
                is_useful && (is_lone || donors == reachable)
            }
            // A donor that is briefly out of reach is no reason to start over.
            Want::Snapshot {
                donor, at_least, ..
            } => {
                gap.start < at_least
                    && self
                        .progress
                        .get(&donor)
                        .is_some_and(|log| log.applied >= at_least)
            }
        }
    }

    fn plan(&self, gap: Span, pace: Pace, now: Moment) -> Option<Asking> {
        let (failures, forgotten) = (self.catch_up.failures, self.log.compacted());
        let ahead = || {
            self.reachable_progress()
                .filter(|(_, log)| log.applied > gap.start)
        };
        let holders =
            ahead().filter(|(_, log)| log.compacted <= gap.start && forgotten <= gap.start);
        let holder = self.pick_donor(holders.map(|(node, _)| node).collect());
        let with_state = ahead().filter(|(_, log)| log.applied >= forgotten.max(log.compacted));
        if holder.is_none()
            && let Some(donor) = self.pick_donor(with_state.map(|(node, _)| node).collect())
        {
            // One that reaches the end of the gap saves a second transfer.
            let at_least = gap.end.min(self.progress[&donor].applied).max(forgotten);
            return Some(Asking::Transfers(Want::Snapshot {
                donor,
                at_least,
                pace,
            }));
        }
        // With no peer known to have learned the slot, all are asked: one may
        // have it after all, and if not, a quorum's votes give its value.
        let donors = match holder {
            Some(donor) if failures.is_multiple_of(2) => NodeSet::of(donor),
            _ => self.election.reachable_set(),
        };
        if donors.is_empty() || forgotten > gap.start {
            None
        } else if self.lacks_little() && failures % 4 < 2 {
            Some(Asking::Urgently {
                donors,
                start: gap.start,
                since: now,
            })
        } else {
            Some(Asking::Transfers(Want::Log {
                donors,
                span: gap,
                pace,
            }))
        }
    }

    /// The coordinator comes last, since its link is the busiest.
    fn pick_donor(&self, candidates: NodeSet) -> Option<NodeId> {
        let is_coordinator = |&node: &NodeId| {
            self.route
                .is_some_and(|route| route.round.coordinator == node)
        };
        let others = candidates.iter().filter(|node| !is_coordinator(node));
        let turn = self.catch_up.failures.div_ceil(2) % candidates.len().max(1);
        others
            .chain(candidates.iter().filter(is_coordinator))
            .nth(turn)
    }

    fn ask(&mut self, host: &mut dyn Host, asking: Option<Asking>) {
        let before = std::mem::replace(&mut self.catch_up.asking, asking);
        self.catch_up.is_answered = false;
        match asking {
            Some(Asking::Transfers(want)) => return host.submit(Job::Want(Some(want))),
            Some(Asking::Urgently { donors, .. }) => {
                if let Some(gap) = self.log.next_gap() {
                    self.send(host, donors, Message::Fetch(gap));
                }
            }
            None => {}
        }
        if matches!(before, Some(Asking::Transfers(_))) {
            host.submit(Job::Want(None));
        }
    }

    fn pace(&mut self, host: &mut dyn Host) -> Pace {
        let cap = self.config.settings.recovery.waiting_log_bytes;
        if self.lacks_little() {
            return Pace::Free;
        }
        let mut peers = self.reachable_progress().peekable();
        let waiver = if self
            .role
            .leader()
            .is_some_and(|leader| leader.is_recovering())
        {
            Some(Waiver::OriginalValidation)
        } else if self.log.waiting_disk_bytes() >= cap / 4 * 3 {
            Some(Waiver::WaitingLogNearItsCap)
        } else if peers.peek().is_some() && peers.all(|(_, log)| log.lagging) {
            Some(Waiver::NoCurrentReplica)
        } else {
            None
        };
        drop(peers);
        if std::mem::replace(&mut self.catch_up.waiver, waiver) != waiver
            && let Some(waiver) = waiver
        {
            host.notice(Notice::BudgetWaived(waiver));
        }
        waiver.map_or(Pace::Budgeted, |_| Pace::Free)
    }

    fn note_lag(&mut self, host: &mut dyn Host) {
        let (lagging, applied, decided) =
            (self.is_lagging(), self.log.applied(), self.log.decided());
        match (
            std::mem::replace(&mut self.catch_up.was_lagging, lagging),
            lagging,
        ) {
            (false, true) => host.notice(Notice::Lagging { applied, decided }),
            (true, false) => host.notice(Notice::CaughtUp { applied }),
            _ => {}
        }
    }

    /// Takes an answer, however late: each was asked for slots already known
    /// to be decided, so what it says of them stays true.
    pub(super) fn on_fetched(&mut self, host: &mut dyn Host, from: NodeId, mut holdings: Holdings) {
        if self.is_disk_backed_up() {
            return;
        }
        // It may answer an earlier process, which knew more, even of later epochs.
        let (start, decided) = (holdings.span.start, self.log.decided());
        holdings.span.end = holdings.span.end.min(decided);
        holdings.slots.retain(|holding| holding.slot < decided);
        for chosen in holdings
            .slots
            .extract_if(.., |holding| holding.standing == Standing::Chosen)
        {
            self.hold_learned(host, chosen.slot, chosen.value);
        }
        if holdings.witness == Some(self.members.epoch) {
            self.catch_up.tally.add(from, holdings);
        }
        self.catch_up.tally.forget_below(self.log.applied());
        // A lone donor that does not have it is not worth waiting for.
        let asked = match self.catch_up.asking {
            Some(Asking::Urgently { donors, start, .. }) => Some((donors, start)),
            Some(Asking::Transfers(Want::Log { donors, span, .. })) => Some((donors, span.start)),
            Some(Asking::Transfers(Want::Snapshot { .. })) | None => None,
        };
        self.catch_up.is_answered |= asked.is_some_and(|(_, asked)| asked == start);
        if asked == Some((NodeSet::of(from), start))
            && !self.log.is_settled(start)
            && self.catch_up.failures.is_multiple_of(2)
        {
            self.ask(host, None);
            self.catch_up.give_up();
        }
    }

    /// Settles decided slots from `first` on by the highest vote of half the voters.
    /// The quorum that decided a slot shares an acceptor with them, and no
    /// round from the deciding one on has proposed another value.
    fn settle_by_votes(&mut self, host: &mut dyn Host, first: Slot) -> bool {
        let mut slot = first;
        // A slot of an earlier epoch had other voters, and is held by a quorum of these.
        while Span::new(self.members.start, self.log.decided()).contains(slot)
            && !self.log.is_settled(slot)
        {
            let mut witnesses = self.catch_up.tally.witnesses(slot);
            witnesses.insert(self.config.me);
            // Exactly half is the last resort: a peer's chosen value depends on no one disk.
            let is_quorum = self.members.is_quorum(witnesses);
            let will_do = self.catch_up.failures > 0 && self.members.meets_every_quorum(witnesses);
            if !is_quorum && !will_do {
                break;
            }
            match (
                self.log.standing(slot),
                self.catch_up.tally.highest(slot).cloned(),
            ) {
                (Some(Standing::Voted(own)), Some((theirs, _))) if own >= theirs => {
                    self.choose_own_vote(host, slot)
                }
                (_, Some((_, batch))) => self.hold_learned(host, slot, batch),
                (Some(_), None) => self.choose_own_vote(host, slot),
                (None, None) if !is_quorum => break,
                (None, None) => {
                    panic!("slot {slot} is decided, yet no acceptor of a quorum has voted in it")
                }
            }
            slot = slot.next();
        }
        {
            self.counters.settled_by_votes += slot - first;
        }
        slot > first
    }

    fn choose_own_vote(&mut self, host: &mut dyn Host, slot: Slot) {
        self.journal.append(host, &Record::Chosen(slot));
        self.log.choose(slot);
    }

    fn hold_learned(&mut self, host: &mut dyn Host, slot: Slot, batch: Batch) {
        if !self.log.is_settled(slot) {
            let position = self.journal.append(
                host,
                &Record::Learned {
                    slot,
                    batch: batch.clone(),
                },
            );
            self.log.hold(slot, Standing::Chosen, position, batch);
        }
    }

    pub(super) fn on_loaded(&mut self, batches: Vec<(Slot, Batch)>) {
        self.catch_up.loading = false;
        batches
            .into_iter()
            .for_each(|(slot, batch)| self.log.load(slot, batch));
    }

    fn vouch_for<V>(&self, holdings: Holdings<V>) -> Holdings<V> {
        Holdings {
            witness: self.is_member().then_some(self.members.epoch),
            ..holdings
        }
    }

    pub(super) fn on_fetch(&mut self, host: &mut dyn Host, from: NodeId, span: Span) {
        let holdings = self.vouch_for(self.log.holdings_in_memory(span, URGENT_BYTES));
        self.send(host, NodeSet::of(from), Message::Fetched(holdings));
    }

    pub(super) fn on_asked(&mut self, host: &mut dyn Host, by: NodeId, ask: LogAsk) {
        let holdings = self.vouch_for(self.log.holdings(ask.span, ask.most_bytes as usize));
        host.submit(Job::Serve {
            to: by,
            holdings,
            pace: ask.pace,
        });
    }
}
