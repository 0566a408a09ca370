//! `baton-engine`.

use std::io::{self, Read, Write};
use std::ops::{Add, Sub};
use std::panic::UnwindSafe;
use std::path::Path;
use std::time::{Duration, SystemTime};

use baton_engine::table::{self, Command, InvalidReply, Query, Table, TableError, TableSnapshot};
use baton_engine::{
    Admin, AdminError, Batch, BatchReply, Cause, Client, ClientBuilder, ClientError, Cluster,
    ConformanceError, ConformanceFault, Context, LocalCluster, Node, NodeError, NodeErrorKind,
    NodeId, NodeStatus, Outcome, Replies, Reply, ShardId, ShardStatus, Slot, Snapshot,
    StateMachine, Stopper, Tidying, Timestamp, config,
};
use baton_netio::Wire;
use futures_lite::future::block_on;

use crate::listing::*;

type TableReply<'a> = table::Reply<'a>;

const _: () = assert!(baton_engine::MAX_COMMAND_BYTES >= 2_usize << 20);
const _: () = assert!(baton_engine::MAX_REPLY_BYTES >= 32_usize << 20);
const _: () = assert!(table::MAX_KEY_BYTES >= 64_usize << 10);
const _: () = assert!(table::MAX_VALUE_BYTES >= 1_usize << 20);
const _: Option<&dyn Snapshot> = None;

macro_rules! from_tuning {
    ($module:ident: $($name:ident),+) => {
        $(const _: fn($module::$name) -> baton_tuning::$name = |same| same;)+
    };
}

from_tuning!(baton_engine: Cluster, ConfigError, LocalCluster, NodeId, ShardId);
from_tuning! {
    config: Address, Batching, Budget, Cores, Detector, Election, Limits, Log, Node, Profile,
    Recovery, Security, Settings, TlsFiles, Validation
}

implements! {
    Admin: Shared, Clone, Debug;
    AdminError, ClientError, ConformanceError: Value, StdError;
    Batch, Client, ClientBuilder, Replies, Stopper: Auto, Clone, Debug;
    Batch: Default;
    BatchReply: Auto, Debug, Future<Output = Result<Replies, ClientError>>;
    Cause, Outcome: Value, Copy, Hash, Display;
    Command, ConformanceFault, Context, Query, TableReply, Tidying: Value, Copy;
    InvalidReply, TableError: Value, Copy, StdError;
    Node: Shared, Debug;
    NodeError: Shared, StdError;
    NodeErrorKind: Value, Copy, Hash;
    NodeStatus: Value;
    Reply: Auto, Debug, Future<Output = Result<Vec<u8>, ClientError>>;
    ShardStatus: Value, Wire;
    Slot, Timestamp: Value, Copy, Default, Ord, Hash, Wire;
    Slot: Display, Add<u64, Output = Slot>, Sub<Output = u64>;
    Timestamp: From<SystemTime>, Add<Duration, Output = Timestamp>, Sub<Output = Duration>;
    SystemTime: From<Timestamp>;
    Table: Unpin, UnwindSafe, StateMachine<Snapshot = TableSnapshot>;
    TableSnapshot, Vec<u8>: Auto, Snapshot;
}

structs! { non_exhaustive
    NodeStatus { id: NodeId, shards: Result<Vec<ShardStatus>, AdminError> }
    ShardStatus {
        shard: ShardId, coordinator: Option<NodeId>, decided: Slot, applied: Slot, voter: bool,
        voters: Vec<NodeId>, joiners: Vec<NodeId>, member: bool, epoch: u32, recovering: bool,
        compacted: Slot, snapshot: Slot, waiting_bytes: u64, recovered_bytes: u64, missing: u64,
        snapshot_bytes_left: u64, budget: config::Budget, snapshots_installed: u64,
        activations: u64, last_activation: Duration, last_activation_lag: u64, batches: u64,
        commands: u64, longest_turn: Duration
    }
}

