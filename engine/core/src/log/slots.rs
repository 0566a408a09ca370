//! Keeps the index, the votes, the cache and the cursor in step.

use baton_tuning::NodeId;

use super::cache::Cache;
use super::cursor::Cursor;
use super::forgotten::Forgotten;
use super::index::{BLOCK_BYTES, Index, Stored};
use super::journal::{Journal, RecordId};
use super::votes::Votes;
use crate::effects::Outbox;
use crate::protocol::{Configuration, Record};
use crate::types::{
    Batch, Certainty, Epoch, Holding, Holdings, Level, Position, Round, Slot, Source, Span,
};

/// The most slots in one transfer or load.
const MOST_SLOTS: usize = 1024;

/// How far the state machine keeps slots waiting.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Pressure {
    None,
    /// It has long been in one call, so the replica counts as lagging.
    Stalled,
    /// The waiting log has reached its cap, so the replica takes no more.
    Full,
}

#[derive(Debug)]
pub(crate) struct Log {
    journal: Journal,
    index: Index,
    votes: Votes,
    /// Holds at least what is not durable yet, and every vote in a slot not known to be decided.
    cache: Cache,
    cursor: Cursor,
    forgotten: Forgotten,
    level: Level,
    pressure: Pressure,
}

impl Log {
    /// A log whose slots below `applied` are in a snapshot.
    pub fn new(applied: Slot, cache_bytes: usize) -> Self {
        Self {
            journal: Journal::new(),
            index: Index::default(),
            votes: Votes::default(),
            cache: Cache::new(cache_bytes),
            cursor: Cursor::new(applied, cache_bytes / 2),
            forgotten: Forgotten::NOTHING,
            level: Level::FIRST,
            pressure: Pressure::None,
        }
    }

    pub fn journal(&self) -> &Journal {
        &self.journal
    }

    pub fn journal_mut(&mut self) -> &mut Journal {
        &mut self.journal
    }

    pub fn cursor(&self) -> &Cursor {
        &self.cursor
    }

    pub fn cached_bytes(&self) -> usize {
        self.cache.bytes()
    }

    /// A node this far ahead of its disk or of its state machine takes on nothing more.
    pub fn is_backed_up(&self) -> bool {
        self.journal.is_backed_up(2 * self.cache.capacity()) || self.pressure == Pressure::Full
    }

    pub fn pressure(&self) -> Pressure {
        self.pressure
    }

    /// Returns whether it has changed.
    pub fn set_pressure(&mut self, pressure: Pressure) -> bool {
        std::mem::replace(&mut self.pressure, pressure) != pressure
    }

    /// All below this slot is decided and forgotten.
    pub fn compacted(&self) -> Slot {
        self.index.compacted()
    }

    /// Whether it has forgotten slots that the state does not cover: the snapshot has been lost.
    pub fn needs_snapshot(&self) -> bool {
        self.compacted() > self.cursor.next()
    }

    /// The slot after the last value held.
    pub fn end(&self) -> Slot {
        let last = self.index.range(..).next_back();
        last.map_or(Slot::default(), |(slot, _)| slot.next())
    }

    /// No record, whether it is intact or not, has a value for a slot from this one on.
    pub fn free(&self) -> Slot {
        self.end().max(self.compacted()).max(self.forgotten.below)
    }

    /// Damage has taken records, within this bound.
    pub fn forget(&mut self, lost: Forgotten) {
        self.forgotten = self.forgotten.and(lost);
    }

    /// The record of `slot` cannot be read. If its value is still needed, that is now a gap.
    pub fn forget_value(&mut self, slot: Slot) {
        let next = self.cursor.next();
        if slot >= next
            && self.cache.get(slot).is_none()
            && let Some(stored) = self.index.remove(slot)
        {
            self.votes.remove(slot);
            self.cursor.on_replaced(slot, Some(stored), None);
            self.cursor.restart_at(next);
            self.forgotten.below = self.forgotten.below.max(slot.next());
        }
    }

    /// Whether a vote in `slot` may be lost.
    pub fn has_forgotten(&self, slot: Slot) -> bool {
        self.forgotten.hides(slot, self.certainty(slot))
    }

    /// The first such slot in `span`.
    pub fn first_forgotten(&self, span: Span) -> Option<Slot> {
        let bounded = Span::new(span.start, span.end.min(self.forgotten.below));
        bounded.slots().find(|&slot| self.has_forgotten(slot))
    }

