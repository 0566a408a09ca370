//! The learner: which slots are decided, and which of the values held have won.

use baton_tuning::Settings;

use crate::effects::Outbox;
use crate::log::{Log, Pressure, RecordId};
use crate::protocol::{Progress, Record};
use crate::types::{Batch, Certainty, Mark, Moment, Round, Slot, Span};

/// How many windows of missing slots count as little.
const LITTLE_WINDOWS: u64 = 2;

#[derive(Debug)]
pub(crate) struct Learner {
    /// All slots below are decided, whether or not their values are here.
    decided: Slot,
    /// The highest mark of the highest round.
    mark: Mark,
    /// Cut off from the coordinator, it hears of a heartbeat's worth of slots at once. These are no lag.
    heard_at_once: u64,
    /// A round whose batches are relayed, the first slot that its coordinator sends again if it
    /// is lost, and when it last said so.
    tracked: Option<(Round, Slot, Moment)>,
    window: u64,
    cache_bytes: u64,
}

impl Learner {
    pub fn new(decided: Slot, settings: &Settings) -> Self {
        let (window, cache_bytes) = (
            settings.batching.window.into(),
            settings.log.cache_bytes as u64,
        );
        Self {
            decided,
            mark: Mark::NONE,
            heard_at_once: 0,
            tracked: None,
            window,
            cache_bytes,
        }
    }

    pub fn decided(&self) -> Slot {
        self.decided
    }

    pub fn mark(&self) -> Mark {
        self.mark
    }

    /// All below `decided` is decided. That alone chooses no vote.
    pub fn note_decided(&mut self, decided: Slot) {
        self.decided = self.decided.max(decided);
    }

    pub fn set_heard_at_once(&mut self, slots: u64) {
        self.heard_at_once = slots;
    }

    pub fn on_relayed(&mut self, round: Round, first: Slot, now: Moment) {
        let before = self.tracked.map(|(round, first, _)| (round, first, now));
        self.tracked = before.max(Some((round, first, now)));
    }

    /// When it was last told that the value of `slot` is on its way. Marks overtake relayed batches.
    pub fn promised_at(&self, slot: Slot) -> Option<Moment> {
        let (round, first, at) = self.tracked?;
        (round == self.mark.round && first <= slot).then_some(at)
    }

    /// Chooses the votes that `mark` speaks for, and returns how many.
    pub fn note_mark(&mut self, mark: Mark, log: &mut Log) -> usize {
        self.note_decided(mark.decided);
        let is_same_round = mark.round == self.mark.round;
        let done = if is_same_round {
            self.mark.decided
        } else {
            Slot::default()
        };
        self.mark = self.mark.max(mark);
        log.choose_all(mark.round, Span::new(done, mark.decided))
    }

    /// The same, for a mark that is not on disk yet.
    pub fn on_mark(&mut self, mark: Mark, log: &mut Log, out: &mut Outbox) {
        // Marks are stored with the votes that follow them. A round's last has
        // none, and without it a restart would leave that round's tail open.
        let latest = self.mark;
        if mark.round > latest.round {
            log.journal_mut().save_mark(latest, out);
        }
        if self.note_mark(mark, log) > 0 && mark.round < latest.round {
            log.journal_mut().save_mark(mark, out);
        }
    }

    /// Puts a value into the log, unless its slot is settled. A vote that its round's mark has
    /// passed has won already.
    pub fn hold(
        &mut self,
        slot: Slot,
        mut certainty: Certainty,
        record: RecordId,
        batch: Batch,
        log: &mut Log,
    ) {
        if log.is_settled(slot) {
            return;
        }
        if certainty == Certainty::Voted(self.mark.round) && slot < self.mark.decided {
            certainty = Certainty::Chosen;
        }
        if certainty == Certainty::Chosen {
            self.note_decided(slot.next());
        }
        log.hold(slot, certainty, record, batch);
    }

    /// Stores a decided value that this node has not voted for, or not to its knowledge.
    pub fn learn(&mut self, slot: Slot, batch: Batch, log: &mut Log, out: &mut Outbox) {
        if !log.is_settled(slot) {
            let learned = Record::Learned {
                slot,
                batch: batch.clone(),
            };
            let record = log.journal_mut().append(learned, out);
            self.hold(slot, Certainty::Chosen, record, batch, log);
        }
    }

    /// The vote in `slot` has won, so all below is decided too.
    pub fn choose(&mut self, slot: Slot, log: &mut Log) {
        log.choose(slot);
        self.note_decided(slot.next());
    }

    /// How many decided slots have yet to be applied.
    pub fn lag(&self, log: &Log) -> u64 {
        self.decided - log.cursor().next()
    }

    /// How many of those this node has yet to find the value of.
    pub fn missing(&self, log: &Log) -> u64 {
        let missing = self.lag(log).checked_sub(log.chosen_waiting());
        missing.expect("every chosen value is in a decided slot")
    }

    pub fn lacks_little(&self, log: &Log) -> bool {
        self.missing(log) <= (LITTLE_WINDOWS * self.window).saturating_add(self.heard_at_once)
    }

    /// Whether applying can be put off for a moment.
    pub fn is_little_waiting(&self, log: &Log) -> bool {
        self.lag(log) <= self.window && log.cursor().waiting().bytes <= self.cache_bytes / 2
    }

    pub fn progress(&self, log: &Log) -> Progress {
        let is_much_waiting = log.cursor().waiting().bytes > 2 * self.cache_bytes;
        Progress {
            compacted: log.compacted(),
            applied: log.cursor().next(),
            decided: self.decided,
            lagging: !self.lacks_little(log)
                || log.needs_snapshot()
                || is_much_waiting
                || log.pressure() != Pressure::None,
        }
    }
}
