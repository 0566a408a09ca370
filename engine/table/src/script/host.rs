//! `redis.call`: a script's commands, which are read and answered as a client's are.
//!
//! Logs hold scripts, and not their effects. So whatever changes what a script sees here, a new
//! command included, must wait for a new version of the table.

use baton_script::{Call, Host, Work};

use crate::codec::ListBuf;
use crate::error::MAX_ANSWER_BYTES;
use crate::op::{Op, OpSet, Placement};
use crate::redis::args::Args;
use crate::redis::catalog::{Access, Command};
use crate::redis::errors::{table_error, wrong_arity};
use crate::redis::output::{ErrorReply, Handled, Output, Protocol};
use crate::redis::{parse, render};
use crate::reply::Answer;
use crate::write::{Keyspace, write};
use crate::{TableError, subsequence};

/// The work of any command, and how many bytes that it moves add one to that.
const COMMAND_WORK: usize = 40;
const BYTES_PER_WORK: usize = 8;

/// The same for each word, and each key that a scan looks at.
const KEY_WORK: usize = 10;

const FLOAT_WORK: usize = 4000;

/// How many keys a step of `KEYS` looks at, and the most steps.
const KEYS_STEP: u64 = 1024;
const KEYS_STEPS: usize = 256;

const NOT_ALLOWED: &str = "ERR This Redis command is not allowed from script";

const OTHER_SHARD: &str = "ERR Script attempted to access a non local key: a script runs on one \
    shard. Pass its keys as KEYS, and give them the same {tag}";

const ALL_SHARDS: &str = "ERR This Redis command is not allowed from script, since it needs all \
    shards and a script runs on one";

pub(super) fn lua_protocol(protocol: Protocol) -> baton_script::Protocol {
    match protocol {
        Protocol::Resp2 => baton_script::Protocol::Resp2,
        Protocol::Resp3 => baton_script::Protocol::Resp3,
    }
}

pub(super) struct TableHost<'a, 'b> {
    keys: &'a mut Keyspace<'b>,
    placement: Placement,
    may_write: bool,
    /// That of the command under way, beyond its bytes.
    work: usize,
    list: ListBuf,
    /// The operation's bytes, and then its answer's.
    bytes: [Vec<u8>; 2],
}

impl Host for TableHost<'_, '_> {
    fn call(&mut self, call: Call<'_>, reply: &mut Vec<u8>) -> Work {
        let args = Args {
            bytes: call.bytes,
            spans: call.spans,
        };
        let protocol = match call.protocol {
            baton_script::Protocol::Resp2 => Protocol::Resp2,
            baton_script::Protocol::Resp3 => Protocol::Resp3,
        };
        let (written, start) = (self.keys.written, reply.len());
        self.work = COMMAND_WORK + KEY_WORK * args.len();
        Output::append_to(reply, protocol, |out| {
            let admitted = self.admit(args, call.may_write);
            if let Err(refusal) = admitted.and_then(|command| self.run(command, args, out)) {
                out.error(&refusal);
            }
        });
        let given: usize = args.map(<[u8]>::len).sum();
        let bytes = given + (self.keys.written - written) + (reply.len() - start);
        Work((self.work + bytes / BYTES_PER_WORK) as u64)
    }
}

impl<'a, 'b> TableHost<'a, 'b> {
    pub fn new(keys: &'a mut Keyspace<'b>, placement: Placement, may_write: bool) -> Self {
        let (work, list, bytes) = Default::default();
        Self {
            keys,
            placement,
            may_write,
            work,
            list,
            bytes,
        }
    }

    fn admit(&self, args: Args<'_>, may_write: bool) -> Result<Command, ErrorReply> {
        let command =
            Command::find(args.at(0)).ok_or("ERR Unknown Redis command called from script")?;
        if !command.takes(args.len()) {
            return Err("ERR Wrong number of args calling Redis command from script".into());
        }
        match command.spec().access {
            Access::Script => return Err(NOT_ALLOWED.into()),
            Access::Write if !(may_write && self.may_write) => {
                return Err("ERR Write commands are not allowed from read-only scripts.".into());
            }
            Access::Write | Access::Read | Access::Local => {}
        }
        if self.placement.shards > 1 && command.needs_all_shards() {
            return Err(ALL_SHARDS.into());
        }
        let are_local = command.keys(args)?.all(|key| self.placement.holds(key));
        are_local.then_some(command).ok_or(OTHER_SHARD.into())
    }

    fn run(&mut self, command: Command, args: Args<'_>, out: &mut Output) -> Handled {
        match (command, args.len()) {
            (Command::Ping, 1) => out.status("PONG"),
            (Command::Ping | Command::Echo, 2) => out.bulk(args.at(1)),
            (Command::Ping, _) => return Err(wrong_arity("ping")),
            (Command::Select, _) => parse::database(args.at(1)).map(|()| out.ok())?,
            (Command::Watch, _) => return Err(NOT_ALLOWED.into()),
            _ if command.spec().access == Access::Local => return Err(NOT_ALLOWED.into()),
            (Command::Keys, _) => self.list_keys(args.at(1), out)?,
            _ => {
                let mut list = std::mem::take(&mut self.list);
                let setting = parse::Setting {
                    protocol: out.protocol,
                    random: self
                        .keys
                        .now
                        .as_millis()
                        .wrapping_mul(0x9e37_79b9_7f4a_7c15),
                };
                let result = parse::command(command, args, setting, &mut list)
                    .and_then(|op| render::reply(self.answer(op, command)?, command, out));
                list.recycle(usize::MAX);
                self.list = list;
                result?;
            }
        }
        Ok(())
    }

    fn answer(&mut self, op: Op<'_>, command: Command) -> Result<Answer<'_>, ErrorReply> {
        let value_len = |key| self.keys.get(key).map_or(0, |it| it.value().len());
        self.work += match op {
            Op::Scan { count, pattern, .. } => {
                (KEY_WORK + pattern.len()) * count.min(4096) as usize
            }
            Op::AnyKey { .. } => 128 * KEY_WORK,
            Op::AddFloat { key, amount } => {
                FLOAT_WORK + 64 * (value_len(key) + amount.len()).min(FLOAT_WORK)
            }
            Op::CommonSubsequence { keys, .. } => {
                ((1 + value_len(keys[0])) * (1 + value_len(keys[1]))).min(subsequence::MOST_STEPS)
            }
            _ => 0,
        };
        let [encoded, answer] = &mut self.bytes;
        encoded.clear();
        answer.clear();
        // Decoding is what checks the limits.
        op.encode(encoded);
        let result =
            Op::decode(encoded, OpSet::Scripting).and_then(|op| write(self.keys, op, answer));
        render::decode(
            result
                .map(|()| &answer[..])
                .map_err(|it| table_error(it, command))?,
            command,
        )
    }

    fn list_keys(&mut self, pattern: &[u8], out: &mut Output) -> Handled {
        let (mut found, mut cursor) = (ListBuf::default(), 0);
        for _ in 0..KEYS_STEPS {
            let step = Op::Scan {
                cursor,
                count: KEYS_STEP,
                pattern,
            };
            let Answer::Keys { cursor: next, keys } = self.answer(step, Command::Keys)? else {
                unreachable!("a scan is answered with keys");
            };
            found.append(&keys);
            cursor = next;
            if found.encoded_len() > MAX_ANSWER_BYTES {
                return Err(table_error(TableError::ReplyTooLarge, Command::Keys));
            } else if cursor == 0 {
                render::list(found.as_list(), out);
                return Ok(());
            }
        }
        Err("ERR the table has too many keys for KEYS in a script: use SCAN".into())
    }
}
