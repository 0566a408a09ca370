//! A batch of commands: what the shards must do, and how to reply.

use std::collections::VecDeque;

use baton_core::shard_of;
use baton_table::redis::catalog::Command;
use baton_table::redis::errors::UNEXPECTED;
use baton_table::redis::output::{ErrorReply, Handled, Output, Protocol};
use baton_table::redis::render::list;
use baton_table::redis::{Answer, ListBuf, Op};
use baton_tuning::ShardId;

use super::errors::cross_slot;
use super::info::Sections;
use super::render::{Gathered, Merge, ReplyTarget, decode, reply, scan_on};
use super::shard_ops::{Place, ShardOps};

const KEPT_STEPS: usize = 256;

/// One step toward the replies. Those with a place take that shard's next answer.
pub(super) enum Step {
    /// This many bytes of the replies that needed no shard.
    Literal(usize),
    /// The answer is the reply.
    One(Place, Command),
    /// The answer is that of a `PUBLISH`, which reaches this many subscribers of this node.
    Published(Place, usize),
    /// The answer makes no difference.
    Ignored(Place),
    /// The answer is gathered, for the next `Merge`.
    Part(Place),
    Merge(Box<Merge>),
    /// The answer is a step of the scan for this `KEYS` pattern.
    Keys(Place, Box<[u8]>),
    /// The answer is that of a transaction, to be given to its batch.
    Exec(Place, Box<(usize, CommandBatch)>),
    Info(Sections),
    /// The replies from here on are in this protocol.
    Protocol(Protocol),
}

#[derive(Default)]
pub(super) struct CommandBatch {
    pub steps: VecDeque<Step>,
    pub by_shard: Vec<ShardOps>,
    /// By shard, where its operations are, as far as shards have been used.
    pub places: Vec<Option<Place>>,
    pub gathered: Gathered,
    /// Replies that need no shard. [`Self::close_reply`] gives them their step.
    pub literals: Output,
    /// How many bytes of them have one.
    pub placed: usize,
    /// Whether a command was refused for spanning shards.
    pub crosses_shards: bool,
    /// In a transaction, the shard of its keys. The commands that have none go there too.
    pub home: Option<ShardId>,
    /// For building the lists of an operation.
    pub scratch: ListBuf,
    /// The size of the batches of its transactions.
    pub nested_bytes: usize,
}

impl CommandBatch {
    /// Adds an operation. Some step must take its answer.
    #[inline]
    pub fn send(&mut self, shard: ShardId, op: &Op<'_>) -> Result<Place, ErrorReply> {
        send(&mut self.by_shard, &mut self.places, shard, op)
    }

    /// Adds an operation whose answer is the reply to `command`.
    #[inline]
    pub fn ask(&mut self, shard: ShardId, op: &Op<'_>, command: Command) -> Handled {
        let place = self.send(shard, op)?;
        self.steps.push_back(Step::One(place, command));
        Ok(())
    }

    pub fn ask_part(&mut self, shard: ShardId, op: &Op<'_>) {
        let place = self.send(shard, op).expect("a part's size was checked");
        self.steps.push_back(Step::Part(place));
    }

    /// Asks every shard, from `first` on, and makes one reply of the answers.
    pub fn ask_all(&mut self, op: &Op<'_>, merge: Merge, first: u16, shards: u16) {
        (first..shards)
            .chain(0..first)
            .for_each(|shard| self.ask_part(ShardId::new(shard), op));
        self.merge(merge);
    }

    /// Lends `call` an empty list.
    #[inline]
    pub fn with_list(&mut self, call: impl FnOnce(&mut Self, &mut ListBuf) -> Handled) -> Handled {
        let mut list = std::mem::take(&mut self.scratch);
        let result = call(self, &mut list);
        list.recycle(4 << 10);
        self.scratch = list;
        result
    }

