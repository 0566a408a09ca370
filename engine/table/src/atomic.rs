//! A command as one atomic step, however many writes it makes.

use baton_core::{Context, Quota};

use crate::codec::{List, put_item};
use crate::error::TableError;
use crate::op::{Op, OpSet};
use crate::reply::{Reply, put_redis_error, tag};
use crate::store::Store;
use crate::work::{Allowance, SlotWork, Stop};
use crate::write::{Keyspace, write};

/// Why a step was taken back.
enum Undone {
    Refused(TableError),
    Stopped(Stop),
    /// Its answer takes this many bytes.
    TooLong(usize),
}

impl From<TableError> for Undone {
    fn from(error: TableError) -> Self {
        Self::Refused(error)
    }
}

/// A step has changed nothing and has no answer. It may be sent again, with room for this many bytes.
pub(crate) struct Deferred(pub usize);

/// Runs an operation whose work and answer are bounded beforehand, and appends its answer. The quota refuses it as a
/// whole, or not at all.
pub(crate) fn apply(store: &mut Store, context: &Context, op: &[u8], out: &mut Vec<u8>) {
    let (start, mut allowance) = (out.len(), Allowance::UNLIMITED);
    let mut run = |store: &mut Store| {
        let stopped = Step::new(store, context, &mut allowance).run(op, out);
        stopped.expect("its work has no limit");
        Ok(())
    };
    let result = match context.quota() {
        Quota::UNLIMITED => run(store),
        quota => store.attempt(quota, run),
    };
    if let Err(error) = result {
        out.truncate(start);
        Reply::Error(error).encode(out);
    }
}

/// Does the same for any operation, unless its answer is longer than `room` or its work must
/// wait for another slot. Only running it can tell.
pub(crate) fn attempt(
    store: &mut Store,
    context: &Context,
    work: &mut SlotWork,
    op: &[u8],
    room: usize,
    out: &mut Vec<u8>,
) -> Result<(), Deferred> {
    let (start, mut allowance) = (out.len(), work.allow(context.slot()));
    // A change copies the scripts while they are shared. Only in a transaction can a later write
    // depend on it, and so only there must it be taken back.
    let is_transaction = op.first() == Some(&crate::encoding::opcode::TRANSACTION);
    let scripts = is_transaction.then(|| store.scripts.clone());
    let result = store.attempt(context.quota(), |store| {
        (Step::new(store, context, &mut allowance).run(op, out)).map_err(Undone::Stopped)?;
        let length = out.len() - start;
        (length <= room)
            .then_some(())
            .ok_or(Undone::TooLong(length))
    });
    work.settle(allowance);
    let Err(undone) = result else {
        return Ok(());
    };
    out.truncate(start);
    if let Some(scripts) = scripts {
        store.scripts = scripts;
    }
    match undone {
        Undone::Refused(error) => Reply::Error(error).encode(out),
        Undone::Stopped(Stop::PastLimit(limit)) => {
            let what = if is_transaction {
                "transaction"
            } else {
                "script"
            };
            put_redis_error(
                &format!("ERR {what} stopped at the limit of {limit}, and nothing was changed"),
                out,
            );
        }
        Undone::Stopped(Stop::SlotIsFull) => return Err(Deferred(0)),
        Undone::TooLong(length) => return Err(Deferred(length)),
    }
    Ok(())
}

struct Step<'a> {
    keys: Keyspace<'a>,
    set: OpSet,
    allowance: &'a mut Allowance,
}

impl<'a> Step<'a> {
    fn new(store: &'a mut Store, context: &Context, allowance: &'a mut Allowance) -> Self {
        Self {
            keys: Keyspace::new(store, context.time()),
            set: OpSet::of(context),
            allowance,
        }
    }

    #[inline]
    fn run(&mut self, op: &[u8], out: &mut Vec<u8>) -> Result<(), Stop> {
        let result = match Op::decode(op, self.set) {
            Ok(Op::Transaction { watches, ops }) => match self.is_untouched(watches) {
                Ok(true) => return self.run_all(ops, out),
                other => other.map(|_| out.push(tag::ABORTED)),
            },
            #[cfg(feature = "scripts")]
            Ok(op @ (Op::Eval(_) | Op::LoadScript { .. } | Op::FlushScripts)) => {
                return crate::script::run(&mut self.keys, op, self.allowance, out);
            }
            other => other.and_then(|op| write(&mut self.keys, op, out)),
        };
        if let Err(error) = result {
            Reply::Error(error).encode(out);
        }
        self.allowance.spend(self.keys.take_work())
    }

    fn is_untouched(&self, watches: List<'_>) -> Result<bool, TableError> {
        for (key, token) in watches.pairs() {
            let token = token.try_into().map_err(|_| TableError::Malformed)?;
            if !self.keys.store.is_untouched(key, token, self.keys.now) {
                return Ok(false);
            }
        }
        Ok(true)
    }

    fn run_all(&mut self, mut ops: List<'_>, out: &mut Vec<u8>) -> Result<(), Stop> {
        out.push(tag::MANY);
        ops.try_for_each(|op| put_item(out, |out| self.run(op, out)))
    }
}
