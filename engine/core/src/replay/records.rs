//! Rebuilding a replica's durable parts: from its snapshot, through its log's records.

use super::holes::Holes;
use crate::apply::{Applier, Durability, State};
use crate::consensus::{Acceptor, Epochs, Learner};
use crate::effects::{AbstainReason, Notice, Outbox};
use crate::healing::Remembered;
use crate::log::{Forgotten, Log, RecordId};
use crate::options::Options;
use crate::protocol::{Accept, Memory, Nonce, Record, StopReason};
use crate::types::{Batch, Certainty, Epoch, Position, Round, Slot, SnapshotId, Span};

/// The parts of a replica that its disk determines. They speak to nobody yet.
pub struct Replay {
    pub(crate) options: Options,
    pub(crate) epochs: Epochs,
    pub(crate) acceptor: Acceptor,
    pub(crate) learner: Learner,
    pub(crate) log: Log,
    pub(crate) applier: Applier,
    pub(crate) remembered: Remembered,
    holes: Holes,
    /// The latest epoch that a record has opened. The snapshot's may be later.
    logged_epoch: Epoch,
}

/// What damage has taken from a replica's files.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Loss {
    Snapshot,
    /// Only what holds the log's records together.
    Framing,
    /// Any number of records, between the last one replayed and the next.
    Records,
}