    /// The shard that has all of `keys`, if there are any.
    #[inline]
    pub fn shard_of_all<'a>(
        &mut self,
        keys: impl Iterator<Item = &'a [u8]>,
        shards: u16,
    ) -> Result<Option<ShardId>, ErrorReply> {
        let mut homes = keys.map(|key| shard_of(key, shards));
        let first = homes.next();
        let are_together = homes.all(|home| Some(home) == first);
        self.crosses_shards |= !are_together;
        are_together.then_some(first).ok_or_else(cross_slot)
    }

    pub fn merge(&mut self, merge: Merge) {
        self.steps.push_back(Step::Merge(Box::new(merge)));
    }

    /// Ends a command, with an error reply if it was refused.
    #[inline]
    pub fn close_reply(&mut self, result: Handled) {
        if let Err(refusal) = result {
            self.literals.error(&refusal);
        }
        let added = self.literals.len() - self.placed;
        if added > 0 {
            self.placed += added;
            self.steps.push_back(Step::Literal(added));
        }
    }

    /// The shard whose answer the replies wait for.
    pub fn awaited(&self) -> Option<Place> {
        match self.steps.front()? {
            Step::One(place, _) | Step::Published(place, _) => Some(*place),
            Step::Part(place) | Step::Ignored(place) => Some(*place),
            Step::Keys(place, _) | Step::Exec(place, _) => Some(*place),
            Step::Literal(_) | Step::Merge(_) | Step::Info(_) | Step::Protocol(_) => None,
        }
    }

    /// Writes the replies that are ready, until `limit` bytes are unsent.
    pub fn render(&mut self, target: &mut ReplyTarget<'_>, limit: usize) {
        while target.out.len() < limit && self.render_step(target).is_some() {
            self.steps.pop_front();
        }
    }

    /// `None` if the step has to wait.
    #[inline]
    fn render_step(&mut self, target: &mut ReplyTarget<'_>) -> Option<()> {
        let (by_shard, gathered) = (&mut self.by_shard, &mut self.gathered);
        let result = match self.steps.front_mut()? {
            Step::Literal(len) => {
                target.out.raw(&self.literals.bytes()[..*len]);
                self.literals.consume(*len);
                self.placed -= *len;
                Ok(())
            }
            Step::One(place, command) => {
                let shard_ops = &mut by_shard[usize::from(*place)];
                let shard = shard_ops.shard;
                let answer = decode(shard_ops.take_answer()?, *command);
                answer.and_then(|answer| reply(answer, *command, shard, target))
            }
            Step::Published(place, receivers) => {
                let answer = by_shard[usize::from(*place)].take_answer()?;
                decode(answer, Command::Publish).map(|_| target.out.integer(*receivers as i64))
            }
            Step::Ignored(place) => by_shard[usize::from(*place)]
                .take_answer()
                .map(|_| Ok(()))?,
            Step::Part(place) => {
                gathered.add(by_shard[usize::from(*place)].take_answer()?);
                Ok(())
            }
            Step::Merge(merge) => std::mem::take(gathered).merge(merge, target),
            Step::Keys(place, pattern) => {
                let shard_ops = &mut by_shard[usize::from(*place)];
                let cursor = gathered.add_keys(shard_ops.take_answer()?);
                let cursor = cursor.inspect(|_| shard_ops.recycle());
                match cursor.map(|cursor| scan_on(shard_ops.shard, cursor, target.shards())) {
                    Ok(Some((shard, cursor))) => {
                        let op = keys_step(cursor, pattern);
                        *place = send(by_shard, &mut self.places, shard, &op)
                            .expect("its like was sent before");
                        return None;
                    }
                    end => {
                        let keys = std::mem::take(gathered).parts;
                        end.map(|_| list(keys.as_list(), target.out))
                    }
                }
            }
            Step::Exec(place, transaction) => {
                let answer = decode(by_shard[usize::from(*place)].take_answer()?, Command::Exec);
                let (count, batch) = &mut **transaction;
                answer.and_then(|answer| batch.render_transaction(*count, answer, target))
            }
            Step::Info(sections) => {
                sections.render(target.shared, target.out);
                Ok(())
            }
            Step::Protocol(protocol) => {
                target.out.protocol = *protocol;
                Ok(())
            }
        };
        if let Err(refusal) = result {
            target.out.error(&refusal);
        }
        Some(())
    }

    fn render_transaction(
        &mut self,
        count: usize,
        answer: Answer<'_>,
        target: &mut ReplyTarget<'_>,
    ) -> Handled {
        match (answer, self.by_shard.first_mut()) {
            (Answer::Aborted, _) => {
                target.out.null_array();
                return Ok(());
            }
            (Answer::Many(_), None) => {}
            (Answer::Many(answers), Some(shard_ops))
                if answers.clone().count() == shard_ops.open_ops().count() =>
            {
                shard_ops.give_answers(&answers);
            }
            _ => return Err(UNEXPECTED.into()),
        }
        target.out.array(count);
        self.render(target, usize::MAX);
        Ok(())
    }

    pub fn size(&self) -> usize {
        let by_shard: usize = self.by_shard.iter().map(ShardOps::size).sum();
        let steps = self.steps.len() * size_of::<Step>() + self.nested_bytes;
        by_shard + steps + self.literals.len() + self.gathered.size()
    }

    /// Makes it ready for the next batch, once every step is done.
    pub fn recycle(&mut self) {
        self.nested_bytes = 0;
        self.steps.shrink_to(KEPT_STEPS);
        self.by_shard.iter_mut().for_each(ShardOps::recycle);
    }
}

#[inline]
fn send(
    by_shard: &mut Vec<ShardOps>,
    places: &mut Vec<Option<Place>>,
    shard: ShardId,
    op: &Op<'_>,
) -> Result<Place, ErrorReply> {
    let index = usize::from(shard.get());
    if places.len() <= index {
        places.resize(index + 1, None);
    }
    let place = *places[index].get_or_insert_with(|| {
        by_shard.push(ShardOps::new(shard));
        by_shard.len() as Place - 1
    });
    by_shard[usize::from(place)].push(op).map(|()| place)
}

/// One step of the scan behind `KEYS`, short enough not to hold up its shard.
pub(super) fn keys_step(cursor: u64, pattern: &[u8]) -> Op<'_> {
    Op::Scan {
        cursor,
        count: 2048,
        pattern,
    }
}
