//! The shards of one node take turns at its snapshot writer, and freeze only when it is theirs.

use std::cell::Cell;
use std::collections::VecDeque;
use std::io::{self, Read};
use std::time::Duration;

use baton_codec::Blob;
use baton_core::protocol::{
    Access, ClientId, Configuration, Disk, Request, Response, Sequence, TransferMessage,
};
use baton_core::{
    Batch, Context, Effect, FrozenState, Input, Level, Moment, NodeSet, Now, Options, Position,
    Replay, Replica, Report, Scrub, Scrubbed, SessionLimits, Slot, SnapshotId, State, StateMachine,
    TransferIo, TransferSettings, Transfers, Unreadable,
};
use baton_tuning::{NodeId, Profile, Settings, ShardId};

const SHARDS: u16 = 3;
const CLIENT: ClientId = ClientId(1);
const SNAPSHOT_BYTES: usize = 8 << 10;

thread_local! {
    /// For each freeze so far, how many commands the state had applied.
    static FREEZES: Cell<Vec<u64>> = const { Cell::new(Vec::new()) };
}

#[derive(Default)]
struct Counter(u64);

impl StateMachine for Counter {
    type Snapshot = Vec<u8>;

    fn apply(&mut self, _: &Context, _: &[u8], _: &mut Vec<u8>) {
        self.0 += 1;
    }

    fn query(&self, _: &Context, _: &[u8], _: &mut Vec<u8>) {}

    fn snapshot(&self) -> Vec<u8> {
        FREEZES.set([FREEZES.take(), vec![self.0]].concat());
        Vec::new()
    }

    fn restore(_: &mut dyn Read) -> io::Result<Self> {
        unreachable!("there is no peer")
    }
}

/// A recovery core with no peers, whose writer ends a snapshot only when the test says so.
#[derive(Default)]
struct Host {
    inputs: VecDeque<(ShardId, Input)>,
    writing: Vec<(ShardId, Slot)>,
}

impl TransferIo for Host {
    fn now(&self) -> Moment {
        Moment(Duration::ZERO)
    }

    fn report(&mut self, shard: ShardId, report: Report) {
        self.inputs.push_back((shard, Input::Report(report)));
    }

    fn write_snapshot(&mut self, shard: ShardId, slot: Slot, _: Box<FrozenState>) {
        self.writing.push((shard, slot));
    }

    fn read_batch(&mut self, _: ShardId, _: Position) -> Result<Option<Batch>, Unreadable> {
        Ok(None)
    }

    fn scrub(&mut self, _: ShardId, _: &Scrub, _: usize) -> Result<Scrubbed, Unreadable> {
        let (bytes, is_finished) = (0, true);
        Ok(Scrubbed { bytes, is_finished })
    }

    fn open_snapshot(&mut self, _: ShardId, _: NodeId) -> Result<Option<SnapshotId>, Unreadable> {
        Err(Unreadable)
    }

    fn read_snapshot(
        &mut self,
        _: ShardId,
        _: NodeId,
        _: u64,
        _: usize,
    ) -> Result<Blob, Unreadable> {
        Err(Unreadable)
    }

    fn receive_snapshot(&mut self, _: ShardId, _: SnapshotId, _: u64, _: &[u8]) -> bool {
        false
    }

    fn send(&mut self, _: NodeId, _: &TransferMessage) {}
    fn reconfigure(&mut self, _: ShardId, _: Configuration) {}
    fn close_snapshot(&mut self, _: ShardId, _: NodeId) {}
    fn abandon_snapshot(&mut self, _: ShardId) {}
    fn restore_snapshot(&mut self, _: ShardId) {}
    fn remove_snapshot(&mut self, _: ShardId, _: SnapshotId) {}
    fn discard(&mut self, _: Box<State>) {}
}

/// The only node of a cluster, on a disk that takes no time.
struct Node {
    replicas: Vec<Replica>,
    transfers: Transfers,
    host: Host,
    records: u64,
    response: Option<Response>,
}

fn replica(shard: ShardId, settings: &Settings) -> Replica {
    let me = NodeId::new(1);
    let options = Options {
        shards: SHARDS,
        may_idle: false,
        me,
        disk: Disk::Founder,
        founders: NodeSet::of(me),
        shard,
        settings: settings.clone(),
        supported: Level::LATEST,
        machine: "test",
        version: baton_core::Version::FIRST,
        has_role: false,
        seed: 1,
    };
    let state = State::new::<Counter>(SessionLimits::default());
    Replica::new(Replay::new(options, state, None).unwrap(), Now::default()).unwrap()
}

