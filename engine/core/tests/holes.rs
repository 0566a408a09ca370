//! Logs that damage has left in states which a random run seldom makes.

use baton_core::protocol::{Accept, Condition, Configuration, Disk, Message, Order, Record};
use baton_core::{
    Batch, Context, Epoch, Input, Level, Loss, Mark, Now, Options, Position, Replay, Replica,
    Round, SessionLimits, Slot, State, StateMachine,
};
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
        seed: 0,
    }
}

/// `None` is a hole.
fn replay(log: impl IntoIterator<Item = Option<Record>>) -> Replica {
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
    Replica::new(replay, Now::default()).unwrap()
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
    let mut first = Configuration::founding(options().founders).raised_to(Level::SECOND);
    first.start = Slot::new(1);
    let barrier = Message::Barrier(first.barrier().unwrap());
    replica.handle(
        Now::default(),
        Input::Message(PEER, barrier),
        &mut Vec::new(),
    );
    assert_eq!(replica.status().decided, first.start);
}
