//! One node's view of the slots: the acceptor's votes and the learner's values.
//!
//! An acceptor votes on any slot, whatever gaps it has below, so three things
//! are kept apart: which slots are decided, which values are held, and how far
//! they are applied.

use std::collections::BTreeMap;

use baton_wal::Position;

use super::cache::{Cache, footprint};
use super::{Batch, Epoch, Holding, Holdings, Mark, Prepare, Round, Span, Standing};
use crate::Slot;

/// What a record costs on disk beyond its batch, at worst: a sync never shares
/// a block with the one before.
const BLOCK_BYTES: u64 = 4096;

/// The most slots in one transfer or load.
const MOST_SLOTS: usize = 1024;

/// Where a held value can be had.
#[derive(Clone, Debug)]
pub enum Source {
    Memory(Batch),
    Disk(Position),
}

impl Source {
    fn in_memory(self) -> Option<Batch> {
        match self {
            Self::Memory(batch) => Some(batch),
            Self::Disk(_) => None,
        }
    }
}

#[derive(Clone, Copy, Debug)]
struct Stored {
    position: Position,
    bytes: usize,
}

impl Stored {
    fn disk_bytes(self) -> u64 {
        self.bytes as u64 + BLOCK_BYTES
    }
}

#[derive(Debug)]
pub struct Log {
    /// Every value held. None is below `compacted`.
    stored: BTreeMap<Slot, Stored>,
    /// The held values that are only votes. All others are chosen, and below `decided`.
    votes: BTreeMap<Slot, Round>,
    /// Holds at least what is not durable yet, and every vote from `decided` on.
    cache: Cache,
    /// Below this, all is decided and forgotten. It is above `applied` only
    /// while the node has lost its snapshot.
    compacted: Slot,
    applied: Slot,
    /// Every slot from `applied` up to here is chosen. It runs ahead by about
    /// half the cache at most, which paces both fetching and loading.
    ready: Slot,
    decided: Slot,
    /// The highest mark of the highest round.
    mark: Mark,
    ready_bytes: usize,
    /// How many values are held from `applied` on, and their bytes.
    waiting: (u64, u64),
    applied_disk_bytes: u64,
}

impl Log {
    /// A log whose slots below `applied` are in a snapshot.
    pub fn new(applied: Slot, cache_bytes: usize) -> Self {
        Self {
            stored: BTreeMap::new(),
            votes: BTreeMap::new(),
            cache: Cache::new(cache_bytes),
            compacted: Slot::default(),
            applied,
            ready: applied,
            decided: applied,
            mark: Mark::NONE,
            ready_bytes: 0,
            waiting: (0, 0),
            applied_disk_bytes: 0,
        }
    }

    pub fn compacted(&self) -> Slot {
        self.compacted
    }

    pub fn applied(&self) -> Slot {
        self.applied
    }

    pub fn decided(&self) -> Slot {
        self.decided
    }

    pub fn mark(&self) -> Mark {
        self.mark
    }

    /// The paper's `f_a`. Compaction cannot lower it, since only decided slots
    /// are forgotten.
    pub fn free(&self) -> Slot {
        let last = self.stored.last_key_value();
        last.map_or(self.decided, |(slot, _)| self.decided.max(slot.next()))
    }

    /// How many decided slots this node has yet to find the value of.
    pub fn missing(&self) -> u64 {
        let chosen = self.waiting.0 - self.votes.len() as u64;
        (self.decided - self.applied) - chosen
    }

    /// Bytes of the batches held and not applied.
    pub fn waiting_bytes(&self) -> u64 {
        self.waiting.1
    }

    /// The same, as they weigh on disk.
    pub fn waiting_disk_bytes(&self) -> u64 {
        self.waiting.1 + self.waiting.0 * BLOCK_BYTES
    }

    /// The weight on disk of all that this process has applied.
    pub fn applied_disk_bytes(&self) -> u64 {
        self.applied_disk_bytes
    }

    pub fn cached_bytes(&self) -> usize {
        self.cache.bytes()
    }

    pub fn standing(&self, slot: Slot) -> Option<Standing> {
        match self.votes.get(&slot) {
            Some(&round) => Some(Standing::Voted(round)),
            None => self.stored.get(&slot).map(|_| Standing::Chosen),
        }
    }

    /// Whether there is nothing more to learn about `slot`.
    pub fn is_settled(&self, slot: Slot) -> bool {
        slot < self.compacted || self.standing(slot) == Some(Standing::Chosen)
    }