fn shards() -> impl Iterator<Item = ShardId> {
    (0..SHARDS).map(ShardId::new)
}

impl Node {
    fn new() -> Self {
        let (mut settings, host) = (Profile::Laptop.settings(), Host::default());
        settings.log.snapshot_bytes = SNAPSHOT_BYTES as u64;
        let mut node = Self {
            replicas: shards().map(|shard| replica(shard, &settings)).collect(),
            transfers: Transfers::new(TransferSettings::new(&settings), host.now()),
            host,
            records: 0,
            response: None,
        };
        node.settle();
        shards().for_each(|it| node.handle(it, Input::ClientConnected(CLIENT, Access::Client)));
        node
    }

    fn handle(&mut self, shard: ShardId, input: Input) {
        let mut effects = Vec::new();
        self.replicas[usize::from(shard.get())].handle(Now::default(), input, &mut effects);
        for effect in effects {
            match effect {
                Effect::Append(_) => {
                    self.records += 1;
                    let durable = Input::Durable(Position(self.records));
                    self.host.inputs.push_back((shard, durable));
                }
                Effect::Submit(job) => self.transfers.on_job(&mut self.host, shard, job),
                Effect::Respond(_, response) => self.response = Some(response),
                _ => {}
            }
        }
    }

    /// Gives every shard far more turns than anything here takes.
    fn settle(&mut self) {
        for shard in (0..20).flat_map(|_| shards()) {
            self.handle(shard, Input::Dispatch);
            while self.replicas[usize::from(shard.get())].may_apply(Duration::ZERO) {
                self.handle(shard, Input::Apply);
            }
            self.handle(shard, Input::Serve);
            while let Some((shard, input)) = self.host.inputs.pop_front() {
                self.handle(shard, input);
            }
        }
    }

    fn call(&mut self, shard: ShardId, request: Request) -> Response {
        self.handle(shard, Input::Request(CLIENT, request));
        self.settle();
        self.response.take().expect("an answer")
    }

    /// Writes one command, which is large enough to make a snapshot due.
    fn write(&mut self, shard: u16) {
        let shard = ShardId::new(shard);
        let Response::Opened { session } = self.call(shard, Request::Open) else {
            panic!("no session");
        };
        let write = Request::Write {
            session,
            sequence: Sequence(0),
            oldest: Sequence(0),
            commands: [[7; 2 * SNAPSHOT_BYTES]].into_iter().collect(),
        };
        let response = self.call(shard, write);
        assert!(matches!(response, Response::Written { .. }), "{response:?}");
    }

    fn writing(&self) -> Vec<u16> {
        self.host.writing.iter().map(|it| it.0.get()).collect()
    }

    fn end_snapshot(&mut self, is_written: bool) {
        let ((shard, slot), bytes, tag) = (self.host.writing.remove(0), 0, 0);
        let id = is_written.then_some(SnapshotId { slot, bytes, tag });
        self.transfers.on_written(&mut self.host, shard, id);
        self.settle();
    }
}

#[test]
fn shards_freeze_in_the_order_of_asking_and_only_when_the_writer_is_free() {
    let mut node = Node::new();
    // Shard 1 gets the writer. Shards 2 and 0 wait, and go on to three commands and to two.
    for shard in [1, 2, 0, 2, 0, 2] {
        node.write(shard);
    }
    assert_eq!((node.writing(), FREEZES.take()), (vec![1], vec![1]));
    node.end_snapshot(true);
    assert_eq!((node.writing(), FREEZES.take()), (vec![2], vec![3]));
    node.end_snapshot(true);
    assert_eq!((node.writing(), FREEZES.take()), (vec![0], vec![2]));
    // What a shard wrote while it waited is in its snapshot, and makes no other one due.
    node.end_snapshot(true);
    assert_eq!((node.writing(), FREEZES.take()), (vec![], vec![]));
}

#[test]
fn a_shard_that_is_due_again_waits_behind_the_others() {
    let mut node = Node::new();
    for shard in [0, 0, 1] {
        node.write(shard);
    }
    node.end_snapshot(true);
    assert_eq!(node.writing(), [1]);
    node.end_snapshot(true);
    assert_eq!((node.writing(), FREEZES.take()), (vec![0], vec![1, 1, 2]));
}

#[test]
fn a_snapshot_that_fails_passes_the_turn_on() {
    let mut node = Node::new();
    node.write(0);
    node.write(1);
    assert_eq!(node.writing(), [0]);
    node.end_snapshot(false);
    assert_eq!(node.writing(), [1]);
}
