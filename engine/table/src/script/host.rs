//! `redis.call`: a script's commands, which are read and answered as a client's are.
//!
//! Logs hold scripts, and not their effects. So whatever changes what a script sees here, a new
//! command included, must wait for a new version of the table.

use baton_script::{Call, Host, Work};

use crate::codec::ListBuf;
use crate::error::{MAX_ANSWER_BYTES, TableError};
use crate::op::{Op, OpSet, Placement};
use crate::redis::args::Args;
use crate::redis::catalog::{Access, Command};
use crate::redis::errors::{table_error, wrong_arity};
use crate::redis::output::{ErrorReply, Handled, Output, Protocol};
use crate::redis::{parse, render};
use crate::reply::Answer;
use crate::work::{self, WORK_LIMIT};
use crate::write::{Keyspace, write};

/// The work of any command, and of each of its words.
const COMMAND_WORK: u64 = 40;
const WORD_WORK: u64 = 10;

/// How many keys a step of `KEYS` looks at.
const KEYS_STEP: u64 = 1024;

const KEPT_BYTES: usize = 16 << 10;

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
    buffers: &'a mut Buffers,
}

/// Kept from one script to the next, and empty between them.
#[derive(Default)]
pub(super) struct Buffers {
    list: ListBuf,
    op: Vec<u8>,
    answer: Vec<u8>,
}

impl Drop for TableHost<'_, '_> {
    fn drop(&mut self) {
        let Buffers { list, op, answer } = self.buffers;
        list.recycle(KEPT_BYTES);
        for bytes in [op, answer] {
            bytes.clear();
            bytes.shrink_to(KEPT_BYTES);
        }
    }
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
        let start = reply.len();
        Output::append_to(reply, protocol, |out| {
            let admitted = self.admit(args, call.may_write);
            if let Err(refusal) = admitted.and_then(|command| self.run(command, args, out)) {
                out.error(&refusal);
            }
        });
        let given: usize = args.map(<[u8]>::len).sum();
        let moved = work::of_bytes(given + reply.len() - start);
        Work(COMMAND_WORK + WORD_WORK * args.len() as u64 + moved + self.keys.take_work())
    }
}

impl<'a, 'b> TableHost<'a, 'b> {
    pub fn new(
        keys: &'a mut Keyspace<'b>,
        placement: Placement,
        may_write: bool,
        buffers: &'a mut Buffers,
    ) -> Self {
        Self {
            keys,
            placement,
            may_write,
            buffers,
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
                let mut list = std::mem::take(&mut self.buffers.list);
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
                self.buffers.list = list;
                result?;
            }
        }
        Ok(())
    }

    fn answer(&mut self, op: Op<'_>, command: Command) -> Result<Answer<'_>, ErrorReply> {
        let Buffers {
            op: encoded,
            answer,
            ..
        } = self.buffers;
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
        while self.keys.work <= WORK_LIMIT {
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
        // The script is stopped before it can see this.
        Err("ERR too much work".into())
    }
}