enums!(Outcome {
    NotApplied,
    Unknown,
    Applied
});
enums! { non_exhaustive
    AdminError { NoSuchNode(NodeId), Credentials(String), Local(String) }
    Cause {
        Overloaded, TooLarge, NoSuchShard, NoQuorum, Unreachable, Refused, TimedOut,
        SessionExpired, ReplyLost, Closed, Setup
    }
    Command {
        Set { key: &[u8], value: &[u8] }, Delete { key: &[u8] }, Add { key: &[u8], amount: i64 },
        CompareAndSet { key: &[u8], expected: Option<&[u8]>, value: &[u8] }
    }
    ConformanceFault { Nondeterminism, SideEffect, IncompleteSnapshot, UnfrozenSnapshot }
    NodeErrorKind {
        Config, Security, Unformatted, AlreadyFormatted, InUse, Storage, Identity, Network, Host,
        Panicked
    }
    Query { Get { key: &[u8] }, Len, Digest }
    TableError {
        Malformed, NotAQuery, KeyTooLarge, ValueTooLarge, NotAnInteger, Overflow, InvalidExpiry,
        PatternTooLarge, ReplyTooLarge
    }
    TableReply {
        Done, Value(Option<&[u8]>), Integer(i64), Swapped(bool), Digest(u64), Error(TableError)
    }
    Tidying { Done, Unfinished }
}

/// These variants can be matched, but not made.
const _: fn(AdminError) -> (NodeId, ShardId, u16, String) = |error| match error {
    AdminError::Down { node, reason, .. } => (node, any(), any(), reason),
    AdminError::NotFounded { node, .. } => (node, any(), any(), any()),
    AdminError::Refused { node, reason, .. } => (node, any(), any(), reason),
    AdminError::Failed {
        node,
        shard,
        reason,
        ..
    } => (node, shard, any(), reason),
    AdminError::NoSuchShard { shard, shards, .. } => (any(), shard, shards, any()),
    _ => any(),
};

