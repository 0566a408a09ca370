//! One checker per property. Each fails with a message that starts with its name.

mod agreement;
mod bounds;
mod durability;
mod fences;
pub mod handover;
mod levels;
mod losses;
pub mod membership;
mod order;
mod outcomes;
mod promises;
mod reads;
pub mod stream;
mod takeovers;
mod tokens;
mod versions;
mod votes;

use baton_tuning::NodeId;

use self::agreement::Agreement;
use self::bounds::Bounds;
use self::durability::Durability;
use self::fences::Fences;
use self::handover::Handover;
use self::levels::Levels;
use self::losses::Losses;
use self::membership::{Epochs, opened_by};
use self::order::Order;
use self::outcomes::Outcomes;
use self::promises::Promises;
use self::reads::Reads;
use self::takeovers::Takeovers;
use self::tokens::Tokens;
use self::versions::Versions;
use self::votes::Votes;
use super::coverage::{Coverage, Seen};
use super::disk::DiskId;
use super::machine::{self, Op, Reading, Step};
use super::shape::Shape;
use baton_core::Slot;
use baton_core::protocol::{Message, Record};
use baton_core::{Batch, Epoch, Inspection, Level, Notice, Regions, Round};

/// Those of one shard.
pub struct Checks {
    pub agreement: Agreement,
    pub epochs: Epochs,
    pub fences: Fences,
    pub levels: Levels,
    pub losses: Losses,
    pub takeovers: Takeovers,
    pub tokens: Tokens,
    pub versions: Versions,
    pub outcomes: Outcomes,
    bounds: Bounds,
    durability: Durability,
    handover: Handover,
    order: Order,
    promises: Promises,
    reads: Reads,
    votes: Votes,
    /// Those taken since the last turn ended.
    steps: Vec<Step>,
}

impl Checks {
    pub fn new(shape: &Shape) -> Self {
        Self {
            agreement: Agreement::default(),
            bounds: Bounds::new(shape),
            outcomes: Outcomes::default(),
            durability: Durability::default(),
            epochs: Epochs::new(shape.founders()),
            handover: Handover::default(),
            levels: Levels::default(),
            takeovers: Takeovers::default(),
            tokens: Tokens::default(),
            versions: Versions::default(),
            order: Order::default(),
            promises: Promises::default(),
            reads: Reads::default(),
            fences: Fences::default(),
            losses: Losses::default(),
            votes: Votes::default(),
            steps: Vec::new(),
        }
    }

    pub fn on_start(&mut self, disk: DiskId, promised: Round, is_abstaining: bool) {
        if !is_abstaining && !self.losses.is_unaware(disk) {
            self.promises.on_start(disk, promised);
        }
    }

    pub fn on_notice(&mut self, disk: DiskId, notice: Notice) {
        if let Notice::Abstaining(reason) = notice {
            self.losses.on_abstaining(disk, reason);
        }
        self.fences.on_notice(&self.epochs, disk.node, notice);
    }

    /// One that has gone back and has met nobody yet may stand, or go on proposing, for itself alone.
    fn is_in_vain(&self, disk: DiskId, record: &Record) -> bool {
        let round = match record {
            Record::Promise(round) => *round,
            Record::Vote(vote, _) => vote.mark.round,
            _ => return false,
        };
        round.coordinator == disk.node && self.losses.is_unaware(disk)
    }

    pub fn on_append(&mut self, disk: DiskId, record: &Record) {
        self.epochs.on_append(disk, record);
        if self.is_in_vain(disk, record) {
            return;
        }
        self.promises.on_append(disk, record);
        self.durability.on_append(&self.epochs, record);
        if let Record::Vote(vote, _) = record
            && let Some(next) = opened_by(&vote.batch)
        {
            let current = self.epochs.of_epoch(vote.mark.round.epoch);
            self.levels.on_proposed(current, &next);
            self.versions.on_proposed(current, &next);
            self.handover.on_proposed(vote.slot, &next);
            (self.epochs).on_proposed(vote.mark.round.epoch, vote.slot, next);
        }
    }

