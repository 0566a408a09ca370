//! Starting a replica: from its snapshot, through its log's records.

use std::collections::BTreeMap;

use baton_wal::Position;

use super::entry::Ticket;
use super::{
    CatchUp, Clients, Clock, Config, Counters, Host, Journal, Reads, Record, Replica, Role,
    Snapshots, State, Writes,
};
use crate::Slot;
use crate::paxos::{
    Accept, Acceptor, Batch, Election, Epoch, Log, Moment, Round, Source, Span, Standing,
};
use crate::protocol::Configuration;
use crate::units::SnapshotId;

/// A replica that is being rebuilt, and speaks to nobody yet.
pub struct Replay {
    config: Config,
    lineup: Configuration,
    /// The latest epoch that a record has opened. The snapshot's may be later.
    logged_epoch: Epoch,
    acceptor: Acceptor,
    log: Log,
    state: State,
    snapshot: Option<SnapshotId>,
    last: Option<Position>,
}

/// What one node's disk gives when its cluster is gone.
pub struct Salvage {
    pub state: State,
    /// The state holds the slots below this one.
    pub end: Slot,
    /// How many of them were only votes.
    pub unconfirmed: u64,
    /// Later slots that the node had heard of.
    pub left_out: u64,
    /// The node knew all slots below this one to be decided.
    pub decided: Slot,
}

/// Whether a value may be applied right after a vote that was cast in `round`, and never confirmed.
///
/// That vote may have lost. What was decided or proposed in a later round can depend on the value
/// that won, so it must not follow. One round's proposals are a history in themselves, and an
/// earlier round's are those that the coordinator had yet to repeat.
fn may_follow(round: Round, next: Standing) -> bool {
    matches!(next, Standing::Voted(own) if own <= round && own.epoch == round.epoch)
}

impl Replay {
    /// `state` is that of `snapshot`, or else the initial one. A snapshot that
    /// cannot be read is passed as none: the log knows what it has forgotten,
    /// and the replica then fetches a peer's.
    pub fn new(config: Config, state: State, snapshot: Option<SnapshotId>) -> Self {
        let applied = snapshot.map_or(Slot::default(), |id| id.slot);
        let barrier = state.barrier();
        let mut replay = Self {
            lineup: Configuration::founding(config.founders),
            logged_epoch: Epoch::default(),
            log: Log::new(applied, config.settings.log.cache_bytes),
            config,
            acceptor: Acceptor::new(),
            state,
            snapshot,
            last: None,
        };
        if let Some(lineup) = barrier.as_ref().and_then(Configuration::of_barrier) {
            replay.enter(lineup);
        }
        replay
    }

    fn adopt(&mut self, barrier: Option<&Batch>) {
        if let Some(lineup) = barrier.and_then(Configuration::of_barrier) {
            self.logged_epoch = self.logged_epoch.max(lineup.epoch);
            self.enter(lineup);
        }
    }

    fn enter(&mut self, lineup: Configuration) {
        if lineup.epoch > self.lineup.epoch {
            self.log.open_epoch(lineup.epoch, lineup.start);
            _ = self.acceptor.join(Round::before(lineup.epoch));
            self.lineup = lineup;
        }
    }

    /// Takes the next record, which must be durable.
    pub fn record(&mut self, position: Position, record: Record) {
        self.last = Some(position);
        // A promise can only have risen; one that did not changes nothing.
        match record {
            Record::Promise(round) => _ = self.acceptor.join(round),
            Record::Vote(Accept { mark, slot, batch }) => {
                _ = self.acceptor.join(mark.round);
                self.log.note_mark(mark);
                if mark.round.epoch >= self.lineup.epoch || slot < self.lineup.start {
                    self.hold(slot, Standing::Voted(mark.round), position, batch);
                }
            }
            Record::Learned { slot, batch } => {
                self.adopt(Some(&batch));
                self.hold(slot, Standing::Chosen, position, batch);
            }
            Record::Chosen(slot) if self.log.standing(slot).is_some() => self.log.choose(slot),
            Record::Chosen(_) => {}
            Record::Mark(mark) => _ = self.log.note_mark(mark),
            Record::Checkpoint {
                promised,
                compacted,
                barrier,
            } => {
                self.adopt(barrier.as_ref());
                _ = self.acceptor.join(promised);
                self.log.compact(compacted);
            }
        }
        while let Some((slot, batch)) = self.log.pop_chosen() {
            self.state.apply(slot, &batch, |_, _| {});
        }
        self.log.trim_cache(self.last);
    }