impl Replay {
    /// `state` is the initial one, that of `snapshot`, or one on disk that has got at least as far.
    /// A snapshot that cannot be read is passed as none: the log knows what it has forgotten,
    /// and the replica then fetches a peer's.
    pub fn new(
        options: Options,
        state: State,
        snapshot: Option<SnapshotId>,
    ) -> Result<Self, StopReason> {
        let (epochs, barrier) = (Epochs::new(&options), state.barrier());
        assert!(
            snapshot.is_none_or(|id| id.slot <= state.applied()),
            "a later snapshot is loaded first"
        );
        let applier = Applier::new(state, snapshot, &options);
        let mut replay = Self {
            acceptor: Acceptor::new(options.me, epochs.members(), Nonce(options.seed)),
            learner: Learner::new(applier.applied(), &options.settings),
            log: Log::new(applier.applied(), options.settings.log.cache_bytes),
            remembered: Remembered::default(),
            holes: Holes::new(options.settings.batching.window),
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
        let opened = batch.map(|it| self.epochs.opened_by(it));
        let Some(next) = opened.transpose()?.flatten() else {
            return Ok(Epoch::default());
        };
        let epoch = next.epoch;
        if epoch > self.epochs.configuration().epoch {
            (self.epochs).enter(next, &mut self.acceptor, &mut self.learner, &mut self.log);
        }
        Ok(epoch)
    }

    /// Takes note of damage, in its place among the records.
    pub fn damage(&mut self, loss: Loss) {
        self.remembered.damage_found += 1;
        self.remembered.is_log_damaged |= loss != Loss::Snapshot;
        if loss == Loss::Records {
            self.holes.on_hole();
        }
    }

    /// Takes the next record, which must be durable. After an error it is of no further use.
    pub fn record(&mut self, position: Position, bytes: &[u8]) -> Result<(), StopReason> {
        let record = Record::decode(bytes).ok_or(StopReason::UnknownRecord)?;
        StopReason::check_level(record.level(), self.options.supported)?;
        self.log.replay_level(record.level());
        let id = self.log.journal_mut().replay(position, &record);
        let opened = match &record {
            Record::Learned { batch, .. } => Some(batch),
            Record::Checkpoint { barrier, .. } => barrier.as_ref(),
            Record::Summary(summary) => summary.barrier.as_ref(),
            _ => None,
        };
        let opened = self.enter(opened)?;
        self.logged_epoch = self.logged_epoch.max(opened);
        let epoch = self.epochs.configuration().epoch;
        if !self.holes.lets_pass(&record, epoch) {
            self.holes.hold_back(id, record);
            return Ok(());
        }
        let released = self.holes.release(&record, epoch);
        if let Some(lost) = self.holes.bound(&record) {
            self.forget(lost);
        }
        for (id, earlier) in released {
            self.take(id, earlier)?;
        }
        self.take(id, record)
    }

    fn take(&mut self, id: RecordId, record: Record) -> Result<(), StopReason> {
        let Self {
            acceptor,
            learner,
            log,
            ..
        } = self;
        match record {
            Record::Promise(round) => {
                acceptor.replay(round);
                acceptor.admission.replay(Memory::Whole(round.epoch));
            }
            Record::Vote(Accept { mark, slot, batch }, _) => {
                acceptor.replay(mark.round);
                acceptor.admission.replay(Memory::Whole(mark.round.epoch));
                learner.note_mark(mark, log);
                let current = self.epochs.configuration();
                if mark.round.epoch >= current.epoch || slot < current.start {
                    learner.hold(slot, Certainty::Voted(mark.round), id, batch, log);
                }
            }
            Record::Learned { slot, batch } => {
                learner.hold(slot, Certainty::Chosen, id, batch, log)
            }
            Record::Chosen(slot, round) => {
                // A hole may have taken that vote, and left an earlier one that has lost.
                let is_unnamed = round == Round::NONE && !self.remembered.is_log_damaged;
                let is_meant = |held| is_unnamed || held == Certainty::Voted(round);
                if log.certainty(slot).is_some_and(is_meant) {
                    learner.choose(slot, log);
                }
            }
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
            Record::Level(_) => {}
            Record::Summary(summary) => {
                acceptor.replay(summary.promised);
                acceptor.admission.replay(summary.memory);
                learner.note_decided(summary.decided);
                if summary.memory == Memory::RolledBack {
                    log.void_own_votes(self.options.me);
                }
                self.remembered.history = summary.history;
                self.remembered.distrust = summary.distrust;
            }
        }
        while self.applier.has_room()
            && let Some((slot, batch)) = log.pop_next()
        {
            self.applier.apply(slot, batch);
            self.applier.settle()?;
        }
        log.trim_cache(learner.decided(), Slot::default());
        Ok(())
    }

    /// Whether the log has forgotten slots that the state does not cover.
    pub fn needs_snapshot(&self) -> bool {
        self.log.needs_snapshot()
    }

    /// Returns whether all that damage has taken has a bound.
    pub(super) fn close_holes(&mut self) -> bool {
        let bound = self.holes.close();
        bound.map(|lost| self.forget(lost)).is_some()
    }

    fn forget(&mut self, lost: Forgotten) {
        let current = self.epochs.configuration();
        self.log
            .forget(lost.void_from(current.epoch, current.start));
    }

    /// Ends the replay for a replica that is to run.
    pub(crate) fn finish(&mut self, out: &mut Outbox) -> Result<(), StopReason> {
        if !self.close_holes() {
            self.acceptor.admission.abstain(AbstainReason::RecordsLost);
        }
        (self.acceptor.admission).on_configuration(self.epochs.admission());
        self.check_worth_running()?;
        self.applier.commit(Durability::Synced);
        self.applier.settle()?;
        let (log, applier) = (&mut self.log, &mut self.applier);
        let configuration = self.epochs.configuration();
        let has_lost = log.needs_snapshot() || self.acceptor.admission.is_abstaining();
        self.remembered.damage_found = self.remembered.damage_found.max(has_lost.into());
        if log.needs_snapshot() {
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

    /// A node with no peer to heal from and no other shard to serve leaves its files as they are.
    fn check_worth_running(&self) -> Result<(), StopReason> {
        let (members, next) = (&self.epochs.configuration().members, self.applier.applied());
        if self.options.shards > 1 || !matches!(&members[..], [only] if only.id == self.options.me)
        {
            return Ok(());
        }
        if self.log.needs_snapshot() {
            return Err(StopReason::SnapshotLost(self.options.shard));
        }
        let forgotten = self.log.first_forgotten(Span::new(next, self.log.free()));
        let unbounded = (self.acceptor.admission.is_abstaining()).then(|| self.log.free());
        forgotten
            .or(unbounded)
            .map_or(Ok(()), |slot| Err(StopReason::RecordsLost(slot)))
    }
}
