//! Logs that damage has left in states which a random run seldom makes.

use baton_core::protocol::*;
use baton_core::*;
use baton_tuning::{NodeId, Profile, ShardId};

#[derive(Default)]
struct Stateless;

impl StateMachine for Stateless {
    type Snapshot = Vec<u8>;

    fn apply(&mut self, _: &Context, _: &[u8], _: &mut Vec<u8>) {}

    fn query(&self, _: &Context, _: &[u8], _: &mut Vec<u8>) {}

    fn snapshot(&self) -> Vec<u8> {
        Vec::new()
    }

    fn restore(_: &mut dyn std::io::Read) -> std::io::Result<Self> {
        Ok(Self)
    }
}

const PEER: NodeId = NodeId::new(2);

fn options() -> Options {
    Options {
        me: NodeId::new(1),
        disk: Disk::Founder,
        founders: (1..=3).map(NodeId::new).collect(),
        shard: ShardId::new(0),
        shards: 1,
        may_idle: false,
        settings: Profile::Laptop.settings(),
        supported: Level::LATEST,
        machine: "test",
        version: baton_core::Version::FIRST,
        has_role: false,
        seed: 0,
    }
}

/// `None` is a hole.
fn read(log: impl IntoIterator<Item = Option<Record>>) -> Replay {
    let state = State::new::<Stateless>(SessionLimits::default());
    let mut replay = Replay::new(options(), state, None).unwrap();
    for (position, record) in (1..).map(Position).zip(log) {
        match record.as_ref().map(Record::encode) {
            Some((head, tail)) => replay
                .record(position, &[&head, &tail[..]].concat())
                .unwrap(),
            None => replay.damage(Loss::Records),
        }
    }
    replay
}

fn replay(log: impl IntoIterator<Item = Option<Record>>) -> Replica {
    Replica::new(read(log), Now::default()).unwrap()
}

fn summary(promised: Round, free: u64, memory: Memory) -> Option<Record> {
    let summary = Summary {
        promised,
        free: Slot::new(free),
        decided: Slot::new(0),
        barrier: None,
        memory,
        history: Default::default(),
        distrust: Default::default(),
    };
    Some(Record::Summary(summary.into()))
}

/// Returns what comes of `inputs`.
fn feed(replica: &mut Replica, inputs: impl IntoIterator<Item = Input>) -> Vec<Effect> {
    let mut effects = Vec::new();
    for input in inputs {
        replica.handle(Now::default(), input, &mut effects);
    }
    effects
}

fn summaries(effects: Vec<Effect>) -> Vec<Summary> {
    let summary = |effect| match effect {
        Effect::Append(Record::Summary(it)) => Some(*it),
        _ => None,
    };
    effects.into_iter().filter_map(summary).collect()
}

fn vote(round: Round, slot: u64) -> Option<Record> {
    let (slot, batch) = (Slot::new(slot), Batch::default());
    let mark = Mark {
        round,
        decided: slot,
    };
    Some(Record::Vote(Accept { mark, slot, batch }, Order::Unknown))
}

#[test]
fn a_vote_that_has_lost_is_not_chosen_in_the_place_of_a_damaged_one() {
    let first = Round::NONE.successor(PEER);
    let second = first.successor(PEER);
    // The first release names no round.
    for named in [second, Round::NONE] {
        let chosen = Some(Record::Chosen(Slot::new(0), named));
        let applied = |own| {
            replay([vote(first, 0), own, chosen.clone(), vote(second, 1)])
                .status()
                .applied
        };
        assert_eq!([vote(second, 0), None].map(applied), [1, 0].map(Slot::new));
    }
}

#[test]
fn votes_from_beyond_a_lost_barrier_leave_the_replica_abstaining() {
    let round = Round::before(Epoch(2)).successor(PEER);
    let mut replica = replay([vote(round, 50), vote(round, 51)]);
    assert_eq!(replica.status().condition, Condition::Abstaining);
    let mut first =
        Configuration::founding(options().founders).upgraded(Level::SECOND, Version::FIRST);
    first.start = Slot::new(1);
    let barrier = Message::Barrier(first.barrier().unwrap());
    replica.handle(
        Now::default(),
        Input::Message(PEER, barrier),
        &mut Vec::new(),
    );
    assert_eq!(replica.status().decided, first.start);
}

#[test]
fn a_survivor_that_abstains_has_lost_its_end_and_keeps_its_own_votes() {
    let own = Round::NONE.successor(options().me);
    let log = [vote(own, 0), None, summary(own, 1, Memory::Lost)];
    let salvage = Salvage::of::<MachineError>(read(log), |_| unreachable!()).unwrap();
    assert_eq!((salvage.is_end_lost, salvage.end), (true, Slot::new(1)));
}

#[test]
fn a_rollback_voids_the_own_votes_of_a_replica_that_abstains_already() {
    let mut replica = replay([vote(Round::NONE.successor(options().me), 0), None]);
    let sighting = Sighting {
        disk: Disk::Founder,
        epoch: Epoch(0),
        start: Start {
            number: 0,
            nonce: Nonce(1),
        },
        reached: Position(9),
        at_nanos: 1,
    };
    let introduction = Introduction {
        sighting: Some(sighting),
        is_asking: false,
        version: Version::FIRST,
    };
    let introduction = Input::Message(PEER, Message::Introduction(introduction.into()));
    let effects = feed(
        &mut replica,
        [Input::Connected(PEER, Level::LATEST), introduction],
    );
    let last = summaries(effects).pop().unwrap();
    assert_eq!((last.memory, last.free), (Memory::RolledBack, Slot::new(0)));
}

#[test]
fn a_barrier_voids_the_lost_votes_behind_it() {
    let round = Round::NONE.successor(PEER);
    let mut replica = replay([None, summary(round, 9, Memory::Whole(Epoch(0)))]);
    let mut next =
        Configuration::founding(options().founders).upgraded(Level::SECOND, Version::FIRST);
    next.start = Slot::new(5);
    let barrier = Input::Message(PEER, Message::Barrier(next.barrier().unwrap()));
    let last = summaries(feed(&mut replica, [barrier, Input::Close])).pop();
    assert_eq!(last.unwrap().free, next.start);
}
