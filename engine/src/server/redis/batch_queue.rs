//! A connection's batches, and when the next may start.
//!
//! Reads are not ordered with writes in flight, and a series that runs out of room is sent again.
//! So as a rule a batch starts when the one before has been answered. But a batch of writes with
//! small answers runs whole, in its session's order, and the next can follow it into the log at once.

use std::collections::VecDeque;

use baton_table::redis::output::Protocol;

use super::batch::CommandBatch;
use super::render::ReplyTarget;
use super::shard_ops::ShardOps;

const MOST_BATCHES: usize = 4;

#[derive(Default)]
pub(super) struct BatchQueue {
    /// Those with replies to come, the oldest first.
    batches: VecDeque<CommandBatch>,
    /// The number of the oldest.
    first: u64,
    /// One that has ended, kept for its buffers.
    spare: Option<CommandBatch>,
    /// That of the latest commands, which the replies reach later.
    protocol: Protocol,
    /// Whether the commands after the newest batch need its answers.
    is_blocked: bool,
}

impl BatchQueue {
    pub fn is_empty(&self) -> bool {
        self.batches.is_empty()
    }

    pub fn steps(&self) -> usize {
        self.batches.iter().map(|batch| batch.steps.len()).sum()
    }

    pub fn has_room(&self) -> bool {
        self.batches.back().is_none_or(|newest| {
            self.batches.len() < MOST_BATCHES
                && !self.is_blocked
                && newest.by_shard.iter().all(ShardOps::will_run_whole)
        })
    }

    /// An empty batch, for [`Self::push`].
    pub fn start(&mut self) -> CommandBatch {
        let mut batch = self.spare.take().unwrap_or_default();
        batch.literals.protocol = self.protocol;
        batch
    }

    pub fn push(&mut self, batch: CommandBatch, blocks_next: bool) {
        self.protocol = batch.literals.protocol;
        if batch.steps.is_empty() {
            self.spare = Some(batch);
        } else {
            self.batches.push_back(batch);
            self.is_blocked = blocks_next;
        }
    }

    /// Writes the replies that are ready, until `limit` bytes are unsent.
    pub fn render(&mut self, target: &mut ReplyTarget<'_>, limit: usize) {
        while let Some(mut done) = self.batches.pop_front_if(|oldest| {
            oldest.render(target, limit);
            oldest.steps.is_empty()
        }) {
            done.recycle();
            (self.first, self.spare) = (self.first + 1, Some(done));
        }
    }

    /// A batch that waits for an answer.
    pub fn get(&mut self, number: u64) -> &mut CommandBatch {
        &mut self.batches[(number - self.first) as usize]
    }

    /// Each batch with its number, the oldest first.
    pub fn numbered(&mut self) -> impl Iterator<Item = (u64, &mut CommandBatch)> {
        (self.first..).zip(&mut self.batches)
    }

    pub fn is_any_in_flight(&self) -> bool {
        (self.batches.iter().flat_map(|batch| &batch.by_shard)).any(ShardOps::is_in_flight)
    }

    pub fn size(&self) -> usize {
        self.batches.iter().map(CommandBatch::size).sum()
    }
}