    /// Holds `batch`, whose record is at `position`, in place of any earlier vote.
    pub fn hold(&mut self, slot: Slot, standing: Standing, position: Position, batch: Batch) {
        assert!(!self.is_settled(slot), "slot {slot} is settled already");
        let bytes = batch.len();
        let replaced = self.stored.insert(slot, Stored { position, bytes });
        if slot >= self.applied {
            self.waiting.0 += u64::from(replaced.is_none());
            self.waiting.1 += bytes as u64;
            self.waiting.1 -= replaced.map_or(0, |old| old.bytes as u64);
        }
        self.cache.insert(slot, batch);
        match standing {
            Standing::Voted(round) if round != self.mark.round || slot >= self.mark.decided => {
                self.votes.insert(slot, round);
            }
            Standing::Voted(_) | Standing::Chosen => self.choose(slot),
        }
    }

    /// The value held in `slot` is the decided one, and all below is decided.
    pub fn choose(&mut self, slot: Slot) {
        self.votes.remove(&slot);
        self.note_decided(slot.next());
    }

    /// All below `decided` is decided. That alone chooses no vote.
    pub fn note_decided(&mut self, decided: Slot) {
        self.decided = self.decided.max(decided);
    }

    /// Chooses the votes that `mark` speaks for, and returns how many.
    pub fn note_mark(&mut self, mark: Mark) -> usize {
        self.note_decided(mark.decided);
        let done = if mark.round == self.mark.round {
            self.mark.decided
        } else {
            Slot::default()
        };
        self.mark = self.mark.max(mark);
        let newly = done..mark.decided.max(done);
        self.votes
            .extract_if(newly, |_, round| *round == mark.round)
            .count()
    }

    /// `epoch` starts at `start`, which voids the earlier epochs' votes from there on.
    pub fn open_epoch(&mut self, epoch: Epoch, start: Slot) {
        self.note_decided(start);
        for (slot, _) in self
            .votes
            .extract_if(start.., |_, round| round.epoch < epoch)
        {
            self.cache.remove(slot);
            if let Some(void) = self.stored.remove(&slot).filter(|_| slot >= self.applied) {
                self.waiting = (self.waiting.0 - 1, self.waiting.1 - void.bytes as u64);
            }
        }
    }

    /// Moves `ready` over the chosen values that follow it.
    fn look_ahead(&mut self) {
        while self.ready_bytes <= self.cache.capacity() / 2
            && !self.votes.contains_key(&self.ready)
            && let Some(stored) = self.stored.get(&self.ready)
        {
            self.ready_bytes += footprint(stored.bytes);
            self.ready = self.ready.next();
        }
    }

    /// The next slot to apply, if its value is chosen and in memory.
    pub fn pop_chosen(&mut self) -> Option<(Slot, Batch)> {
        self.look_ahead();
        let slot = self.applied;
        let batch = self.cache.get(slot).filter(|_| slot < self.ready)?.clone();
        self.applied = slot.next();
        self.ready_bytes -= footprint(batch.len());
        self.waiting = (self.waiting.0 - 1, self.waiting.1 - batch.len() as u64);
        self.applied_disk_bytes += batch.len() as u64 + BLOCK_BYTES;
        Some((slot, batch))
    }

    /// The first run of decided slots whose values are missing, once the
    /// learner has come near it.
    pub fn next_gap(&mut self) -> Option<Span> {
        self.look_ahead();
        let start = self.ready;
        if start >= self.decided || self.standing(start) == Some(Standing::Chosen) {
            return None;
        }
        let mut later = self.stored.range(start..).map(|(&slot, _)| slot);
        let end = later.find(|slot| !self.votes.contains_key(slot));
        Some(Span::new(start, end.unwrap_or(self.decided)))
    }

    /// Whether the learner has so much to apply that fetching more can wait.
    pub fn is_well_supplied(&self) -> bool {
        self.ready_bytes > self.cache.capacity() / 2
    }

    /// The chosen values that are due to be applied and are only on disk.
    pub fn unloaded(&mut self) -> Vec<(Slot, Position)> {
        self.look_ahead();
        let due = self.stored.range(self.applied..self.ready);
        due.filter(|(slot, _)| self.cache.get(**slot).is_none())
            .map(|(&slot, stored)| (slot, stored.position))
            .take(MOST_SLOTS)
            .collect()
    }

