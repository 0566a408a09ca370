//! Rebuilding a replica's durable parts: from its snapshot, through its log's records.

use crate::apply::{Applier, FrozenState, State};
use crate::consensus::{Acceptor, Epochs, Learner};
use crate::effects::{Notice, Outbox};
use crate::log::Log;
use crate::options::Options;
use crate::protocol::{Accept, Configuration, Record, StopReason};
use crate::types::{Batch, Certainty, Epoch, Position, Round, Slot, SnapshotId, Source, Span};

/// The parts of a replica that its disk determines. They speak to nobody yet.
pub struct Replay {
    pub(crate) options: Options,
    pub(crate) epochs: Epochs,
    pub(crate) acceptor: Acceptor,
    pub(crate) learner: Learner,
    pub(crate) log: Log,
    pub(crate) applier: Applier,
    /// The latest epoch that a record has opened. The snapshot's may be later.
    logged_epoch: Epoch,
}

/// What one node's disk gives when its cluster is gone.
pub struct Salvage {
    pub state: FrozenState,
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
fn may_follow(round: Round, next: Certainty) -> bool {
    matches!(next, Certainty::Voted(own) if own <= round && own.epoch == round.epoch)
}

impl Replay {
    /// `state` is that of `snapshot`, or else the initial one. A snapshot that
    /// cannot be read is passed as none: the log knows what it has forgotten,
    /// and the replica then fetches a peer's.
    pub fn new(
        options: Options,
        state: State,
        snapshot: Option<SnapshotId>,
    ) -> Result<Self, StopReason> {
        let (epochs, barrier) = (Epochs::new(&options), state.barrier());
        let applier = Applier::new(state, snapshot);
        let mut replay = Self {
            acceptor: Acceptor::new(options.me, epochs.members()),
            learner: Learner::new(applier.applied(), &options.settings),
            log: Log::new(applier.applied(), options.settings.log.cache_bytes),
            logged_epoch: Epoch::default(),
            options,
            epochs,
            applier,
        };
        replay.enter(barrier.as_ref())?;
        Ok(replay)
    }

    /// Returns the epoch that `batch` opens, if it is a barrier, or else the first.
    fn enter(&mut self, batch: Option<&Batch>) -> Result<Epoch, StopReason> {
        let opened = batch.map(|it| Configuration::of_barrier(it, self.options.supported));
        let Some(next) = opened.transpose()?.flatten() else {
            return Ok(Epoch::default());
        };
        let epoch = next.epoch;
        if epoch > self.epochs.configuration().epoch {
            (self.epochs).enter(next, &mut self.acceptor, &mut self.learner, &mut self.log);
        }
        Ok(epoch)
    }

    /// Takes the next record, which must be durable. After an error it is of no further use.
    pub fn record(&mut self, position: Position, bytes: &[u8]) -> Result<(), StopReason> {
        let record = Record::decode(bytes).ok_or(StopReason::UnknownRecord)?;
        let id = self.log.journal_mut().replay(position);
        let opened = match &record {
            Record::Learned { batch, .. } => Some(batch),
            Record::Checkpoint { barrier, .. } => barrier.as_ref(),
            _ => None,
        };
        self.logged_epoch = self.logged_epoch.max(self.enter(opened)?);
        let Self {
            acceptor,
            learner,
            log,
            ..
        } = self;
        match record {
            Record::Promise(round) => acceptor.replay(round),
            Record::Vote(Accept { mark, slot, batch }) => {
                acceptor.replay(mark.round);
                learner.note_mark(mark, log);
                let current = self.epochs.configuration();
                if mark.round.epoch >= current.epoch || slot < current.start {
                    learner.hold(slot, Certainty::Voted(mark.round), id, batch, log);
                }
            }
            Record::Learned { slot, batch } => {
                learner.hold(slot, Certainty::Chosen, id, batch, log)
            }
            Record::Chosen(slot) if log.certainty(slot).is_some() => learner.choose(slot, log),
            Record::Chosen(_) => {}
            Record::Mark(mark) => _ = learner.note_mark(mark, log),
            Record::Checkpoint {
                promised,
                compacted,
                ..
            } => {
                acceptor.replay(promised);
                learner.note_decided(compacted);
                log.compact(compacted);
            }
            Record::Level(level) => {
                StopReason::check_level(level, self.options.supported)?;
                log.replay_level(level);
            }
        }
        while let Some((slot, batch)) = log.pop_next() {
            self.applier.apply(slot, &batch, |_, _| {})?;
        }
        log.trim_cache(learner.decided(), Slot::default());
        Ok(())
    }

    /// Whether the log has forgotten slots that the state does not cover.
    pub fn needs_snapshot(&self) -> bool {
        self.log.needs_snapshot()
    }

    /// Ends the replay for a replica that is to run.
    pub(crate) fn finish(&mut self, out: &mut Outbox) -> Result<(), StopReason> {
        let (log, applier) = (&mut self.log, &mut self.applier);
        let configuration = self.epochs.configuration();
        if log.needs_snapshot() {
            if matches!(&configuration.members[..], [only] if only.id == out.me()) {
                return Err(StopReason::SnapshotLost(self.options.shard));
            }
            out.notice(Notice::SnapshotLost);
        }
        // Behind the snapshot, keep only what peers can be served without a gap.
        log.retain(applier.durable(), u64::MAX);
        log.journal_mut().resume(self.learner.mark());
        applier.reset_counters();
        // The snapshot may be lost, and no promise may outlive the configuration that it was made in.
        if configuration.epoch > self.logged_epoch {
            log.checkpoint(self.acceptor.promised(), configuration, out);
        }
        self.epochs.announce(out);
        Ok(())
    }

    /// Ends the replay for a new cluster, applying all that is held in order and without a gap.
    ///
    /// A decision travels with the next vote, so the last acknowledged writes are mostly only votes.
    pub fn salvage<E: From<StopReason>>(
        self,
        mut read: impl FnMut(Position) -> Result<Batch, E>,
    ) -> Result<Salvage, E> {
        let Self {
            log,
            learner,
            mut applier,
            ..
        } = self;
        let held_in = |slot: Slot| log.holdings(Span::new(slot, slot.next()), 0, |_, _| true);
        let (mut unconfirmed, mut last_vote) = (0, None);
        while let Some(held) = held_in(applier.applied()).slots.pop()
            && last_vote.is_none_or(|round| may_follow(round, held.certainty))
        {
            let batch = match held.value {
                Source::Memory(batch) => batch,
                Source::Disk(position) => read(position)?,
            };
            if let Certainty::Voted(round) = held.certainty {
                // If it was decided, the votes behind it are void.
                if batch.as_barrier().is_some() {
                    break;
                }
                (unconfirmed, last_vote) = (unconfirmed + 1, Some(round));
            }
            applier.apply(held.slot, &batch, |_, _| {})?;
        }
        let (end, decided) = (applier.applied(), learner.decided());
        let (state, left_out) = (applier.freeze(), log.end().max(decided) - end);
        Ok(Salvage {
            state,
            end,
            unconfirmed,
            left_out,
            decided,
        })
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
        assert!(may_follow(first, Certainty::Voted(first)));
        assert!(may_follow(second, Certainty::Voted(first)));
        assert!(!may_follow(first, Certainty::Voted(second)));
        assert!(!may_follow(first, Certainty::Chosen));
    }
}
