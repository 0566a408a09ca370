//! Operations in a row, which stop before their answers outgrow a given room.
//!
//! A caller cannot know how large a value is until it has read it. With a room
//! it can bound its memory all the same, and since nothing after the stop has
//! run, it can send the rest again without changing their order.

use baton_core::{Context, Timestamp};

use crate::atomic::{self, Deferred};
use crate::codec::{List, Reader, put_item, put_number};
use crate::encoding::{decode_set, opcode};
use crate::error::{MAX_ANSWER_BYTES, TableError};
use crate::op::{Op, OpSet};
use crate::read;
use crate::reply::{InvalidReply, Reply, tag};
use crate::store::Store;
use crate::store::pipeline::Pipeline;
use crate::work::SlotWork;

/// A command, or a query if all its operations are reads. Its answer is a [`Progress`].
pub struct Series<'a> {
    /// The most bytes in the answer. With [`MAX_ANSWER_BYTES`], the first operation never waits for more.
    pub room: usize,
    /// Encoded operations.
    pub ops: List<'a>,
}

/// How far a [`Series`] came.
pub struct Progress<'a> {
    /// One encoded answer for each operation that ran.
    pub answers: List<'a>,
    /// The room that the next operation needs, if that is why it has not run.
    pub need: usize,
}

impl<'a> Series<'a> {
    /// The room for an answer that holds no value, and the most that a series
    /// adds to its operations or to their answers.
    pub const SMALL_BYTES: usize = 16;

    #[inline]
    pub fn encode(&self, out: &mut Vec<u8>) {
        out.push(opcode::SERIES);
        put_number(out, self.room as u64);
        out.extend_from_slice(self.ops.as_bytes());
    }

    #[inline]
    fn decode(fields: &'a [u8]) -> Result<Self, TableError> {
        let mut input = Reader(fields);
        Ok(Self {
            room: input.number()?.min(MAX_ANSWER_BYTES as u64) as usize,
            ops: List::decode(input.rest())?,
        })
    }

    #[inline(never)]
    fn run(self, runner: &mut impl Runner, out: &mut Vec<u8>) {
        let header = out.len();
        out.extend_from_slice(&[tag::PROGRESS, 0, 0, 0, 0]);
        for (index, op) in self.ops.enumerate() {
            let must_run = index == 0 && self.room == MAX_ANSWER_BYTES;
            let start = out.len();
            let is_read = op.first().is_some_and(|code| *code < opcode::SET);
            // A read can be taken back, so it is measured. So is a write that cannot be predicted.
            let Some(mut need) = (if is_read {
                Some(0)
            } else {
                predict(runner, op)
            }) else {
                if start > MAX_ANSWER_BYTES / 4 {
                    // It would be refused for the length of the answers before its own.
                    return stop(header, Self::SMALL_BYTES, out);
                }
                let room = self.room.saturating_sub(start + 4);
                match put_item(out, |out| runner.attempt(op, room, out)) {
                    Ok(()) => continue,
                    Err(Deferred(length)) if must_run && length > 0 => {
                        out.truncate(start);
                        put_item(out, |out| {
                            Reply::Error(TableError::ReplyTooLarge).encode(out)
                        });
                        continue;
                    }
                    Err(Deferred(length)) => {
                        out.truncate(start);
                        return stop(header, length + Self::SMALL_BYTES, out);
                    }
                }
            };
            if must_run || start + need <= self.room {
                put_item(out, |out| runner.run_one(op, out));
                need = match out[start + 4..] {
                    [tag::ERROR, TOO_LARGE] if index > 0 => MAX_ANSWER_BYTES,
                    _ => out.len() - start,
                };
                if must_run || !is_read || start + need <= self.room {
                    continue;
                }
                out.truncate(start);
            }
            return stop(header, need, out);
        }
    }
}

/// Notes in the answer that begins at `header` what the next operation needs.
fn stop(header: usize, need: usize, out: &mut [u8]) {
    let need = need.min(MAX_ANSWER_BYTES) as u32;
    out[header + 1..header + 5].copy_from_slice(&need.to_le_bytes());
}

const TOO_LARGE: u8 = TableError::ReplyTooLarge as u8;

impl<'a> Progress<'a> {
    #[inline]
    pub fn decode(bytes: &'a [u8]) -> Result<Self, InvalidReply> {
        let fields = bytes.strip_prefix(&[tag::PROGRESS]).ok_or(InvalidReply)?;
        let (need, answers) = fields.split_first_chunk().ok_or(InvalidReply)?;
        Ok(Self {
            answers: List::decode(answers).map_err(|_| InvalidReply)?,
            need: u32::from_le_bytes(*need) as usize,
        })
    }
}

/// Runs a series or a lone operation, and appends its answer.
#[inline(always)]
pub(crate) fn run(runner: &mut impl Runner, bytes: &[u8], out: &mut Vec<u8>) {
    match bytes.strip_prefix(&[opcode::SERIES]).map(Series::decode) {
        None if is_predictable(bytes, runner.set()) => runner.run_one(bytes, out),
        None => {
            if runner.attempt(bytes, MAX_ANSWER_BYTES, out).is_err() {
                Reply::Error(TableError::ReplyTooLarge).encode(out);
            }
        }
        Some(Ok(series)) => series.run(runner, out),
        Some(Err(error)) => Reply::Error(error).encode(out),
    }
}

