//! What three replicas spend on a write, with no disk, network or state machine
//! to speak of: time and heap allocations. Messages are encoded and decoded.

use std::alloc::{GlobalAlloc, Layout, System};
use std::collections::VecDeque;
use std::io::{self, Read};
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::time::{Duration, Instant};

use baton_core::protocol::{Access, ClientId, Disk, Request, Response, Run, Sequence};
use baton_core::{
    Context, Effect, Input, Job, Level, NodeSet, Now, Options, Position, Replay, Replica, Report,
    SessionLimits, SnapshotId, State, StateMachine,
};
use baton_tuning::{NodeId, Profile, ShardId};

static ALLOCATIONS: AtomicU64 = AtomicU64::new(0);

struct Counting;

#[global_allocator]
static ALLOCATOR: Counting = Counting;

#[allow(unsafe_code)]
// SAFETY: it only counts the calls that it passes on to the system's allocator.
unsafe impl GlobalAlloc for Counting {
    unsafe fn alloc(&self, layout: Layout) -> *mut u8 {
        ALLOCATIONS.fetch_add(1, Relaxed);
        // SAFETY: the caller's promise.
        unsafe { System.alloc(layout) }
    }

    unsafe fn dealloc(&self, pointer: *mut u8, layout: Layout) {
        // SAFETY: the caller's promise.
        unsafe { System.dealloc(pointer, layout) }
    }
}

#[derive(Default)]
struct Nothing;

impl StateMachine for Nothing {
    type Snapshot = Vec<u8>;

    fn apply(&mut self, _: &Context, command: &[u8], reply: &mut Vec<u8>) {
        reply.push(std::hint::black_box(command)[0]);
    }

    fn query(&self, _: &Context, _: &[u8], _: &mut Vec<u8>) {}

    fn snapshot(&self) -> Vec<u8> {
        Vec::new()
    }

    fn restore(_: &mut dyn Read) -> io::Result<Self> {
        Ok(Self)
    }
}

const CLIENT: ClientId = ClientId(1);
const FIRST: NodeId = NodeId::new(1);

/// Replicas whose disks and network take no time.
#[derive(Default)]
struct Trio {
    replicas: Vec<Replica>,
    inputs: VecDeque<(NodeId, Input)>,
    effects: Vec<Effect>,
    records: u64,
    response: Option<Response>,
}

impl Trio {
    fn new() -> Self {
        let founders: NodeSet = (1..=3).map(NodeId::new).collect();
        let replica = |me: NodeId| {
            let options = Options {
                shards: 1,
                may_idle: false,
                me,
                disk: Disk::Founder,
                founders,
                shard: ShardId::new(0),
                settings: Profile::Laptop.settings(),
                supported: Level::LATEST,
                machine: "test",
                version: baton_core::Version::FIRST,
                has_role: false,
                seed: me.get().into(),
            };
            let state = State::new::<Nothing>(SessionLimits::default());
            Replica::new(Replay::new(options, state, None).unwrap(), Now::default()).unwrap()
        };
        let mut trio = Self {
            replicas: founders.iter().map(replica).collect(),
            ..Self::default()
        };
        (0..100).for_each(|_| trio.turn());
        trio.handle(FIRST, Input::ClientConnected(CLIENT, Access::Client));
        trio
    }

    fn handle(&mut self, me: NodeId, input: Input) {
        self.replicas[usize::from(me.get()) - 1].handle(Now::default(), input, &mut self.effects);
        for effect in self.effects.drain(..) {
            match effect {
                Effect::Append(_) => {
                    self.records += 1;
                    (self.inputs).push_back((me, Input::Durable(Position(self.records))));
                }
                Effect::Send(to, message) => {
                    let frame = baton_codec::encode(&message);
                    let input = || Input::Message(me, baton_codec::decode(&frame).unwrap());
                    self.inputs.extend(to.iter().map(|peer| (peer, input())));
                }
                Effect::Respond(_, response) => self.response = Some(response),
                Effect::Submit(Job::AwaitWriter) => {
                    (self.inputs).push_back((me, Input::Report(Report::WriterFree)));
                }
                Effect::Submit(Job::WriteSnapshot { slot, .. }) => {
                    let (bytes, tag) = (0, 0);
                    let report = Report::SnapshotWritten(Some(SnapshotId { slot, bytes, tag }));
                    self.inputs.push_back((me, Input::Report(report)));
                }
                _ => {}
            }
        }
    }

    fn turn(&mut self) {
        for me in (1..=3).map(NodeId::new) {
            self.handle(me, Input::Dispatch);
            while self.replicas[usize::from(me.get()) - 1].may_apply(Duration::ZERO) {
                self.handle(me, Input::Apply);
            }
            self.handle(me, Input::Serve);
            while let Some((to, input)) = self.inputs.pop_front() {
                self.handle(to, input);
            }
        }
    }

    fn call(&mut self, request: Request) -> Response {
        self.response = None;
        self.handle(FIRST, Input::Request(CLIENT, request));
        loop {
            self.turn();
            if let Some(response) = self.response.take() {
                return response;
            }
        }
    }
}

fn main() {
    const BATCHES: u64 = 50_000;
    println!("commands per batch   ns per command   allocations per batch   per command");
    for count in [1, 16, 256, 2048] {
        let mut trio = Trio::new();
        let Response::Opened { session } = trio.call(Request::Open) else {
            panic!("no session");
        };
        let commands: Run = std::iter::repeat_n([7; 18], count).collect();
        let (began, before) = (Instant::now(), ALLOCATIONS.load(Relaxed));
        for sequence in (0..BATCHES).map(Sequence) {
            let commands = commands.clone();
            let response = trio.call(Request::Write {
                session,
                sequence,
                oldest: sequence,
                commands,
            });
            assert!(matches!(response, Response::Written { .. }), "{response:?}");
        }
        let allocations = (ALLOCATIONS.load(Relaxed) - before) as f64 / BATCHES as f64;
        let nanos = began.elapsed().as_nanos() as f64 / (BATCHES as f64 * count as f64);
        let each = allocations / count as f64;
        println!("{count:>18}   {nanos:>14.1}   {allocations:>21.1}   {each:>11.3}");
    }
}