    /// Takes back a value that [`Self::unloaded`] named, if it is still wanted.
    pub fn load(&mut self, slot: Slot, batch: Batch) {
        if Span::new(self.applied, self.ready).contains(slot) {
            self.cache.insert(slot, batch);
        }
    }

    /// Lets go of batches that are on disk, as far as `durable`, and not needed soon.
    pub fn trim_cache(&mut self, durable: Option<Position>) {
        self.cache.trim(|slot| {
            slot >= self.decided
                || Span::new(self.applied, self.ready).contains(slot)
                || self.stored.get(&slot).map(|stored| stored.position) > durable
        });
    }

    /// What is held in `span`, or in as much of it as fits `most_bytes` (one
    /// value at least). Of a span that starts in forgotten slots it says nothing.
    pub fn holdings(&self, span: Span, most_bytes: usize) -> Holdings<Source> {
        self.holdings_where(span, most_bytes, |_| true)
    }

    fn holdings_where(
        &self,
        mut span: Span,
        most_bytes: usize,
        is_wanted: impl Fn(Slot) -> bool,
    ) -> Holdings<Source> {
        if span.start < self.compacted || span.is_empty() {
            span.end = span.start;
        }
        let mut slots = Vec::new();
        let mut bytes = 0;
        let held = self.stored.range(span.start..span.end);
        for (&slot, stored) in held.filter(|(slot, _)| is_wanted(**slot)) {
            bytes += stored.bytes;
            if slots.len() == MOST_SLOTS || (bytes > most_bytes && !slots.is_empty()) {
                span.end = slot;
                break;
            }
            let cached = self.cache.get(slot).cloned();
            slots.push(Holding {
                slot,
                standing: self
                    .votes
                    .get(&slot)
                    .map_or(Standing::Chosen, |&r| Standing::Voted(r)),
                value: cached.map_or(Source::Disk(stored.position), Source::Memory),
            });
        }
        Holdings {
            span,
            slots,
            witness: None,
        }
    }

    /// As [`Self::holdings`], as far as they are in memory.
    pub fn holdings_in_memory(&self, span: Span, most_bytes: usize) -> Holdings {
        self.holdings(span, most_bytes).resolve(Source::in_memory)
    }

    /// Phase 1b: the votes in undecided slots that `prepare` wants.
    pub fn votes_for(&self, prepare: &Prepare, most_bytes: usize) -> Holdings {
        let undecided = Span::new(prepare.span.start.max(self.decided), prepare.span.end);
        let is_wanted = |slot| {
            self.votes
                .get(&slot)
                .is_none_or(|&vote| prepare.wants(slot, vote))
        };
        self.holdings_where(undecided, most_bytes, is_wanted)
            .resolve(Source::in_memory)
    }

    /// Where an unbroken run of chosen values starts that ends at `end` and
    /// weighs no more than `disk_bytes`.
    pub fn reach_back(&self, end: Slot, mut disk_bytes: u64) -> Slot {
        let mut start = end;
        for (&slot, stored) in self.stored.range(..end).rev() {
            if slot.next() != start
                || self.votes.contains_key(&slot)
                || stored.disk_bytes() > disk_bytes
            {
                break;
            }
            disk_bytes -= stored.disk_bytes();
            start = slot;
        }
        start
    }

    /// Forgets the slots below `first`, which a durable snapshot must cover.
    pub fn compact(&mut self, first: Slot) {
        if first <= self.compacted {
            return;
        }
        if first > self.applied {
            self.stop_waiting_below(first);
        }
        self.compacted = first;
        self.note_decided(first);
        self.stored = self.stored.split_off(&first);
        self.votes = self.votes.split_off(&first);
        self.cache.forget_below(first);
    }

    /// A snapshot has replaced the state: `applied` jumps, and all below goes.
    pub fn skip_to(&mut self, applied: Slot) {
        assert!(applied > self.applied, "a snapshot must not undo slots");
        self.compact(applied);
        self.applied = applied;
        self.ready = applied;
        self.ready_bytes = 0;
    }

    fn stop_waiting_below(&mut self, first: Slot) {
        for (_, stored) in self.stored.range(self.applied..first) {
            self.waiting = (self.waiting.0 - 1, self.waiting.1 - stored.bytes as u64);
        }
        self.ready = self.applied;
        self.ready_bytes = 0;
    }

    /// The oldest record that the log still points to.
    pub fn oldest_position(&self) -> Option<Position> {
        self.stored.values().map(|stored| stored.position).min()
    }
}