    /// No vote is lost from this slot on.
    pub fn forgotten_below(&self) -> Slot {
        self.forgotten.below
    }

    /// How many chosen values wait to be applied.
    pub fn chosen_waiting(&self) -> u64 {
        self.cursor.waiting().slots - self.votes.count()
    }

    pub fn certainty(&self, slot: Slot) -> Option<Certainty> {
        self.index.get(slot).map(|_| self.votes.certainty(slot))
    }

    /// Whether there is nothing more to learn about `slot`.
    pub fn is_settled(&self, slot: Slot) -> bool {
        slot < self.compacted() || self.certainty(slot) == Some(Certainty::Chosen)
    }

    /// Holds `batch`, which is in `record`, in place of any earlier vote.
    pub fn hold(&mut self, slot: Slot, certainty: Certainty, record: RecordId, batch: Batch) {
        assert!(!self.is_settled(slot), "slot {slot} is settled already");
        let stored = Stored {
            record,
            bytes: batch.bytes(),
        };
        let replaced = self.index.insert(slot, stored);
        self.cursor.on_replaced(slot, replaced, Some(stored));
        self.cache.insert(slot, batch);
        self.votes.set(slot, certainty);
    }

    /// The vote in `slot` has won.
    pub fn choose(&mut self, slot: Slot) {
        self.votes.remove(slot);
    }

    /// The votes cast in `round` within `span` have won. Returns how many there were.
    pub fn choose_all(&mut self, round: Round, span: Span) -> usize {
        self.votes.choose(round, span)
    }

    /// `epoch` starts at `start`, which voids the earlier epochs' votes from there on.
    pub fn void_votes(&mut self, epoch: Epoch, start: Slot) {
        self.void(start, |round| round.epoch < epoch);
        self.forgotten = self.forgotten.void_from(epoch, start);
    }

    /// A coordinator that has gone back may have proposed twice in one slot of its round. That
    /// round's mark must then not choose its own vote.
    pub fn void_own_votes(&mut self, me: NodeId) {
        self.void(Slot::default(), |round| round.coordinator == me);
    }

    fn void(&mut self, start: Slot, is_void: impl Fn(Round) -> bool) {
        for slot in self.votes.void(start, is_void) {
            self.cache.remove(slot);
            self.cursor.on_replaced(slot, self.index.remove(slot), None);
        }
    }

    /// Whether the next value to apply is chosen and in memory.
    pub fn has_next(&self) -> bool {
        let slot = self.cursor.next();
        self.cache.get(slot).is_some() && !self.votes.contains(slot)
    }

    /// Moves the cursor over that value.
    pub fn pop_next(&mut self) -> Option<(Slot, Batch)> {
        let ready = self.cursor.look_ahead(&self.index, &self.votes);
        let batch = self.cache.get(ready.start).filter(|_| !ready.is_empty())?;
        self.cursor.advance(batch.bytes());
        Some((ready.start, batch.clone()))
    }

    /// The first run of slots below `decided` whose values are missing, once the
    /// cursor has come near it.
    pub fn next_gap(&mut self, decided: Slot) -> Option<Span> {
        let start = self.cursor.look_ahead(&self.index, &self.votes).end;
        if start >= decided || self.certainty(start) == Some(Certainty::Chosen) {
            return None;
        }
        let mut later = self.index.range(start..).map(|(slot, _)| slot);
        let end = later.find(|&slot| !self.votes.contains(slot));
        Some(Span::new(start, end.unwrap_or(decided)))
    }

    /// The chosen values that are due to be applied and are only on disk.
    pub fn unloaded(&mut self) -> Vec<(Slot, Position)> {
        let ready = self.cursor.look_ahead(&self.index, &self.votes);
        let due = self.index.range(ready.start..ready.end);
        due.filter(|&(slot, _)| self.cache.get(slot).is_none())
            .map(|(slot, stored)| (slot, self.position(stored)))
            .take(MOST_SLOTS)
            .collect()
    }

    fn position(&self, stored: Stored) -> Position {
        let position = self.journal.position(stored.record);
        position.expect("a value stays in memory until it is durable")
    }

    /// Takes back a value that [`Self::unloaded`] named, if it is still wanted.
    pub fn load(&mut self, slot: Slot, batch: Batch) {
        if self.cursor.ready().contains(slot) {
            self.cache.insert(slot, batch);
        }
    }