    fn hold(&mut self, slot: Slot, standing: Standing, position: Position, batch: Batch) {
        if !self.log.is_settled(slot) {
            self.log.hold(slot, standing, position, batch);
        }
    }

    /// Whether the log has forgotten slots that the state does not cover.
    pub fn needs_snapshot(&self) -> bool {
        self.log.compacted() > self.log.applied()
    }

    /// Whether no other node is a member.
    pub fn is_alone(&self) -> bool {
        matches!(&self.lineup.members[..], [only] if only.id == self.config.me)
    }

    /// Ends the replay for a new cluster, applying all that is held in order and without a gap.
    ///
    /// A decision travels with the next vote, so the last acknowledged writes are mostly only votes.
    pub fn salvage<E>(
        self,
        mut read: impl FnMut(Position) -> Result<Batch, E>,
    ) -> Result<Salvage, E> {
        let Self { log, mut state, .. } = self;
        let (mut end, mut unconfirmed, mut last_vote) = (log.applied(), 0, None);
        while let Some(held) = log.holdings(Span::new(end, end.next()), 0).slots.pop()
            && last_vote.is_none_or(|round| may_follow(round, held.standing))
        {
            let batch = match held.value {
                Source::Memory(batch) => batch,
                Source::Disk(position) => read(position)?,
            };
            if let Standing::Voted(round) = held.standing {
                // If it was decided, the votes behind it are void.
                if batch.as_barrier().is_some() {
                    break;
                }
                (unconfirmed, last_vote) = (unconfirmed + 1, Some(round));
            }
            state.apply(end, &batch, |_, _| {});
            end = end.next();
        }
        Ok(Salvage {
            state,
            end,
            unconfirmed,
            left_out: log.free() - end,
            decided: log.decided(),
        })
    }

    pub fn finish(self, host: &mut dyn Host) -> Replica {
        let Self {
            config,
            lineup,
            logged_epoch,
            acceptor,
            mut log,
            state,
            snapshot,
            last,
        } = self;
        // Behind the snapshot, keep only what peers can be served without a gap.
        if let Some(id) = snapshot {
            log.compact(log.reach_back(id.slot, u64::MAX));
        }
        let (now, members, settings) = (
            host.now(),
            lineup.membership_for(config.me, config.disk),
            &config.settings,
        );
        let mut random = fastrand::Rng::with_seed(config.seed);
        let mut election = Election::new(
            config.me,
            config.shard,
            members,
            &settings.election,
            host.wall_clock(),
        );
        election.on_round(acceptor.promised());
        let mut replica = Replica {
            lineup,
            members,
            owed_hold: None,
            acceptor,
            journal: Journal::new(last, log.mark()),
            election,
            role: Role::Follower,
            next_stand: Moment::default(),
            route: None,
            announced: None,
            progress: BTreeMap::new(),
            clock: Clock::new(state.time(), now),
            leaving: false,
            clients: Clients::default(),
            writes: Writes::new(
                Ticket::first(&mut random),
                2 * settings.election.timeout,
                now,
            ),
            reads: Reads::new(Ticket::first(&mut random), settings.election.timeout, now),
            voted_bytes: 0,
            ticked: now,
            catch_up: CatchUp::default(),
            snapshots: Snapshots::new(snapshot, random.f32()),
            counters: Counters::default(),
            log,
            state,
            random,
            config,
        };
        // The snapshot may be lost, and no promise may outlive the lineup that it was made in.
        if replica.lineup.epoch > logged_epoch {
            replica.checkpoint(host);
        }
        replica.announce_lineup(host);
        replica
    }
}

#[cfg(test)]
mod tests {
    use baton_tuning::NodeId;

    use super::*;

    #[test]
    fn nothing_of_a_later_round_follows_an_unconfirmed_vote() {
        let first = Round::NONE.successor(NodeId::new(1));
        let second = first.successor(NodeId::new(2));
        assert!(may_follow(first, Standing::Voted(first)));
        assert!(may_follow(second, Standing::Voted(first)));
        assert!(!may_follow(first, Standing::Voted(second)));
        assert!(!may_follow(first, Standing::Chosen));
    }
}
