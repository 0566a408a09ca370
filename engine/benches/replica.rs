//! What three replicas spend on a write, with no disk, network or state machine
//! to speak of: time and heap allocations. Messages are encoded and decoded.

// The replica is private to the library, so its sources are compiled here too.
#![allow(dead_code, unused_imports, missing_docs)]

#[path = "../src/machine.rs"]
mod machine;
#[path = "../src/paxos/mod.rs"]
mod paxos;
#[path = "../src/protocol/mod.rs"]
mod protocol;
#[path = "../src/replica/mod.rs"]
mod replica;
#[path = "../src/units.rs"]
mod units;

use std::alloc::{GlobalAlloc, Layout, System};
use std::collections::VecDeque;
use std::io::{self, Read};
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::time::{Duration, Instant};

use baton_netio::Frame;
use baton_tuning::{NodeId, Profile, ShardId};
use baton_wal::Position;

use self::machine::{Context, Snapshot, StateMachine, Tidying};
use self::paxos::{Batch, Moment, NodeSet};
use self::protocol::{Disk, Lineup, Request, Response, Run, Sequence, ShardStatus};
use self::replica::{
    Access, ClientId, Config, Host, Job, Message, Notice, Record, Replay, Replica, Report,
    SessionLimits, State,
};
use self::units::{Slot, SnapshotId, Timestamp};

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

/// A world in which the disk and the network take no time.
#[derive(Default)]
struct Instantly {
    records: u64,
    sent: VecDeque<(NodeSet, Frame)>,
    snapshot: Option<Slot>,
    response: Option<Response>,
}

impl Host for Instantly {
    fn now(&self) -> Moment {
        Moment(Duration::from_secs(1))
    }

    fn time_in_turn(&mut self) -> Duration {
        Duration::ZERO
    }

    fn wall_clock(&self) -> Timestamp {
        Timestamp::default()
    }

    fn append(&mut self, _: &Record) -> Position {
        self.records += 1;
        Position::from_bits(self.records)
    }

    fn send(&mut self, to: NodeSet, message: &Message) {
        self.sent.push_back((to, baton_netio::encode(message)));
    }

    fn respond(&mut self, _: ClientId, response: Response) {
        self.response = Some(response);
    }

    fn submit(&mut self, job: Job) {
        if let Job::WriteSnapshot { slot, .. } = job {
            self.snapshot = Some(slot);
        }
    }

    fn is_congested(&self, _: ClientId) -> bool {
        false
    }

    fn release(&mut self, _: Position) {}
    fn regroup(&mut self, _: &Lineup) {}
    fn notice(&mut self, _: Notice) {}
    fn witness(&mut self, _: Slot, _: &Batch) {}
}

struct Trio(Vec<(NodeId, Replica, Instantly)>);

impl Trio {
    fn new() -> Self {
        let founders: NodeSet = (1..=3).map(NodeId::new).collect();
        let node = |me: NodeId| {
            let (shard, settings) = (ShardId::new(0), Profile::Laptop.settings());
            let config = Config {
                me,
                disk: Disk::Founder,
                founders,
                shard,
                settings,
                seed: me.get().into(),
            };
            let (state, mut host) = (
                State::new::<Nothing>(SessionLimits::default()),
                Instantly::default(),
            );
            (me, Replay::new(config, state, None).finish(&mut host), host)
        };
        let mut trio = Self(founders.iter().map(node).collect());
        (0..100).for_each(|_| trio.turn());
        let (_, replica, host) = &mut trio.0[0];
        replica.on_client(host, ClientId(1), Access::Client);
        trio
    }

    fn turn(&mut self) {
        for index in 0..self.0.len() {
            let (from, replica, host) = &mut self.0[index];
            let from = *from;
            replica.on_durable(Position::from_bits(host.records));
            if let Some(slot) = host.snapshot.take() {
                let id = SnapshotId {
                    slot,
                    bytes: 0,
                    tag: 0,
                };
                replica.on_report(host, Report::SnapshotWritten(Some(id)));
            }
            replica.dispatch(host);
            replica.serve(host);
            while let Some((to, frame)) = self.0[index].2.sent.pop_front() {
                for (_, replica, host) in self.0.iter_mut().filter(|(id, ..)| to.contains(*id)) {
                    replica.on_message(host, from, baton_netio::decode(&frame).unwrap());
                }
            }
        }
    }

    fn call(&mut self, request: Request) -> Response {
        let (_, replica, host) = &mut self.0[0];
        host.response = None;
        replica.on_request(host, ClientId(1), request);
        loop {
            self.turn();
            if let Some(response) = self.0[0].2.response.take() {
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