    /// Lets go of batches below `decided` that are durable and not needed soon. No peer is
    /// likely to ask for those below `wanted`.
    pub fn trim_cache(&mut self, decided: Slot, wanted: Slot) {
        let is_unsynced = |stored: Stored| self.journal.position(stored.record).is_none();
        self.cache.trim(wanted.min(self.cursor.next()), |slot| {
            slot >= decided
                || self.cursor.ready().contains(slot)
                || self.index.get(slot).is_some_and(is_unsynced)
        });
    }

    /// What `is_wanted` of all that is held in `span`, or in as much of it as fits `most_bytes`
    /// (one value at least). It says nothing of compacted slots, and stops before a forgotten one.
    pub fn holdings(
        &self,
        mut span: Span,
        most_bytes: usize,
        is_wanted: impl Fn(Slot, Certainty) -> bool,
    ) -> Holdings<Source> {
        if span.start < self.compacted() || span.is_empty() {
            span.end = span.start;
        }
        let (mut slots, mut bytes) = (Vec::new(), 0);
        for (slot, stored) in self.index.range(span.start..span.end) {
            let certainty = self.votes.certainty(slot);
            if !is_wanted(slot, certainty) {
                continue;
            }
            bytes += stored.bytes;
            if slots.len() == MOST_SLOTS || (bytes > most_bytes && !slots.is_empty()) {
                span.end = slot;
                break;
            }
            let cached = self.cache.get(slot).cloned();
            let value = cached.map_or_else(|| Source::Disk(self.position(stored)), Source::Memory);
            slots.push(Holding {
                slot,
                certainty,
                value,
            });
        }
        if let Some(forgotten) = self.first_forgotten(span) {
            span.end = forgotten;
            slots.retain(|held| held.slot < forgotten);
        }
        Holdings {
            span,
            slots,
            member_in: None,
        }
    }

    /// Forgets the slots below `durable`, which a snapshot covers, but for an unbroken run of
    /// chosen values that ends there and weighs no more than `disk_bytes`.
    pub fn retain(&mut self, durable: Slot, mut disk_bytes: u64) {
        let mut start = durable;
        for (slot, stored) in self.index.range(..durable).rev() {
            let weight = stored.bytes as u64 + BLOCK_BYTES;
            if slot.next() != start || self.votes.contains(slot) || weight > disk_bytes {
                break;
            }
            (start, disk_bytes) = (slot, disk_bytes - weight);
        }
        self.compact(start);
    }

    /// Forgets the slots below `first`, which a durable snapshot covers or once did.
    pub fn compact(&mut self, first: Slot) {
        if first <= self.compacted() {
            return;
        }
        let next = self.cursor.next();
        if first > next {
            for (slot, stored) in self.index.range(next..first) {
                self.cursor.on_replaced(slot, Some(stored), None);
            }
            self.cursor.restart_at(next);
        }
        self.index.forget_below(first);
        self.votes.forget_below(first);
        self.cache.forget_below(first);
    }

    /// A snapshot has replaced the state: the cursor jumps, and all below goes.
    pub fn skip_to(&mut self, next: Slot) {
        assert!(next > self.cursor.next(), "a snapshot must not undo slots");
        self.compact(next);
        self.cursor.restart_at(next);
    }

    /// The level that a build must support to open this log.
    pub fn level(&self) -> Level {
        self.level
    }

    pub fn replay_level(&mut self, level: Level) {
        self.level = self.level.max(level);
    }

    /// Keeps the builds below `level` from opening this log.
    pub fn require_level(&mut self, level: Level, out: &mut Outbox) {
        if level > self.level {
            self.level = level;
            self.journal.append(Record::Level(level), out);
        }
    }

    /// Writes anew what must outlive the records so far.
    pub fn checkpoint(&mut self, promised: Round, configuration: &Configuration, out: &mut Outbox) {
        let level = std::mem::take(&mut self.level).max(configuration.level);
        self.require_level(level, out);
        let (compacted, barrier) = (self.compacted(), configuration.barrier());
        self.journal.append(
            Record::Checkpoint {
                promised,
                compacted,
                barrier,
            },
            out,
        );
    }

    /// Lets go of the records that the checkpoint just written has made needless. The damaged
    /// ones stay while they hide a slot, since they are what tells the next start of that.
    pub fn release(&mut self) {
        if self.forgotten.below <= self.compacted() {
            let needed = self.index.range(..).map(|(_, stored)| stored.record);
            self.journal.release_when_durable(needed.min());
        }
    }
}