functions! { const
    Context {
        new(Slot, Timestamp) -> Context;
        slot(&Context) -> Slot;
        time(&Context) -> Timestamp;
    }
    Slot { new(u64) -> Slot; get(Slot) -> u64; next(Slot) -> Slot; }
    Timestamp { from_millis(u64) -> Timestamp; as_millis(Timestamp) -> u64; }
}
functions! {
    Admin {
        new(&Cluster) -> Admin;
        timeout(Admin, Duration) -> Admin;
        status(&Admin) -> Vec<NodeStatus>;
        node_status(&Admin, NodeId) -> Result<Vec<ShardStatus>, AdminError>;
        transfer(&Admin, NodeId, Option<ShardId>) -> Result<(), AdminError>;
    }
    Batch {
        new() -> Batch;
        push(&mut Batch, &[u8]);
        len(&Batch) -> usize;
        is_empty(&Batch) -> bool;
        bytes(&Batch) -> usize;
        is_full(&Batch) -> bool;
    }
    BatchReply { wait(BatchReply) -> Result<Replies, ClientError>; }
    Client {
        new(&Cluster) -> Result<Client, ClientError>;
        builder(&Cluster) -> ClientBuilder;
        shards(&Client) -> u16;
        shard_of(&Client, &[u8]) -> ShardId;
        write(&Client, ShardId, &[u8]) -> Reply;
        read(&Client, ShardId, &[u8]) -> Reply;
        write_batch(&Client, ShardId, &mut Batch) -> BatchReply;
        read_batch(&Client, ShardId, &mut Batch) -> BatchReply;
    }
    ClientBuilder {
        timeout(ClientBuilder, Duration) -> ClientBuilder;
        patience(ClientBuilder, Duration) -> ClientBuilder;
        nodes(ClientBuilder, impl IntoIterator<Item = NodeId>) -> ClientBuilder;
        follow_coordinator(ClientBuilder, bool) -> ClientBuilder;
        queue_bytes(ClientBuilder, usize) -> ClientBuilder;
        password(ClientBuilder, impl AsRef<[u8]>) -> ClientBuilder;
        build(ClientBuilder) -> Result<Client, ClientError>;
    }
    ClientError { outcome(&ClientError) -> Outcome; cause(&ClientError) -> Cause; }
    Command {
        key(&Command<'static>) -> &'static [u8];
        encode(&Command, &mut Vec<u8>);
        to_vec(&Command) -> Vec<u8>;
    }
    ConformanceError {
        fault(&ConformanceError) -> ConformanceFault;
        command(&ConformanceError) -> Option<usize>;
    }
    Node {
        format(&Cluster, NodeId) -> Result<(), NodeError>;
        start<S: StateMachine>(&Cluster, NodeId) -> Result<Node, NodeError>;
        stopper(&Node) -> Stopper;
        wait(Node) -> Result<(), NodeError>;
        stop(Node) -> Result<(), NodeError>;
    }
    NodeError { kind(&NodeError) -> NodeErrorKind; }
    Query { encode(&Query, &mut Vec<u8>); to_vec(&Query) -> Vec<u8>; }
    Replies {
        len(&Replies) -> usize;
        is_empty(&Replies) -> bool;
        iter(&Replies) -> impl Iterator<Item = &[u8]> + Auto;
    }
    Reply { wait(Reply) -> Result<Vec<u8>, ClientError>; }
    Stopper { stop(&Stopper); }
    TableReply { decode(&[u8]) -> Result<TableReply<'_>, InvalidReply>; }
}

#[cfg(feature = "server")]
const _: fn(std::env::ArgsOs) -> std::process::ExitCode = baton_engine::server::main;

/// What generic code may assume of a state machine, and its provided methods.
fn _drive<S: StateMachine>(context: &Context) -> (impl Send + 'static, impl Send + 'static) {
    let mut machine = S::default();
    let _: (Option<Timestamp>, ()) = (machine.next_deadline(), machine.advance(context));
    let _: Tidying = machine.tidy();
    (machine.snapshot(), machine)
}

fn check<S: StateMachine>(
    commands: impl IntoIterator<Item = impl AsRef<[u8]>>,
    queries: impl IntoIterator<Item = impl AsRef<[u8]>>,
) -> Result<(), ConformanceError> {
    baton_engine::check_state_machine::<S>(commands, queries)
}

/// Appends commands to a text. It has only what the traits demand: it is not `Sync` or `Clone`.
#[derive(Default)]
struct Text(std::cell::RefCell<Vec<u8>>);

impl StateMachine for Text {
    type Snapshot = Self;

    fn apply(&mut self, context: &Context, command: &[u8], reply: &mut Vec<u8>) {
        self.0.get_mut().extend(command);
        self.query(context, b"", reply);
    }

    fn query(&self, _: &Context, _: &[u8], reply: &mut Vec<u8>) {
        reply.extend(self.0.borrow().iter());
    }

    fn snapshot(&self) -> Self {
        Self(self.0.clone())
    }

    fn restore(input: &mut dyn Read) -> io::Result<Self> {
        let mut text = Self::default();
        input.read_to_end(text.0.get_mut())?;
        Ok(text)
    }
}

impl Snapshot for Text {
    fn write_to(self, output: &mut dyn Write) -> io::Result<()> {
        output.write_all(&self.0.into_inner())
    }
}

pub fn run(dir: &Path) -> crate::Fallible {
    check::<Text>(["a", "b"], [""])?;
    check::<Table>(
        [Command::Delete { key: b"a" }.to_vec()],
        [Query::Len.to_vec()],
    )?;

    let cluster = Cluster::load(LocalCluster::new(1).write(dir)?)?;
    let (id, patience) = (NodeId::new(1), Duration::from_secs(60));
    let early = Node::start::<Text>(&cluster, id).unwrap_err();
    assert_eq!(early.kind(), NodeErrorKind::Unformatted);
    Node::format(&cluster, id)?;
    let node = Node::start::<Text>(&cluster, id)?;

    let client = Client::builder(&cluster).timeout(patience).build()?;
    let (shard, mut batch) = (client.shard_of(b"key"), Batch::new());
    assert_eq!(client.write(shard, b"a").wait()?, b"a");
    batch.push(b"b");
    batch.push(b"c");
    let replies = block_on(client.write_batch(shard, &mut batch))?;
    assert!(replies.iter().eq([&b"ab"[..], b"abc"]));
    let error = client.write(ShardId::new(1), b"x").wait().unwrap_err();
    assert_eq!(error.cause(), Cause::NoSuchShard);
    assert_eq!(error.outcome(), Outcome::NotApplied);

    let status = Admin::new(&cluster).timeout(patience).node_status(id)?;
    assert_eq!(status[0].voters, [id]);
    let frame = baton_netio::encode(&status[0]);
    assert_eq!(baton_netio::decode::<ShardStatus>(&frame)?, status[0]);

    node.stopper().stop();
    node.wait()?;
    let node = Node::start::<Text>(&cluster, id)?;
    assert_eq!(block_on(client.read(shard, b""))?, b"abc");
    Ok(node.stop()?)
}
