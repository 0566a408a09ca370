//! Operations in a row, which stop before their answers outgrow a given room.
//!
//! A caller cannot know how large a value is until it has read it. With a room
//! it can bound its memory all the same, and since nothing after the stop has
//! run, it can send the rest again without changing their order.

use baton_core::{Quota, Timestamp};

use crate::codec::{List, Reader, put_item, put_number};
use crate::encoding::{decode_set, opcode};
use crate::error::{MAX_ANSWER_BYTES, TableError};
use crate::op::Op;
use crate::read;
use crate::reply::{InvalidReply, Reply, tag};
use crate::store::Store;
use crate::store::pipeline::Pipeline;
use crate::write;

/// A command, or a query if all its operations are reads. Its answer is a [`Progress`].
pub struct Series<'a> {
    /// The most bytes in the answer. With [`MAX_ANSWER_BYTES`], the first operation always runs.
    pub room: usize,
    /// Encoded operations.
    pub ops: List<'a>,
}

/// How far a [`Series`] came.
pub struct Progress<'a> {
    /// One encoded answer for each operation that ran.
    pub answers: List<'a>,
    /// The room that the next operation needs, or 0 if all have run.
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
            // A read can be taken back, so it is measured. A write must be predicted.
            let mut need = if is_read { 0 } else { predict(runner, op) };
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
            let need = need.min(MAX_ANSWER_BYTES) as u32;
            return out[header + 1..header + 5].copy_from_slice(&need.to_le_bytes());
        }
    }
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
        None => runner.run_one(bytes, out),
        Some(Ok(series)) => series.run(runner, out),
        Some(Err(error)) => Reply::Error(error).encode(out),
    }
}

/// At least the room that a write's answer will take.
#[inline]
fn predict(runner: &mut impl Runner, op: &[u8]) -> usize {
    let returns_values = [opcode::SET_WITH, opcode::TAKE, opcode::TRANSACTION];
    if !op.first().is_some_and(|code| returns_values.contains(code)) {
        return Series::SMALL_BYTES;
    }
    let view = runner.view();
    let values = match Op::decode(op) {
        Ok(Op::Transaction { ops, .. }) => predict_transaction(view, ops),
        Ok(op) => predict_values(op, |key| view.value_len(key)),
        Err(_) => 0,
    };
    Series::SMALL_BYTES + values
}

/// An operation may return what an earlier one of the transaction wrote.
fn predict_transaction(view: QueryRunner<'_>, ops: List<'_>) -> usize {
    const LONGEST_INTEGER: usize = 20;
    let (mut longest, mut appended, mut total) = (LONGEST_INTEGER, 0, 0);
    for (bytes, op) in ops.filter_map(|bytes| Some((bytes.len(), Op::decode(bytes).ok()?))) {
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
    fn run_one(&mut self, op: &[u8], out: &mut Vec<u8>);

    fn view(&mut self) -> QueryRunner<'_>;
}

/// The store, at the time of the slot being applied.
pub(crate) struct CommandRunner<'a> {
    pub pipeline: &'a mut Pipeline,
    pub now: Timestamp,
    pub quota: Quota,
}

impl Runner for CommandRunner<'_> {
    #[inline(always)]
    fn run_one(&mut self, op: &[u8], out: &mut Vec<u8>) {
        if let Some((key, value)) = decode_set(op)
            && self.pipeline.try_set(key, value, self.quota)
        {
            out.push(tag::DONE);
        } else {
            write::apply(self.pipeline.store(), self.now, self.quota, op, out);
        }
    }

    fn view(&mut self) -> QueryRunner<'_> {
        let (store, now) = (&*self.pipeline.store(), self.now);
        QueryRunner { store, now }
    }
}

/// The store, at the time of a query.
#[derive(Clone, Copy)]
pub(crate) struct QueryRunner<'a> {
    pub store: &'a Store,
    pub now: Timestamp,
}

impl Runner for QueryRunner<'_> {
    #[inline]
    fn run_one(&mut self, op: &[u8], out: &mut Vec<u8>) {
        let read = |op| read::read(self.store, self.now, op, out);
        if let Err(error) = Op::decode(op).and_then(read) {
            Reply::Error(error).encode(out);
        }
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