/// Whether the room for its answer is known before it runs, and its work is bounded.
#[inline(always)]
fn is_predictable(op: &[u8], set: OpSet) -> bool {
    let is_old = |op: &[u8]| {
        op.first()
            .is_none_or(|&code| opcode::set_of(code) == OpSet::FirstLevel)
    };
    match op.first().copied() {
        Some(opcode::GET_AND_EXPIRE | opcode::ADD_FLOAT | opcode::LOAD_SCRIPT | opcode::EVAL) => {
            opcode::set_of(op[0]) > set
        }
        Some(opcode::TRANSACTION) => match Op::decode(op, set) {
            Ok(Op::Transaction { mut ops, .. }) => ops.all(is_old),
            _ => true,
        },
        _ => true,
    }
}

/// At least the room that a write's answer will take, if that can be known.
#[inline]
fn predict(runner: &mut impl Runner, op: &[u8]) -> Option<usize> {
    let set = runner.set();
    let returns_values = [opcode::SET_WITH, opcode::TAKE, opcode::TRANSACTION];
    if !is_predictable(op, set) {
        return None;
    } else if !op.first().is_some_and(|code| returns_values.contains(code)) {
        return Some(Series::SMALL_BYTES);
    }
    let view = runner.view();
    let values = match Op::decode(op, set) {
        Ok(Op::Transaction { ops, .. }) => predict_transaction(view, ops),
        Ok(op) => predict_values(op, |key| view.value_len(key)),
        Err(_) => 0,
    };
    Some(Series::SMALL_BYTES + values)
}

/// An operation may return what an earlier one of the transaction wrote.
fn predict_transaction(view: QueryRunner<'_>, ops: List<'_>) -> usize {
    const LONGEST_INTEGER: usize = 20;
    let (mut longest, mut appended, mut total) = (LONGEST_INTEGER, 0, 0);
    for (bytes, op) in
        ops.filter_map(|bytes| Some((bytes.len(), Op::decode(bytes, OpSet::FirstLevel).ok()?)))
    {
        let value_len = |key: &[u8]| view.value_len(key).max(longest) + appended;
        total += Series::SMALL_BYTES + predict_values(op.clone(), value_len);
        match op {
            Op::Append { .. } => appended += bytes,
            _ if !op.is_read() => longest = longest.max(bytes),
            _ => {}
        }
    }
    total
}

fn predict_values(op: Op<'_>, value_len: impl Fn(&[u8]) -> usize) -> usize {
    match op {
        Op::Get { key } | Op::Take { key } | Op::SetWith { key, get: true, .. } => value_len(key),
        Op::GetMany { keys } => keys.map(|key| 5 + value_len(key)).sum(),
        Op::Scan { .. } => MAX_ANSWER_BYTES,
        _ => 0,
    }
}

/// The table, as a command or a query has it.
pub(crate) trait Runner {
    fn set(&self) -> OpSet;

    fn run_one(&mut self, op: &[u8], out: &mut Vec<u8>);

    /// The same for one that is not [predictable](is_predictable), with `room` for its answer.
    fn attempt(&mut self, op: &[u8], room: usize, out: &mut Vec<u8>) -> Result<(), Deferred>;

    fn view(&mut self) -> QueryRunner<'_>;
}

/// The store, at the time of the slot being applied.
pub(crate) struct CommandRunner<'a> {
    pub pipeline: &'a mut Pipeline,
    pub work: &'a mut SlotWork,
    pub context: &'a Context,
}

impl Runner for CommandRunner<'_> {
    #[inline(always)]
    fn set(&self) -> OpSet {
        OpSet::of(self.context)
    }

    #[inline(always)]
    fn run_one(&mut self, op: &[u8], out: &mut Vec<u8>) {
        if try_set(self.pipeline, self.context, op) {
            out.push(tag::DONE);
        } else {
            atomic::apply(self.pipeline.store(), self.context, op, out);
        }
    }

    fn attempt(&mut self, op: &[u8], room: usize, out: &mut Vec<u8>) -> Result<(), Deferred> {
        atomic::attempt(
            self.pipeline.store(),
            self.context,
            self.work,
            op,
            room,
            out,
        )
    }

    fn view(&mut self) -> QueryRunner<'_> {
        let (store, now) = (&*self.pipeline.store(), self.context.time());
        QueryRunner { store, now }
    }
}

/// Returns whether `op` is a plain set that the pipeline has taken.
#[inline(always)]
pub(crate) fn try_set(pipeline: &mut Pipeline, context: &Context, op: &[u8]) -> bool {
    decode_set(op).is_some_and(|(key, value)| pipeline.try_set(key, value, context.quota()))
}

/// The store, at the time of a query.
#[derive(Clone, Copy)]
pub(crate) struct QueryRunner<'a> {
    pub store: &'a Store,
    pub now: Timestamp,
}

impl Runner for QueryRunner<'_> {
    /// A query is in no log, so it need not wait for a level.
    fn set(&self) -> OpSet {
        OpSet::Scripting
    }

    #[inline]
    fn run_one(&mut self, op: &[u8], out: &mut Vec<u8>) {
        let read = |op| read::read(self.store, self.now, op, &mut 0, out);
        if let Err(error) = Op::decode(op, self.set()).and_then(read) {
            Reply::Error(error).encode(out);
        }
    }

    fn attempt(&mut self, _: &[u8], _: usize, out: &mut Vec<u8>) -> Result<(), Deferred> {
        Reply::Error(TableError::NotAQuery).encode(out);
        Ok(())
    }

    fn view(&mut self) -> QueryRunner<'_> {
        *self
    }
}

impl QueryRunner<'_> {
    fn value_len(self, key: &[u8]) -> usize {
        let entry = self.store.get(key, self.now);
        entry.map_or(0, |entry| entry.value().len())
    }
}
