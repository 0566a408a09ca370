//! The request parser and the commands, with no socket and no log.

use baton_netio::Key;
use baton_table::redis::catalog::Command;
use baton_table::redis::output::Output;
use baton_tuning::{Cluster, ShardId};

use super::batch::CommandBatch;
use super::commands::{Client, Flow, execute};
use super::request::{Parsed, Parser};
use super::shard_ops::Path;
use super::shared::Shared;
use crate::security::Keyring;

/// The name of every Redis command.
pub fn redis_commands() -> impl Iterator<Item = &'static str> {
    Command::ALL.iter().map(|command| command.name())
}

/// What runs a series on a shard, as a command if the flag is set and else as a query.
pub type RunSeries<'a> = &'a mut dyn FnMut(ShardId, bool, &[u8]) -> Vec<u8>;

/// One client's connection.
pub struct RedisConnection {
    shared: Shared,
    client: Client,
    parser: Parser,
    batch: CommandBatch,
    input: Vec<u8>,
    output: Output,
    /// The words of each request so far.
    pub requests: Vec<Vec<Vec<u8>>>,
    /// How many bytes the parser has asked for, if it could tell.
    pub need: usize,
    pub end: Option<RedisEnd>,
}

/// Why a connection has closed.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum RedisEnd {
    Quit,
    /// Its last request was HTTP, which gets no reply.
    Aborted,
    /// The last reply is the parser's error.
    Malformed,
}

impl RedisConnection {
    pub fn new(cluster: &Cluster, password: Option<&[u8]>) -> Self {
        let keyring = Keyring {
            password: password.map(Key::new),
            ..Keyring::default()
        };
        let shared = Shared::new(cluster, cluster.nodes[0].id, &keyring, Vec::new(), 1);
        Self {
            client: Client::new(1, Default::default(), &shared),
            shared,
            parser: Parser::default(),
            batch: CommandBatch::default(),
            input: Vec::new(),
            output: Output::default(),
            requests: Vec::new(),
            need: 0,
            end: None,
        }
    }

    pub fn replies(&self) -> &[u8] {
        self.output.bytes()
    }

    pub fn is_authenticated(&self) -> bool {
        self.client.is_authenticated
    }

    /// Takes in more bytes, and answers every request that they complete.
    pub fn receive(&mut self, bytes: &[u8], run: RunSeries<'_>) {
        self.input.extend(bytes);
        let mut start = 0;
        while self.end.is_none() {
            match (self.parser).parse(&self.input[start..], self.client.is_authenticated) {
                Ok(Parsed::Whole(args, len)) => {
                    self.requests.push(args.map(<[u8]>::to_vec).collect());
                    start += len;
                    match execute(&mut self.client, args, &mut self.batch, &self.shared) {
                        Flow::Continue => {}
                        Flow::EndBatch => self.finish_batch(run),
                        Flow::Quit => self.end = Some(RedisEnd::Quit),
                        Flow::Abort => self.end = Some(RedisEnd::Aborted),
                    }
                }
                Ok(Parsed::Partial(need)) => {
                    self.need = need;
                    break;
                }
                Err(refusal) => {
                    self.batch.close_reply(Err(refusal));
                    self.end = Some(RedisEnd::Malformed);
                }
            }
        }
        self.input.drain(..start);
        self.parser.trim();
        self.finish_batch(run);
    }

    fn finish_batch(&mut self, run: RunSeries<'_>) {
        loop {
            let mut target = self.client.reply_target(&mut self.output, &self.shared);
            self.batch.render(&mut target, usize::MAX);
            let Some(place) = self.batch.awaited() else {
                return self.batch.recycle();
            };
            let ops = &mut self.batch.by_shard[usize::from(place)];
            assert!(ops.is_due(true), "a reply waits for nothing that is due");
            let (shard, is_command, mut series) = (ops.shard, ops.path() == Path::Log, Vec::new());
            let granted = ops.send_series(|_| true).expect("any room is granted");
            granted.encode(&mut series);
            ops.complete(Ok(&run(shard, is_command, &series)));
        }
    }
}