    pub fn on_durable(&mut self, disk: DiskId, record: &Record) {
        self.promises.on_durable(disk, record);
        if self.is_in_vain(disk, record) {
            return;
        }
        self.handover.on_durable(disk, record);
        self.votes.on_durable(disk, record);
        self.losses.on_durable(disk, record);
        self.fences.on_durable(disk.node, record);
        // Any record of a level keeps older builds out, as the one that only states it does.
        if record.level() > Level::FIRST {
            self.levels.on_recorded(disk, record.level());
        }
        (self.durability).on_durable(&mut self.epochs, disk.node, record);
        if let Record::Learned { batch, .. } = record
            && let Some(configuration) = opened_by(batch)
        {
            self.epochs.on_stored(disk, configuration.epoch);
        }
    }

    /// A snapshot of the slots below `end` is durable.
    pub fn on_snapshot(&mut self, disk: DiskId, end: Slot) {
        self.handover.on_snapshot(disk, end);
        self.epochs.on_stored(disk, self.epochs.of_slot(end));
    }

    pub fn on_send(&mut self, disk: DiskId, message: &Message) {
        self.epochs.on_send(disk, message);
        self.promises.on_send(disk, message);
        self.votes.on_send(disk, message);
        if let Message::Upgrade(round, level) = *message {
            (self.levels).on_upgrade(self.epochs.of_epoch(round.epoch), level);
        }
        self.durability.on_send(disk.node, message);
    }

    pub fn on_activation(&self, round: Round, regions: Regions) {
        self.bounds.on_activation(regions);
        (self.promises).on_activation(self.epochs.of_epoch(round.epoch), round);
    }

    pub fn on_learned(&mut self, slot: Slot, batch: &Batch) {
        self.agreement.on_learned(slot, batch);
        self.durability.on_learned(&self.epochs, slot, batch);
    }

    pub fn tally(&self, coverage: &mut Coverage) {
        self.agreement.tally(coverage);
        coverage.add(Seen::FencingTokens, self.tokens.count());
        self.durability.tally(&self.epochs, coverage);
        for pair in self.epochs.history().windows(2) {
            coverage.on_change(&pair[0], &pair[1]);
        }
    }

    /// To be called whenever a replica of this shard has run, before one of another does.
    pub fn collect_steps(&mut self, node: NodeId) {
        machine::drain_steps(|(step, answers)| {
            self.fences.on_step(node, step.slot, answers);
            self.steps.push(step);
        });
    }

    pub fn after_turn(&mut self, node: NodeId, epoch: Epoch, load: Inspection) {
        let members = self.epochs.of_epoch(epoch).members.len();
        self.bounds.on_load(node, members, load);
        self.agreement.on_applied(load.applied);
        self.check_steps();
    }

    pub fn check_steps(&mut self) {
        for step in self.steps.drain(..) {
            self.agreement.on_applied(step.slot.next());
            if self.agreement.on_step(step) {
                self.order.on_step(step);
                self.outcomes.on_step(step);
            }
        }
    }

    /// The most steps that any reply has shown.
    pub fn steps_seen(&self) -> u64 {
        self.reads.seen()
    }

    /// A client submits a request.
    pub fn begin(&mut self) -> Op {
        self.outcomes.begin();
        self.reads.begin()
    }

    /// Returns the reading after the write's last command.
    pub fn on_written(
        &mut self,
        op: Op,
        replies: impl Iterator<Item = Option<Reading>>,
    ) -> Reading {
        let steps = self.agreement.steps();
        let reading = self.outcomes.on_acknowledged(op, replies, steps);
        self.reads.on_seen(reading);
        reading
    }

    pub fn on_read(&mut self, op: Op, reading: Reading) {
        self.reads.on_read(op, reading, self.agreement.steps());
    }
}
