//! `EVAL`, its kin, and `SCRIPT`. Each shard has its own cache of scripts, and all are kept alike.

use std::collections::BTreeSet;

use baton_table::redis::args::Args;
use baton_table::redis::catalog::{Command, Word, script_keys};
use baton_table::redis::errors::{NO_SCRIPT, table_error};
use baton_table::redis::output::{ErrorReply, Handled};
use baton_table::redis::parse::is_flush_mode;
use baton_table::redis::{Digest, Eval, ListBuf, Op, Placement, Retention, Script};
use baton_table::{MAX_VALUE_BYTES, TableError};
use baton_tuning::ShardId;
use xxhash_rust::xxh3::xxh3_128;

use super::keyspace::check_keys;
use super::subcommands::help;
use crate::server::redis::batch::{CommandBatch, Step};
use crate::server::redis::render::Merge;
use crate::server::redis::shared::Shared;

/// The most scripts that a connection remembers.
const MOST_SPREAD: usize = 64;

/// The scripts that a connection's `EVAL`s have sent to every shard, since any shard last dropped
/// one. A client may follow an `EVAL` with an `EVALSHA` for any key.
#[derive(Default)]
pub(super) struct SpreadScripts {
    dropped: u64,
    hashes: BTreeSet<u128>,
}

impl SpreadScripts {
    /// Sends the script of `command`, if it has one, to the shards other than `own`.
    pub fn spread(
        &mut self,
        command: Command,
        args: Args<'_>,
        own: ShardId,
        batch: &mut CommandBatch,
        shared: &Shared,
    ) {
        let shards = shared.cluster.shards;
        if shards == 1 || !matches!(command, Command::Eval | Command::EvalRo) {
            return;
        }
        let (source, retention) = (args.at(1), Retention::WhileRecent);
        let dropped = shared
            .metrics
            .iter()
            .map(|it| it.table.usage().dropped_scripts)
            .sum();
        if std::mem::replace(&mut self.dropped, dropped) != dropped
            || self.hashes.len() > MOST_SPREAD
        {
            self.hashes.clear();
        }
        if source.len() > MAX_VALUE_BYTES || !self.hashes.insert(xxh3_128(source)) {
            return;
        }
        for shard in (0..shards).map(ShardId::new).filter(|&it| it != own) {
            let place = batch.send(shard, &Op::LoadScript { source, retention });
            (batch.steps).push_back(Step::Ignored(place.expect("its size was checked")));
        }
    }
}

#[inline]
pub(super) fn eval(
    spread: &mut SpreadScripts,
    command: Command,
    args: Args<'_>,
    batch: &mut CommandBatch,
    shared: &Shared,
) -> Handled {
    let by_digest = matches!(command, Command::Evalsha | Command::EvalshaRo);
    // Redis looks at a digest's length first, and at its digits last.
    if by_digest && args.at(1).len() != 40 {
        return Err(NO_SCRIPT.into());
    }
    let (keys, shards) = (script_keys(args)?, shared.cluster.shards);
    let script = match by_digest {
        true => Script::Cached(Digest::parse(args.at(1)).ok_or(NO_SCRIPT)?),
        false => Script::Source(check_source(args.at(1))?),
    };
    let shard = batch
        .shard_of_all(keys, shards)?
        .or(batch.home)
        .unwrap_or(ShardId::new(0));
    batch.with_list(|batch, list| {
        keys.for_each(|key| list.push(key));
        let keys_end = list.encoded_len();
        args.from(3 + keys.len()).for_each(|arg| list.push(arg));
        let eval = Eval {
            script,
            may_write: matches!(command, Command::Eval | Command::Evalsha),
            protocol: batch.literals.protocol,
            placement: Placement { shard, shards },
            keys: list.as_list().head(keys_end),
            args: list.since(keys_end),
        };
        let place = batch.send(shard, &Op::Eval(eval))?;
        // A transaction does that outside itself.
        if batch.home.is_none() {
            spread.spread(command, args, shard, batch, shared);
        }
        batch.steps.push_back(Step::One(place, command));
        Ok(())
    })
}

/// `args` are those after `SCRIPT`.
pub(super) fn script(
    spread: &mut SpreadScripts,
    args: Args<'_>,
    batch: &mut CommandBatch,
    shards: u16,
) -> Handled {
    let (subcommand, rest) = (Word::of(args.at(0)), args.from(1));
    match (subcommand.as_bytes(), rest.len()) {
        (b"load", 1) => {
            let (source, retention) = (check_source(rest.at(0))?, Retention::UntilFlushed);
            batch.ask_all(
                &Op::LoadScript { source, retention },
                Merge::Loaded,
                0,
                shards,
            );
        }
        (b"exists", 1..) => {
            check_keys(rest)?;
            let digests = ListBuf::from_iter(rest);
            batch.ask_all(
                &Op::HasScripts {
                    digests: digests.as_list(),
                },
                Merge::Known,
                0,
                shards,
            );
        }
        (b"flush", _) if is_flush_mode(rest) => {
            spread.hashes.clear();
            batch.ask_all(&Op::FlushScripts, Merge::Done, 0, shards);
        }
        (b"flush", _) => return Err("ERR SCRIPT FLUSH only support SYNC|ASYNC option".into()),
        (b"kill", 0) => return Err("NOTBUSY No scripts in execution right now.".into()),
        _ => help(Command::Script, &mut batch.literals),
    }
    Ok(())
}

fn check_source(source: &[u8]) -> Result<&[u8], ErrorReply> {
    let fits = source.len() <= MAX_VALUE_BYTES;
    (fits.then_some(source)).ok_or_else(|| table_error(TableError::ValueTooLarge, Command::Eval))
}
