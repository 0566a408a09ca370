//! A batch of commands: what the shards must do, and how to reply.

use std::collections::VecDeque;

use baton_table::redis::{ListBuf, Op};
use baton_tuning::ShardId;

use super::commands::Command;
use super::output::{Output, Protocol, Refusal};
use super::render::Gathered;
use super::segment::Segment;

/// A `SCAN` cursor has the shard above this many bits of the table's own cursor.
pub(super) const CURSOR_BITS: u32 = 48;

const KEPT_STEPS: usize = 256;

/// The place of a segment in its plan.
pub(super) type Place = u16;

/// One step toward the replies. Those with a place take that segment's next answer.
pub(super) enum Step {
    /// This many bytes of the replies that needed no shard.
    Literal(usize),
    /// The answer is the reply.
    One(Place, Command),
    /// The answer is gathered, for the next `Merge`.
    Part(Place),
    Merge(Box<Merge>),
    /// The answer is a step of the scan for this `KEYS` pattern.
    Keys(Place, Box<[u8]>),
    /// The answer is that of a transaction, to be given to its plan.
    Exec(Place, Box<(usize, Plan)>),
    /// The replies from here on are in this protocol.
    Speak(Protocol),
}

/// How the gathered answers become one reply.
pub(super) enum Merge {
    /// Counts that changed nothing.
    Count,
    /// Counts of deleted keys.
    Deleted,
    Flushed,
    /// For each key, which part has its value.
    Values(Vec<usize>),
    /// Each part is the token for one of these keys.
    Tokens(ListBuf),
}

#[derive(Default)]
pub(super) struct Plan {
    pub steps: VecDeque<Step>,
    pub segments: Vec<Segment>,
    pub gathered: Gathered,
    /// Replies that need no shard. [`Self::close_reply`] gives them their step.
    pub literals: Output,
    /// How many bytes of them have one.
    pub placed: usize,
    /// Whether a command was refused for spanning shards.
    pub crosses_shards: bool,
    /// For building the list of an operation.
    pub scratch: ListBuf,
    /// The size of the plans of its transactions.
    pub nested_bytes: usize,
}

impl Plan {
    /// Adds an operation. Some step must take its answer.
    #[inline]
    pub fn send(&mut self, shard: ShardId, op: &Op<'_>) -> Result<Place, Refusal> {
        send(&mut self.segments, shard, op)
    }

    /// Adds an operation whose answer is the reply to `command`.
    #[inline]
    pub fn ask(&mut self, shard: ShardId, op: &Op<'_>, command: Command) -> Result<(), Refusal> {
        let place = self.send(shard, op)?;
        self.steps.push_back(Step::One(place, command));
        Ok(())
    }

    pub fn ask_part(&mut self, shard: ShardId, op: &Op<'_>) {
        let place = self.send(shard, op).expect("a part's size was checked");
        self.steps.push_back(Step::Part(place));
    }

    pub fn merge(&mut self, merge: Merge) {
        self.steps.push_back(Step::Merge(Box::new(merge)));
    }

    /// Ends a command, with an error reply if it was refused.
    #[inline]
    pub fn close_reply(&mut self, result: Result<(), Refusal>) {
        if let Err(refusal) = result {
            self.literals.error(&refusal);
        }
        let added = self.literals.len() - self.placed;
        if added > 0 {
            self.placed += added;
            self.steps.push_back(Step::Literal(added));
        }
    }

    /// The segment whose answer the replies wait for.
    pub fn awaited(&self) -> Option<Place> {
        match self.steps.front()? {
            Step::One(place, _) | Step::Part(place) => Some(*place),
            Step::Keys(place, _) | Step::Exec(place, _) => Some(*place),
            Step::Literal(_) | Step::Merge(_) | Step::Speak(_) => None,
        }
    }

    pub fn size(&self) -> usize {
        let segments: usize = self.segments.iter().map(Segment::size).sum();
        let steps = self.steps.len() * size_of::<Step>() + self.nested_bytes;
        segments + steps + self.literals.len() + self.gathered.size()
    }

    /// Makes it ready for the next batch, once every step is done.
    pub fn recycle(&mut self) {
        self.nested_bytes = 0;
        self.steps.shrink_to(KEPT_STEPS);
        self.segments.iter_mut().for_each(Segment::recycle);
    }
}

#[inline]
pub(super) fn send(
    segments: &mut Vec<Segment>,
    shard: ShardId,
    op: &Op<'_>,
) -> Result<Place, Refusal> {
    let known = segments.iter().position(|segment| segment.shard == shard);
    let place = known.unwrap_or_else(|| {
        segments.push(Segment::new(shard));
        segments.len() - 1
    });
    segments[place].push(op).map(|()| place as Place)
}

/// One step of the scan behind `KEYS`, short enough not to hold up its shard.
pub(super) fn keys_step(cursor: u64, pattern: &[u8]) -> Op<'_> {
    Op::Scan {
        cursor,
        count: 2048,
        pattern,
    }
}
